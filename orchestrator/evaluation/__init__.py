"""The evaluation: from the record of a run to each of its figures. The stations see none of it.

    messages, work -> times -> the CSI's age -> SINRs -> rates --+--> delivered rates, watts
                   -> loads -------------------------------------+

A run, `retime`, a deadline and a frontier's point all go through `block.BlockEvaluation`, so they
cannot disagree. `score` has no messages, and enters at `downlink.Downlink`.

Start with these:
    block             one block, as it stands after any of its rounds
    run               the blocks' figures, put together into a result

Times:
    times             when the stations could transmit
    clocks            the time of a run's own messages, or of a whole carrier's
    replay            plays recorded messages over cables, packet by packet
    replay_crossings  prepares the messages for that
    replay_levels     a faster way to play one common case
    processor_times   each processor's operations, and their time under a limit
    side_work         applying a precoder and predicting, which no daemon counts
    delay_trial       finds the delay before a run, for schemes that are designed for it

Loads:
    carrier_scale     from the bytes of a small run to those of a whole carrier
    load_account      spreads bytes and operations over the blocks that they serve
    processor_loads   the processors' GOPS, and the watts that the network draws
    delivery          fits the users' data into what the messages leave of each cable
    loads             the loads of a block and of a run, as a result shows them

Rates:
    block_rates       finds the precoder of any round, and has it rated
    rerun             runs the stations' code again, for what the record lacks
    probing           finds the map from symbols to x, which in symbol mode no station holds
    response          what a precoder brings to each user's antennas
    receivers         the SINRs and the rates that a user's receiver makes of that
    downlink          takes their mean over the channels that the precoder meets
    exact_rzf         the same for exact RZF, which is the reference
    accuracy          the error and the throughput of an x, against exact RZF

Advice:
    remarks           notes and warnings that go with the figures
    frozen_clusters   a warning for clusters that did not follow their users
"""
