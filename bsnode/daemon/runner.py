"""Runs one group's rounds on the event loop, and keeps each round until the orchestrator has it.

A run is a series of blocks, each with its own channel and symbols. A block is a series of rounds
of the precoding scheme, and a round is a series of hops. A hop is a set of messages sent at once.
Its messages carry a step number, alike at all stations, which says which hop they belong to.

A group is the stations of one connected part of the network that one process hosts. It computes,
but does no I/O: `Group.round()` is a generator that yields each hop, and is resumed with what
arrived. The group's `Port` carries the hops out. The runner joins the two. The group's `method` is
the user's options, and its `contract` is what the scheme declares about itself.

The orchestrator names a round to reach. The runner works towards it in a task of its own, and stops
there, or earlier if the group has an outcome (such as "converged") or fails. Groups at different
daemons need no other pacing: each goes on when its neighbours' messages are in. The orchestrator
may ask for a report at any time, and says which rounds it already has.

Small groups compute on the event loop, which is fastest. Large ones compute in threads, so that the
daemon still answers meanwhile.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.base import Transmission
from bsnode.algorithms.linalg import Array
from bsnode.backhaul.inbox import SilenceError
from bsnode.backhaul.port import Port
from bsnode.backhaul.recording import RecordedHop, tabulate
from bsnode.errors import RzfError
from bsnode.exchange.hop import NO_INDICES, Arrivals, Hop, Hops
from bsnode.exchange.roster import Roster
from bsnode.limits import MAX_EARLY_BYTES
from bsnode.machine import cores
from bsnode.rounds.failures import station_failure
from bsnode.rounds.group import Group
from bsnode.wire.control import Inputs
from bsnode.wire.reports import ROUND_COLUMNS, Report

# A group with more numbers than this in its channel and symbols computes off the event loop.
LARGE_INPUT_SIZE = 200_000
# A group that never has to wait lets the other groups, and the health check, run this often.
YIELD_SECONDS = 0.02

_THREADS = ThreadPoolExecutor(cores())  # none starts until it is given work


class FinishedRound(NamedTuple):
    """What is kept of one round, for the next report."""

    number: int  # from 1 in each block
    figures: list[float]  # counts and times, one for each of `ROUND_COLUMNS`
    transmission: Transmission | None  # the stations' output after it, if every round is traced
    hops: list[RecordedHop]
    first_step: int
    work: Array  # [rows, `WORK_COLUMNS`]


class GroupRunner:
    """Drives one group's rounds. It calls `on_stop` whenever it stops working, for any reason."""

    def __init__(self, group: Group, on_stop: Callable[[], None]) -> None:
        self.group = group
        self.port = Port(group.roster, group.method)
        group.work_meter.next_step = self.port.next_step
        if group.contract.pattern in ("cables", "chain"):
            # The scheme talks along a tree or a chain, perhaps one way only, so a neighbour can be
            # any number of steps ahead. Let the inbox keep its messages until their step comes.
            self.port.inbox.early_budget_bytes = MAX_EARLY_BYTES
        if group.contract.iterative:
            # The first use of `router` builds its large index arrays, which should not count to a
            # round's time. That is all this call is for: there is nothing to forget yet.
            group.router.forget_values()
        self.error: RzfError | None = None  # once set, no further round is run
        self._on_stop = on_stop
        self._target_round = 0
        self._order_came = asyncio.Event()
        self._logged_block = 0  # the number under which the port's log, if any, has this block
        self._finished_rounds: deque[FinishedRound] = deque()
        self._port_is_open = False
        self._task: asyncio.Task[None] | None = None

    @property
    def busy(self) -> bool:
        """Whether rounds are being run."""
        return self._task is not None

    def run_until(self, target_round: int) -> None:
        """Work up to this round in the background. A round that has begun is always finished."""
        self._target_round = target_round
        self._order_came.set()
        if not self.busy and self._has_work():
            self._task = asyncio.create_task(self._work())

    def log_messages(self, block: int) -> None:
        """Log the messages of the rounds to come, as those of the block with this number."""
        self.port.start_log()
        self._logged_block = block

    async def begin_block(self, inputs: Inputs) -> None:
        """Give an idle group the next block's inputs, and count rounds and time from 0 again."""
        await asyncio.to_thread(self.group.renew, inputs)
        self._finished_rounds.clear()
        self._target_round = 0
        self.port.restart_clock()

    async def stop(self) -> None:
        """Cancel the work, even in mid-round, and wait until it has ended."""
        task = self._task
        if task:
            task.cancel()
            await asyncio.wait([task])

    def report(self, after: int) -> Report:
        """Return the group's state, and its finished rounds after the round `after`.

        The rounds up to `after` are dropped, since the orchestrator has them. `Report` describes
        the fields.
        """
        group = self.group
        rounds = self._finished_rounds
        while rounds and rounds[0].number <= after:
            rounds.popleft()

        figures = np.array([finished.figures for finished in rounds], float)
        transmissions = self._transmissions()
        streams, scales = _stream_scales(transmissions)
        links, weights = _last_weights(transmissions, group.roster)
        hops_by_round = [(finished.number, finished.hops) for finished in rounds]
        hops, patterns = tabulate(group.roster, hops_by_round)
        work, work_tables = _work_of(rounds)
        # What each station would send to a centre and get back, if it had a direct cable to it.
        star_bytes = group.tree.star_bytes
        return Report(
            stations=group.roster.station_number.tolist(),
            started=group.rounds,
            busy=self.busy,
            first=rounds[0].number if rounds else after + 1,
            figures=figures.reshape(-1, len(ROUND_COLUMNS)),
            x=np.array([transmission.x for transmission in transmissions], complex),
            streams=streams,
            scales=scales,
            links=links,
            weights=weights,
            hops=hops,
            patterns=patterns,
            work=work,
            work_tables=work_tables,
            # The last round must be reported no later than the outcome that it led to.
            outcome=None if self.busy else group.outcome,
            alpha=group.output.alpha,
            hand_over=group.hand_over,
            star_bytes=(int(star_bytes.sum()), int(star_bytes.max())),
            error=str(self.error) if self.error else None,
            silence=isinstance(self.error, SilenceError),
            obstacle=self.port.obstacle(),
            step=self.port.inbox.step,
            missing=self._awaited_messages(),
            unconfirmed=self._unconfirmed_messages(),
            arriving_bytes=sum(each.arriving_bytes() for each in self.port.transports.values()),
            warnings=group.cohorts.warnings,
        )

    def _transmissions(self) -> list[Transmission]:
        """Return the outputs to report: with a trace each round's, and else the last, once idle."""
        if not self.group.method.trace and not self.busy:
            try:
                return [self.group.output.transmission()]
            except RzfError as error:  # a plug-in has no output that could be reported
                self.error = self.error or error
                return []
        rounds = self._finished_rounds
        return [finished.transmission for finished in rounds if finished.transmission]

    def _awaited_messages(self) -> list[tuple[int, int]]:
        """Return the numbers (waiting station, sender) for each message that is waited for."""
        roster = self.group.roster
        # A pair is one of the group's stations together with one of its neighbours.
        pairs = sorted(self.port.inbox.missing)
        waiters = roster.station_number[roster.pair_station[pairs]]
        senders = roster.neighbour_number[pairs]
        return list(zip(waiters.tolist(), senders.tolist(), strict=True))

    def _unconfirmed_messages(self) -> list[tuple[int, int]]:
        """Return the numbers (sender, receiver) for this step's messages that may be under way."""
        roster = self.group.roster
        step = self.port.inbox.step
        pairs = [pair for pair, each in self.port.transports.items() if each.is_unconfirmed(step)]
        senders = roster.station_number[roster.pair_station[pairs]]
        return list(zip(senders.tolist(), roster.neighbour_number[pairs].tolist(), strict=True))

    def _has_work(self) -> bool:
        if self.error or self.group.outcome:
            return False
        return self.group.rounds < self._target_round

    async def _work(self) -> None:
        """Run rounds up to the target, and keep any failure in `error` for the next report."""
        try:
            await self._run_rounds()
        except Exception as error:
            self.error = station_failure(error, self.group.roster.station_number[0])
        finally:
            self._task = None
            self._on_stop()

    async def _run_rounds(self) -> None:
        """Connect to the neighbours if need be, choose where to compute, and run the rounds."""
        group = self.group
        if not self._port_is_open and group.needs_neighbours:
            await self.port.open()
            self._port_is_open = True

        # A cohort is those of the group's stations that one instance of the algorithm serves.
        is_large = group.cohorts.input_size > LARGE_INPUT_SIZE
        if is_large and group.contract.vectorized:
            group.cohorts.map = _map_on_all_cores
        else:
            group.cohorts.map = map
        # A scheme that solves in one round may gather the whole network's work at a group whose
        # own inputs are small.
        may_gather_work = not group.contract.iterative and bool(self.port.transports)
        in_thread = is_large or may_gather_work

        last_yield = perf_counter()
        timing_log = self.port.log
        while self._has_work():
            if timing_log is not None:
                if timing_log.is_full:  # the orchestrator drains it before its next order
                    self._order_came.clear()
                    await self._order_came.wait()
                    continue
                timing_log.begin_round(self._logged_block, group.rounds + 1)
            await self._run_round(in_thread)
            if perf_counter() - last_yield > YIELD_SECONDS:
                await asyncio.sleep(0)
                last_yield = perf_counter()

    async def _run_round(self, in_thread: bool) -> None:
        """Run one round, computing in a thread or on the event loop, and keep its figures.

        Its real time is split into the scheme's own computing, waiting, and the rest, which is
        mostly coding messages and adding them up. Its modelled time is how far it moves the port's
        clock, which advances only by the delays of an emulated backhaul.
        """
        group = self.group
        port = self.port
        group.compute_seconds = 0.0
        port.wait_seconds = 0.0
        recorded_hops: list[RecordedHop] = []
        port.recorded = recorded_hops
        start = perf_counter()
        clock_at_start_s = port.latest_clock_s

        first_step = group.work_meter.begin_round()
        hops = group.round()
        arrivals: Any = None  # a generator is started with None
        has_neighbours = len(group.roster.pair_station) > 0
        # The messages that must travel one after the other, reported in the column "hops". Most
        # hops add 1, and a pass up or down the tree of stations adds the tree's height.
        crossings = 0
        while True:
            if in_thread:
                queued = perf_counter()
                hop, working_s = await asyncio.to_thread(_timed_next_hop, hops, arrivals)
                port.wait_seconds += perf_counter() - queued - working_s  # waiting for the thread
            else:
                hop = _next_hop(hops, arrivals)
            if hop is None:
                break
            if has_neighbours:
                crossings += hop.crossings
            arrivals = await port.exchange(hop)

        counts = port.meter.close_round()
        work = group.work_meter.close_round()
        transmission = group.output.transmission() if group.method.trace else None
        compute_s = group.compute_seconds
        wait_s = port.wait_seconds
        encode_s = perf_counter() - start - compute_s - wait_s
        modelled_s = port.latest_clock_s - clock_at_start_s
        figures = [*counts, crossings, compute_s, encode_s, wait_s, modelled_s]
        self._finished_rounds.append(
            FinishedRound(group.rounds, figures, transmission, recorded_hops, first_step, work)
        )


