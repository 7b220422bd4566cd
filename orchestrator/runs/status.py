"""A run's states. Each event names the states in which it may happen, and the one that follows."""

from typing import Literal, get_args

from bsnode.errors import StateError
from orchestrator.results.schema import Status

Command = Literal["go on", "be paused", "take new inputs", "change its backhaul"]
Event = Command | Status  # a status is the event that leads to it

EVENTS: dict[Event, tuple[tuple[Status, ...], Status | None]] = {
    "go on": (("paused",), "running"),
    "be paused": (("paused", "running"), None),  # it is paused once its stations are at rest
    "change its backhaul": (("paused", "running"), None),
    "take new inputs": (("paused", "converged", "round_limit"), "paused"),
    "paused": (("running",), "paused"),
    "converged": (("running",), "converged"),
    "round_limit": (("running",), "round_limit"),
    "diverged": (("running",), "diverged"),
    "cancelled": (("paused", "running"), "cancelled"),
    "failed": (get_args(Status), "failed"),
}


def after(status: Status, event: Event) -> Status:
    allowed, following = EVENTS[event]
    if status not in allowed:
        raise StateError(f"this run is {status}; only a {' or '.join(allowed)} one can {event}")
    return following or status
