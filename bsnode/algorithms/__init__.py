"""The algorithms, one a file. To add one: a subclass of `Algorithm`, and a line here."""

from importlib.metadata import entry_points

from bsnode.algorithms.admm import Admm
from bsnode.algorithms.amp import Amp
from bsnode.algorithms.auto import Auto
from bsnode.algorithms.base import Algorithm, Reduce, Share, Site, Steps, Sums
from bsnode.algorithms.bp import Bp
from bsnode.algorithms.ccoi import Ccoi
from bsnode.algorithms.central import Central
from bsnode.algorithms.cluster import Cluster, PartialMmse, PartialRzf
from bsnode.algorithms.local import LocalRzf, MaximumRatio
from bsnode.algorithms.local_mmse import (
    LocalMmse,
    LocalPartialMmse,
    LocalRzfWeights,
    MaximumRatioWeights,
)
from bsnode.algorithms.norms import prescaled
from bsnode.algorithms.pcg import Pcg
from bsnode.algorithms.precoder import Precoder
from bsnode.algorithms.team import Team
from bsnode.errors import InputError
from bsnode.options import Method, suggestion

__all__ = ["ALGORITHMS", "Algorithm", "Reduce", "Share", "Site", "Steps", "Sums", "find"]

ALGORITHMS: dict[str, type[Algorithm]] = {
    "auto": Auto,
    "bp": Bp,
    "amp": Amp,
    "ccoi": Ccoi,
    "admm": Admm,
    "pcg": Pcg,
    "central": Central,
    "local": LocalRzf,
    "mr": MaximumRatio,
    "cluster": Cluster,
    "p-mmse": PartialMmse,
    "p-rzf": PartialRzf,
    "team": Team,
    "l-mmse": LocalMmse,
    "lp-mmse": LocalPartialMmse,
}
_WITH_COLUMNS: dict[type[Algorithm], type[Algorithm]] = {
    LocalRzf: LocalRzfWeights,
    MaximumRatio: MaximumRatioWeights,
}


FROM_FILES: dict[str, type[Algorithm]] = {}  # by `file.py:Class`, once `plug_ins` has loaded one


def names() -> list[str]:
    """Ours, and those that installed packages offer under `rzf.algorithms`."""
    return list(
        dict.fromkeys([*ALGORITHMS, *(p.name for p in entry_points(group="rzf.algorithms"))])
    )


def find(name: str) -> type[Algorithm]:
    """It opens no file that the name points to, since the name may come from a stranger."""
    if name in FROM_FILES:
        return FROM_FILES[name]
    if ".py:" in name:
        raise InputError(
            "a server loads no code that a client names; install the algorithm there as a package"
        )
    if name not in ALGORITHMS:
        for point in entry_points(group="rzf.algorithms", name=name):
            try:
                ALGORITHMS[name] = point.load()
            except Exception as error:
                raise InputError(
                    f"the installed algorithm {name} does not load: {error!r}"
                ) from None
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {name!r}{suggestion(name, names())}")
    return ALGORITHMS[name]


def under_power_rule(method: Method) -> type[Algorithm]:
    """The class that runs a method's algorithm under its power rule."""
    kind = find(method.algorithm)
    if method.power in (None, "common"):
        return kind
    kind = _WITH_COLUMNS.get(kind, kind)
    able = issubclass(kind, Precoder) or kind.scales_streams or method.precoder
    return kind if able else prescaled(kind)
