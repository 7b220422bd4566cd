"""Results with tables that pandas takes, plots, text for a terminal, and HTML for a notebook."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.figures import radio_view, run_charts, run_table, time_charts
from orchestrator.figures.chart import Chart
from orchestrator.figures.network_map import network_map
from orchestrator.figures.report import html_table, plot
from orchestrator.results.headline import result_row
from orchestrator.results.result import RunResult
from orchestrator.results.schema import Computing
from orchestrator.results.totals import Row, block_row, flatten_classes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTS = [
    "rates",
    "user_rates",
    "sum_rate",
    "error",
    "throughput",
    "bytes",
    "map",
    "measured_time",
    *(f"{quantity}_by_block" for quantity in time_charts.QUANTITIES),
    "cables_by_block",
]


class Result(RunResult):
    """The result of one run.

    Each key of `data` (see docs/results.md) and of `arrays` is also an attribute.
    """

    @property
    def table(self) -> list[Row]:
        """A list with a dict for each round, which `pandas.DataFrame` takes."""
        return [flatten_classes(row) for row in self.rounds]

    @property
    def computing(self) -> Computing | None:
        """The operations and GOPS. It is None unless all were counted, as in earlier releases."""
        return self.figures.get("computing")

    @property
    def block_table(self) -> list[Row]:
        """A list with a dict for each block, which `pandas.DataFrame` takes."""
        return [{"block": block["block"]} | block_row(block) for block in self.blocks]

    def plot(
        self,
        what: str = "user_rates",
        against: str = "rounds",
        ax: "Axes | None" = None,
        save: str | Path | None = None,
    ) -> "Axes":
        """Draw a plot on Matplotlib axes, new ones by default, and return those.

        docs/python.md lists the values of `what`.

        For "sum_rate", "error" and "throughput", `against` chooses the horizontal axis: "rounds",
        "bytes", "time", "modelled" or "operations". The last leaves out any run whose operations
        were not all counted. `save` names a .pdf, .png or .svg file for the figure, which is as
        wide as a paper's column unless `ax` is given.
        """
        return _plot([self.data], what, against, ax, save)

    def __str__(self) -> str:
        if "radios" in self.figures:
            return radio_view.as_text(self.figures)
        return "\n".join([*_headlines(self.figures), run_table.comparison_text([self.figures])])

    def _repr_html_(self) -> str:
        return _html([self.data])


def with_views(result: RunResult) -> Result:
    """Return a run's result with tables and plots. The two share their data."""
    return Result(result.figures, result.arrays, result.sources)


class Comparison(dict[str, Result]):
    """The results of several schemes on one channel, by the schemes' labels.

    A scheme's `name=` finds its result too.
    """

    def __missing__(self, name: str) -> Result:
        named = [result for result in self.values() if result.name == name]
        if len(named) != 1:
            raise KeyError(name)
        return named[0]

    @property
    def table(self) -> list[Row]:
        """A list with a dict for each run, which `pandas.DataFrame` takes."""
        rows = []
        for label, result in self.items():
            row = {"algorithm": label} | result_row(result.data)
            if result.name:
                row["name"] = result.name
            row.pop("user_rates", None)  # a list does not fit in a table's cell
            rows.append(row)
        return rows

    def plot(
        self,
        what: str = "user_rates",
        against: str = "rounds",
        ax: "Axes | None" = None,
        save: str | Path | None = None,
    ) -> "Axes":
        """Draw all runs in one plot. The arguments are those of `Result.plot`."""
        return _plot([result.data for result in self.values()], what, against, ax, save)

    def __str__(self) -> str:
        return run_table.comparison_text([result.figures for result in self.values()])

    def _repr_html_(self) -> str:
        return _html([result.data for result in self.values()])


def _plot(
    runs: Sequence[run_charts.RunData],
    what: str,
    against: str,
    ax: "Axes | None",
    save: str | Path | None,
) -> "Axes":
    if not isinstance(against, str):
        raise InputError("the second argument of plot is `against`; give your own axes as ax=")
    _check_choice(what, PLOTS)
    _check_choice(against, list(run_charts.AXES))
    if what == "map":
        return plot(network_map(runs[0]), ax, save)
    chart = _chart(runs, what, against)
    if not chart.series:
        is_against_operations = chart.x_label == run_charts.AXES["operations"].label
        if is_against_operations and not any(run.get("computing") for run in runs):
            raise InputError(
                "the operations of these runs were not all counted; plot against rounds or bytes"
            )
        hints = {"sum_rate": '; run with rates="rounds"', "measured_time": " on shaped cables"}
        raise InputError(f"these runs have no {what}{hints.get(what, '')}")
    return plot(chart, ax, save)


def _check_choice(word: str, choices: list[str]) -> None:
    if word not in choices:
        raise InputError(f"cannot plot {word!r}{suggestion(word, choices)}")


def _chart(runs: Sequence[run_charts.RunData], what: str, against: str) -> Chart:
    if what == "rates":
        return run_charts.sum_rates(runs)
    if what == "user_rates":
        return run_charts.user_rates(runs)
    if what == "bytes":
        return run_charts.bytes_by_class(runs)
    if what == "measured_time":
        return run_charts.measured_against_modelled(runs)
    if what == "cables_by_block":
        return time_charts.cables_by_block(runs[0])
    if what.endswith("_by_block"):
        return time_charts.by_block(runs, what.removesuffix("_by_block"))
    return run_charts.progress_chart(runs, what, against)


def _headlines(run: run_charts.RunData) -> list[str]:
    """Return the sentences on one run's rate, carrier and computing, as far as it has them."""
    lines = [run_table.rate_line(run), run_table.carrier_line(run), run_table.computing_line(run)]
    return [line for line in lines if line]


def _html(runs: Sequence[run_charts.RunData]) -> str:
    """Return what a notebook shows for these runs: a table, and some lines below it."""
    lines = []
    if len(runs) == 1:
        lines += _headlines(runs[0])
    lines.append(run_table.scenario_line(runs[0]))
    lines += run_table.remarks(runs)
    return html_table(*run_table.comparison_table(runs), lines)
