"""The radio world of a run: the network, its one true channel, and what the stations know of it.

Nothing here knows of cables, daemons or rates. A run uses three classes, in this order:

    drop.Drop            one seed's network, clusters, powers and first channel
    timeline.Timeline    one run's way through that drop, from coherence block to coherence block
    scenario.Scenario    one block: its true channel, the stations' CSI and the users' symbols

The other modules supply the parts.

    the network          network, origins, geometry, file_geometry, clustering, power
    the true channel     fading, antenna_correlation, motion, true_channel, epoch, impairments
    the stations' CSI    estimates, pilots, prediction
    the rest             symbols, channel_matrix, open_run_inputs, plausibility

`network` explains the letters that give the shapes of arrays.
"""
