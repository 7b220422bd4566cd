"""The measured load of each pair and each cable: its message bytes over the run's measured time.

This is what the run itself moved. A cable's `mbps` is another thing: the model's figure for a whole
carrier, which is often many thousand times as much.
"""

from typing import TypeVar

from orchestrator.results.schema import Backhaul, CableLoad, Pair

Direction = TypeVar("Direction", Pair, CableLoad)


def write_measured_mbps(backhaul: Backhaul) -> None:
    """Fill in every `measured_mbps`, unless no message has crossed a socket. They then stay None.

    Without a socket, the measured time is only that of computing.
    """
    seconds = backhaul["seconds"]
    if not backhaul["wire_bytes"] or not seconds:
        return

    def measured(direction: Direction) -> Direction:
        copy = direction.copy()  # an earlier result of the same run may hold the original
        copy["measured_mbps"] = 8 * direction["message_bytes"] / seconds / 1e6
        return copy

    backhaul["links"] = [measured(pair) for pair in backhaul["links"]]
    backhaul["cables"] = [measured(cable) for cable in backhaul["cables"]]
    load = backhaul["load"]
    if load["busiest"]:
        load["busiest"] = measured(load["busiest"])
