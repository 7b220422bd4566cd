"""Results as a notebook wants them: tables that pandas takes, plots, and HTML."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.figures import run_charts, run_table, time_charts
from orchestrator.figures.network_map import network_map
from orchestrator.figures.report import html_table, plot
from orchestrator.results import result
from orchestrator.results.headline import result_row
from orchestrator.results.totals import Row, block_row, flatten_classes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTS = ["rates", "user_rates", "sum_rate", "error", "throughput", "bytes", "map", "measured_time"]
PLOTS += [f"{name}_by_block" for name in (*time_charts.QUANTITIES, "cables")]


class Result(result.RunResult):
    """Each key of `data` (docs/results.md) and of `arrays` is also an attribute."""

    @property
    def table(self) -> list[Row]:
        """A row for each round."""
        return [flatten_classes(row) for row in self.rounds]

    @property
    def block_table(self) -> list[Row]:
        """A row for each block."""
        return [{"block": block["block"]} | block_row(block) for block in self.blocks]

    def plot(
        self, what: str = "user_rates", against: str = "rounds", ax: "Axes | None" = None
    ) -> "Axes":
        """`what` is one of `PLOTS`. `against` is rounds, bytes, time or modelled."""
        return _plot([self.data], what, against, ax)

    def _repr_html_(self) -> str:
        return _html([self.data])


class Comparison(dict[str, Result]):
    @property
    def table(self) -> list[Row]:
        """A row for each run."""
        rows = [{"algorithm": name} | result_row(run.data) for name, run in self.items()]
        return [{key: value for key, value in row.items() if key != "user_rates"} for row in rows]

    def plot(
        self, what: str = "user_rates", against: str = "rounds", ax: "Axes | None" = None
    ) -> "Axes":
        """As `Result.plot`."""
        return _plot([run.data for run in self.values()], what, against, ax)

    def _repr_html_(self) -> str:
        return _html([run.data for run in self.values()])


def _plot(runs: Sequence[run_charts.RunData], what: str, against: str, ax: "Axes | None") -> "Axes":
    for word, choices in ((what, PLOTS), (against, list(run_charts.AXES))):
        if word not in choices:
            raise InputError(f"cannot plot {word!r}{suggestion(word, choices)}")
    if what == "map":
        return plot(network_map(runs[0]), ax)
    whole = {
        "rates": run_charts.sum_rates,
        "user_rates": run_charts.user_rates,
        "bytes": run_charts.bytes_by_class,
        "measured_time": run_charts.measured_against_modelled,
    }
    if what == "cables_by_block":
        chart = time_charts.cables_by_block(runs[0])
    elif what.endswith("_by_block"):
        chart = time_charts.by_block(runs, what.removesuffix("_by_block"))
    else:
        chart = (
            whole[what](runs) if what in whole else run_charts.progress_chart(runs, what, against)
        )
    if not chart.series:
        hints = {"sum_rate": '; run with rates="rounds"', "measured_time": " on shaped cables"}
        raise InputError(f"these runs have no {what}{hints.get(what, '')}")
    return plot(chart, ax)


def _html(runs: Sequence[run_charts.RunData]) -> str:
    lines = [
        run_table.rate_line(runs[0]) * (len(runs) == 1),
        run_table.carrier_line(runs[0]) * (len(runs) == 1),
        run_table.scenario_line(runs[0]),
        *run_table.remarks(runs),
    ]
    return html_table(*run_table.comparison_table(runs), lines)
