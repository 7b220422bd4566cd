"""Notices when the network holds a run up for a while, so that the run can warn of it.

An *outage* ends before the run's timeout, so the run goes on, but its measured times are too long.
A long wait alone proves none, since a daemon may be computing, be paused or wait for a core.

Between two stations, the proof is a message that its sender has sent and its receiver still lacks
in several successive reports, while no byte of any message comes in. Both daemons have answered an
order each time, so both have had the chance to serve their sockets. Only the time for which orders
told them to wait is counted, so a stall of any process adds nothing.

If the cut cable also carries the orders, no reports come. `bsnode.web.stalls` says how the
orchestrator then knows that its request was on the network for that time.
"""

from bsnode.wire.reports import Report

MIN_OUTAGE_SECONDS = 2.0
MIN_REPORTS = 3  # in which a message must be on its way
MAX_NAMED_PLACES = 4

Pair = tuple[int, int]  # a sender's number and a receiver's
MessageKey = tuple[int, int, int]  # the sender, the receiver, and the step


class MessageWatch:
    """Follows the messages that are on their way, from each order's reports to the next."""

    def __init__(self, transport: str) -> None:
        self._confirms_each_message = transport == "http"
        # For each message on its way, the wait of each order since the one that first showed it.
        self._waits_s: dict[MessageKey, list[float]] = {}
        self._arriving_bytes: list[int] = []  # of each of the last reports

    def observe(self, reports: list[Report], wait_s: float) -> dict[Pair, float]:
        """Take the reports on an order with this wait, and return the outages that have ended."""
        on_their_way = self._messages_on_their_way(reports)
        arriving_bytes = [report.arriving_bytes for report in reports]
        bytes_came_in = arriving_bytes != self._arriving_bytes  # as on a cable that is only slow
        self._arriving_bytes = arriving_bytes

        outages_s = {}
        for key in self._waits_s.keys() - on_their_way:
            waits_s = self._waits_s.pop(key)
            if 1 + len(waits_s) >= MIN_REPORTS and sum(waits_s) >= MIN_OUTAGE_SECONDS:
                sender, receiver, _ = key
                outages_s[sender, receiver] = sum(waits_s)
        for key in on_their_way:
            if key not in self._waits_s:
                self._waits_s[key] = []
            elif wait_s and not bytes_came_in:
                self._waits_s[key].append(wait_s)
        return outages_s

    def _messages_on_their_way(self, reports: list[Report]) -> set[MessageKey]:
        """Return the messages that have been sent, and have not arrived."""
        unconfirmed = set()
        for report in reports:
            unconfirmed |= {(*pair, report.step) for pair in report.unconfirmed}
        if self._confirms_each_message:
            return unconfirmed
        if not any(report.missing for report in reports):
            return set()

        # On a WebSocket, only the receiver knows whether a message has come.
        step_of: dict[int, int] = {}
        for report in reports:
            step_of |= dict.fromkeys(report.stations, report.step)
        messages = set()
        for report in reports:
            for receiver, sender in report.missing:
                key = (sender, receiver, report.step)
                if key in unconfirmed or step_of[sender] > report.step:
                    messages.add(key)
        return messages


def outage_warning(outages_s: dict[str, float]) -> str:
    """Return the warning for a run, from its longest outage at each place."""
    longest_first = sorted(outages_s, key=outages_s.__getitem__, reverse=True)
    named = [
        f"for at least {outages_s[place]:.1f} s {place}"
        for place in longest_first[:MAX_NAMED_PLACES]
    ]
    if len(longest_first) > MAX_NAMED_PLACES:
        named.append(f"and at {len(longest_first) - MAX_NAMED_PLACES} more places")
    return (
        f"The network held the run up: nothing got through {', '.join(named)}. A cable may have "
        "been cut or congested. No message was lost, but measured times may be too long."
    )
