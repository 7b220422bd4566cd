"""Transports, meters and emulation: how a hop reaches the neighbours."""
