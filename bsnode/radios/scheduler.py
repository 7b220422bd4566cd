"""Decides which block a group of stations works on, and answers their radios by the deadline.

Theory of operation
-------------------
A block is a coherence block, for which each radio gives its CSI once. A group is the stations of
one connected part of the network that one daemon hosts, which in a lab is one station. A pair is
the index of one of its stations together with a neighbour.

No one tells a group to start. It learns of a block from its own radio, or from a neighbour, and the
block's *age* counts from the first CSI for it that any station is known to have got. With D for the
deadline, a block that has not ended goes through these ages:

    D / 8   The group sends its neighbours a notice of it. One whose radio has skipped the block
            might never hear of it otherwise. A block that is quick needs no notice.
    D / 2   Stations whose radios have given no CSI for it take part with their last: they are
            *stale*. In symbol mode they need the block's symbols, which notices bring.
    D       An iteration gives way to a newer block, for which even a few rounds are worth having.
            Any other scheme works on, so that its weights can serve a later answer.
    2 D     It is given up.

The group works on one block at a time, the *current* one. Others are *pending*. When it is free, it
takes the newest pending block that is ready, and drops the older ones. It also gives a block up as
soon as it waits for a neighbour that has gone on to a later one. So all stations soon work on the
same block again, and nothing queues.

Each request has its own timer, from its own arrival. When that rings, or the block is given up, the
radio gets the best that its station has.

A scheme keeps state between blocks, which fits only that of neighbours with the same past. So each
message carries its sender's `History`. A group that has broken a block off, or was restarted, has
none. Where two differ, both start the block *afresh*, and tell their neighbours to do so too. Even
a group that has finished the block then runs it again, for their sake.

All methods run on the event loop, and none waits.
"""

import asyncio
import logging
from time import perf_counter

from bsnode import algorithms
from bsnode.backhaul.port import Port
from bsnode.errors import PeerError, StateError
from bsnode.limits import MAX_EARLY_BYTES
from bsnode.radios.attempt import Attempt
from bsnode.radios.block import Block, Question, Reply
from bsnode.radios.bodies import RadioRequest
from bsnode.radios.links import BlockLinks
from bsnode.radios.log import RadioLog
from bsnode.radios.radio_group import RadioGroup
from bsnode.radios.station import RadioStation
from bsnode.rounds.group import Group
from bsnode.wire import block_headers
from bsnode.wire.block_headers import BlockHeader, History, Notice
from bsnode.wire.control import Deployment

log = logging.getLogger(__name__)

# The ages of a block, in deadlines.
NOTICE_AGE = 1 / 8
STALE_AGE = 1 / 2
GIVE_WAY_AGE = 1.0
GIVE_UP_AGE = 2.0
_AGES = (NOTICE_AGE, STALE_AGE, GIVE_WAY_AGE, GIVE_UP_AGE)

MAX_PENDING_BLOCKS = 64  # with one more, the oldest is given up, and the current one with it
# A request's timer rings early by this share of the deadline, but by no more than these seconds,
# which leaves time to write the answer.
ANSWER_MARGIN_SHARE = 0.1
MAX_ANSWER_MARGIN_S = 0.005
# A built-in scheme computes on the event loop once its steps are known to take less than this. A
# plug-in may block at any time, and always gets a thread.
QUICK_STEP_S = MAX_ANSWER_MARGIN_S
STEP_MEMORY = 0.9  # how much of the longest step so far is remembered from one block to the next


