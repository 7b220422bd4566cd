"""The journal of a study: its finished runs on disk, from which it can be resumed.

The file has a line of JSON for each run, with its key and its figures. The key is a hash of all
that decides the figures: the options, the contents of the input files and of a scheme's arrays,
where the run was made, and the release. So a run is taken from the journal only if all these are
the same. Runs of an earlier release are found by working out the key that that release gave them.

Which files a plug-in uses is known only after its run. So they are no part of the key. The line
has their checksums, and counts only while all of them hold.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from bsnode import __version__, algorithms, plug_ins
from bsnode.errors import InputError
from bsnode.plug_in_usage import changed_files
from orchestrator.options.groups import (
    FILE_OPTIONS,
    NEW_OPTIONS,
    CableOptions,
    CarrierOptions,
    PilotOptions,
    names_file,
)
from orchestrator.options.schemes import short_name
from orchestrator.results.locks import try_lock
from orchestrator.results.totals import Row
from orchestrator.runs import array_options, session_files
from orchestrator.runs.inputs import checksums, find_inputs
from orchestrator.runs.plug_in_record import doubt_about
from orchestrator.spec import Spec

JOURNAL_VERSION = 1
MAX_LISTED_FILES = 5  # in a note
_ADDED_AFTER_0_2_0 = {
    *NEW_OPTIONS,
    *CarrierOptions.model_fields,
    "fading",
    "predict",
    "recluster",
    "min_daemons",
    "user_positions",
}
_ADDED_IN_0_2_0 = {
    *PilotOptions.model_fields,
    *CableOptions.model_fields,
    "power",
    "floor_step",
    "bound",
    "rates",
    "estimate_variable",
    "error_variable",
    "serving_variable",
    "age_ms",
    "params",
    "subcarriers",
    "subcarrier_khz",
}
# The releases whose runs a journal may hold, newest first, with the options that each lacked.
RELEASES: dict[str, set[str]] = {
    __version__: set(),
    "0.3.0": set(NEW_OPTIONS),
    "0.2.0": _ADDED_AFTER_0_2_0,
    "0.1.0": _ADDED_IN_0_2_0 | _ADDED_AFTER_0_2_0,
}


class Journal:
    """An open journal, as `open_journal` gives it.

    `notes` has sentences for the user on which runs of plug-ins it has given back, and which not.
    """

    def __init__(self, file: IO[bytes], entries: dict[str, Row], on: str) -> None:
        self._file = file
        self._entries = entries  # by their keys, as they were when it was opened
        self._on = on
        self._checksums: dict[tuple[Any, ...], dict[str, str]] = {}  # by the files' names
        self.notes: list[str] = []

    def find(self, spec: Spec) -> Row | None:
        """Return a finished run's figures, with the release that gave them as `version`.

        Return None if the run must be made.
        """
        if not self._entries:  # which saves working out the keys
            return None
        for release, lacked_options in RELEASES.items():
            entry = self._entries.get(self._key(spec, release))
            if not entry:
                continue
            figures: Row = entry["figures"]
            if figures["status"] == "refused":  # its cause may have been mended
                continue
            if release != __version__ and _may_have_been_corrected(spec, figures):
                continue
            if any(spec.changed(option) for option in lacked_options):
                continue
            is_plug_in = not algorithms.is_built_in(spec.algorithm)
            if is_plug_in and not self._has_the_same_plug_in(spec, entry):
                continue
            return figures | {"version": release}
        return None

    def find_all(self, specs: list[Spec]) -> dict[int, Row]:
        """Return the figures of those specs that are finished, by their places in the list."""
        finished = {}
        for number, spec in enumerate(specs):
            figures = self.find(spec)
            if figures:
                finished[number] = figures
        return finished

    def add(self, spec: Spec, figures: Row, result: Row | None = None) -> None:
        """Write a run's figures to the file at once, so that they outlast a kill.

        `result` has the fields `inputs` and `plug_in`, which say what the run has really read.
        """
        result = result or {}
        expected = self._file_checksums(spec) | self._array_checksums(spec)
        used = result.get("inputs", {})
        if any(used.get(name, checksum) != checksum for name, checksum in expected.items()):
            return  # a file has changed meanwhile, so the key is not that of this run

        key = self._key(spec, __version__)
        entry: Row = {"version": JOURNAL_VERSION, "key": key, "figures": figures}
        if "plug_in" in result:
            entry["plug_in"] = result["plug_in"]
        unwritten = json.dumps(entry).encode() + b"\n"
        with _explain_write_errors(Path(self._file.name)):
            while unwritten:  # a disk that fills up takes only a part, and then raises an error
                unwritten = unwritten[self._file.write(unwritten) :]

    def _has_the_same_plug_in(self, spec: Spec, entry: Row) -> bool:
        """Return whether an entry's plug-in is known to be as it was. Note what that rests on."""
        name = short_name(spec.algorithm)
        usage = entry.get("plug_in")
        doubt = doubt_about(usage)
        if doubt:
            self._note(f"{name} was run again: the journal cannot tell if it has changed, {doubt}.")
            return False
        changed = changed_files(entry["plug_in"]["files"])
        if changed:
            self._note(f"{name} was run again, since {_listed(changed)} changed.")
            return False
        files = _listed(entry["plug_in"]["files"]) or "its class"
        self._note(
            f"Runs of {name} came from the journal, which found no change in {files}. If it "
            "depends on more, such as a library that you have changed, choose another --out."
        )
        return True

    def _note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def _key(self, spec: Spec, release: str) -> str:
        """Return the key that this release gives to a spec's run."""
        options = spec.model_dump(mode="json", exclude=RELEASES[release])
        for name, checksum in self._array_checksums(spec).items():
            options.get("params", {})[name.removeprefix("params.")] = checksum
        path = plug_ins.file_of(spec.algorithm)
        if (
            path and path.parent == session_files.folder()
        ):  # a class's file is named for its content
            options["algorithm"] = Path(spec.algorithm).name
        text = json.dumps([options, self._file_checksums(spec), self._on, release])
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def _file_checksums(self, spec: Spec) -> dict[str, str]:
        files = tuple(getattr(spec, option) for option in FILE_OPTIONS)
        if files not in self._checksums:
            self._checksums[files] = checksums(find_inputs(spec, None, {}))
        return self._checksums[files]

    def _array_checksums(self, spec: Spec) -> dict[str, str]:
        references = tuple(array_options.references_in(spec).items())
        if references not in self._checksums:
            filled = array_options.with_contents(spec, None)
            self._checksums[references] = array_options.checksums(filled)
        return self._checksums[references]


