"""Planning, driving, scoring and storing runs."""
