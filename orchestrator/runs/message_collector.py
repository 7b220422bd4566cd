"""Fetches the daemons' logs of their messages while a run goes on, and writes them to a file.

Whoever drives the run repeats two steps:

1. `fetch` from every node, which empties that daemon's logs.
2. `save_through` the last round that all daemons had finished before that.

Messages of later rounds wait in memory for their turn. So the file has just the rounds that the
run has counted, even if the run breaks off, and their bytes add up to the run's own.

A file that cannot be written is no reason to fail the run. The collector goes on emptying the
daemons' logs, and its `warnings` say what is missing.
"""

import math
from pathlib import Path
from time import perf_counter

from bsnode.errors import RzfError
from orchestrator.fleet.nodes import Node
from orchestrator.record.clock_offsets import USUAL_DRIFT
from orchestrator.record.timed_messages import FetchedLog, TimedMessages
from orchestrator.results.message_file import CENTRE, MessageFile
from orchestrator.results.message_formats import NOT_ALL_SAVED
from orchestrator.results.schema import DaemonClock


class MessageCollector:
    """Collects the timed messages of one run in its `file`."""

    def __init__(self, stations: int, path: Path | None = None) -> None:
        """Numbers from `stations` on are those of centres. The default `path` is temporary."""
        self.file = MessageFile(path)
        self._stations = stations
        self._messages = TimedMessages()
        self._fetched: list[FetchedLog] = []
        self._requests = 0
        self._dropped_messages = 0
        self._failure: RzfError | None = None

    @property
    def clocks(self) -> list[DaemonClock]:
        """Return each daemon's offset from the clock of the saved times, and its bound."""
        return self._messages.clocks

    @property
    def warnings(self) -> list[str]:
        """Return what the run's result must say of the file and of its times."""
        warnings = []
        if self._failure:
            saved = len(self.file)
            warnings.append(f"{NOT_ALL_SAVED}, but only the first {saved:,}: {self._failure}.")
        if self._dropped_messages:
            warnings.append(
                f"{NOT_ALL_SAVED}: the daemons dropped {self._dropped_messages:,}, because the "
                "orchestrator did not fetch them in time."
            )
        if self._messages.drift > USUAL_DRIFT:
            warnings.append(
                f"A host's clock jumped, or drifted by over {1e6 * USUAL_DRIFT:g} ppm, so the "
                "saved messages' times may be wrong by more than the bounds in `clocks`."
            )
        return warnings

    async def fetch(self, node: Node) -> None:
        """Empty a daemon's logs, or raise `PeerError`. Several nodes may be asked at once."""
        self._requests += 1
        asked_s = perf_counter()
        reports = await node.drain_logs(self._requests)
        if reports:
            self._fetched.append(FetchedLog(node.url, reports, asked_s, perf_counter()))

    def save_through(self, block: int, last_round: float = math.inf) -> None:
        """Write the fetched messages of earlier blocks, and of this one up to its `last_round`."""
        fetched = self._fetched
        self._fetched = []
        if self._failure:
            return
        for log in sorted(fetched, key=lambda log: log.asked_s):  # in the order of the nodes
            self._messages.add(log)
            self._dropped_messages += sum(report.dropped for report in log.reports)
        try:
            messages = self._messages.take(block, last_round)
            for end in ("sender", "receiver"):
                messages[end][messages[end] >= self._stations] = CENTRE
            self.file.append(messages)
        except RzfError as error:
            self._failure = error

    def forget_unsaved(self) -> None:
        """Forget the messages of rounds that will never be complete, since the run starts anew."""
        self._fetched = []
        self._messages.forget_waiting()
