"""`Testbed`, which keeps daemons up from run to run, and `DropRunner`, which makes its runs.

Runs are asynchronous inside, and the Python interface is not. So a testbed has an event loop in a
thread of its own, and each call waits for a coroutine there. That also works in a notebook, whose
own thread has a running loop already.
"""

import asyncio
import contextlib
import io
import threading
from collections.abc import Callable, Coroutine, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack

from bsnode import plug_ins
from bsnode.credentials import Credentials
from bsnode.errors import InputError
from orchestrator.api import class_files
from orchestrator.api.comparing import default_schemes, spec_for_scheme, with_shared_options
from orchestrator.api.interrupting import interruptibly
from orchestrator.api.message_saving import (
    resolve_with_messages,
    take_messages_path,
    warning_on_failure,
)
from orchestrator.api.open_run import LocalRunHandle, OpenRun, RemoteRunHandle, RunHandle
from orchestrator.api.options import Options
from orchestrator.api.remote import OrchestratorClient
from orchestrator.api.resolving import resolve_shared
from orchestrator.api.scheme_choice import algorithm_name, parse_schemes
from orchestrator.api.views import Comparison, Result, with_views
from orchestrator.fleet.providers import DaemonProvider, InProcessProvider, LocalProvider
from orchestrator.options.schemes import is_no_effect_note, unused_option_notes
from orchestrator.readers.loading import Input
from orchestrator.results.message_formats import messages_format, save_messages
from orchestrator.results.result import RunResult, labelled_path
from orchestrator.results.store import Store
from orchestrator.results.totals import Row
from orchestrator.runs import array_options
from orchestrator.runs.inputs import LoadedDrop, as_upload, check_unchanged, find_inputs
from orchestrator.runs.plug_in_record import PlugInRecord, check_repeatable, repeat_warnings
from orchestrator.runs.radio_run import run_class_for
from orchestrator.runs.run import Run
from orchestrator.spec import Spec, parse_spec

T = TypeVar("T")
CLEAN_UP_SECONDS = 30  # how long to wait for a cancelled run, or for the event loop, to end
# A `DropRunner` keeps earlier drops up to both limits, since a search comes back to them.
MAX_CACHED_CHANNEL_BYTES = 4 << 20
MAX_CACHED_DROPS = 24


