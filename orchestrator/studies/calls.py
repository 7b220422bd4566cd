"""`sweep` and `frontier` from Python."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.api.entrants import entrants
from orchestrator.api.options import Options
from orchestrator.api.resolving import resolve_for
from orchestrator.figures.report import html_table, plot
from orchestrator.results.totals import Row
from orchestrator.studies import front, front_report, sweep_report
from orchestrator.studies.grid import Sweep
from orchestrator.studies.preparing import check_seeds, with_files
from orchestrator.studies.workers import Workers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SweepTable(list[Row]):
    """A row for each run, as in sweep.csv. `pandas.DataFrame` takes it as it is."""

    def __init__(self, rows: list[Row], names: list[str]) -> None:
        super().__init__({k: v for k, v in row.items() if k != "user_rates"} for row in rows)
        self._rows, self._names = rows, names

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
        return html_table(
            *sweep_report.summary(self._rows, self._names), sweep_report.caveats(self._rows)
        )


class Frontier:
    """`data` is what `rzf frontier --json` prints. Its keys are attributes too."""

    def __init__(self, data: front.FrontierData, source: str) -> None:
        self.data, self._source = data, source
        self.points, self.best = data["points"], data["best"]

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("data", {}):
            raise AttributeError(f"a frontier has no {name!r}")
        return self[name]

    def __getitem__(self, name: str) -> Any:
        return dict(self.data)[name]

    @property
    def table(self) -> list[Row]:
        """A row for each point."""
        return [{k: v for k, v in point.items() if k != "options"} for point in self.points]

    def plot(self, what: str = "sum_rate", ax: "Axes | None" = None) -> "Axes":
        """`sum_rate` or `p5_rate`, against the load on the busiest cable."""
        if what not in ("sum_rate", "p5_rate"):
            raise InputError(f"cannot plot {what!r}; choose sum_rate or p5_rate")
        return plot(front_report.chart(self.data, what), ax)

    def __repr__(self) -> str:
        return "\n".join(front_report.verdict(self.data, self._source))

    def _repr_html_(self) -> str:
        return html_table(
            *front_report.table(self.data), front_report.verdict(self.data, self._source)
        )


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
        study = Sweep(*with_files(source, dict(options), folder), vary or {}, seeds)
        rows = study.run(folder, Workers(on, jobs, scheduler))
        if out:
            sweep_report.write_sweep_report(study, rows, folder)
    return SweepTable(rows, study.names)


def frontier(  # type: ignore[misc]  # budget_mbps is among the options too
    source: Any,
    *,
    budget_mbps: float | None = None,
    seeds: int = 1,
    verify: bool = False,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    **options: Unpack[Options],
) -> Frontier:
    """Which way of cooperating gives the most, within `budget_mbps` and `deadline_ms`.

    `run(source, **point["options"])` repeats a point.
    """
    check_seeds(seeds)
    options = options if budget_mbps is None else {**options, "budget_mbps": budget_mbps}
    name = str(source) if isinstance(source, str | Path) else "SOURCE"
    own = entrants(options.get("algorithm", ()))
    in_memory = resolve_for(own, source, dict(options))[1]
    with _folder(out) as folder:
        spec = resolve_for(own, *with_files(source, dict(options), folder))[0]
        given = {key: value for key, value in options.items() if key not in in_memory}
        workers = Workers(jobs=jobs, scheduler=scheduler)
        data = front.search(spec, given, seeds, spec.budget_mbps, verify, workers, own)
        if out:
            front_report.write_frontier(data, name, folder)
    return Frontier(data, name)


@contextlib.contextmanager
def _folder(out: str | Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="rzf-") as temporary:
        yield Path(out or temporary).absolute()