def _listed(files: Iterable[str]) -> str:
    """Return the names of the first few files, without their folders."""
    names = [Path(file).name for file in files]
    if len(names) > MAX_LISTED_FILES:
        return f"{', '.join(names[:MAX_LISTED_FILES])} and {len(names) - MAX_LISTED_FILES} more"
    return ", ".join(names)


def _may_have_been_corrected(spec: Spec, figures: Row) -> bool:
    """Return whether docs/upgrading.md lists a figure of such a run as wrong in 0.3.0 or before."""
    over_time = spec.is_trace or any(map(spec.changed, ("blocks", "tau", "share_every")))
    stands_still = spec.speed_kmh == 0 or spec.aging == 1
    plug_in = not algorithms.is_built_in(spec.algorithm)
    if over_time or stands_still or plug_in or spec.power == "max-min":
        return True
    has_centre = algorithms.declared_contract(spec.algorithm).pattern == "centre"
    # A centre's bytes were added to a station's. A sweep's entries have that count, and a
    # frontier's do not.
    if has_centre and spec.topology != "mesh" and "busiest_station_bytes" in figures:
        return True
    return _may_have_been_misread(spec)


def _may_have_been_misread(spec: Spec) -> bool:
    """Return whether a run has a kind of file of which 0.3.0 misread some."""
    has_table = bool(spec.positions or spec.user_positions or spec.gains)
    is_netcdf = Path(spec.channel or "").suffix.lower() in (".nc", ".nc4", ".cdf", ".netcdf")
    return has_table or is_netcdf or names_file("topology", spec.topology)


@contextlib.contextmanager
def open_journal(folder: Path, on: str, name: str = "journal") -> Iterator[Journal]:
    """Open or create NAME.jsonl in the folder, and lock it against other studies.

    `on` says where the runs are made, such as `inprocess`. It becomes part of their keys.
    """
    path = folder / f"{name}.jsonl"
    with contextlib.ExitStack() as stack:
        with _explain_write_errors(path):
            lock = try_lock(folder / f".{name}.lock")
            if not lock:
                raise InputError(
                    f"another study is writing to {folder}; choose another --out, or wait a "
                    "minute if that study was killed on a cluster"
                )
            stack.callback(lock.close)
            file = stack.enter_context(path.open("a+b", buffering=0))
            entries = _read_entries(file, folder)
        yield Journal(file, entries, on)


@contextlib.contextmanager
def _explain_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. The runs in it are kept; mend that and give "
            "the command again, or choose another --out"
        ) from None


def _read_entries(file: IO[bytes], folder: Path) -> dict[str, Row]:
    """Return the entries by their keys. If a kill cut the last line short, remove that line."""
    file.seek(0)
    text = file.read()
    whole_lines = text[: text.rfind(b"\n") + 1]
    with contextlib.suppress(ValueError, KeyError, TypeError):
        entries = [json.loads(line) for line in whole_lines.splitlines()]
        if all(entry["version"] == JOURNAL_VERSION for entry in entries):
            by_key = {entry["key"]: entry for entry in entries if entry["figures"]}
            file.truncate(len(whole_lines))
            return by_key
    raise InputError(
        f"the journal in {folder} is damaged or of a newer version; choose another --out"
    )
