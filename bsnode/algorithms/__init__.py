"""The algorithms, one a file. To add one: a subclass of `Algorithm`, and a line here."""

from importlib.metadata import entry_points

from bsnode.algorithms.admm import Admm
from bsnode.algorithms.amp import Amp
from bsnode.algorithms.auto import Auto
from bsnode.algorithms.base import (
    Algorithm,
    Reduce,
    Share,
    Site,
    Steps,
    Sums,
    Traffic,
    Transmission,
)
from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.bp import Bp
from bsnode.algorithms.ccoi import Ccoi
from bsnode.algorithms.central import Central
from bsnode.algorithms.cluster import Cluster, PartialMmse, PartialRzf
from bsnode.algorithms.column_norms import prescaled
from bsnode.algorithms.contract import Contract, Option
from bsnode.algorithms.gram import Gram
from bsnode.algorithms.local import LocalMmse, LocalPartialMmse, LocalRzf, MaximumRatio
from bsnode.algorithms.pcg import Pcg
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.requests import Asking, Gather, Message, Parcel, Scatter, Send
from bsnode.algorithms.stripe import Stripe
from bsnode.algorithms.team import Team
from bsnode.errors import InputError
from bsnode.options import Method, suggestion

__all__ = ["ALGORITHMS", "Algorithm", "Beamformer", "Contract", "Option", "Site", "Steps", "find"]
__all__ += ["Gather", "Message", "Parcel", "Reduce", "Scatter", "Send", "Share", "Sums"]
__all__ += ["Asking", "Traffic", "Transmission"]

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
    "gram": Gram,
    "stripe": Stripe,
}
FROM_FILES: dict[str, type[Algorithm]] = {}  # by `file.py:Class`, once `plug_ins` has loaded one


def names() -> list[str]:
    """Ours, and those that installed packages offer under `rzf.algorithms`."""
    return list(ALGORITHMS | {point.name: None for point in entry_points(group="rzf.algorithms")})


def find(name: str) -> type[Algorithm]:
    """It opens no file that the name points to, since the name may come from a stranger."""
    if name in FROM_FILES:
        return FROM_FILES[name]
    if ".py:" in name:
        raise InputError(
            "a server loads no code that a client names; install the algorithm there as a package"
        )
    for point in () if name in ALGORITHMS else entry_points(group="rzf.algorithms", name=name):
        try:
            ALGORITHMS[name] = point.load()
        except Exception as error:
            raise InputError(f"the installed algorithm {name} does not load: {error!r}") from None
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {name!r}{suggestion(name, names())}")
    return ALGORITHMS[name]


def is_built_in(name: str) -> bool:
    return find(name).__module__.startswith(f"{__name__}.")


def declared_contract(name: str) -> Contract:
    """Whatever a run's options are."""
    return find(name).contract.adapted(find(name))


def scheme_for(method: Method) -> tuple[type[Algorithm], Contract]:
    """The class that runs a method's algorithm under its power rule, and its contract there."""
    kind, rule = find(method.algorithm), power_rule_of(method)
    contract = kind.contract_for(method)
    if contract.output == "weights" and not issubclass(kind, Beamformer):
        raise InputError(f"{kind.__name__} yields weights, so make it a subclass of Beamformer")
    if "feed" in contract.needs and contract.iterative and contract.target:
        raise InputError(f"{kind.__name__} has a stopping rule, which cannot work with `feed`")
    if contract.output == "symbols" and method.precoder:
        contract = contract.but(output="rows")
    adapted = rule.adapt(contract)
    if adapted.prescaled:
        kind = prescaled(kind)
    return kind, adapted.contract
