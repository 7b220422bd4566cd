"""The daemon: its routes, the runs that it hosts, and local daemons' processes."""
