"""Decide how the stations will work together, before any of them runs.

From one block of the world and a scheme, this package makes a plan, and then cuts out each daemon's
own part of it. It does no I/O.

    plan              what stays the same while a run is deployed, and one block's setup
    topology          each user's anchor, the stations' spanning trees, and their places on daemons
    cable_trees       the tree or the chain of a scheme that follows the cables
    csi_timing        when the stations measure the channel, and when they use what they measured
    assignments       the messages that deploy a daemon, and give it each block's arrays

The backhaul is a graph of cables, each with a delay and a rate.

    cable_graph       the graph, and the routes of messages through it
    built_in_graphs   the star, the tree, the ring and the chain
    file_graph        the graph in a file of cables
    node_matching     which nodes of such a file are which stations
    profiles          the delay, rate, jitter and loss that the options give each cable
    cabling           a graph together with those figures
"""
