"""`orchestrator.sweep` and `orchestrator.frontier`, and the objects that they return.

Each of these objects shows as a table in a notebook and in `print`, and has `table` and `plot`.
The arguments `ax` and `save` of `plot` are those of `Result.plot`.
"""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.api.options import Options
from orchestrator.api.resolving import arrays_in
from orchestrator.figures.plain_text import table_text
from orchestrator.figures.report import html_paragraphs, html_sections, html_table, plot
from orchestrator.options.groups import with_released_names
from orchestrator.results.result import make_folder
from orchestrator.results.totals import Row
from orchestrator.studies import (
    frontier_charts,
    frontier_report,
    frontier_varied,
    sweep_charts,
    sweep_report,
)
from orchestrator.studies.frontier_points import Rank
from orchestrator.studies.frontier_search import FrontierData, search_frontiers
from orchestrator.studies.frontier_upgrade import upgraded
from orchestrator.studies.study_inputs import arrays_to_files, checked_seeds
from orchestrator.studies.sweep_grid import SweepGrid, without_lists
from orchestrator.studies.sweep_rows import METRICS, has_metric
from orchestrator.studies.workers import Workers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SweepTable(list[Row]):
    """A row for each run, as in sweep.csv. `pandas.DataFrame` takes it as it is.

    `notes` has what a reader of the table must know, such as an option that had no effect.
    """

    def __init__(self, rows: list[Row], names: list[str], notes: Sequence[str] = ()) -> None:
        super().__init__(without_lists(row) for row in rows)
        self._full_rows = rows
        self._varied_names = names
        self.notes = [*notes, *sweep_report.caveats(rows, names)]

    @property
    def table(self) -> list[Row]:
        return self

    def plot(
        self, what: str | None = None, ax: "Axes | None" = None, save: str | Path | None = None
    ) -> "Axes":
        """Plot a column's means over the seeds, with 95% intervals, and return the axes.

        The x axis is the first varied option that takes numbers. By default, the column is
        `sum_rate`, or if that option leaves it as it is, one that the option changes.
        """
        what = what or sweep_charts.main_metric(self._full_rows, self._varied_names)
        plottable = []
        for metric in METRICS:
            if any(row.get(metric) is not None for row in self):
                plottable.append(metric)
        _check_plottable(what, plottable)
        rows = [row for row in self._full_rows if has_metric(row, what)]
        return plot(sweep_charts.metric_chart(rows, self._varied_names, what), ax, save)

    def __str__(self) -> str:
        table = sweep_report.summary_table(self._full_rows, self._varied_names)
        return "\n".join([table_text(*table), *self.notes])

    def _repr_html_(self) -> str:
        headings, lines = sweep_report.summary_table(self._full_rows, self._varied_names)
        return html_table(headings, lines, self.notes)


class _FrontierFields:
    """Gives the keys of `data` as attributes and items. `rzf frontier --json` prints that data."""

    data: Any

    def __getattr__(self, name: str) -> Any:
        # Copying and unpickling look attributes up before there is any `data`.
        if name not in self.__dict__.get("data", {}):
            raise AttributeError(f"a frontier has no {name!r}")
        return self[name]

    def __getitem__(self, name: str) -> Any:
        return self.data[name]


class Frontier(_FrontierFields):
    """A frontier's answer, with its `points`, the `best` of them, its baselines and `rests_on`.

    docs/frontier.md explains the fields. Printing it gives what `rzf frontier` prints.
    """

    def __init__(self, data: FrontierData, source: str) -> None:
        self.data = data
        self.points = data["points"]
        self.best = data["best"]
        self._source = source
        self._shown = upgraded(data)

    @property
    def table(self) -> list[Row]:
        """Return a row for each point, without its options."""
        rows: list[Row] = []
        for point in self.points:
            rows.append({name: value for name, value in point.items() if name != "options"})
        return rows

    def plot(
        self, what: str = "sum_rate", ax: "Axes | None" = None, save: str | Path | None = None
    ) -> "Axes":
        """Plot `bars`, one for each scheme's best, or curves, and return the axes.

        The curves are of `sum_rate`, `delivered_mbps` or `p5_rate`, against what the busiest
        cable needs.
        """
        _check_plottable(what, ["bars", *frontier_charts.METRICS])
        if what == "bars":
            return plot(frontier_charts.bars(self._shown), ax, save)
        return plot(frontier_charts.chart(self._shown, what), ax, save)

    def __repr__(self) -> str:
        return "\n".join(frontier_report.verdict(self._shown, self._source))

    def __str__(self) -> str:
        return frontier_report.as_text(self._shown, self._source)

    def _repr_html_(self) -> str:
        data = self._shown
        opening = html_paragraphs(frontier_report.verdict(data, self._source))
        schemes = html_table(*frontier_report.table(data), [frontier_report.legend(data)])
        return opening + schemes + html_sections(frontier_report.sections(data))


