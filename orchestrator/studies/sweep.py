"""A grid of options over seeds. Each finished run goes into a journal, to be resumed from."""

import fcntl
import hashlib
import itertools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from bsnode import __version__, algorithms
from bsnode.credentials import Credentials
from bsnode.errors import InputError, TooLargeError
from bsnode.options import suggestion
from orchestrator.api.testbed import fitted, resolve
from orchestrator.figures.drawing import make_folder
from orchestrator.results.result import as_csv, whole_file
from orchestrator.runs.inputs import checksums, find_inputs
from orchestrator.scoring.rounds import Row, flattened
from orchestrator.spec import FILE_OPTIONS, Spec
from orchestrator.studies.workers import run_all

JOURNAL_VERSION = 1
MOST_RUNS = 100_000


class Sweep:
    def __init__(
        self, source: str, options: dict[str, Any], grid: dict[str, list[Any]], seeds: int
    ) -> None:
        for name in grid:
            if name not in Spec.model_fields:
                raise InputError(f"cannot vary {name!r}{suggestion(name, list(Spec.model_fields))}")
        if "seed" in grid or seeds < 1:
            raise InputError("give the number of seeds with --seeds, and the first with --seed")
        if seeds * math.prod(map(len, grid.values())) > MOST_RUNS:
            raise TooLargeError(f"a sweep may have {MOST_RUNS:,} runs; split it")
        self.names = list(grid)
        self.cases: list[tuple[Row, Spec]] = []
        for values in itertools.product(*grid.values()):
            spec, _ = resolve(source, options | dict(zip(grid, values, strict=True)))
            algorithms.find(spec.algorithm)
            point = {name: _plain(getattr(spec, name)) for name in grid}
            spec = fitted(spec, spec.algorithm) if "algorithm" in grid else spec
            for seed in range(spec.seed, spec.seed + seeds):
                self.cases.append((point | {"seed": seed}, spec.model_copy(update={"seed": seed})))

    def run(
        self,
        folder: Path,
        on: str,
        jobs: int | None,
        credentials: Credentials,
        progress: Callable[[int, int], None],
    ) -> list[Row]:
        """Run what the journal lacks, and write sweep.csv. The answer is a row for every case."""
        make_folder(folder)
        keys = self._keys(on)
        with (folder / "journal.jsonl").open("a+b") as journal:
            done = _read_journal(journal, folder)
            missing = [i for i, key in enumerate(keys) if key not in done]
            progress(len(keys) - len(missing), len(keys))
            specs = [self.cases[i][1] for i in missing]
            for count, (n, data) in enumerate(run_all(specs, on, jobs, credentials), 1):
                key = keys[missing[n]]
                done[key] = _figures(data)
                if (
                    data["status"] != "failed"
                ):  # the testbed's fault, so a resumed sweep tries again
                    entry = {"version": JOURNAL_VERSION, "key": key, "figures": done[key]}
                    journal.write(json.dumps(entry).encode() + b"\n")
                    journal.flush()
                progress(len(keys) - len(missing) + count, len(keys))
        rows = [
            {"algorithm": spec.algorithm} | point | done[key]
            for (point, spec), key in zip(self.cases, keys, strict=True)
        ]
        if all(row["status"] == "refused" for row in rows):
            raise InputError(rows[0]["message"])
        name = self.cases[0][1].name
        about = {"version": __version__} | (
            {"name": name} if name and "name" not in self.names else {}
        )
        with whole_file(folder / "sweep.csv") as file:
            tidy = ({k: v for k, v in row.items() if k != "user_rates"} | about for row in rows)
            file.write(as_csv(tidy).encode())
        return rows

    def _keys(self, on: str) -> list[str]:
        """A run counts as done only for the same options, files, transport and version."""
        digests: dict[tuple[Any, ...], dict[str, str]] = {}
        keys = []
        for _, spec in self.cases:
            files = tuple(getattr(spec, option) for option in FILE_OPTIONS)
            if files not in digests:
                digests[files] = checksums(find_inputs(spec, None, {}))
            text = json.dumps([spec.model_dump(mode="json"), digests[files], on, __version__])
            keys.append(hashlib.sha256(text.encode()).hexdigest()[:24])
        return keys


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return value[0] if len(value) == 1 else ",".join(map(str, value))
    return value


def _read_journal(journal: IO[bytes], folder: Path) -> dict[str, Row]:
    try:
        fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"another sweep is writing to {folder}; choose another --out") from None
    journal.seek(0)
    text = journal.read()
    whole = text[: text.rfind(b"\n") + 1]  # a kill may have cut the last line short
    try:
        entries = [json.loads(line) for line in whole.splitlines()]
        if all(entry["version"] == JOURNAL_VERSION for entry in entries):
            journal.truncate(len(whole))
            return {entry["key"]: entry["figures"] for entry in entries}
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(
        f"the journal in {folder} is damaged or of a newer version; choose another --out"
    )


def _figures(data: dict[str, Any]) -> Row:
    row = {"status": data["status"], "message": data["message"]}
    if data["status"] == "refused":
        return row
    backhaul, near = data["backhaul"], data["within_1_percent"] or {}
    rate, in_time = data["rate"] or {}, (data["deadline"] or {}).get("rate") or {}
    return row | {
        "rounds": len(data["rounds"]),
        "error": data["error"],
        "throughput": data["throughput"],
        "reference_throughput": data["reference"]["throughput"],
        "sum_rate": rate.get("sum"),
        "deadline_sum_rate": in_time.get("sum"),
        "rounds_to_1_percent": near.get("round"),
        "message_bytes_to_1_percent": near.get("message_bytes"),
        **{k: v for k, v in flattened(backhaul).items() if not isinstance(v, dict | list | None)},
        "busiest_station_bytes": backhaul["busiest_station"]["message_bytes"],
        "busiest_link_bytes": backhaul["busiest_link"]["message_bytes"],
        "user_rates": rate.get("per_user", [0.0] * data["scenario"]["users"]),
    }
