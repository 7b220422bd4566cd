"""The daemon: a server that hosts stations for an orchestrator.

From the outside in:

- `app` has the REST routes, and `websocket_acceptor` takes the neighbours' WebSockets.
- `host` holds the daemon's runs, and drops those whose orchestrator has gone.
- `hosted_run` is this daemon's part of one run. An in-process run uses it with no server.
- `hosted_radio_run` and `radio_routes` do the same for a run that radios drive.
- `runner` drives the rounds of one connected group of a run's stations.

`pool` starts many daemons on this machine, for runs that are given none.
"""
