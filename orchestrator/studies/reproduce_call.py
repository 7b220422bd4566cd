"""`orchestrator.reproduce`, and the object that it returns."""

from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.figures.plain_text import table_text
from orchestrator.figures.report import html_table, plot
from orchestrator.results.result import make_folder
from orchestrator.results.totals import Row
from orchestrator.studies import reproduce_book, reproduce_paper
from orchestrator.studies.study_inputs import checked_seeds
from orchestrator.studies.workers import Workers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Reproduction:
    """The paper's claims beside what was measured, and the cell-free book's schemes."""

    def __init__(self, paper: reproduce_paper.Measurements, book: reproduce_book.BookRuns) -> None:
        self._claims = reproduce_paper.claims(paper)
        self._book_rows = reproduce_book.table(book)
        charts = reproduce_paper.charts(paper.runs)
        if book:
            charts.append(reproduce_book.rates_chart(book))
        self._charts = {chart.name: chart for chart in charts}

    @property
    def table(self) -> list[Row]:
        """Return a row for each of the paper's claims."""
        return [dict(zip(reproduce_paper.HEADINGS, row, strict=True)) for row in self._claims]

    def plot(
        self,
        what: str = "paper-small-rounds",
        ax: "Axes | None" = None,
        save: str | Path | None = None,
    ) -> "Axes":
        """Plot a figure by the name of its files, such as `paper-large-bytes` or `book-rates`."""
        if what not in self._charts:
            raise InputError(f"cannot plot {what!r}{suggestion(what, list(self._charts))}")
        return plot(self._charts[what], ax, save)

    def __repr__(self) -> str:
        tables = [table_text(reproduce_paper.HEADINGS, self._claims, prose=True)]
        if self._book_rows:
            tables.append(table_text(reproduce_book.HEADINGS, self._book_rows))
        return "\n".join(tables)

    def _repr_html_(self) -> str:
        html = html_table(reproduce_paper.HEADINGS, self._claims)
        if self._book_rows:
            html += html_table(reproduce_book.HEADINGS, self._book_rows)
        return html


def reproduce(
    *,
    seeds: int = 20,
    large_seeds: int = 3,
    book_seeds: int | None = None,
    out: str | Path | None = None,
    on: str = "inprocess",
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Reproduction:
    """Test the paper's claims, and run the cell-free book's schemes, as `rzf reproduce` does.

    `large_seeds` are for the network of 100 stations. `book_seeds` are for the book, and by default
    as many as `seeds`. With 0, either is skipped. With the folder `out`, reports and figures are
    written there. The other arguments are those of `sweep`.
    """
    if book_seeds is None:
        book_seeds = seeds
    for name, count in (("seeds", seeds), ("large_seeds", large_seeds), ("book_seeds", book_seeds)):
        _check_count(name, count)
    checked_seeds(seeds)
    if out:
        make_folder(Path(out))  # now, so that a bad folder wastes no runs

    workers = Workers(on, jobs, scheduler)
    paper = reproduce_paper.measure(int(seeds), int(large_seeds), workers)
    if out:
        reproduce_paper.write_reproduction(paper, Path(out))
    book = {}
    if book_seeds:
        book = reproduce_book.measure(int(book_seeds), workers)
        if out:
            reproduce_book.write_comparison(book, Path(out) / "book")
    return Reproduction(paper, book)


def _check_count(name: str, count: object) -> None:
    if not isinstance(count, Integral) or int(count) < 0:
        raise InputError(f"{name} is {count!r}; give a whole number that is not negative")
