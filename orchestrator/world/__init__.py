"""The world of a run: the network, its one true channel, and what stations know of it."""
