"""A sweep: a run for every combination of some options' values, under each of several seeds.

Each finished run goes into a journal, so that the same command resumes a sweep that was stopped.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from bsnode import __version__, algorithms
from bsnode.errors import InputError, TooLargeError
from bsnode.options import suggestion
from orchestrator.api.comparing import spec_for_scheme, unused_notes, with_shared_options
from orchestrator.api.resolving import resolve, resolve_shared
from orchestrator.api.scheme_choice import SchemeChoice, declared_options, parse_schemes
from orchestrator.options.groups import NEW_OPTIONS, with_released_names
from orchestrator.options.schemes import typed
from orchestrator.results.headline import result_row
from orchestrator.results.result import as_csv, atomic_write, make_folder
from orchestrator.results.totals import Row
from orchestrator.spec import Spec
from orchestrator.studies.journal import open_journal
from orchestrator.studies.study_inputs import checked_seeds
from orchestrator.studies.workers import Workers

MAX_RUNS = 100_000
_RANGE = re.compile(r"[-+.\deE]+(:[-+.\deE]+){1,2}")  # START:STOP or START:STOP:STEP
_LIST_COLUMNS = ("user_rates", "warnings", "kept")  # these have no place in a table
# A scheme that does not take one of these has nothing in its place, and runs alike at any value.
_IGNORED_IF_NOT_TAKEN = ("damping", "rho", "covariances", "lossy_ms", "floor_step")


class SweepCase(NamedTuple):
    """One run of a sweep."""

    columns: Row  # the first columns of its row: its scheme, its varied options and its seed
    spec: Spec
    kept: list[str]  # the varied columns in which its scheme keeps to one value


class SweepGrid:
    """All runs of a sweep. They are listed and checked here, and made by `run`.

    `names` has the columns of the varied options, and `cases` the runs. `notes` has a sentence
    for each option that has no effect in any run, or that a scheme does not follow. Such a scheme
    is run once for the value that it has, and its rows state that value.
    """

    def __init__(
        self, source: Any, options: dict[str, Any], grid: Mapping[str, Any], seeds: int
    ) -> None:
        """Take the options that all runs share, and the `grid` of values for each varied one.

        Several schemes in `options["algorithm"]` are varied as if they were in the grid.
        """
        if "seed" in grid:
            raise InputError(
                "a sweep varies the seed by itself; give the number of seeds with --seeds, and "
                "the first with --seed"
            )
        seeds = checked_seeds(seeds)
        grid = with_released_names(grid)
        varied = {name: values_to_vary(name, values) for name, values in grid.items()}
        named_schemes = parse_schemes(options.get("algorithm", ()))
        schemes = parse_schemes([*named_schemes, *varied.get("algorithm", ())])
        options = {name: value for name, value in options.items() if name != "algorithm"}
        if "algorithm" in varied:
            varied["algorithm"] = schemes
        elif len(schemes) > 1:
            varied = {"algorithm": schemes} | varied
        elif not schemes:
            source_spec, _ = resolve(source, options)
            schemes = parse_schemes(source_spec.algorithm)
        _check_grid(varied, schemes, seeds)

        self.names = [_column_name(name) for name in varied]
        self.cases: list[SweepCase] = []
        specs_as_asked = []
        kept_notes = []
        listed = set()
        for values in itertools.product(*varied.values()):
            combination = dict(zip(varied, values, strict=True))
            scheme = combination.get("algorithm", schemes[0])
            shared_spec, _ = resolve_shared(schemes, source, options | combination)
            if "algorithm" in varied:  # each scheme takes only the shared options that it can
                spec = spec_for_scheme(shared_spec, scheme)
            else:
                spec, _ = resolve(shared_spec, {"algorithm": scheme})
            specs_as_asked.append(with_shared_options(shared_spec, scheme, spec))

            declared = declared_options(other.algorithm for other in schemes)
            cells = _cells_of(shared_spec, combination, declared)
            kept = _kept_values(scheme, spec, cells)
            cells |= _files_as_given(combination, declared) | kept
            for name, value in kept.items():
                kept_notes.append(f"{scheme.label} is listed with the {name} that it ran, {value}.")
            columns = {"algorithm": scheme.label}
            columns |= {_column_name(name): value for name, value in cells.items()}
            if repr(columns) in listed:
                continue
            listed.add(repr(columns))
            kept_columns = [_column_name(name) for name in kept if name in scheme.options]
            for seed in range(spec.seed, spec.seed + seeds):
                seed_spec = spec.model_copy(update={"seed": seed})
                self.cases.append(SweepCase(columns | {"seed": seed}, seed_spec, kept_columns))
        self.notes = unused_notes(specs_as_asked) + list(dict.fromkeys(kept_notes))

    def run(self, folder: Path, workers: Workers) -> list[Row]:
        """Make the runs that the folder's journal lacks, write sweep.csv, and return its rows.

        The rows that are returned also have lists: `user_rates`, the run's `warnings`, and its
        case's `kept`.
        """
        make_folder(folder)
        figures = self._figures_of_each_case(folder, workers)
        rows = []
        for number, case in enumerate(self.cases):
            # A case's own columns come first, and also win over figures of the same name.
            row = case.columns | figures[number] | case.columns | {"kept": case.kept}
            if case.spec.name:
                row["name"] = case.spec.name
            rows.append(row)
        if all(row["status"] == "refused" for row in rows):
            raise InputError(rows[0]["message"])
        self._write_csv(rows, folder / "sweep.csv")
        return rows

    def _figures_of_each_case(self, folder: Path, workers: Workers) -> dict[int, Row]:
        """Return each case's figures by its number, from the journal or from a new run."""
        specs = [case.spec for case in self.cases]
        with open_journal(folder, workers.on) as journal:
            figures = journal.find_all(specs)
            missing = [number for number in range(len(specs)) if number not in figures]
            missing_specs = [specs[number] for number in missing]
            for index, result in workers.run(missing_specs, len(figures)):
                row = result_row(result) | {"warnings": result.get("warnings", [])}
                # A failure is the testbed's fault, so a resumed sweep tries again.
                if result["status"] != "failed":
                    journal.add(missing_specs[index], row, result)
                figures[missing[index]] = row | {"version": __version__}
        self.notes += journal.notes
        return figures

    def _write_csv(self, rows: list[Row], path: Path) -> None:
        csv_rows = [without_lists(row) for row in rows]
        with atomic_write(path) as file:
            file.write(as_csv(csv_rows).encode())


