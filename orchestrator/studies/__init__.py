"""Many runs for one question: sweeps, frontiers, and the figures of the paper and the book."""
