"""A grid of options over seeds. Each finished run goes into a journal, to be resumed from."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bsnode import __version__, algorithms
from bsnode.credentials import Credentials
from bsnode.errors import InputError, TooLargeError
from bsnode.options import suggestion
from orchestrator.api.comparing import fitted
from orchestrator.api.testbed import resolve
from orchestrator.figures.run_charts import delivered
from orchestrator.results.result import as_csv, make_folder, whole_file
from orchestrator.results.totals import Row, flattened, outcome
from orchestrator.spec import Spec
from orchestrator.studies.journal import open_journal
from orchestrator.studies.workers import run_all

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
        specs = [spec for _, spec in self.cases]
        with open_journal(folder, on) as journal:
            done = {n: row for n, spec in enumerate(specs) if (row := journal.find(spec))}
            missing = [n for n in range(len(specs)) if n not in done]
            progress(len(done), len(specs))
            for i, data in run_all([specs[n] for n in missing], on, jobs, credentials):
                figures = _figures(data)
                # A failure is the testbed's fault, so a resumed sweep tries again.
                if data["status"] != "failed":
                    journal.add(specs[missing[i]], figures)
                done[missing[i]] = figures | {"version": __version__}
                progress(len(done), len(specs))
        rows = [
            {"algorithm": spec.algorithm} | point | done[n] | point
            for n, (point, spec) in enumerate(self.cases)
        ]
        if all(row["status"] == "refused" for row in rows):
            raise InputError(rows[0]["message"])
        name = specs[0].name
        about = {"name": name} if name and "name" not in self.names else {}
        with whole_file(folder / "sweep.csv") as file:
            tidy = ({k: v for k, v in row.items() if k != "user_rates"} | about for row in rows)
            file.write(as_csv(tidy).encode())
        return rows


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return value[0] if len(value) == 1 else ",".join(map(str, value))
    return value


def _figures(data: dict[str, Any]) -> Row:
    row = {"status": data["status"], "message": data["message"]}
    if data["status"] == "refused":
        return row
    row["outcome"] = outcome(data["status"], data["scheme"]["iterative"])
    backhaul, near = data["backhaul"], data["within_1_percent"] or {}
    rate, deadline, (shown, size, rounds) = data["rate"] or {}, data["deadline"], delivered(data)
    load, best = backhaul["load"], data["best_round"]
    if deadline and shown:
        row |= {"deadline_message_bytes": size, "deadline_rounds": rounds}
        row["deadline_p5_rate"] = shown.get("p5", 0.0)
    return row | {
        "rounds": len(data["rounds"]),
        "error": data["error"],
        "throughput": data["throughput"],
        "reference_throughput": data["reference"]["throughput"],
        "power": data["spec"]["power"],
        "sum_rate": rate.get("sum"),
        "p5_rate": rate.get("p5"),
        "rate_is_estimate": bool(rate.get("estimate")),
        "deadline_sum_rate": shown["sum"] if deadline and shown else None,
        "fresh_sum_rate": rate.get("ageing", {}).get("fresh_sum"),
        "best_round": best and best["round"],
        "best_sum_rate": best and best["rate"]["sum"],
        "busiest_mbps": load["busiest_mbps"],
        "rounds_to_1_percent": near.get("round"),
        "message_bytes_to_1_percent": near.get("message_bytes"),
        **{k: v for k, v in flattened(backhaul).items() if not isinstance(v, dict | list | None)},
        "busiest_station_bytes": backhaul["busiest_station"]["message_bytes"],
        "busiest_link_bytes": backhaul["busiest_link"]["message_bytes"],
        "user_rates": (shown or {}).get("per_user", [0.0] * data["scenario"]["users"]),
    }
