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


def find(name: str) -> type[Algorithm]:
    """A built-in algorithm, or one that an installed package offers under `rzf.algorithms`."""
    if name not in ALGORITHMS:
        for point in entry_points(group="rzf.algorithms", name=name):
            ALGORITHMS[name] = point.load()
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {name!r}{suggestion(name, list(ALGORITHMS))}")
    return ALGORITHMS[name]


def under_power_rule(method: Method) -> type[Algorithm]:
    """The class that runs a method's algorithm under its power rule."""
    kind = find(method.algorithm)
    if method.power in (None, "common"):
        return kind
    kind = _WITH_COLUMNS.get(kind, kind)
    able = issubclass(kind, Precoder) or kind.scales_streams or method.precoder
    return kind if able else prescaled(kind)
