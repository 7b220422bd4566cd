"""The Python interface. It works the same inside a notebook's running event loop.

`run` and `compare` here open a `Testbed` for one call. The modules, in the order of a call:

    options         the keywords, for an editor to complete
    scheme_choice   a scheme as the user names it, with options of its own
    class_files     a scheme that is passed as a class, as a file for the daemons
    class_writer    the text of such a file, which builds a copy of the class
    resolving       from a source and keywords to a `Spec`
    message_saving  the file that the keyword `save_messages` names
    comparing       the specs of a comparison's runs
    testbed         daemons that stay up, and the runs on them
    interrupting    Ctrl-C during a long computation
    remote          the client for runs on a server
    open_run        a run that the user steps
    views           results with tables and plots
    channel_arrays  `channel`, which needs no run
    scoring         `score`, which needs none either
    file_calls      `inspect` and `report`
"""

from collections.abc import Sequence
from typing import Any, Unpack

from orchestrator.api.channel_arrays import channel
from orchestrator.api.file_calls import inspect, report
from orchestrator.api.options import Options
from orchestrator.api.scoring import score
from orchestrator.api.testbed import Testbed
from orchestrator.api.views import Comparison, Result
from orchestrator.runs import retiming

__all__ = ["Result", "Testbed", "channel", "compare", "inspect", "report", "retime", "run", "score"]


def run(
    source: Any, *, on: str = "local", store: bool = False, **options: Unpack[Options]
) -> Result:
    """Run one algorithm to its end.

    `source` is a preset, a scenario or channel file, or a channel in memory: an array, a CPU
    tensor, a list of one array per station, or a dict such as {"h": h, "R": r, "T": t}.
    `options` are the flags of `rzf run`, with underscores. Bad input raises `InputError`; a run
    that diverges or fails says so in `status`.

    `on` says where the stations run: "local" for daemons on this machine, "inprocess" for no
    daemons, or an orchestrator's URL. With `store`, the run is kept in the data folder.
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
    By default, the usual schemes run. The other arguments are those of `run`.
    """
    with Testbed(on, store=store) as testbed:
        return testbed.compare(source, algorithms, **options)


def retime(result: Result, **options: Any) -> Result:
    """Evaluate a finished run with other cables, processors or carrier, such as `gops=180`."""
    retimed = retiming.retime(result, options)
    return Result(retimed.data, retimed.arrays, retimed.sources)
