"""Readers for users' files: channels, gains, positions and cables. None of them unpickles.

A channel is read in three stages.

1. `loading` tells a file's format, and lists its arrays as `Variable` objects (`variable`).
   The binary formats are in `npy`, `hdf5`, `netcdf`, `matlab_v5` and `matlab_cells`. A table of
   numbers goes through `numeric_tables`, to `wide_tables` or `long_tables` (with `table_cells`).
   `complex_parts` and `impulse_responses` join variables that are one channel together.
2. `choosing` picks the variable, and the user's layout says what its axes are (`layouts`).
   `arranging` brings it into the order [batch, ue, bs, ue_ant, bs_ant], and keeps what `--select`
   asks for (`selection`). `channel_steps` checks the numbers, and `traces` reads a long trace in
   parts.
3. `channels` adds what else the file offers, such as covariances, and is what a run calls.

A run never guesses a layout. `rzf inspect` does, in order to suggest commands: it starts at
`any_file`, and goes on to `inspection`, `evidence`, `layout_guessing` and `suggested_runs`.

`positions` reads lists of sites, and `graph_file` reads cables, with `graph_formats` for the files
of graph tools. Both find their columns with `columns`. All tables come from `tables` (text files)
or `workbooks` (.xlsx), and `vocabulary` knows the names that people use in them.

`sources` decides whether the SOURCE of `rzf run` is a preset, a scenario, positions or a channel.
"""
