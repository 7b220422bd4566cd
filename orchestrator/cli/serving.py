"""`rzf serve`."""

import argparse

from fastapi import FastAPI

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from bsnode.web.server import serve_from_flags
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
    urls = flags.nodes.split(",") if flags.nodes else []
    names = flags.discover.split(",") if flags.discover else []
    if flags.on and (urls or names):
        raise InputError("give --on, or --nodes and --discover, not both")

    if (flags.shaped is None) != (flags.shaped_mbps is None):
        raise InputError("--shaped and --shaped-mbps go together")

    def build(credentials: Credentials) -> FastAPI:
        supply: DaemonProvider = ExternalProvider(urls, names, credentials)
        if not urls and not names:
            supply = InProcessProvider() if flags.on == "inprocess" else LocalProvider()
        store = Store()
        if flags.shaped:
            supply.shaped_cables = shaped_cable_options(
                flags.shaped, flags.shaped_mbps, store.uploads
            )
        return create_app(RunManager(supply, store, flags.max_runs), credentials)

    serve_from_flags(flags, build)
    return 0
