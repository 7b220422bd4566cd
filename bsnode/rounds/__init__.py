"""A group of stations as a state machine: requests, stopping and power. No I/O."""
