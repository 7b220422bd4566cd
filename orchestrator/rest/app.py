"""The orchestrator's web application: all of its routes, and what happens at start and shutdown."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

from fastapi import FastAPI

from bsnode import algorithms as registry
from bsnode.credentials import Credentials
from bsnode.web.base_app import base_app
from orchestrator.presets import PRESETS
from orchestrator.rest import dashboard, frontier_routes, input_routes, run_routes
from orchestrator.rest.manager import RunManager
from orchestrator.rest.metrics import metrics


def create_app(manager: RunManager, credentials: Credentials) -> FastAPI:
    """Return the application that serves this manager's runs. It closes the manager at shutdown."""
    searches = frontier_routes.FrontierSearches(manager.store.uploads)

    @contextlib.asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        retiring = asyncio.create_task(manager.keep_retiring_ended_runs())
        yield
        retiring.cancel()
        await searches.cancel()
        await manager.close()

    app = base_app("rzf-testbed", credentials, partial(metrics, manager), lifespan)

    @app.get("/nodes", tags=["service"])
    async def nodes(centre: bool = False) -> list[dict[str, Any]]:
        """List the daemons for stations, or with `centre` those for a centre, and which answer."""
        daemons = await manager.provider.survey()
        return [daemon for daemon in daemons if daemon.get("centre", False) == centre]

    @app.get("/presets", tags=["service"])
    async def presets() -> dict[str, dict[str, Any]]:
        """List the built-in scenarios by name, each with the options that it sets."""
        return PRESETS

    @app.get("/algorithms", tags=["service"])
    async def algorithms() -> list[str]:
        """List the built-in schemes, and those that are installed on this server."""
        return registry.names()

    app.include_router(frontier_routes.router(searches))
    app.include_router(run_routes.router(manager))
    app.include_router(input_routes.router(manager))
    app.include_router(dashboard.router(manager))
    return app
