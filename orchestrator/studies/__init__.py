"""Studies: many runs that answer one question.

A sweep runs every combination of some options, over several seeds.

    sweep_grid              lists the runs, makes those that are missing, and writes sweep.csv
    sweep_rows              what each run counts for, and how runs are grouped and named
    sweep_charts            the sweep's charts
    sweep_report            its table, what must be said beside that, and its page

A frontier searches for the scheme and the options that deliver most over the user's cables.

    frontier_search         the whole search, from the query to the answer. Read this first
    search_space            which schemes are tried, and which values of their options
    radio_choices           the widths, pilots, layers and betas among those values
    scheme_contest          searches all schemes side by side, and holds a final among the best
    hill_climbing           the search through one scheme's options
    frontier_measuring      runs one choice of options over the seeds, and makes points of that
    frontier_trial          one such run, inside a worker
    frontier_points         what a point is, and which of two is better
    frontier_changes        tries to overturn the answer, by changing one assumption at a time
    frontier_verification   repeats the best points on real daemons
    frontier_standings      each scheme's best point, and what limits it
    frontier_computing      each scheme's GOPS and watts, in words and as a table
    frontier_rests_on       the changed assumptions, in words and as a table
    frontier_upgrade        fills in what a frontier of an older release lacks
    frontier_report         the answer in words and as a table
    frontier_charts         the answer as charts
    frontier_varied         a frontier for each value of one option

Two studies repeat published results: `reproduce_paper` and `reproduce_book`. The first has its
claims on computing in `reproduce_cost`, and `paper_claims` says what a claim is.

The other files serve all studies.

    calls                   `orchestrator.sweep` and `orchestrator.frontier`
    reproduce_call          `orchestrator.reproduce`
    study_inputs            writes arrays into files, which workers can read
    workers, worker         spread the runs over processes or over a Dask cluster
    journal                 keeps finished runs on disk, so that a study can be resumed
    confidence              means with their confidence intervals
"""
