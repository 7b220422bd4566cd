"""One attempt of a group of stations to run its scheme on one block.

A scheme keeps state from block to block, such as the statistics that it has exchanged. An attempt
either goes on from the `Group` of the last one that finished, or starts afresh with a new one. An
attempt that is broken off leaves its group in mid-round, so that group is never used again.
"""

import asyncio
import time
from collections.abc import Generator
from typing import Any

import numpy as np

from bsnode.algorithms.base import Transmission
from bsnode.algorithms.linalg import Array
from bsnode.backhaul.inbox import SilenceError
from bsnode.backhaul.port import Port
from bsnode.errors import RzfError
from bsnode.exchange.hop import Arrivals, Hop
from bsnode.rounds.failures import station_failure
from bsnode.rounds.group import Group
from bsnode.wire.block_headers import History
from bsnode.wire.control import Deployment, Inputs

YIELD_SECONDS = 1e-3  # an attempt that never has to wait lets the deadlines' timers ring this often
_NO_INPUTS = Inputs()


class Attempt:
    """The rounds of one block. Await `run`, and cancel that to break it off.

    Attributes:
        history: What the scheme has kept from earlier blocks, or None if it starts afresh.
        group: The stations' state. It is None until a fresh one has been built.
        rounds: How many rounds have been finished.
        hops: How many messages have had to travel one after the other.
        finished: Whether the scheme has come to its end, with an output that is right.
        failure: Why it cannot, unless a neighbour's silence is the cause.
        longest_step_s: The most CPU time that the scheme has taken between two hops.
    """

    def __init__(
        self,
        run: Deployment,
        port: Port,
        block: int,
        arrays: dict[str, Array],
        history: History,
        group: Group | None,
    ) -> None:
        """`arrays` are the fields of `Inputs` that the radios gave. `group` has that `history`."""
        self._run = run
        self._port = port
        self._block = block
        self._arrays = arrays
        self.history = history
        self.group = group
        self.rounds = 0
        self.hops = 0
        self.finished = False
        self.failure: str | None = None
        self.longest_step_s = 0.0

    async def run(self, in_thread: bool) -> None:
        """Run all rounds. Computing `in_thread` is slower, but never holds up another answer."""
        try:
            await self._exchange_hops(in_thread)
        except SilenceError:
            return
        except Exception as error:
            self.failure = str(station_failure(error, self._port.roster.station_number[0]))
        else:
            self.failure = self._why_it_is_not_right()
            self.finished = self.failure is None

    def unfinished_output(self) -> Transmission | None:
        """Return the output of an iteration's last round, if it has one that has not diverged."""
        group = self.group
        if group is None or not self.rounds or not group.contract.iterative:
            return None
        if group.outcome == "diverged":
            return None
        try:
            return group.output.transmission()
        except RzfError:  # a plug-in has no output that could be sent
            return None

    async def _exchange_hops(self, in_thread: bool) -> None:
        hops = self._hops()
        arrivals = None
        last_yield = time.perf_counter()
        timing_log = self._port.log
        while True:
            if in_thread:
                hop = await asyncio.to_thread(self._next_hop, hops, arrivals)
            else:
                hop = self._next_hop(hops, arrivals)
            if isinstance(hop, StopIteration):
                return
            if hop is not None:
                if timing_log:
                    timing_log.begin_round(self._block, self.rounds + 1)
                if len(self._port.roster.pair_station):
                    self.hops += hop.crossings
                arrivals = await self._port.exchange(hop)
            if time.perf_counter() - last_yield > YIELD_SECONDS and self.rounds:
                await asyncio.sleep(0)
                last_yield = time.perf_counter()

    def _hops(self) -> Generator[Hop | None, Any, None]:
        """Give the group its inputs, and yield the hops of all rounds, with None between rounds."""
        new_fields = {**self._arrays, "block": self._block}
        if self.group is None:
            inputs = self._run.inputs.model_copy(update=new_fields)
            self.group = Group(self._port.roster, self._run.model_copy(update={"inputs": inputs}))
        else:
            self.group.renew(_NO_INPUTS.model_copy(update=new_fields))
        group = self.group
        while True:
            yield from group.round()
            self.rounds += 1
            if group.outcome:
                return
            yield None  # a round may have no hop, and must not hold up the deadline then

    # Absurd CSI may overflow. Such an output is never answered, so NumPy need not warn.
    @np.errstate(all="ignore")
    def _next_hop(
        self, hops: Generator[Hop | None, Any, None], arrivals: Arrivals | None
    ) -> Hop | StopIteration | None:
        """Let the group compute until its next hop. The end is returned, as no thread raises it."""
        start_s = time.thread_time()
        try:
            return hops.send(arrivals)
        except StopIteration as end:
            return end
        finally:
            self.longest_step_s = max(self.longest_step_s, time.thread_time() - start_s)

    def _why_it_is_not_right(self) -> str | None:
        """Return why the output of a scheme that has stopped must not be called done."""
        group = self.group
        assert group
        if group.outcome == "diverged":
            return "the iteration diverged; use --algorithm auto, or --damping"
        aims_at_a_tolerance = group.contract.target and group.method.tol
        if group.outcome == "round_limit" and aims_at_a_tolerance:
            return (
                "the iteration reached its limit of rounds before its tolerance; raise --rounds, "
                "or give --tol 0 to accept what those rounds reach"
            )
        return None
