"""Limits on what a server accepts. docs/security.md lists them."""

MAX_JSON_BYTES = 8 << 20
MAX_BODY_BYTES = 2 << 30
MAX_MESSAGE_BYTES = 1 << 30
MAX_NESTING = 32
MAX_ARRAY_AXES = 8
MAX_ROUNDS = 100_000
MAX_ANTENNAS = 4096
MAX_RUNS = 8
# Messages of later hops that one neighbour may have waiting. An honest one has three at most.
MAX_EARLY_MESSAGES = 8
# Along cables, messages may flow one way only, and then nothing holds the first station back.
MAX_EARLY_BYTES = 1 << 30
