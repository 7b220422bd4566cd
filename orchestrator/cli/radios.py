"""`rzf radios`, which plays stand-in radios against a run, and the start of such a run."""

import argparse
import asyncio
import itertools
import math
import shlex
import sys
import time
from pathlib import Path
from typing import Any

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from orchestrator.api import stand_in_radios
from orchestrator.api.remote import OrchestratorClient
from orchestrator.api.resolving import resolve
from orchestrator.api.stand_in_radios import StandInRadio
from orchestrator.cli.option_flags import spec_options
from orchestrator.cli.progress import count_progress
from orchestrator.cli.run_summary import print_run
from orchestrator.cli.terminal import print_json, print_table
from orchestrator.options.groups import FILE_OPTIONS, FlatOptions, RunOptions
from orchestrator.presets import PRESETS
from orchestrator.readers.sources import UPLOAD_PREFIX
from orchestrator.spec import Spec, parse_spec

DEFAULT_BLOCKS = 100  # of a source that is no trace
RECORDING_SECONDS = 5  # that the orchestrator gets to record the last block, after its deadlines
POLL_SECONDS = 0.1
NOTABLY_SLOWER = 1.1


def start_run(spec: Spec, flags: argparse.Namespace) -> int:
    """Create a run with radios on a server, print its ports, and leave it running there."""
    if "://" not in flags.on:
        raise InputError(
            "a run with radios goes on at a server; start one with `rzf serve`, and give its URL "
            "with --on"
        )
    client = client_for(flags)
    run = asyncio.run(client.create(spec, {}))
    ports = asyncio.run(client.request("GET", f"/runs/{run['id']}/radios")).json()
    if flags.json:
        print_json({**run, "radios": ports})
        return 0
    print(f"Run {run['id']} waits for its radios.")
    print_table(["station", "port"], [[str(port["station"]), port["url"]] for port in ports])
    # The server does not hand out a run's file, so the stand-ins need the user's copy.
    source = f" --source {shlex.quote(spec.channel)}" if spec.channel else ""
    print(f"Play stand-ins with: rzf radios {run['id']}{source} --on {flags.on}")
    print(f"End it with:         rzf runs cancel {run['id']} --on {flags.on}")
    return 0


def radios(flags: argparse.Namespace) -> int:
    """Play a source against a run's ports, and print the run's figures."""
    if flags.every_ms is not None and not 0 < flags.every_ms < math.inf:
        raise InputError("--every-ms must be a time above 0")
    run = asyncio.run(_play(flags))
    if flags.json:
        print_json(run)
    else:
        print_run(run)
    return 0


def client_for(flags: argparse.Namespace) -> OrchestratorClient:
    return OrchestratorClient(flags.on, Credentials.find(flags.token_file, flags.tls_ca))


async def _play(flags: argparse.Namespace) -> dict[str, Any]:
    """Play all blocks, and return the run's result once it has the last."""
    client = client_for(flags)
    path = f"/runs/{flags.run}"
    ports = (await client.request("GET", f"{path}/radios")).json()
    run = (await client.request("GET", path)).json()
    stand_ins = [StandInRadio(port, client.credentials) for port in ports]
    await asyncio.gather(*(radio.ask_what_it_wants() for radio in stand_ins))

    count, scenarios = stand_in_radios.blocks_of(_spec_to_play(parse_spec(run["spec"]), flags))
    first = next(scenarios)
    stand_in_radios.check_fits(first, run["scenario"], stand_ins)
    last_blocks = [radio.wants["last_block"] for radio in stand_ins]
    first_block = 1 + max((block for block in last_blocks if block is not None), default=-1)

    deadline_s = run["spec"]["deadline_ms"] / 1e3
    period_s = flags.every_ms / 1e3 if flags.every_ms else deadline_s
    with count_progress(noun="blocks") as progress:
        reached_period_s = await stand_in_radios.play(
            stand_ins,
            itertools.chain([first], scenarios),
            first_block,
            period_s,
            lambda done: progress(done, count),
        )
    _report_shortfalls(stand_ins, period_s, reached_period_s)

    give_up_s = time.monotonic() + 2 * deadline_s + RECORDING_SECONDS
    while time.monotonic() < give_up_s:
        brief = (await client.request("GET", f"{path}/status")).json()
        if brief.get("block", math.inf) >= first_block + count - 1:
            break
        await asyncio.sleep(POLL_SECONDS)
    return dict((await client.request("GET", path)).json())


def _spec_to_play(of_run: Spec, flags: argparse.Namespace) -> Spec:
    """Return the options of the source that is played: the run's own, or that of `--source`."""
    options = spec_options(flags)
    defaults = {name: Spec.model_fields[name].default for name in RunOptions.model_fields}
    # The scheme says nothing of the channel, and may not be installed here.
    defaults |= {"algorithm": "central", "params": {}, "blocks": DEFAULT_BLOCKS}
    source = flags.source
    is_channel_file = source and source not in PRESETS and Path(source).suffix != ".toml"

    if source and not (is_channel_file and of_run.channel and "layout" not in options):
        options = {"symbols": of_run.symbols} | options
        if is_channel_file:
            options = {"beta": 1.0} | options  # a file needs one, though no radio gives it
        spec, _ = resolve(source, options)
    else:  # another file of the run's own kind is read as that was
        if source:
            defaults["channel"] = source
        if of_run.is_trace or of_run.blocks > 1:
            del defaults["blocks"]
        spec, _ = resolve(of_run, defaults | options)

    _check_files_are_here(spec)
    if "blocks" not in options and spec.blocks == 1 and not spec.is_trace:
        return spec.but(blocks=DEFAULT_BLOCKS)
    return spec


def _check_files_are_here(spec: FlatOptions) -> None:
    for option in FILE_OPTIONS:
        name = str(getattr(spec, option))
        if name.startswith(UPLOAD_PREFIX):
            raise InputError(
                f"the run's file {name.rpartition('/')[2]} is on the server; name a copy here, or "
                "a scenario's TOML file, with --source"
            )


def _report_shortfalls(stand_ins: list[StandInRadio], period_s: float, reached_s: float) -> None:
    """Say on standard error where the stand-ins could not do as they were asked."""
    lines = []
    if reached_s > NOTABLY_SLOWER * period_s:
        lines.append(
            f"the stand-ins gave a block every {1e3 * reached_s:.3g} ms, and not every "
            f"{1e3 * period_s:g}: this machine could not make them faster"
        )
    for radio in stand_ins:
        lost = radio.skipped + len(radio.unanswered)
        if lost:
            cause = radio.refusal or "its daemon was away, or stood still"
            lines.append(f"station {radio.station} answered {lost:,} blocks too few: {cause}")
    for line in lines:
        print(f"rzf: {line}", file=sys.stderr)
