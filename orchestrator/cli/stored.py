"""`rzf runs`, `retime` and `report`, on the local store or that of a running orchestrator."""

import argparse
import asyncio
from pathlib import Path

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from orchestrator.api.remote import OrchestratorClient
from orchestrator.cli import terminal
from orchestrator.cli.option_flags import spec_options
from orchestrator.cli.running import present, testbed_for
from orchestrator.figures.chart import human_bytes
from orchestrator.figures.run_table import format_or_dash
from orchestrator.results.result import RunResult
from orchestrator.results.schema import Brief
from orchestrator.results.store import Store
from orchestrator.runs import retiming


class _RemoteStore:
    def __init__(self, remote: OrchestratorClient) -> None:
        self.remote = remote

    def briefs(self, limit: int = 100_000) -> list[Brief]:
        return list(
            asyncio.run(self.remote.request("GET", "/runs", params={"limit": limit})).json()
        )

    def load(self, run: str, with_arrays: bool = True) -> RunResult:
        return asyncio.run(self.remote.load(run))

    def delete(self, run: str) -> None:
        asyncio.run(self.remote.request("DELETE", f"/runs/{run}"))


def _store(flags: argparse.Namespace) -> Store | _RemoteStore:
    if flags.on in ("local", "inprocess"):
        return Store()
    return _RemoteStore(
        OrchestratorClient(flags.on, Credentials.find(flags.token_file, flags.tls_ca))
    )


def _load(name: str, flags: argparse.Namespace, with_arrays: bool = True) -> RunResult:
    return RunResult.load(name) if Path(name).suffix else _store(flags).load(name, with_arrays)


def runs(flags: argparse.Namespace) -> int:
    if flags.action == "list":
        _list(_store(flags).briefs(), flags.json)
        return 0
    if not flags.id or (flags.action == "export") != bool(flags.file):
        raise InputError(f"write: rzf runs {flags.action} ID{' FILE' * (flags.action == 'export')}")
    if flags.action == "delete":
        _store(flags).delete(flags.id)
    elif flags.action == "export":
        _load(flags.id, flags).save(flags.file)
    elif flags.action == "show":
        present(_load(flags.id, flags, False), flags.json)
    else:
        earlier = _load(flags.id, flags, False)
        with testbed_for(flags, store=True) as testbed:
            result = testbed.repeat(earlier)
        return present(result, flags.json)
    return 0


def retime(flags: argparse.Namespace) -> int:
    store = _store(flags)
    uploads = store.uploads if isinstance(store, Store) else None
    result = retiming.retime(_load(flags.run, flags), spec_options(flags), uploads)
    if flags.save:
        result.save(flags.save)
    return present(result, flags.json)


def _list(briefs: list[Brief], as_json: bool) -> None:
    if as_json:
        return terminal.print_json(briefs)
    if not briefs:
        return print("No run is stored yet.")
    rows = [
        [
            row["id"],
            row["created"][:16].replace("T", " "),
            (row["name"] or row["source"])[:40],
            row["algorithm"],
            format_or_dash(row.get("sum_rate"), ".1f"),
            row.get("outcome", row["status"]),
            str(row["rounds"]),
            human_bytes(row["message_bytes"]),
        ]
        for row in briefs
    ]
    headings = ["id", "created (UTC)", "run", "algorithm", "sum rate", "status", "rounds", "bytes"]
    return terminal.print_table(headings, rows)


def report(flags: argparse.Namespace) -> int:
    from orchestrator.figures.report import write_report

    names = flags.runs or [row["id"] for row in _store(flags).briefs(1)]
    if not names:
        raise InputError("no run is stored yet; make one with `rzf run paper-small`")
    print(f"Report: {write_report([_load(name, flags, False).data for name in names], flags.out)}")
    return 0