def without_lists(row: Row) -> Row:
    """Return a row as a table has it, without its lists."""
    return {name: value for name, value in row.items() if name not in _LIST_COLUMNS}


def _check_grid(varied: dict[str, list[Any]], schemes: list[SchemeChoice], seeds: int) -> None:
    """Raise an error if the grid is too large, or varies an option that does not exist."""
    combinations = math.prod(len(values) for values in varied.values())
    if seeds * combinations > MAX_RUNS:
        raise TooLargeError(f"a sweep may have {MAX_RUNS:,} runs; split it")
    known = [*Spec.model_fields, *declared_options(scheme.algorithm for scheme in schemes)]
    for name in varied:
        if name not in known:
            raise InputError(f"cannot vary {name!r}{suggestion(name, known)}")


def _column_name(option: str) -> str:
    """Return a varied option's column. The column `rounds` has the rounds that a run took."""
    return "round_limit" if option == "rounds" else option


def _cells_of(spec: Spec, names: Iterable[str], declared: dict[str, algorithms.Option]) -> Row:
    """Return the values that a spec has for these options, or for the schemes' `declared` ones.

    A spec has turned texts such as `0.1` into numbers. The scheme itself is left out.
    """
    params = typed(spec.params, declared)
    cells = {}
    for name in names:
        is_of_the_run = name in Spec.model_fields and not (name in params and name in NEW_OPTIONS)
        if is_of_the_run and name != "algorithm":
            cells[name] = _as_cell(spec.model_dump(include={name})[name])
        elif name in params:
            cells[name] = _as_cell(params[name])
    return cells


def _files_as_given(combination: Row, declared: dict[str, algorithms.Option]) -> Row:
    """Return the varied files of arrays by the user's own names. A spec's paths are too long."""
    files = {}
    for name, given in combination.items():
        if name in declared and declared[name].array and isinstance(given, str | Path):
            files[name] = str(given)
    return files


def _kept_values(scheme: SchemeChoice, spec: Spec, asked: Row) -> Row:
    """Return the values that a scheme's `spec` has in place of the `asked` ones.

    They are its own options, and its defaults where it cannot take what was asked.
    """
    contract = algorithms.declared_contract(scheme.algorithm)
    kept = {}
    for name, value in _cells_of(spec, asked, dict(contract.options)).items():
        is_ignored = name in _IGNORED_IF_NOT_TAKEN and name not in scheme.options
        if is_ignored or (value == asked[name] and name not in scheme.options):
            continue
        if name == "power":
            value = value or contract.power
        kept[name] = value
    return kept


def _as_cell(value: Any) -> Any:
    """Return a value for a table's cell. A list becomes its only item, or a text with commas."""
    if not isinstance(value, list):
        return value
    if len(value) == 1:
        return value[0]
    return ",".join(map(str, value))


def values_to_vary(name: str, values: Any) -> list[Any]:
    """Return the values of the option `name` as a list, or raise `InputError` if there are none.

    They may be given as one value, as a sequence, or as a text with commas. In a text,
    START:STOP:STEP stands for a range that includes STOP.
    """
    if isinstance(values, str):
        texts = []
        for part in values.split(","):
            texts += _expand_range(name, part.strip())
        return list(dict.fromkeys(texts))
    if not isinstance(values, Iterable):
        return [values]
    # `item` turns a NumPy number into Python's own.
    plain_values = [
        value.item() if getattr(value, "ndim", None) == 0 else value for value in values
    ]
    if not plain_values:
        raise InputError(f"there is no value to vary {name} over; give at least one")
    return plain_values


def _expand_range(name: str, text: str) -> list[str]:
    """Return the values of START:STOP or START:STOP:STEP as texts, or any other text alone."""
    if not _RANGE.fullmatch(text):
        return [text]
    # Decimals keep 0.1:0.3:0.1 exact. A part that is no number, or a step of 0, raises this error.
    with contextlib.suppress(ArithmeticError):
        start, stop, *rest = map(Decimal, text.split(":"))
        step = rest[0] if rest else Decimal(1)
        steps = (stop - start) / step
        if 0 <= steps < MAX_RUNS:
            return [f"{start + index * step:f}" for index in range(int(steps) + 1)]
    raise InputError(f"cannot vary {name} over {text}; write START:STOP:STEP, as in 10:40:5")
