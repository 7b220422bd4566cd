"""`inspect` and `report`, the two calls that read or write files and make no run."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bsnode.errors import InputError
from orchestrator.figures import file_view
from orchestrator.figures.report import write_report
from orchestrator.readers.any_file import inspect_input
from orchestrator.results.result import RunResult
from orchestrator.results.store import Store


class Inspection(dict[str, Any]):
    """What a file holds, as `rzf inspect --json` gives it. It shows as that command's text."""

    def __repr__(self) -> str:
        return file_view.as_text(self)


def inspect(file: str | Path) -> Inspection:
    """Return what a file of channels, gains, positions or cables holds, and how to run it."""
    if not isinstance(file, str | Path):
        raise InputError("inspect takes a file's path; save an array with numpy.save first")
    return Inspection(inspect_input(Path(file), str(file)))


def report(*runs: Any, out: str | Path = "out/report") -> Path:
    """Write a report with figures for a paper into the folder `out`, and return its page's path.

    Each of `runs` is a result, a comparison, a saved file, a stored run's id, or a list of these.
    With none, the report is of the latest stored run.
    """
    if not runs:
        runs = tuple(brief["id"] for brief in Store().briefs(1))
    results = _results_in(runs)
    if not results:
        raise InputError("there is no run to report; pass a result, or store one with store=True")
    return write_report([result.data for result in results], Path(out))


def _results_in(runs: Iterable[Any]) -> list[RunResult]:
    results = []
    for run in runs:
        if isinstance(run, RunResult):
            results.append(run)
        elif isinstance(run, str | Path) and Path(run).suffix:
            results.append(RunResult.load(run))
        elif isinstance(run, str):
            results.append(Store().load(run, with_arrays=False))
        elif isinstance(run, list | tuple):
            results += _results_in(run)
        elif _is_a_comparison(run):
            results += run.values()
        else:
            raise InputError(
                "a report takes results, comparisons, saved files and ids of stored runs; a sweep "
                "or a frontier writes its own, if you give it out="
            )
    return results


def _is_a_comparison(run: Any) -> bool:
    return isinstance(run, Mapping) and all(isinstance(one, RunResult) for one in run.values())
