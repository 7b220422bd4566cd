"""The life of a run: from its options, through its blocks and rounds, to its result.

Start with `run`, which drives a run on its daemons. The other files serve it:

- Before the first round, `inputs` reads the user's files, `memory_estimate` and `memory_budget`
  refuse a run that would not fit, and `plugin_checks` tests what a user's own scheme claims.
- `array_options` reads a scheme's options that are arrays, and `session_files` keeps those that
  were given in memory.
- `plug_in_record` notes the files that a user's own scheme uses, and holds a repeat against them.
- `state` holds all that is known of a run, and `status` has the table of its states.
- `sequence` finds each block's inputs and plan, with new clusters from `reclustering`.
- `block` turns the daemons' reports into a block's record, and `verdict` says how the block ended.
- `summary` makes the result, and `saving` keeps the store up to date.
- `shaped_cables` serves a server whose daemons are joined by cables of a limited rate.

`retiming` evaluates a finished run again, on other cables and without daemons. It reads the run's
record through `stored_run`, and makes its channels again in `reconstruction`.
"""
