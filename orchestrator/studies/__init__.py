"""Many runs for one question: sweeps, and the paper's figures."""
