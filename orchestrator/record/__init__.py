"""What a run leaves behind, before anything is judged: its messages, counts and outputs."""
