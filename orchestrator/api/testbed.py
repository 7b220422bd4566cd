"""Daemons that stay up from run to run, driven from an event loop in a thread of its own."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Callable, Coroutine, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack

from bsnode.credentials import Credentials
from bsnode.errors import InputError
from orchestrator.api.comparing import default_schemes, spec_for_scheme, with_shared_options
from orchestrator.api.interrupting import interruptibly
from orchestrator.api.open_run import LocalRunHandle, OpenRun, RemoteRunHandle
from orchestrator.api.options import Options
from orchestrator.api.remote import OrchestratorClient
from orchestrator.api.resolving import resolve, resolve_shared
from orchestrator.api.scheme_choice import algorithm_name, parse_schemes
from orchestrator.api.views import Comparison, Result
from orchestrator.fleet.providers import DaemonProvider, InProcessProvider, LocalProvider
from orchestrator.options.schemes import is_no_effect_note, unused_option_notes
from orchestrator.readers.loading import Input
from orchestrator.results import result as plain
from orchestrator.results.store import Store
from orchestrator.results.totals import Row
from orchestrator.runs.inputs import LoadedDrop, as_upload, check_unchanged, find_inputs
from orchestrator.runs.run import Run
from orchestrator.spec import Spec, parse_spec

T = TypeVar("T")
CLEAN_UP_SECONDS = 30
KEPT_BYTES, KEPT_DROPS = 4 << 20, 12  # of earlier drops' channels; a search comes back to them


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
        if store and not self.remote:
            self.store = Store(None if store is True else store)
        self.supply: DaemonProvider = LocalProvider() if on == "local" else InProcessProvider()
        self.progress = progress or (lambda spec, row: None)
        self._open: list[LocalRunHandle | RemoteRunHandle] = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if not self._loop.is_closed():
            while self._open:
                self._call(self._open.pop().close())
            self._call(self.supply.close())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join(CLEAN_UP_SECONDS)
            self._loop.close()

    def run(self, source: Any, **options: Unpack[Options]) -> Result:
        """As `orchestrator.run`."""
        spec, arrays = resolve(source, dict(options))
        return DropRunner(self, arrays).run(spec)

    def open(self, source: Any, **options: Unpack[Options]) -> OpenRun:
        """Open a paused run, which you can give inputs to and step."""
        spec, arrays = resolve(source, dict(options))
        place: LocalRunHandle | RemoteRunHandle
        if self.remote:
            state = self._call(self.remote.create(_loaded(spec), arrays))
            place = RemoteRunHandle(self.remote, state["id"])
        else:
            place = LocalRunHandle(
                interruptibly(lambda: DropRunner(self, arrays)._prepare(_loaded(spec)))
            )
            self._call(place.run.deploy())
        self._open.append(place)
        return OpenRun(place, self._call, self._open)

    def compare(
        self,
        source: Any,
        algorithms: Sequence[Any] | None = None,
        **options: Unpack[Options],
    ) -> Comparison:
        """As `orchestrator.compare`. An option such as `damping` goes to those that take it."""
        schemes = parse_schemes(
            [*parse_schemes(algorithms or ()), *parse_schemes(options.get("algorithm", ()))]
        )
        spec, arrays = resolve_shared(schemes, source, dict(options))
        schemes = schemes if algorithms else parse_schemes([*default_schemes(spec), *schemes])
        runner = DropRunner(self, arrays)
        specs = {one.label: spec_for_scheme(spec, one) for one in schemes}
        results = Comparison({label: runner.run(own) for label, own in specs.items()})
        # An option that one scheme uses was not given in vain, though the others ignore it.
        unused = unused_option_notes(
            with_shared_options(spec, one, specs[one.label]) for one in schemes
        )
        for result in results.values():
            others = [note for note in result.notes if not is_no_effect_note(note)]
            result.figures["notes"] = others + unused
        return results

    def repeat(self, earlier: plain.RunResult) -> Result:
        """Run a result's scenario again, if its files are as they were."""
        spec = parse_spec(earlier.spec)
        if not self.remote:
            uploads = self.store.uploads if self.store else None
            check_unchanged(find_inputs(spec, uploads, {}), earlier.inputs)
        return DropRunner(self, {}).run(spec)

    def _call(self, work: Coroutine[Any, Any, T]) -> T:
        if self._loop.is_closed():
            work.close()
            raise InputError("this testbed is closed; open another")
        ended = threading.Event()

        async def watched() -> T:
            try:
                return await work
            finally:
                ended.set()

        future: concurrent.futures.Future[T] = asyncio.run_coroutine_threadsafe(
            watched(), self._loop
        )
        try:
            return future.result()
        except KeyboardInterrupt:
            future.cancel()
            ended.wait(CLEAN_UP_SECONDS)
            raise


class DropRunner:
    """Runs one after the other. While the scenario stays the same, it is drawn and solved once."""

    def __init__(self, testbed: Testbed, arrays: dict[str, Input], full: bool = True) -> None:
        self.testbed = testbed
        self.arrays = arrays
        self.full = full
        self._drops: dict[str, LoadedDrop] = {}  # the latest last

    def run(self, spec: Spec) -> Result:
        spec, testbed = _loaded(spec), self.testbed

        def progress(row: Mapping[str, Any]) -> None:
            testbed.progress(spec, dict(row))

        if testbed.remote:
            result = testbed._call(testbed.remote.run(spec, self.arrays, progress))
        else:
            run = interruptibly(lambda: self._prepare(spec))
            run.on_rounds = progress
            result = testbed._call(self._finish(run))
        return Result(result.figures, result.arrays, result.sources)

    def forget(self) -> None:
        """Drop the scenarios that it has kept, since their files may have changed."""
        self._drops.clear()

    def drive(self, spec: Spec, driver: Callable[[Run], Coroutine[Any, Any, T]]) -> T:
        """For a study that deploys, steps and closes a run by itself."""
        return self.testbed._call(driver(self._prepare(_loaded(spec))))

    async def _finish(self, run: Run) -> plain.RunResult:
        await run.deploy()
        try:
            await run.start()
            await run.wait()
        finally:
            await run.close()
        return run.result()

    def _prepare(self, spec: Spec) -> Run:
        store, supply, arrays = self.testbed.store, self.testbed.supply, self.arrays
        if store:
            # A stored run must be repeatable, so its arrays are stored too.
            for option, source in arrays.items():
                name, file, reading = as_upload(source)
                spec = spec.but(**reading, **{option: store.uploads.add(name, file)})
            arrays = {}
        if not (drop := self._drops.pop(key := spec.scenario_key(), None)):
            while sum(own.drop.first.h.nbytes for own in self._drops.values()) > KEPT_BYTES:
                del self._drops[next(iter(self._drops))]
            self._drops = dict(list(self._drops.items())[-KEPT_DROPS:])
            drop = LoadedDrop(
                spec, find_inputs(spec, store.uploads if store else None, arrays), supply
            )
        self._drops[key] = drop
        return Run(spec, drop, supply, store, self.full)


def _loaded(spec: Spec) -> Spec:
    return spec.model_copy(update={"algorithm": algorithm_name(spec.algorithm)})
