"""A group of stations as a state machine, which runs an algorithm round by round. No I/O.

A group is the stations that one process hosts of one connected part of the network. Start with
`group`, which joins the rest:

- `sites` and `hearing` turn a deployment into the arrays that an algorithm sees.
- `cohorts` runs the group's instances of the algorithm as one, and `share_joining` helps it.
- `plug_in_shapes` checks what a plug-in hands over, and `failures` words what it raises.
- `stopping` is the rule that decides when to stop, and `stop_monitor` carries its figures.
- `output` scales what the stations transmit, and has them agree on its power.
- `work_meter` adds up the operations that the stations have counted.

The package `exchange` turns the algorithm's requests into messages.
"""