class VariedFrontiers(_FrontierFields):
    """The `frontiers` for the `values` of the option `vary`, one for each."""

    def __init__(self, data: frontier_varied.VariedData, source: str) -> None:
        self.data = data
        self.frontiers = [Frontier(frontier_data, source) for frontier_data in data["frontiers"]]

    @property
    def table(self) -> list[Row]:
        """Return a row for each value and point."""
        rows = []
        for value, its_frontier in zip(self.data["values"], self.frontiers, strict=True):
            rows += [{self.data["vary"]: value} | row for row in its_frontier.table]
        return rows

    def plot(self, ax: "Axes | None" = None, save: str | Path | None = None) -> "Axes":
        """Plot what each scheme delivers at best, against the option."""
        return plot(frontier_varied.chart(self.data), ax, save)

    def __repr__(self) -> str:
        return "\n".join(frontier_varied.verdict(self.data))

    def __str__(self) -> str:
        return frontier_varied.as_text(self.data)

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
    """Run every combination of `vary`, such as {"algorithm": ["auto", "cluster"]}, over seeds.

    `source`, `on` and `options` are as for `run`. The runs are spread over `jobs` processes, or
    over the Dask cluster of a `scheduler`. With the folder `out`, the table and a report are
    written there, and the same call resumes the sweep.
    """
    with _study_folder(out) as folder:
        file_source, file_options = arrays_to_files(source, dict(options), folder)
        grid = SweepGrid(file_source, file_options, vary or {}, seeds)
        rows = grid.run(folder, Workers(on, jobs, scheduler))
        if out:
            sweep_report.write_sweep_report(grid, rows, folder)
    return SweepTable(rows, grid.names, grid.notes)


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
    """Search for the way of cooperating that delivers most, within `budget_mbps` and `deadline_ms`.

    It is ranked by what all users get, with `rank="p5"` by what the 5% user gets, and with
    `rank="energy"` by Mbit per joule. `source` and `options` are as for `run`, and an option that
    is given is not searched. `schemes` limits the search to those, and `verify` repeats the leading
    points on real daemons. `jobs`, `scheduler` and `out` are as for `sweep`.

    Return a `Frontier`, whose points `run(source, **point["options"])` repeats. With `vary`, such
    as {"rings": [1, 2, 3]}, return `VariedFrontiers`, which has a frontier for each value.
    """
    seeds = checked_seeds(seeds)
    vary = with_released_names(vary or {})
    user_options = dict(options)
    if budget_mbps is not None:
        user_options["budget_mbps"] = budget_mbps
    source_name = str(source) if isinstance(source, str | Path) else "SOURCE"
    arrays = arrays_in(source, user_options)

    with _study_folder(out) as folder:
        make_folder(folder)
        file_source, file_options = arrays_to_files(source, user_options, folder)
        queries = frontier_varied.make_queries(
            file_source, file_options, vary, schemes, seeds, verify, rank
        )
        # The options that say how to read those files are ours, and do not count as the user's.
        queries = [query._replace(named_options={*user_options, *vary}) for query in queries]
        workers = Workers(jobs=jobs, scheduler=scheduler)
        frontiers = search_frontiers(queries, workers, folder if out else None)
    if not out:  # the files that stood for the arrays have gone with the temporary folder
        _put_arrays_back(frontiers, arrays)

    if vary:
        [varied_option] = vary
        varied = frontier_varied.join_frontiers(varied_option, frontiers)
        if out:
            frontier_varied.write_varied(varied, folder)
        return VariedFrontiers(varied, source_name)
    [data] = frontiers
    if out:
        frontier_report.write_frontier(data, source_name, folder)
    return Frontier(data, source_name)


def _put_arrays_back(frontiers: list[FrontierData], arrays: dict[str, Any]) -> None:
    """Put the user's arrays into each point's options, as lists, in place of their files."""
    lists = {}
    for option, array in arrays.items():
        if option != "channel":  # that is the source, which is no part of the options
            lists[option] = np.asarray(array).tolist()
    for data in frontiers:
        pooled = [answer.get("centre") for answer in data["rests_on"]]
        for point in (*data["points"], data["one_station"], *data["computing_unknown"], *pooled):
            if point:
                point["options"] |= lists
        for answer in data["rests_on"]:
            if answer["options"]:
                answer["options"] |= lists


def _check_plottable(what: str, plottable: list[str]) -> None:
    if what not in plottable:
        raise InputError(f"cannot plot {what!r}{suggestion(what, plottable)}")


@contextlib.contextmanager
def _study_folder(out: str | Path | None) -> Iterator[Path]:
    """Yield the folder `out`, or without one a temporary folder, which is then removed."""
    with tempfile.TemporaryDirectory(prefix="rzf-") as temporary:
        yield Path(out or temporary).absolute()
