"""`rzf sweep` and `rzf reproduce`."""

import argparse

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from orchestrator.cli import terminal
from orchestrator.cli.parser import spec_options
from orchestrator.results.result import make_folder
from orchestrator.studies import book
from orchestrator.studies import reproduce as paper
from orchestrator.studies.sweep import Sweep
from orchestrator.studies.sweep_report import caveats, summary, write_sweep_report


def sweep(flags: argparse.Namespace) -> int:
    grid = {}
    for text in flags.vary:
        option, _, values = text.partition("=")
        name = option.strip(" -").replace("-", "_")
        if not values or name in grid:
            raise InputError(
                f"cannot use --vary {text}: name each option once, as in beta=0.01,0.1"
            )
        grid[name] = list(dict.fromkeys(value.strip() for value in values.split(",")))
    study = Sweep(flags.source, spec_options(flags), grid, flags.seeds)
    credentials = Credentials.find(flags.token_file, flags.tls_ca)
    with terminal.count_progress() as progress:
        rows = study.run(flags.out, flags.on, flags.jobs, credentials, progress)
    terminal.print_table(*summary(rows, study.names))
    for line in caveats(rows):
        print(line)
    print(f"Table: {flags.out / 'sweep.csv'}\nReport: {write_sweep_report(study, rows, flags.out)}")
    return int(any(row["status"] == "failed" for row in rows))


def reproduce(flags: argparse.Namespace) -> int:
    if not flags.seeds:
        raise InputError("--seeds must be at least 1")
    make_folder(flags.out)
    credentials = Credentials.find(flags.token_file, flags.tls_ca)
    with terminal.count_progress() as progress:
        runs = paper.measure(
            flags.seeds, flags.large_seeds, flags.on, flags.jobs, credentials, progress
        )
    terminal.print_table(paper.HEADINGS, paper.claims(runs), prose=True)
    print(f"Report: {paper.write_reproduction(runs, flags.out)}")
    if seeds := flags.seeds if flags.book_seeds is None else flags.book_seeds:
        with terminal.count_progress() as progress:
            schemes = book.measure(seeds, flags.on, flags.jobs, credentials, progress)
        print()
        terminal.print_table(book.HEADINGS, book.table(schemes))
        print(f"Report: {book.write_comparison(schemes, flags.out / 'book')}")
    return 0
