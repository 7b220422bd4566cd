"""The orchestrator's server."""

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
    frontiers = frontier_routes.FrontierSearches(manager)

    @contextlib.asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        tidying = asyncio.create_task(manager.keep_tidy())
        yield
        tidying.cancel()
        await frontiers.cancel()
        await manager.close()

    app = base_app("rzf-testbed", credentials, partial(metrics, manager), lifespan)

    @app.get("/nodes", tags=["service"])
    async def nodes(centre: bool = False) -> list[dict[str, Any]]:
        """The stations' daemons known now, or those for a `centre`; and whether each answers."""
        return [own for own in await manager.supply.survey() if own.get("centre", False) == centre]

    @app.get("/presets", tags=["service"])
    async def presets() -> dict[str, dict[str, Any]]:
        return PRESETS

    @app.get("/algorithms", tags=["service"])
    async def algorithms() -> list[str]:
        """Ours, and those installed on this server."""
        return registry.names()

    app.include_router(frontier_routes.router(frontiers))
    for routes in (run_routes, input_routes, dashboard):
        app.include_router(routes.router(manager))
    return app
