"""Everything that runs at a base station. It imports no orchestrator, SciPy or plotting library.

The folders, from the mathematics outwards:

- `algorithms`: the precoding schemes, which take arrays and return arrays.
- `wire`: message formats and number codecs.
- `exchange`: which station sends which terms to which other, and their sums.
- `rounds`: a group of stations as a state machine that is driven round by round.
- `backhaul`: carries messages to other daemons, counts them, and emulates delay and loss.
- `radios`: the port through which a radio gives its CSI, and gets its weights by a deadline.
- `daemon`: the server that hosts stations for an orchestrator. `cli.py` starts it.
- `web`: what this server and the orchestrator's have in common.

The single modules (`options`, `errors`, `limits`, `credentials`, `machine`, `plug_ins`) serve the
orchestrator too. `plug_in_modules`, `plug_in_usage` and `rebuilding` serve `plug_ins`.
"""

__version__ = "0.4.0"
