"""Run cooperative precoding on base-station daemons, and score it.

    from orchestrator import run

    result = run("paper-small", algorithm="bp")
    print(result.status, result.backhaul["wire_bytes"])

docs/python.md describes the calls, and docs/architecture.md follows one run through the packages.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bsnode import __version__
from bsnode.errors import InputError, RzfError

if TYPE_CHECKING:
    from orchestrator.api import (
        Result,
        Testbed,
        channel,
        compare,
        inspect,
        report,
        retime,
        run,
        score,
    )
    from orchestrator.studies.calls import frontier, sweep
    from orchestrator.studies.reproduce_call import reproduce

__all__ = [
    "InputError",
    "Result",
    "RzfError",
    "Testbed",
    "__version__",
    "channel",
    "compare",
    "frontier",
    "inspect",
    "report",
    "reproduce",
    "retime",
    "run",
    "score",
    "sweep",
]


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, so that `rzf --help` does not wait for NumPy."""
    if name in ("frontier", "sweep"):
        return getattr(import_module("orchestrator.studies.calls"), name)
    if name == "reproduce":
        return import_module("orchestrator.studies.reproduce_call").reproduce
    if name in __all__:
        return getattr(import_module("orchestrator.api"), name)
    raise AttributeError(f"module 'orchestrator' has no attribute {name!r}")
