"""How an algorithm's requests become messages between stations, and their answers. No I/O.

The code here serves a group: the stations that one process hosts of one connected part of the
network. It turns a request into hops, and the daemon carries those out.

- `roster` has the group's stations, links and neighbours as index arrays. All else builds on it.
- `hop` has what is yielded to the daemon, and what comes back.

A `Share` adds up one term from each station of a user. From the top down:

- `routing` has the two ways to do that, `direct` and `anchor`.
- `transfer` carries out one hop of it, and `wiring` says which rows go where in that hop.
- `part_coding` turns rows into parts of messages and back, and `sum_tables` adds the rows up.

The other requests:

- `sending` serves a `Send`, to neighbours that the algorithm has chosen.
- `tree` serves those that follow the spanning tree, and `parcels` is the format of their messages.
"""
