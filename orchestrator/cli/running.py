"""`rzf run` and `rzf compare`."""

import argparse
import contextlib
import sys
from collections.abc import Iterator, Sequence

from bsnode.credentials import Credentials
from orchestrator.api import Testbed
from orchestrator.cli import terminal
from orchestrator.cli.option_flags import spec_options
from orchestrator.cli.progress import round_progress
from orchestrator.cli.run_summary import print_comparison, print_run
from orchestrator.results.result import RunResult, output_format
from orchestrator.runs.run import NOT_STORED


@contextlib.contextmanager
def testbed_for(flags: argparse.Namespace, store: bool) -> Iterator[Testbed]:
    credentials = Credentials.find(flags.token_file, flags.tls_ca)
    with (
        contextlib.redirect_stdout(sys.stderr),  # what an algorithm prints must not spoil --json
        round_progress() as progress,
        Testbed(flags.on, store=store, credentials=credentials, progress=progress) as testbed,
    ):
        yield testbed


def present(result: RunResult, as_json: bool) -> int:
    """Print a run. The answer is its exit status."""
    bad = result.status not in ("converged", "round_limit")
    if as_json:
        terminal.print_json(result.data)
        for line in result.warnings + [result.message] * bad:
            print(f"rzf: {line}", file=sys.stderr)
    else:
        print_run(result.figures)
    return 130 if result.status == "cancelled" else int(bad)


def run(flags: argparse.Namespace) -> int:
    if flags.save:
        output_format(flags.save)
    options = spec_options(flags)
    if named := options.get("algorithm"):
        options["algorithm"] = named[-1]
        if len(named) > 1:
            print(f"rzf: only {named[-1]} is run; `rzf compare` takes several", file=sys.stderr)
    with testbed_for(flags, not flags.no_store) as testbed:
        result = testbed.run(flags.source, **options)
    status = present(result, flags.json)
    stored = not any(warning.startswith(NOT_STORED) for warning in result.warnings)
    if stored and not flags.no_store and not flags.json:
        print(f"Stored as run {result.id}.")
    if flags.save:
        result.save(flags.save)
    _report(flags, [result])
    return status


def compare(flags: argparse.Namespace) -> int:
    """An algorithm that diverges is a finding here, not a failure."""
    if flags.save:
        output_format(flags.save)
    options = spec_options(flags)
    listed = [*filter(None, [flags.algorithms]), *options.pop("algorithm", [])]
    names = [name for text in listed for name in text.split(",")]
    with testbed_for(flags, not flags.no_store) as testbed:
        results = testbed.compare(flags.source, names, **options)
    if flags.json:
        terminal.print_json({name: result.data for name, result in results.items()})
    else:
        print_comparison([result.figures for result in results.values()])
    if flags.save:
        for name, result in results.items():
            result.save(flags.save.with_stem(f"{flags.save.stem}-{name.replace(' ', '-')}"))
    _report(flags, list(results.values()))
    return int(any(result.status == "failed" for result in results.values()))


def _report(flags: argparse.Namespace, results: Sequence[RunResult]) -> None:
    if flags.report:
        from orchestrator.figures.report import write_report

        page = write_report([result.data for result in results], flags.report)
        print(f"Report: {page}", file=sys.stderr if flags.json else sys.stdout)
