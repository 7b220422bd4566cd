"""The Python interface. It works the same inside a notebook's running event loop."""

from collections.abc import Sequence
from typing import Any, Unpack

from orchestrator.api.options import Options
from orchestrator.api.scoring import channel, score
from orchestrator.api.testbed import Testbed
from orchestrator.api.views import Comparison, Result
from orchestrator.runs import retiming

__all__ = ["Result", "Testbed", "channel", "compare", "retime", "run", "score"]


def run(
    source: Any, *, on: str = "local", store: bool = False, **options: Unpack[Options]
) -> Result:
    """Run one algorithm to its end.

    `source` is a preset, a scenario or channel file, or a channel in memory: an array, a CPU
    tensor, a list of one array per station, or a dict such as {"h": h, "R": r, "T": t}.
    `options` are the flags of `rzf run`, with underscores. Bad input raises `InputError`; a run
    that diverges or fails says so in `status`.
    """
    with Testbed(on, store=store) as testbed:
        return testbed.run(source, **options)


def compare(
    source: Any,
    algorithms: Sequence[Any] | None = None,
    *,
    on: str = "local",
    store: bool = False,
    **options: Unpack[Options],
) -> Comparison:
    """Run several algorithms on one channel and the same daemons.

    Each is a name or a class, or has options of its own: "bp damping=0.7", (Mine, {"step": 0.3}).
    """
    with Testbed(on, store=store) as testbed:
        return testbed.compare(source, algorithms, **options)


def retime(result: Result, **options: Any) -> Result:
    """Evaluate a finished run on another backhaul or carrier, such as `topology="star"`."""
    found = retiming.retime(result, options)
    return Result(found.data, found.arrays, found.sources)
