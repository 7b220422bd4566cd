"""Routing, links, meters and emulation: how a station's requests reach its neighbours."""