class BlockScheduler:
    """One group's blocks. Make it on any thread, and call `start` on the event loop."""

    def __init__(self, run: Deployment, port: Port, is_silent: bool, reports: RadioLog) -> None:
        """With `is_silent`, neither the scheme nor its power rule sends anything."""
        assert run.radios
        self._run = run
        self._deadline_s = run.radios.deadline_s
        self._is_silent = is_silent
        if run.radios.logs_messages:
            port.start_log()
        self._links = BlockLinks(port, self._on_message)
        self.radios = RadioGroup(run, port, reports)

        self._pending: dict[int, Block] = {}
        self._current: Block | None = None
        # The group sends no more for this block or an earlier one, whether it finished them or not.
        self._given_up = -1
        self._attempt: Attempt | None = None  # on the current block
        self._task: asyncio.Task[None] | None = None  # while that attempt runs

        # What the next attempt goes on from.
        self._history: History = None
        self._group: Group | None = None
        self._is_built_in = algorithms.is_built_in(run.method.algorithm)
        self._longest_step_s = 0.0
        _, contract = algorithms.scheme_for(run.method)
        self._give_way_age = GIVE_WAY_AGE if contract.iterative else GIVE_UP_AGE
        # A restarted daemon is sent the messages of blocks in which it may have taken part already,
        # with CSI that it has lost. So for a while, it takes part only with its radio's CSI.
        self._may_be_stale_from_s = 0.0
        if run.radios.rejoins:
            self._may_be_stale_from_s = perf_counter() + GIVE_UP_AGE * self._deadline_s

    def start(self) -> None:
        """Begin to connect to the neighbours."""
        self._loop = asyncio.get_running_loop()
        self._connecting = None
        if not self._is_silent:
            self._connecting = self._loop.create_task(self._links.connect())

    def stop(self) -> None:
        """Give up all blocks, answer their radios, and take no more."""
        if self._connecting:
            self._connecting.cancel()
        self._give_up_through(block_headers.MAX_BLOCK)

    @property
    def newest_block(self) -> int:
        """The latest block that the group knows of, or -1."""
        current = self._current.number if self._current else -1
        return max(current, self._given_up, *self._pending)

    # What comes in.

    def ask(self, station: RadioStation, request: RadioRequest, reply: Reply) -> None:
        """Take a radio's request. Raise `InputError` or `StateError`, or call `reply` once."""
        arrived_s = perf_counter()
        request = station.checked(request)
        block = None
        if request.block > station.last_block:
            block = self._find_or_add(request.block, for_a_radio=True)
        if block is None:
            raise StateError(
                f"block {request.block} is old: station {station.number} is at block "
                f"{self.newest_block}. Blocks must rise; go on with a later one, or repeat the run"
            )

        station.keep_csi(request.block, request.h)
        question = Question(request, reply, arrived_s)
        block.questions[station.number] = question
        if request.s is not None:
            by_stream = request.s[:, station.served_rows].swapaxes(0, 1)
            block.symbols.update(zip(station.served.tolist(), by_stream, strict=True))
        if block.ended_s is not None:  # the radio is late, and the block went on without it
            self._answer(block, station)
            self._report_if_answered(block)
            return

        margin_s = min(ANSWER_MARGIN_SHARE * self._deadline_s, MAX_ANSWER_MARGIN_S)
        wait_s = self._deadline_s - margin_s
        question.deadline_timer = self._loop.call_later(wait_s, self._answer, block, station)
        self._choose_block()

    def _on_message(self, pair: int, data: bytes) -> None:
        try:
            decoded = block_headers.decode(data)
        except PeerError as error:
            sender = self._links.port.roster.neighbour_number[pair]
            log.warning("station %d sent %s", sender, error)
            return
        if isinstance(decoded, Notice):
            self._on_notice(pair, decoded)
            return

        header, message = decoded
        self._links.note_given_up(pair, header.block - 1)
        block = self._find_or_add(header.block)
        if block is None:
            return
        if block is self._current:
            self._deliver(block, pair, header, message)
        elif sum(pending.early_bytes for pending in self._pending.values()) < MAX_EARLY_BYTES:
            block.early_messages.append((pair, header, message))
            block.early_bytes += len(data)
            self._choose_block()

    def _on_notice(self, pair: int, notice: Notice) -> None:
        self._links.note_given_up(pair, notice.given_up)
        block = self._find_or_add(notice.block)
        if block is None:
            return
        if block is self._current:
            if notice.afresh:
                self._start_afresh(block)
            return
        block.afresh |= notice.afresh
        block.symbols = self.radios.symbols_in(notice) | block.symbols
        block.started_s = min(block.started_s, perf_counter() - notice.age_s)
        self._on_timer(block)

    def _deliver(self, block: Block, pair: int, header: BlockHeader, message: bytes) -> None:
        """Hand a message of the current block to its attempt, if both have the same history."""
        assert self._attempt
        if header.history != self._attempt.history:
            self._start_afresh(block)
            if header.history is not None:  # its sender will send it again, from a fresh start
                return
        if not block.stale.issuperset(header.stale):
            block.stale.update(header.stale)
            self._links.set_header(self._header_of(block, self._attempt))
        self._links.port.inbox.deliver(pair, message)

    def _find_or_add(self, number: int, for_a_radio: bool = False) -> Block | None:
        """Return the block of this number, or None if it is over.

        A radio is still answered from the current block when that is over for the neighbours.
        """
        current = self._current
        if current and number == current.number and (for_a_radio or number > self._given_up):
            return current
        if number <= self._given_up:
            return None
        if number in self._pending:
            return self._pending[number]

        now_s = perf_counter()
        block = Block(number, started_s=now_s, learnt_s=now_s)
        self._pending[number] = block
        block.timer = self._loop.call_later(NOTICE_AGE * self._deadline_s, self._on_timer, block)
        if len(self._pending) > MAX_PENDING_BLOCKS:
            self._give_up_through(min(self._pending))
        return self._pending.get(number)

    # Time.

    def _on_timer(self, block: Block) -> None:
        """Do what is due at a block's age, and set its timer for the next age that matters."""
        if block.timer:
            block.timer.cancel()
        age = block.age_s / self._deadline_s
        if age >= GIVE_UP_AGE:
            self._give_up_through(block.number)
        else:
            next_age = next(later for later in _AGES if later > age)
            wait_s = (next_age - age) * self._deadline_s
            block.timer = self._loop.call_later(wait_s, self._on_timer, block)
            if age >= NOTICE_AGE and not block.announced and block.ended_s is None:
                self._announce(block)
        self._choose_block()

    def _announce(self, block: Block) -> None:
        """Send each neighbour a notice of a block."""
        block.announced = True
        if self._is_silent:
            return
        for pair in self._links.pairs:
            streams, s = self.radios.symbols_to_share(block, pair)
            notice = Notice(
                block=block.number,
                age_s=block.age_s,
                given_up=self._given_up,
                afresh=block.afresh,
                streams=streams,
                s=s,
            )
            self._links.send_notice(pair, notice)

    # Working on a block.

    def _choose_block(self) -> None:
        """Begin the newest block that is ready, unless the current one is still in time."""
        current = self._current
        if self._task and current and current.age_s < self._give_way_age * self._deadline_s:
            return
        ready = [number for number, block in self._pending.items() if self._is_ready(block)]
        if not ready:
            return
        newest = max(ready)
        self._give_up_through(newest - 1)
        block = self._pending.pop(newest)
        self._current = block
        self.radios.take_part(block)
        self._begin_attempt(block)

        early_messages = block.early_messages
        block.early_messages = []
        for pair, header, message in early_messages:
            self._deliver(block, pair, header, message)

    def _is_ready(self, block: Block) -> bool:
        if self.radios.have_all_asked(block):
            return True
        is_overdue = block.age_s >= STALE_AGE * self._deadline_s
        may_be_stale = block.learnt_s >= self._may_be_stale_from_s or self.radios.have_csi(block)
        return is_overdue and may_be_stale and self.radios.have_symbols(block)

    def _begin_attempt(self, block: Block) -> None:
        """Run the scheme on the current block, in place of any attempt that is under way."""
        assert block.arrays is not None
        if self._task:
            self._task.cancel()
        if block.afresh:
            self._history = None
            self._group = None
        attempt = Attempt(
            self._run, self._links.port, block.number, block.arrays, self._history, self._group
        )
        # Until it has finished, there is nothing to go on from.
        self._history = None
        self._group = None

        in_thread = self._needs_a_thread()
        block.ended_s = None
        self._attempt = attempt
        self._links.begin(self._header_of(block, attempt))
        self._task = self._loop.create_task(self._work(block, attempt, in_thread))

    def _needs_a_thread(self) -> bool:
        """Return whether the next attempt might hold up an answer, going by the last ones."""
        if not self._is_built_in or self._attempt is None:
            return True
        remembered_s = STEP_MEMORY * self._longest_step_s
        self._longest_step_s = max(remembered_s, self._attempt.longest_step_s)
        return self._longest_step_s > QUICK_STEP_S

    def _start_afresh(self, block: Block) -> None:
        """Work on the current block with no history, and have the neighbours do the same."""
        assert self._attempt
        block.afresh = True
        if self._attempt.history is not None:
            self._begin_attempt(block)
        if not block.announced_afresh:
            block.announced_afresh = True
            self._announce(block)

    def _header_of(self, block: Block, attempt: Attempt) -> BlockHeader:
        return BlockHeader(block.number, attempt.history, sorted(block.stale))

    async def _work(self, block: Block, attempt: Attempt, in_thread: bool) -> None:
        await attempt.run(in_thread)
        self._task = None
        self.radios.take_outputs(block, attempt)
        if block.outputs is None:
            self._give_up_through(block.number)
        else:
            first_block = attempt.history[0] if attempt.history else block.number
            self._history = (first_block, block.number)
            self._group = attempt.group
            self._end(block)
            self._report_if_answered(block)
        self._choose_block()

    # The end of a block.

    def _give_up_through(self, number: int) -> None:
        """End all blocks up to this one. Their radios get the best there is, if they still wait."""
        if number <= self._given_up:
            return
        blocks = [self._pending.pop(old) for old in sorted(self._pending) if old <= number]
        current = self._current
        if current and self._given_up < current.number <= number:
            blocks.insert(0, current)
            if self._task:
                self._task.cancel()
                self._task = None
        self._given_up = number
        for block in blocks:
            self._end(block)
            self._report(block)
        self._links.forget_before(number)

    def _end(self, block: Block) -> None:
        """Note when a block has ended, and answer the radios that wait for it."""
        if block.ended_s is None:
            block.ended_s = perf_counter()
        if block is self._current and self._attempt:
            block.rounds = self._attempt.rounds
            block.hops = self._attempt.hops
        for number in block.questions:
            self._answer(block, self.radios.stations[number])

    def _answer(self, block: Block, station: RadioStation) -> None:
        attempt = self._attempt if block is self._current else None
        self.radios.answer(block, station, attempt)

    def _report_if_answered(self, block: Block) -> None:
        """Report a block that has ended, unless a late radio may still ask for it."""
        if self.radios.have_all_asked(block):
            self._report(block)

    def _report(self, block: Block) -> None:
        if block.timer:
            block.timer.cancel()
        if not block.reported:
            block.reported = True
            self.radios.report(block)
