"""`sweep` and `frontier` from Python."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.api.options import Options
from orchestrator.api.resolving import resolve_shared
from orchestrator.api.scheme_choice import parse_schemes
from orchestrator.figures.report import html_table, plot
from orchestrator.results.result import make_folder
from orchestrator.results.totals import Row
from orchestrator.studies import (
    frontier_charts,
    frontier_report,
    frontier_search,
    frontier_varied,
    sweep_report,
)
from orchestrator.studies.frontier_points import Rank
from orchestrator.studies.study_inputs import check_seeds, with_files
from orchestrator.studies.sweep_grid import SweepGrid
from orchestrator.studies.workers import Workers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SweepTable(list[Row]):
    """A row for each run, as in sweep.csv. `pandas.DataFrame` takes it as it is.

    `notes` has what the table must not be read without, such as an option that had no effect.
    """

    def __init__(self, rows: list[Row], names: list[str], notes: Sequence[str] = ()) -> None:
        super().__init__({k: v for k, v in row.items() if k != "user_rates"} for row in rows)
        self._rows = rows
        self._names = names
        self.notes = [*notes, *sweep_report.caveats(rows)]

    @property
    def table(self) -> list[Row]:
        return self

    def plot(self, what: str = "sum_rate", ax: "Axes | None" = None) -> "Axes":
        """Means over the seeds, with 95% intervals, along the first option that takes numbers."""
        known = [m for m in sweep_report.METRICS if any(row.get(m) is not None for row in self)]
        if what not in known:
            raise InputError(f"cannot plot {what!r}{suggestion(what, known)}")
        rows = [row for row in self._rows if sweep_report.has(row, what)]
        return plot(sweep_report.chart_of(rows, self._names, what), ax)

    def _repr_html_(self) -> str:
        return html_table(*sweep_report.summary_table(self._rows, self._names), self.notes)


class _Document:
    """`data` is what `rzf frontier --json` prints. Its keys are attributes too."""

    data: Any

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("data", {}):
            raise AttributeError(f"a frontier has no {name!r}")
        return self[name]

    def __getitem__(self, name: str) -> Any:
        return dict(self.data)[name]


class Frontier(_Document):
    def __init__(self, data: frontier_search.FrontierData, source: str) -> None:
        self.data, self._source = data, source
        self.points, self.best = data["points"], data["best"]

    @property
    def table(self) -> list[Row]:
        """A row for each point."""
        return [{k: v for k, v in point.items() if k != "options"} for point in self.points]

    def plot(self, what: str = "sum_rate", ax: "Axes | None" = None) -> "Axes":
        """`sum_rate`, `delivered_mbps` or `p5_rate`, against what the busiest cable needs."""
        if what not in frontier_charts.METRICS:
            raise InputError(
                f"cannot plot {what!r}{suggestion(what, list(frontier_charts.METRICS))}"
            )
        return plot(frontier_charts.chart(self.data, what), ax)

    def __repr__(self) -> str:
        return "\n".join(frontier_report.verdict(self.data, self._source))

    def _repr_html_(self) -> str:
        verdict = frontier_report.verdict(self.data, self._source)
        return html_table(*frontier_report.table(self.data), verdict)


class VariedFrontiers(_Document):
    """A frontier for each value of a varied option."""

    def __init__(self, data: frontier_varied.VariedData, source: str) -> None:
        self.data, self.frontiers = data, [Frontier(own, source) for own in data["frontiers"]]

    @property
    def table(self) -> list[Row]:
        """A row for each value and point."""
        each = zip(self.data["values"], self.frontiers, strict=True)
        return [{self.data["vary"]: value} | row for value, own in each for row in own.table]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """What each scheme delivers at best, against the option."""
        return plot(frontier_varied.chart(self.data), ax)

    def __repr__(self) -> str:
        return "\n".join(frontier_varied.verdict(self.data))

    def _repr_html_(self) -> str:
        return html_table(*frontier_varied.table(self.data), frontier_varied.verdict(self.data))


def sweep(
    source: Any,
    vary: Mapping[str, Any] | None = None,
    *,
    seeds: int = 5,
    out: str | Path | None = None,
    on: str = "inprocess",
    jobs: int | None = None,
    scheduler: str | None = None,
    **options: Unpack[Options],
) -> SweepTable:
    """Every combination of `vary`, such as {"algorithm": ["auto", "cluster"]}, over seeds.

    With `out`, the table and a report are written there, and the same call resumes the sweep.
    """
    with _folder(out) as folder:
        study = SweepGrid(*with_files(source, dict(options), folder), vary or {}, seeds)
        rows = study.run(folder, Workers(on, jobs, scheduler))
        if out:
            sweep_report.write_sweep_report(study, rows, folder)
    return SweepTable(rows, study.names, study.notes)


def frontier(  # type: ignore[misc]  # budget_mbps is among the options too
    source: Any,
    *,
    budget_mbps: float | None = None,
    seeds: int = 1,
    verify: bool = False,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    schemes: Sequence[Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    rank: Rank = "sum",
    **options: Unpack[Options],
) -> Any:
    """Which way of cooperating delivers most, within `budget_mbps` and `deadline_ms`: to all
    users, or with `rank="p5"` to the 5% user.

    The answer is a `Frontier`, and `run(source, **point["options"])` repeats a point of it. With
    `vary`, such as {"rings": [1, 2, 3]}, it is `VariedFrontiers`.
    With `out`, the same call resumes.
    """
    check_seeds(seeds)
    given = dict(options) | ({} if budget_mbps is None else {"budget_mbps": budget_mbps})
    name = str(source) if isinstance(source, str | Path) else "SOURCE"
    arrays = resolve_shared(parse_schemes(given.get("algorithm", ())), source, given)[1]
    with _folder(out) as folder:
        make_folder(folder)
        filed, named = with_files(source, given, folder)
        asked = frontier_varied.make_queries(filed, named, vary or {}, schemes, seeds, verify, rank)
        asked = [one._replace(given={*given, *(vary or ())}) for one in asked]
        found = frontier_search.search_frontiers(
            asked, Workers(jobs=jobs, scheduler=scheduler), folder if out else None
        )
        if not out:  # the files that stood for arrays go with the folder
            held = {k: np.asarray(v).tolist() for k, v in arrays.items() if k != "channel"}
            for point in (point for data in found for point in data["points"]):
                point["options"] |= held
        if vary:
            data = frontier_varied.join_frontiers(next(iter(vary)), found)
            if out:
                frontier_varied.write_varied(data, folder)
            return VariedFrontiers(data, name)
        if out:
            frontier_report.write_frontier(found[0], name, folder)
    return Frontier(found[0], name)


@contextlib.contextmanager
def _folder(out: str | Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="rzf-") as temporary:
        yield Path(out or temporary).absolute()
