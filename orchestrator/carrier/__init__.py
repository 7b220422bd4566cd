"""What cables carry, for a run and for a whole carrier: messages, their times, and users' data."""