class Testbed:
    """Daemons that stay up for many runs. Use it in a `with` block, which ends them.

    `on` is "local", "inprocess", or the URL of a running orchestrator. `store` keeps runs in the
    data folder, or in the folder given. `progress` is called with the spec and the latest round.
    """

    __test__ = False  # pytest would collect it by its name

    def __init__(
        self,
        on: str = "local",
        *,
        store: bool | str | Path = False,
        credentials: Credentials | None = None,
        progress: Callable[[Spec, Row], None] | None = None,
    ) -> None:
        self.remote = None
        if on not in ("local", "inprocess"):
            if "://" not in on:
                raise InputError(f"on is {on!r}; choose local, inprocess or an orchestrator's URL")
            self.remote = OrchestratorClient(on, credentials or Credentials.find())
        self.store = None
        if store and not self.remote:  # a server has a store of its own
            self.store = Store(None if store is True else store)
        self.supply: DaemonProvider = LocalProvider() if on == "local" else InProcessProvider()
        self.progress = progress or (lambda spec, row: None)
        # What Ctrl-C has left: the local run that it cancelled, and a comparison's finished runs.
        self.interrupted_run: RunResult | None = None
        self.interrupted_comparison = Comparison()
        self._open_handles: list[RunHandle] = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End any open runs, and the daemons that it has started. Closing again does nothing."""
        if self._loop.is_closed():
            return
        # The steps are taken in reverse, and all of them, even if a run cannot save its messages.
        with contextlib.ExitStack() as steps:
            steps.callback(self._shut_down)
            while self._open_handles:
                steps.callback(self._close_handle, self._open_handles.pop(0))

    def _close_handle(self, handle: RunHandle) -> None:
        self._call(handle.close())

    def _shut_down(self) -> None:
        self._call(self.supply.close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(CLEAN_UP_SECONDS)
        self._loop.close()

    def run(self, source: Any, **options: Unpack[Options]) -> Result:
        """Run one algorithm to its end. The arguments are those of `orchestrator.run`."""
        spec, arrays, messages_path = resolve_with_messages(source, dict(options))
        return DropRunner(self, arrays).run(spec, messages_path)

    def open(self, source: Any, **options: Unpack[Options]) -> OpenRun:
        """Open a paused run, which you can give inputs to and step."""
        spec, arrays, messages_path = resolve_with_messages(source, dict(options))
        spec = _with_scheme_loaded(spec)
        handle: RunHandle
        if self.remote:
            state = self._call(self.remote.create(spec, arrays))
            handle = RemoteRunHandle(self.remote, state["id"], messages_path)
        else:
            run = interruptibly(lambda: DropRunner(self, arrays).prepare(spec))
            self._call(run.deploy())
            handle = LocalRunHandle(run, messages_path)
        self._open_handles.append(handle)
        return OpenRun(handle, self._call, self._open_handles)

    def compare(
        self,
        source: Any,
        algorithms: Sequence[Any] | None = None,
        **options: Unpack[Options],
    ) -> Comparison:
        """Run several algorithms on one channel. The arguments are those of `orchestrator.compare`.

        An option such as `damping` goes to the algorithms that take it. Any under the keyword
        `algorithm` join `algorithms`, or the default ones.
        """
        listed = parse_schemes(algorithms or ())
        added = parse_schemes(options.get("algorithm", ()))
        schemes = parse_schemes(listed + added)
        names = [scheme.algorithm for scheme in schemes]
        keywords, messages_path = take_messages_path(dict(options), names)
        shared, arrays = resolve_shared(schemes, source, keywords)
        if not algorithms:
            schemes = parse_schemes(default_schemes(shared) + schemes)

        runner = DropRunner(self, arrays)
        specs = {scheme.label: spec_for_scheme(shared, scheme) for scheme in schemes}
        paths = {}
        if messages_path:
            paths = {label: labelled_path(messages_path, label) for label in specs}
        for path in paths.values():
            messages_format(path)
        results = Comparison()
        try:
            for label, spec in specs.items():
                results[label] = runner.run(spec, paths.get(label))
        except KeyboardInterrupt:
            self.interrupted_comparison = results
            raise

        # An option that one scheme uses was not given in vain, though the others ignore it. So each
        # run's notes on options without effect give way to those for the whole comparison.
        unused = unused_option_notes(
            with_shared_options(shared, scheme, specs[scheme.label]) for scheme in schemes
        )
        for result in results.values():
            other_notes = [note for note in result.notes if not is_no_effect_note(note)]
            result.figures["notes"] = other_notes + unused
        return results

    def repeat(self, earlier: RunResult) -> Result:
        """Run a result's scenario again, if its files are as they were."""
        spec = parse_spec(earlier.spec)
        if not self.remote:
            uploads = self.store.uploads if self.store else None
            check_unchanged(find_inputs(spec, uploads, {}), earlier.inputs)
            check_repeatable(earlier.figures)
            class_files.forget_class(spec.algorithm)
            spec = _with_scheme_loaded(spec)
            array_options.with_recorded_contents(spec, uploads, earlier.inputs)
        result = DropRunner(self, {}).run(spec)
        result.warnings.extend(repeat_warnings(earlier.figures))
        return result

    def _call(self, work: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine on the testbed's event loop, and wait for its result.

        Ctrl-C cancels it, and waits for it to clean up, so that no run is left on the daemons.
        """
        if self._loop.is_closed():
            work.close()
            raise InputError("this testbed is closed; open another")
        ended = threading.Event()  # a cancelled future is done at once, before its coroutine is

        async def watched() -> T:
            try:
                return await work
            finally:
                ended.set()

        future = asyncio.run_coroutine_threadsafe(watched(), self._loop)
        try:
            return future.result()
        except KeyboardInterrupt:
            future.cancel()
            ended.wait(CLEAN_UP_SECONDS)
            raise


class DropRunner:
    """Makes runs on a testbed one after the other, and lets them share their drop.

    A drop is one seed's network and first channel. It is drawn and solved once for all runs whose
    options give the same one. `arrays` are the inputs in memory, by option. Unless `full` is set,
    results lack what no study reads, such as each pair of stations' counts.
    """

    def __init__(self, testbed: Testbed, arrays: dict[str, Input], full: bool = True) -> None:
        self.testbed = testbed
        self.arrays = arrays
        self.full = full
        self._drops: dict[str, LoadedDrop] = {}  # by scenario key; the most recently used is last

    def run(self, spec: Spec, messages_path: Path | None = None) -> Result:
        """Run a spec to its end, here or on the testbed's server, and save any messages."""
        if spec.radios:
            raise InputError(
                "a run with radios goes on until it is cancelled; start it with "
                "`rzf run --on URL`, or in Python with Testbed.open"
            )
        testbed = self.testbed
        spec = _with_scheme_loaded(spec)

        def progress(row: Mapping[str, Any]) -> None:
            testbed.progress(spec, dict(row))

        if testbed.remote:
            result = testbed._call(testbed.remote.run(spec, self.arrays, progress))
            if messages_path:
                with warning_on_failure(result):
                    testbed._call(testbed.remote.save_messages(result.id, messages_path))
        else:
            run = interruptibly(lambda: self.prepare(spec))
            run.on_rounds = progress
            try:
                result = testbed._call(_run_to_end(run))
            except KeyboardInterrupt:
                if run.status == "cancelled":
                    testbed.interrupted_run = run.result()
                raise
            if messages_path and run.message_collector:
                with warning_on_failure(result):
                    save_messages(run.message_collector.file, messages_path)
        return with_views(result)

    def forget(self) -> None:
        """Forget the drops that it has kept, since their files may have changed."""
        self._drops.clear()

    def drive(self, spec: Spec, driver: Callable[[Run], Coroutine[Any, Any, T]]) -> T:
        """Hand a new run to `driver`, which deploys, steps and closes it, and return its answer."""
        run = self.prepare(_with_scheme_loaded(spec))
        return self.testbed._call(driver(run))

    def prepare(self, spec: Spec) -> Run:
        """Return a run in this process that is not yet deployed. Its scheme must be loaded."""
        store = self.testbed.store
        arrays = self.arrays
        if store:
            # A stored run must be repeatable, so its arrays are stored too.
            for option, source in arrays.items():
                name, file, read_options = as_upload(source)
                spec = spec.but(**read_options, **{option: store.uploads.add(name, file)})
            arrays = {}
            for option, reference in array_options.references_in(spec).items():
                if array_options.is_in_memory(reference):
                    file = io.BytesIO(array_options.read(option, reference, None))
                    upload = store.uploads.add(option, file)
                    spec = array_options.with_params(spec, {option: upload})

        on_daemons = isinstance(self.testbed.supply, LocalProvider)
        if on_daemons:
            class_files.check_others_can_load(spec.algorithm)
        plug_ins.load(spec.algorithm, for_a_run=True)
        usage = plug_ins.usage_of(spec.algorithm)

        kind = run_class_for(spec)
        run = kind(spec, self._drop_for(spec, arrays), self.testbed.supply, store, self.full)
        if usage:
            run.plug_in = PlugInRecord(usage)
        if on_daemons:
            run.warnings += class_files.warnings_for_other_processes(spec.algorithm)
        return run

    def _drop_for(self, spec: Spec, arrays: dict[str, Input]) -> LoadedDrop:
        key = spec.scenario_key()
        drop = self._drops.pop(key, None)
        if drop is None:
            variants = (loaded.variant(spec) for loaded in self._drops.values())
            drop = next(filter(None, variants), None)
            self._evict_oldest_drops()
        if drop is None:
            store = self.testbed.store
            inputs = find_inputs(spec, store.uploads if store else None, arrays)
            drop = LoadedDrop(spec, inputs, self.testbed.supply)
        self._drops[key] = drop
        return drop

    def _evict_oldest_drops(self) -> None:
        while True:
            channels = {loaded.drop.first.channel for loaded in self._drops.values()}
            channel_bytes = sum(channel.h.nbytes for channel in channels)  # variants share theirs
            if channel_bytes <= MAX_CACHED_CHANNEL_BYTES and len(self._drops) <= MAX_CACHED_DROPS:
                return
            oldest = next(iter(self._drops))
            del self._drops[oldest]


async def _run_to_end(run: Run) -> RunResult:
    await run.deploy()
    try:
        await run.start()
        await run.wait()
    finally:
        await run.close()
    return run.result()


def _with_scheme_loaded(spec: Spec) -> Spec:
    """Load a scheme named `file.py:Class`, and return the spec with that file's absolute path."""
    return spec.model_copy(update={"algorithm": algorithm_name(spec.algorithm)})
