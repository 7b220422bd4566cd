"""Finding, starting and driving daemons."""
