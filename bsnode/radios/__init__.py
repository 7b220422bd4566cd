"""The port through which a radio gives its station CSI, and gets its weights by a deadline.

In a run with radios the orchestrator only deploys and watches. Radios number the blocks, and the
stations find each block's precoder among themselves.

From the radio inwards:

- `bodies` reads a radio's request and writes its answer, in JSON or msgpack.
- `station` knows one station's arrays: what its radio must give, and what it may be answered.
- `radio_group` turns the requests of a group of stations into inputs, and outputs into answers.
- `scheduler` decides which block a group of stations works on, and when to answer. Start there.
- `block` is all that a group knows of one block.
- `attempt` runs the scheme's rounds on one block.
- `links` puts the block's number on each message to a neighbour.
- `log` keeps the reports until the orchestrator collects them.
"""
