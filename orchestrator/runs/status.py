"""The states of a run, and the events that lead from one to another.

A run begins `paused`, and is `running` while its stations do rounds. It ends as `converged`,
`round_limit`, `diverged`, `cancelled` or `failed`. New inputs make a run that ended in one of the
first two ways `paused` again.
"""

from typing import Literal, NamedTuple, get_args

from bsnode.errors import StateError
from orchestrator.results.schema import Status

# What a user may ask of a run. Each is worded to complete the message "only a paused one can ...".
Command = Literal["go on", "be paused", "take new inputs", "change its backhaul"]
# What happens to a run by itself is named after the status that it leads to.
StatusEvent = Command | Status


class Transition(NamedTuple):
    """The states in which an event may happen, and the state that follows it."""

    allowed_in: tuple[Status, ...]
    leads_to: Status | None  # None if the status stays as it is


TRANSITIONS: dict[StatusEvent, Transition] = {
    "go on": Transition(("paused",), "running"),
    # A run that is asked to pause stays running until its stations are at rest.
    "be paused": Transition(("paused", "running"), None),
    "change its backhaul": Transition(("paused", "running"), None),
    "take new inputs": Transition(("paused", "converged", "round_limit"), "paused"),
    "paused": Transition(("running",), "paused"),
    "converged": Transition(("running",), "converged"),
    "round_limit": Transition(("running",), "round_limit"),
    "diverged": Transition(("running",), "diverged"),
    "cancelled": Transition(("paused", "running"), "cancelled"),
    "failed": Transition(get_args(Status), "failed"),
}


def check_allowed(status: Status, event: StatusEvent) -> None:
    """Raise `StateError` if the event may not happen to a run with this status."""
    allowed_in = TRANSITIONS[event].allowed_in
    if status not in allowed_in:
        raise StateError(f"this run is {status}; only a {' or '.join(allowed_in)} one can {event}")


def status_after(status: Status, event: StatusEvent) -> Status:
    """Return a run's status after the event, or raise `StateError` if it is not allowed."""
    check_allowed(status, event)
    return TRANSITIONS[event].leads_to or status
