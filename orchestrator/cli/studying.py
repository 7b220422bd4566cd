"""`rzf sweep`, `rzf frontier` and `rzf reproduce`."""

import argparse
import contextlib
import sys
from collections.abc import Iterator

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from orchestrator.api.entrants import entrants
from orchestrator.api.resolving import resolve_for
from orchestrator.cli import terminal
from orchestrator.cli.parser import spec_options
from orchestrator.results.result import make_folder
from orchestrator.studies import book, front, front_report
from orchestrator.studies import reproduce as paper
from orchestrator.studies.grid import Sweep
from orchestrator.studies.preparing import check_seeds
from orchestrator.studies.sweep_report import caveats, summary, write_sweep_report
from orchestrator.studies.workers import Workers


@contextlib.contextmanager
def _workers(flags: argparse.Namespace) -> Iterator[Workers]:
    check_seeds(flags.seeds)
    make_folder(flags.out)
    credentials = Credentials.find(flags.token_file, flags.tls_ca)
    with contextlib.redirect_stdout(sys.stderr), terminal.count_progress() as progress:
        yield Workers(flags.on, flags.jobs, flags.scheduler, credentials, progress)


def sweep(flags: argparse.Namespace) -> int:
    grid = {}
    for text in flags.vary:
        option, _, values = text.partition("=")
        name = option.strip(" -").replace("-", "_").removeprefix("params.")
        if not values or name in grid:
            raise InputError(
                f"cannot use --vary {text}: name each option once, as in beta=0.01,0.1"
            )
        grid[name] = values
    study = Sweep(flags.source, spec_options(flags), grid, flags.seeds)
    with _workers(flags) as workers:
        rows = study.run(flags.out, workers)
    terminal.print_table(*summary(rows, study.names))
    for line in caveats(rows):
        print(line)
    print(f"Table: {flags.out / 'sweep.csv'}\nReport: {write_sweep_report(study, rows, flags.out)}")
    return int(any(row["status"] == "failed" for row in rows))


def frontier(flags: argparse.Namespace) -> int:
    given = spec_options(flags)
    own = entrants(given.get("algorithm", ()))
    spec = resolve_for(own, flags.source, given)[0]
    with _workers(flags) as workers:
        data = front.search(spec, given, flags.seeds, spec.budget_mbps, flags.verify, workers, own)
    if flags.json:
        terminal.print_json(data)
    else:
        terminal.print_table(*front_report.table(data))
        print(*front_report.verdict(data, flags.source), sep="\n")
    page = front_report.write_frontier(data, flags.source, flags.out)
    print(f"Report: {page}", file=sys.stderr if flags.json else sys.stdout)
    return 0


def reproduce(flags: argparse.Namespace) -> int:
    with _workers(flags) as workers:
        runs = paper.measure(flags.seeds, flags.large_seeds, workers)
    terminal.print_table(paper.HEADINGS, paper.claims(runs), prose=True)
    print(f"Report: {paper.write_reproduction(runs, flags.out)}")
    if seeds := flags.seeds if flags.book_seeds is None else flags.book_seeds:
        with _workers(flags) as workers:
            schemes = book.measure(seeds, workers)
        print()
        terminal.print_table(book.HEADINGS, book.table(schemes))
        print(f"Report: {book.write_comparison(schemes, flags.out / 'book')}")
    return 0
