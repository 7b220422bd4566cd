"""A grid of options over seeds. Each finished run goes into a journal, to be resumed from."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from bsnode import __version__
from bsnode.errors import InputError, TooLargeError
from bsnode.options import suggestion
from orchestrator.api.comparing import spec_for_scheme, unused_notes, with_shared_options
from orchestrator.api.resolving import resolve, resolve_shared
from orchestrator.api.scheme_choice import declared_options, parse_schemes
from orchestrator.options.schemes import typed
from orchestrator.results.headline import result_row
from orchestrator.results.result import as_csv, atomic_write, make_folder
from orchestrator.results.totals import Row
from orchestrator.spec import Spec
from orchestrator.studies.journal import open_journal
from orchestrator.studies.study_inputs import check_seeds
from orchestrator.studies.workers import Workers

MOST_RUNS = 100_000


class SweepGrid:
    def __init__(
        self, source: Any, options: dict[str, Any], grid: Mapping[str, Any], seeds: int
    ) -> None:
        check_seeds(0 if "seed" in grid else seeds)
        grid = {name: values_to_vary(name, values) for name, values in grid.items()}
        named = parse_schemes(options.get("algorithm", ()))
        schemes = parse_schemes([*named, *grid.get("algorithm", ())])
        options = {name: value for name, value in options.items() if name != "algorithm"}
        several = len(schemes) > 1 or "algorithm" in grid
        if several:
            grid = grid if "algorithm" in grid else {"algorithm": schemes} | grid
            grid["algorithm"] = schemes
        schemes = schemes or parse_schemes(resolve(source, options)[0].algorithm)
        if seeds * math.prod(map(len, grid.values())) > MOST_RUNS:
            raise TooLargeError(f"a sweep may have {MOST_RUNS:,} runs; split it")
        own = declared_options(one.algorithm for one in schemes)
        for name in set(grid) - {*Spec.model_fields, *own}:
            raise InputError(f"cannot vary {name!r}{suggestion(name, [*Spec.model_fields, *own])}")
        self.names = ["round_limit" if name == "rounds" else name for name in grid]
        self.cases: list[tuple[Row, Spec]] = []
        asked = []
        for values in itertools.product(*grid.values()):
            chosen = options | dict(zip(grid, values, strict=True))
            scheme = chosen.get("algorithm", schemes[0])
            shared = resolve_shared(schemes, source, chosen)[0]
            spec = (
                spec_for_scheme(shared, scheme)
                if several
                else resolve(shared, {"algorithm": scheme})[0]
            )
            asked.append(with_shared_options(shared, scheme, spec))
            given = chosen | typed(shared.params, own) | shared.model_dump(include=set(grid))
            point = {"algorithm": ""} | {name: _plain(given[name]) for name in grid}
            point["algorithm"] = scheme.label
            if "rounds" in point:  # a row's `rounds` are those that the run took
                point["round_limit"] = point.pop("rounds")
            for seed in range(spec.seed, spec.seed + seeds):
                self.cases.append((point | {"seed": seed}, spec.model_copy(update={"seed": seed})))
        self.notes = unused_notes(asked)

    def run(self, folder: Path, workers: Workers) -> list[Row]:
        """Run what the journal lacks, and write sweep.csv. The answer is a row for every case."""
        make_folder(folder)
        specs = [spec for _, spec in self.cases]
        with open_journal(folder, workers.on) as journal:
            done = {n: row for n, spec in enumerate(specs) if (row := journal.find(spec))}
            missing = [n for n in range(len(specs)) if n not in done]
            for i, data in workers.run([specs[n] for n in missing], len(done)):
                figures = result_row(data)
                # A failure is the testbed's fault, so a resumed sweep tries again.
                if data["status"] != "failed":
                    journal.add(specs[missing[i]], figures)
                done[missing[i]] = figures | {"version": __version__}
        rows = [point | done[n] | point for n, (point, _) in enumerate(self.cases)]
        if all(row["status"] == "refused" for row in rows):
            raise InputError(rows[0]["message"])
        name = specs[0].name
        about = {"name": name} if name and "name" not in self.names else {}
        with atomic_write(folder / "sweep.csv") as file:
            tidy = ({k: v for k, v in row.items() if k != "user_rates"} | about for row in rows)
            file.write(as_csv(tidy).encode())
        return rows


def values_to_vary(name: str, values: Any) -> list[Any]:
    """From values, or from text with commas, in which START:STOP:STEP includes STOP."""
    if not isinstance(values, str):
        found = (
            [v.item() if hasattr(v, "item") else v for v in values]
            if isinstance(values, Iterable)
            else [values]
        )
    else:
        found = list(
            dict.fromkeys(v for part in values.split(",") for v in _range(name, part.strip()))
        )
    if not found:
        raise InputError(f"there is no value to vary {name} over")
    return found


def _range(name: str, text: str) -> list[str]:
    if not re.fullmatch(r"[-+.\deE]+(:[-+.\deE]+){1,2}", text):
        return [text]
    with contextlib.suppress(ArithmeticError):
        start, stop, step = [*map(Decimal, text.split(":")), Decimal(1)][:3]
        if 0 <= (stop - start) / step < MOST_RUNS:
            return [f"{start + i * step:f}" for i in range(int((stop - start) / step) + 1)]
    raise InputError(f"cannot vary {name} over {text}; write START:STOP:STEP, as in 10:40:5")


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return value[0] if len(value) == 1 else ",".join(map(str, value))
    return value
