"""`rzf sweep`, `rzf frontier` and `rzf reproduce`: the studies, each of which is many runs.

Each command takes the parsed flags, and returns the exit status. It prints its table before it
writes its report, since drawing the figures takes a while.
"""

import argparse
import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from orchestrator.cli import EXIT_FAILED
from orchestrator.cli.option_flags import spec_options
from orchestrator.cli.progress import count_progress
from orchestrator.cli.terminal import print_json, print_table
from orchestrator.figures.plain_text import table_text
from orchestrator.options.groups import with_released_names
from orchestrator.results.result import make_folder
from orchestrator.studies import frontier_report, frontier_varied, reproduce_book, reproduce_paper
from orchestrator.studies.frontier_search import FrontierData, search_frontiers
from orchestrator.studies.study_inputs import checked_seeds
from orchestrator.studies.sweep_grid import SweepGrid
from orchestrator.studies.sweep_report import caveats, summary_table, write_sweep_report
from orchestrator.studies.workers import Workers


def sweep(flags: argparse.Namespace) -> int:
    """Run every combination of the varied options under each seed, and report the means."""
    grid = SweepGrid(flags.source, spec_options(flags), _varied_options(flags), flags.seeds)
    with _workers_for(flags) as workers:
        rows = grid.run(flags.out, workers)
    print_table(*summary_table(rows, grid.names))
    for line in grid.notes + caveats(rows, grid.names):
        print(line)
    page = write_sweep_report(grid, rows, flags.out)
    print(f"Table: {flags.out / 'sweep.csv'}")
    print(f"Report: {page}")
    if any(row["status"] == "failed" for row in rows):
        return EXIT_FAILED
    return 0


def frontier(flags: argparse.Namespace) -> int:
    """Search for the scheme that delivers most, once or for each value of a varied option."""
    varied = with_released_names(_varied_options(flags))
    options = spec_options(flags)
    queries = frontier_varied.make_queries(
        flags.source, options, varied, flags.schemes, flags.seeds, flags.verify, flags.rank
    )
    with _workers_for(flags, logged=True) as workers:
        frontiers = search_frontiers(queries, workers, flags.out)
    if varied:
        (option,) = varied  # `make_queries` has refused more than one
        page = _present_varied(option, frontiers, flags)
    else:
        page = _present_frontier(frontiers[0], flags)
    print(f"Report: {page}", file=sys.stderr if flags.json else sys.stdout)
    return 0


def _present_frontier(data: FrontierData, flags: argparse.Namespace) -> Path:
    """Print one frontier, write its report, and return the report's page."""
    if flags.json:
        print_json(data)
    else:
        print(frontier_report.as_text(data, flags.source), end="\n\n")
    return frontier_report.write_frontier(data, flags.source, flags.out)


def _present_varied(option: str, frontiers: list[FrontierData], flags: argparse.Namespace) -> Path:
    """Print the frontiers of an option's values, write their report, and return its page."""
    data = frontier_varied.join_frontiers(option, frontiers)
    if flags.json:
        print_json(data)
    else:
        print(frontier_varied.as_text(data))
    return frontier_varied.write_varied(data, flags.out)


def reproduce(flags: argparse.Namespace) -> int:
    """Check the paper's claims, and then compare our schemes with the cell-free book's."""
    with _workers_for(flags) as workers:
        runs = reproduce_paper.measure(flags.seeds, flags.large_seeds, workers)
    print(table_text(reproduce_paper.HEADINGS, reproduce_paper.claims(runs), prose=True))
    print(f"Report: {reproduce_paper.write_reproduction(runs, flags.out)}")

    book_seeds = flags.seeds if flags.book_seeds is None else flags.book_seeds
    if book_seeds:
        with _workers_for(flags) as workers:
            schemes = reproduce_book.measure(book_seeds, workers)
        print()
        print_table(reproduce_book.HEADINGS, reproduce_book.table(schemes))
        print(f"Report: {reproduce_book.write_comparison(schemes, flags.out / 'book')}")
    return 0


@contextlib.contextmanager
def _workers_for(flags: argparse.Namespace, logged: bool = False) -> Iterator[Workers]:
    """Make the study's folder, and yield the workers for its runs, with their progress shown."""
    checked_seeds(flags.seeds)
    make_folder(flags.out)
    credentials = Credentials.find(flags.token_file, flags.tls_ca)
    with (
        contextlib.redirect_stdout(sys.stderr),  # what an algorithm prints must not spoil --json
        count_progress(logged) as progress,
    ):
        yield Workers(flags.on, flags.jobs, flags.scheduler, credentials, progress)


def _varied_options(flags: argparse.Namespace) -> dict[str, str]:
    """Return the values, still as text, of each option that a `--vary OPTION=A,B` names."""
    varied: dict[str, str] = {}
    for text in flags.vary:
        option, _, values = text.partition("=")
        name = option.strip(" -").replace("-", "_").removeprefix("params.")
        if not values or name in varied:
            raise InputError(
                f"cannot use --vary {text}: name each option once, as in beta=0.01,0.1"
            )
        varied[name] = values
    return varied
