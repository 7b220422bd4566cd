"""`rzf sweep`, `rzf frontier` and `rzf reproduce`."""

import argparse
import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from orchestrator.cli import terminal
from orchestrator.cli.option_flags import spec_options
from orchestrator.cli.progress import count_progress
from orchestrator.results.result import make_folder
from orchestrator.studies import frontier_report, frontier_search, frontier_varied, reproduce_book
from orchestrator.studies import reproduce_paper as paper
from orchestrator.studies.study_inputs import check_seeds
from orchestrator.studies.sweep_grid import SweepGrid
from orchestrator.studies.sweep_report import caveats, summary_table, write_sweep_report
from orchestrator.studies.workers import Workers


@contextlib.contextmanager
def _workers(flags: argparse.Namespace, logged: bool = False) -> Iterator[Workers]:
    check_seeds(flags.seeds)
    make_folder(flags.out)
    credentials = Credentials.find(flags.token_file, flags.tls_ca)
    with contextlib.redirect_stdout(sys.stderr), count_progress(logged) as progress:
        yield Workers(flags.on, flags.jobs, flags.scheduler, credentials, progress)


def _varied(flags: argparse.Namespace) -> dict[str, str]:
    grid: dict[str, str] = {}
    for text in flags.vary:
        option, _, values = text.partition("=")
        name = option.strip(" -").replace("-", "_").removeprefix("params.")
        if not values or name in grid:
            raise InputError(
                f"cannot use --vary {text}: name each option once, as in beta=0.01,0.1"
            )
        grid[name] = values
    return grid


def sweep(flags: argparse.Namespace) -> int:
    study = SweepGrid(flags.source, spec_options(flags), _varied(flags), flags.seeds)
    with _workers(flags) as workers:
        rows = study.run(flags.out, workers)
    terminal.print_table(*summary_table(rows, study.names))
    for line in study.notes + caveats(rows):
        print(line)
    print(f"Table: {flags.out / 'sweep.csv'}\nReport: {write_sweep_report(study, rows, flags.out)}")
    return int(any(row["status"] == "failed" for row in rows))


def frontier(flags: argparse.Namespace) -> int:
    vary, options = _varied(flags), spec_options(flags)
    asked = frontier_varied.make_queries(
        flags.source, options, vary, flags.schemes, flags.seeds, flags.verify, flags.rank
    )
    with _workers(flags, logged=True) as workers:
        found = frontier_search.search_frontiers(asked, workers, flags.out)
    data: Any = found[0]
    if vary:
        data = frontier_varied.join_frontiers(next(iter(vary)), found)
        lines, grid = frontier_varied.verdict(data), frontier_varied.table(data)
    else:
        lines, grid = frontier_report.verdict(data, flags.source), frontier_report.table(data)
    if flags.json:
        terminal.print_json(data)
    else:
        print(*lines, "", sep="\n")
        terminal.print_table(*grid)
    if vary:
        page = frontier_varied.write_varied(data, flags.out)
    else:
        page = frontier_report.write_frontier(data, flags.source, flags.out)
    print(f"Report: {page}", file=sys.stderr if flags.json else sys.stdout)
    return 0


def reproduce(flags: argparse.Namespace) -> int:
    with _workers(flags) as workers:
        runs = paper.measure(flags.seeds, flags.large_seeds, workers)
    terminal.print_table(paper.HEADINGS, paper.claims(runs), prose=True)
    print(f"Report: {paper.write_reproduction(runs, flags.out)}")
    if seeds := flags.seeds if flags.book_seeds is None else flags.book_seeds:
        with _workers(flags) as workers:
            schemes = reproduce_book.measure(seeds, workers)
        print()
        terminal.print_table(reproduce_book.HEADINGS, reproduce_book.table(schemes))
        print(f"Report: {reproduce_book.write_comparison(schemes, flags.out / 'book')}")
    return 0
