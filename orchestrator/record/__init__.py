"""The record of a run: what its stations were given, what they sent, and what they put out.

A run only writes these facts down. The package `evaluation` finds every modelled time, load and
rate from them, so a stored record can be evaluated again on other cables.

    blocks          one coherence block's record, which is what the evaluation reads
    messages        the size of every message, hop by hop
    work            the operations of every processor, round by round
    steps           how the run came from one block's inputs to the next block's
    storage         the blocks' records, packed into an array of a result
    older_releases  the same records, rebuilt from a result of release 0.2.0 or 0.3.0

The daemons' own measurements go into a result as they are, once they have been added up:

    rounds          the bytes and the seconds of each round
    traffic         the bytes between each pair of neighbours
    latency         the one-way latency of messages

With the option `save_messages`, each message's own times are kept too:

    timed_messages  the two ends of each message, joined and put on one clock
    clock_offsets   the offsets between the hosts' clocks, with their bounds
"""
