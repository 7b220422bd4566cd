"""Carries a group's messages to stations at other daemons, counts them, and emulates the cables.

A group is the stations of one connected part of the network that one process hosts. It yields
hops, each a set of messages to send and a set to wait for, and its `Port` carries them out. Start
with `port`, which uses the others:

- `meter` counts every message, and `recording` lists them for the orchestrator's record.
- `timing_log` notes when each message was sent and came in, if the user wants them saved.
- `emulation` gives each message a delay, a rate, jitter and loss.
- `transport` is the interface to one neighbour at another daemon. `websocket` (on top of `frames`)
  and `http` implement it.
- `inbox` holds the messages that come in, until the group asks for them.
"""
