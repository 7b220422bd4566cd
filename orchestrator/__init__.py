"""Run cooperative precoding on base-station daemons, and score it.

from orchestrator import run
result = run("paper-small", algorithm="bp")
print(result.status, result.backhaul["wire_bytes"])
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bsnode import __version__
from bsnode.errors import InputError, RzfError

if TYPE_CHECKING:
    from orchestrator.api import Result, Testbed, compare, retime, run

__all__ = ["InputError", "Result", "RzfError", "Testbed", "__version__", "compare", "retime", "run"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `rzf --help` does not wait for NumPy.
    if name in __all__:
        return getattr(import_module("orchestrator.api"), name)
    raise AttributeError(f"module 'orchestrator' has no attribute {name!r}")
