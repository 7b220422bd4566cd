"""Finds, starts and drives the daemons on which a run's stations compute.

A run asks one of the `providers` for `nodes`. A node is the orchestrator's handle on one daemon,
for one run. `fleet` then spreads the stations over the nodes, sends each order to all of them, and
names the culprit when one fails.

`placement` chooses among a lab's daemons, of which some are bound to a station and some are dead.
`host_table` reads a lab's file of hosts and stations.
`outages` notices a cable that is cut for a while.
`centre` moves a scheme's central solver to a daemon of its own. `timeout` has the deadline with
which daemons are waited for.
"""
