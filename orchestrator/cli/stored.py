"""`rzf runs`, `rzf retime` and `rzf report`, which work on runs that have been stored or saved.

The store is this machine's, or that of the running orchestrator whose URL `--on` gives. Each
command takes the parsed flags, and returns the exit status.
"""

import argparse
import asyncio
from pathlib import Path

from bsnode.errors import InputError
from orchestrator.api.remote import OrchestratorClient
from orchestrator.cli import radios
from orchestrator.cli.option_flags import spec_options
from orchestrator.cli.running import present, testbed_for
from orchestrator.cli.terminal import print_json, print_table
from orchestrator.figures.chart import human_bytes
from orchestrator.figures.run_table import format_or_dash
from orchestrator.results.message_formats import save_messages
from orchestrator.results.result import RunResult
from orchestrator.results.schema import Brief
from orchestrator.results.store import Store
from orchestrator.runs import retiming
from orchestrator.spec import parse_spec

LONGEST_LISTED_NAME = 40


def runs(flags: argparse.Namespace) -> int:
    """List the stored runs, or show, export, repeat, cancel or delete one."""
    if flags.action == "list":
        _print_list(_store_for(flags).briefs(), flags.json)
        return 0

    if flags.save_messages:
        if flags.action != "export" or not flags.id or flags.file:
            raise InputError("name one run; write: rzf runs export ID --save-messages FILE")
        _export_messages(_store_for(flags), flags.id, flags.save_messages)
        return 0

    if flags.action == "export":
        if not (flags.id and flags.file):
            raise InputError("name a run and a file; write: rzf runs export ID FILE")
        _load(flags.id, flags).save(flags.file)
        return 0

    if not flags.id or flags.file:
        raise InputError(f"name one run and no file; write: rzf runs {flags.action} ID")
    if flags.action == "delete":
        _store_for(flags).delete(flags.id)
        return 0

    if flags.action == "cancel":
        if "://" not in flags.on:
            raise InputError(
                "only a server's run can be cancelled from here; give its URL with --on"
            )
        asyncio.run(radios.client_for(flags).request("POST", f"/runs/{flags.id}/cancel"))

    stored = _load(flags.id, flags, with_arrays=False)
    if flags.action in ("show", "cancel"):
        present(stored, flags.json)
        return 0  # showing has worked, however the run ended
    if stored.spec.get("radios"):
        return radios.start_run(parse_spec(stored.spec), flags)
    with testbed_for(flags, store=True) as testbed:
        repeated = testbed.repeat(stored)
    return present(repeated, flags.json)


def retime(flags: argparse.Namespace) -> int:
    """Evaluate a stored run on other cables or processors, and print the result."""
    store = _store_for(flags)
    uploads = store.uploads if isinstance(store, Store) else None
    result = retiming.retime(_load(flags.run, flags), spec_options(flags), uploads)
    if flags.save:
        result.save(flags.save)
    return present(result, flags.json)


def report(flags: argparse.Namespace) -> int:
    """Write one report of the named runs, or of the latest."""
    from orchestrator.figures.report import write_report  # Matplotlib is slow to load

    names = flags.runs
    if not names:
        names = [brief["id"] for brief in _store_for(flags).briefs(1)]
    if not names:
        raise InputError("no run is stored yet; make one with `rzf run paper-small`")
    results = [_load(name, flags, with_arrays=False) for name in names]
    page = write_report([result.data for result in results], flags.out)
    print(f"Report: {page}")
    return 0


class _RemoteStore:
    """The store of a running orchestrator, with those methods of `Store` that are needed here."""

    def __init__(self, client: OrchestratorClient) -> None:
        self._client = client

    def briefs(self, limit: int = 100_000) -> list[Brief]:
        response = asyncio.run(self._client.request("GET", "/runs", params={"limit": limit}))
        return list(response.json())

    def load(self, run_id: str, with_arrays: bool = True) -> RunResult:
        """Return a run. The server always sends its arrays too."""
        return asyncio.run(self._client.load(run_id))

    def save_messages(self, run_id: str, path: Path) -> None:
        asyncio.run(self._client.save_messages(run_id, path))

    def delete(self, run_id: str) -> None:
        asyncio.run(self._client.request("DELETE", f"/runs/{run_id}"))


def _store_for(flags: argparse.Namespace) -> Store | _RemoteStore:
    if flags.on in ("local", "inprocess"):
        return Store()
    return _RemoteStore(radios.client_for(flags))


def _export_messages(store: Store | _RemoteStore, run_id: str, path: Path) -> None:
    if isinstance(store, Store):
        save_messages(store.messages(run_id), path)
    else:
        store.save_messages(run_id, path)


def _load(id_or_path: str, flags: argparse.Namespace, with_arrays: bool = True) -> RunResult:
    """Return a run from a saved file if the name has a suffix, and else from the store."""
    if Path(id_or_path).suffix:
        return RunResult.load(id_or_path)
    return _store_for(flags).load(id_or_path, with_arrays)


def _print_list(briefs: list[Brief], as_json: bool) -> None:
    if as_json:
        print_json(briefs)
        return
    if not briefs:
        print("No run is stored yet.")
        return
    headings = ["id", "created (UTC)", "run", "algorithm", "sum rate", "status", "rounds", "bytes"]
    print_table(headings, [_cells_of(brief) for brief in briefs])


def _cells_of(brief: Brief) -> list[str]:
    created_to_the_minute = brief["created"][: len("2000-01-01T00:00")]
    name = brief["name"] or brief["source"]
    return [
        brief["id"],
        created_to_the_minute.replace("T", " "),
        name[:LONGEST_LISTED_NAME],
        brief["algorithm"],
        format_or_dash(brief.get("sum_rate"), ".1f"),
        brief.get("outcome", brief["status"]),
        str(brief["rounds"]),
        human_bytes(brief["message_bytes"]),
    ]
