"""`rzf serve`: the orchestrator as a server, with the REST API and the dashboard."""

import argparse
from pathlib import Path

from fastapi import FastAPI

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from bsnode.web.server import serve_from_flags
from orchestrator.fleet.host_table import HostTableProvider
from orchestrator.fleet.providers import (
    DaemonProvider,
    ExternalProvider,
    InProcessProvider,
    LocalProvider,
)
from orchestrator.rest.app import create_app
from orchestrator.rest.manager import RunManager
from orchestrator.results.store import Store
from orchestrator.runs.shaped_cables import shaped_cable_options


def serve(flags: argparse.Namespace) -> int:
    """Serve until the process is stopped, and return the exit status."""
    if flags.on and (flags.nodes or flags.discover):
        raise InputError("give --on, or --nodes and --discover, not both")
    if flags.hosts and (flags.on or flags.nodes or flags.discover):
        raise InputError("--hosts lists all daemons; leave out --on, --nodes and --discover")
    if (flags.shaped is None) != (flags.shaped_mbps is None):
        raise InputError("--shaped and --shaped-mbps go together; give both, or neither")

    def build_app(credentials: Credentials) -> FastAPI:
        provider = _daemon_provider(flags, credentials)
        store = Store()
        if flags.shaped:
            provider.shaped_cables = shaped_cable_options(
                flags.shaped, flags.shaped_mbps, store.uploads
            )
        return create_app(RunManager(provider, store, flags.max_runs), credentials)

    serve_from_flags(flags, build_app)
    return 0


def _daemon_provider(flags: argparse.Namespace, credentials: Credentials) -> DaemonProvider:
    """Return where the server's runs get their daemons from."""
    if flags.hosts:
        return HostTableProvider(Path(flags.hosts), credentials)
    if flags.nodes or flags.discover:
        urls = flags.nodes.split(",") if flags.nodes else []
        dns_names = flags.discover.split(",") if flags.discover else []
        return ExternalProvider(urls, dns_names, credentials)
    if flags.on == "inprocess":
        return InProcessProvider()
    return LocalProvider(radio_token=credentials.token)
