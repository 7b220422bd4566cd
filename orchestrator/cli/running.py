"""`rzf run` and `rzf compare`. Each takes the parsed flags, and returns the exit status."""

import argparse
import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from orchestrator.api import Testbed
from orchestrator.api.message_saving import resolve_with_messages
from orchestrator.cli import EXIT_FAILED, EXIT_INTERRUPTED, radios
from orchestrator.cli.option_flags import spec_options
from orchestrator.cli.progress import round_progress
from orchestrator.cli.run_summary import print_run
from orchestrator.cli.terminal import print_json
from orchestrator.results.message_formats import NOT_ALL_SAVED
from orchestrator.results.result import RunResult, labelled_path, output_format
from orchestrator.results.schema import FINISHED_STATUSES
from orchestrator.runs.saving import NOT_STORED


def run(flags: argparse.Namespace) -> int:
    """Run one scheme, print its result, and save it or write its report if asked."""
    _check_file_names(flags)
    options = spec_options(flags)
    algorithms = options.get("algorithm")  # the flag may be repeated
    if algorithms:
        last = algorithms[-1]
        options["algorithm"] = last
        if len(algorithms) > 1:
            print(f"rzf: only {last} is run; `rzf compare` takes several", file=sys.stderr)

    with contextlib.redirect_stdout(sys.stderr):  # this loads any plug-in, which may print
        spec, _, _ = resolve_with_messages(flags.source, dict(options))
    if spec.radios:
        if flags.save or flags.report:
            raise InputError(
                "a run with radios has no result yet; later, use `rzf runs export` or `rzf report`"
            )
        if spec.save_messages:
            print(
                "rzf: the server keeps the messages; fetch them with `rzf runs export ID "
                f"--save-messages {flags.save_messages} --on {flags.on}`",
                file=sys.stderr,
            )
        return radios.start_run(spec, flags)

    with testbed_for(flags, store=not flags.no_store) as testbed:
        try:
            result = testbed.run(flags.source, **options)
        except KeyboardInterrupt:
            cancelled = testbed.interrupted_run
            if flags.save and cancelled and cancelled.has_finished_block:
                cancelled.save(flags.save)
                print(f"rzf: the blocks so far are saved in {flags.save}", file=sys.stderr)
            raise

    status = present(result, flags.json)
    store_failed = any(warning.startswith(NOT_STORED) for warning in result.warnings)
    if not (flags.no_store or flags.json or store_failed):
        print(f"Stored as run {result.id}.")
    if flags.save:
        result.save(flags.save)
    _write_report_if_asked(flags, [result])
    if status == 0 and _lacks_messages(result):
        return EXIT_FAILED
    return status


def compare(flags: argparse.Namespace) -> int:
    """Run several schemes on one channel. One that diverges is a finding here, not a failure."""
    _check_file_names(flags)
    options = spec_options(flags)
    schemes = flags.algorithms.split(",") if flags.algorithms else []
    for text in options.pop("algorithm", []):
        schemes += text.split(",")

    with testbed_for(flags, store=not flags.no_store) as testbed:
        try:
            results = testbed.compare(flags.source, schemes, **options)
        except KeyboardInterrupt:
            finished = testbed.interrupted_comparison
            if flags.save and finished:
                _save_each(finished, flags.save)
                print(f"rzf: the results of {', '.join(finished)} are saved", file=sys.stderr)
            raise

    if flags.json:
        print_json({label: result.data for label, result in results.items()})
    else:
        print(results)
    if flags.save:
        _save_each(results, flags.save)
    _write_report_if_asked(flags, list(results.values()))
    if any(result.status == "failed" or _lacks_messages(result) for result in results.values()):
        return EXIT_FAILED
    return 0


@contextlib.contextmanager
def testbed_for(flags: argparse.Namespace, store: bool) -> Iterator[Testbed]:
    """Open the testbed that `--on` names, and show its runs' progress."""
    credentials = Credentials.find(flags.token_file, flags.tls_ca)
    with (
        contextlib.redirect_stdout(sys.stderr),  # what an algorithm prints must not spoil --json
        round_progress() as progress,
        Testbed(flags.on, store=store, credentials=credentials, progress=progress) as testbed,
    ):
        yield testbed


def present(result: RunResult, as_json: bool) -> int:
    """Print a run's result, and return the exit status that goes with it."""
    succeeded = result.status in FINISHED_STATUSES
    if as_json:
        print_json(result.data)
        for warning in result.warnings:
            print(f"rzf: {warning}", file=sys.stderr)
        if not succeeded:
            print(f"rzf: {result.message}", file=sys.stderr)
    else:
        print_run(result.figures)

    if succeeded:
        return 0
    if result.status == "cancelled":
        return EXIT_INTERRUPTED
    return EXIT_FAILED


def _check_file_names(flags: argparse.Namespace) -> None:
    """Refuse a bad name for the result now, and not after a long run."""
    if not flags.save:
        return
    output_format(flags.save)
    if "save_messages" in flags and Path(flags.save_messages).resolve() == flags.save.resolve():
        raise InputError(f"--save and --save-messages both name {flags.save}; give each a file")


def _save_each(results: Mapping[str, RunResult], path: Path) -> None:
    for label, result in results.items():
        result.save(labelled_path(path, label))


def _lacks_messages(result: RunResult) -> bool:
    return any(warning.startswith(NOT_ALL_SAVED) for warning in result.warnings)


def _write_report_if_asked(flags: argparse.Namespace, results: Sequence[RunResult]) -> None:
    if not flags.report:
        return
    from orchestrator.figures.report import write_report  # Matplotlib is slow to load

    page = write_report([result.data for result in results], flags.report)
    print(f"Report: {page}", file=sys.stderr if flags.json else sys.stdout)