def _work_of(rounds: Iterable[FinishedRound]) -> tuple[Array, list[Array]]:
    """Return a report's `work` [rounds, 2] and its `work_tables`, which like rounds share."""
    rows = []
    tables: list[Array] = []
    table_index: dict[int, int] = {}  # by the `id` of a table
    for finished in rounds:
        if id(finished.work) not in table_index:
            table_index[id(finished.work)] = len(tables)
            tables.append(finished.work)
        rows.append((finished.first_step, table_index[id(finished.work)]))
    return np.array(rows, int).reshape(-1, 2), tables


def _stream_scales(transmissions: list[Transmission]) -> tuple[Array, Array]:
    """Return a report's `streams` [n] and `scales` [rounds, batch, n].

    A stream is the data for one antenna of a user. A scheme may give each stream its own power,
    by multiplying its symbols by a scale before precoding. If it does not, both arrays are empty.
    """
    streams = NO_INDICES
    scales_by_round: list[Array] = []
    for transmission in transmissions:
        if transmission.scaled:
            round_streams, scales = transmission.scaled
            if not scales_by_round:
                streams = round_streams
            scales_by_round.append(scales)
    return streams, np.array(scales_by_round, float)


def _last_weights(transmissions: list[Transmission], roster: Roster) -> tuple[Array, Array]:
    """Return a report's `links` [links, 2] and `weights` [batch, links, M, N].

    The weights are the stations' parts of the precoder in the last output. If that has none, both
    arrays are empty.
    """
    links = np.column_stack([roster.user_number, roster.station_number[roster.link_station]])
    if not transmissions or transmissions[-1].weights is None:
        return links[:0], np.zeros(0)
    return links, transmissions[-1].weights


# A run that diverges overflows. The stopping rule reports that, so NumPy need not warn.
@np.errstate(all="ignore")
def _next_hop(hops: Hops[None], arrivals: Arrivals) -> Hop | None:
    """Let the group compute until its next hop. Return that, or None at the end of the round."""
    try:
        return hops.send(arrivals)
    except StopIteration:
        return None


def _timed_next_hop(hops: Hops[None], arrivals: Arrivals) -> tuple[Hop | None, float]:
    """Return what `_next_hop` does, and the seconds that it took."""
    start = perf_counter()
    hop = _next_hop(hops, arrivals)
    return hop, perf_counter() - start


def _map_on_all_cores(function: Callable[..., Any], *iterables: Any) -> Iterator[Any]:
    """Do what `map` does, in the pool of threads."""
    return _THREADS.map(partial(_call_without_warnings, function), *iterables)


@np.errstate(all="ignore")  # each thread has its own setting
def _call_without_warnings(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
