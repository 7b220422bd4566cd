"""The precoding schemes, as code for one station: arrays in, arrays out, and no I/O.

To add a scheme, write a subclass of `Algorithm` in a file of its own, and add its name to
`ALGORITHMS` below. `amp.py` is a short example, and docs/own-algorithm.md is the guide.

What every scheme is built on:

    base, beamformer       the base classes, for precoded symbols and for weights
    contract               what a scheme declares about itself
    array_options          the format of its options that are arrays
    site, neighbourhood    what a station knows
    randomness             its random generators
    requests               how it talks to other stations
    power, balancing       the power rules, which scale a scheme's output to the stations' limits
    column_norms           a power for each stream, for schemes that form no precoder
    shapes                 checks of the arrays that it hands to the engine
    processor              products and inverses that count their operations
    linalg, stacks         other matrix operations

The schemes that compute regularized zero-forcing (RZF):

    bp, bp_messages        belief propagation
    amp, ccoi              approximate message passing, and its form on channel statistics
    statistics             the recursions on channel statistics that `bp` and `ccoi` use
    admm, pcg, antenna_cg  classical iterations
    auto                   belief propagation, with conjugate gradients to fall back on
    central, gram          exact solutions, at a centre and along the cables
    central_solver         the centre's side of `central`

The schemes of the cell-free literature:

    local                  from a station's own CSI
    cluster                from the CSI of a user's cluster of stations
    team, team_local       from fresh local CSI and old shared CSI
    cluster_solvers        the messages of `cluster` and `team`
    stripe                 in one pass along a chain

The baseline for the sum rate:

    wmmse                  weighted MMSE at a centre, which sets its own powers
"""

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
    has_code_of_its_own,
)
from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.bp import Bp
from bsnode.algorithms.ccoi import Ccoi
from bsnode.algorithms.central import Central
from bsnode.algorithms.cluster import Cluster, PartialMmse, PartialRzf
from bsnode.algorithms.column_norms import prescaled
from bsnode.algorithms.contract import Contract, Option
from bsnode.algorithms.gram import Gram
from bsnode.algorithms.linalg import Array, adjoint, inverse_root
from bsnode.algorithms.local import LocalMmse, LocalPartialMmse, LocalRzf, MaximumRatio
from bsnode.algorithms.pcg import Pcg
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.processor import Processor
from bsnode.algorithms.requests import Asking, Gather, Message, Parcel, Scatter, Send
from bsnode.algorithms.stripe import Stripe
from bsnode.algorithms.team import Team
from bsnode.algorithms.wmmse import Wmmse
from bsnode.errors import InputError
from bsnode.options import Method, suggestion

__all__ = [
    "ALGORITHMS",
    "Algorithm",
    "Array",
    "Asking",
    "Beamformer",
    "Contract",
    "Gather",
    "InputError",
    "Message",
    "Option",
    "Parcel",
    "Processor",
    "Reduce",
    "Scatter",
    "Send",
    "Share",
    "Site",
    "Steps",
    "Sums",
    "Traffic",
    "Transmission",
    "adjoint",
    "find",
    "inverse_root",
]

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
    "wmmse": Wmmse,
}
# The plug-ins that `bsnode.plug_ins` has loaded in this process.
FROM_FILES: dict[str, type[Algorithm]] = {}
ENTRY_POINT_GROUP = "rzf.algorithms"  # under which installed packages offer their schemes


def names() -> list[str]:
    """Return the names of the built-in schemes, and then those that installed packages offer."""
    installed = [entry_point.name for entry_point in entry_points(group=ENTRY_POINT_GROUP)]
    return list(dict.fromkeys([*ALGORITHMS, *installed]))


def find(name: str) -> type[Algorithm]:
    """Return the class of the scheme with this name, or raise `InputError`.

    It never opens a file that the name points to, since the name may come from a stranger.
    """
    if name in FROM_FILES:
        return FROM_FILES[name]
    if ".py:" in name:
        raise InputError(
            "a server loads no code that a client names; install the algorithm there as a package"
        )
    if name not in ALGORITHMS:
        _load_installed(name)
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {name!r}{suggestion(name, names())}")
    return ALGORITHMS[name]


def _load_installed(name: str) -> None:
    """Add the scheme with this name to `ALGORITHMS`, if an installed package offers it."""
    for entry_point in entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            ALGORITHMS[name] = entry_point.load()
        except Exception as error:
            raise InputError(f"the installed algorithm {name} does not load: {error!r}") from None


def is_built_in(name: str) -> bool:
    """Return whether a scheme comes with this package, and so is no plug-in."""
    return _is_ours(find(name))


def has_directions_of_its_own(name: str) -> bool:
    """Return whether a scheme's `directions` are a plug-in's code, and not inherited from ours."""
    return any("directions" in vars(base) and not _is_ours(base) for base in find(name).__mro__)


def _is_ours(scheme: type[Algorithm]) -> bool:
    return scheme.__module__.startswith(f"{__name__}.")


def declared_contract(name: str) -> Contract:
    """Return the contract that a scheme's class declares, before a run's options change it."""
    scheme = find(name)
    return scheme.contract.adapted(scheme).but(counts_operations=_counts_operations(name))


def _counts_operations(name: str) -> bool:
    """Return whether a scheme's count is complete, as those of all built-in schemes are.

    A plug-in must say so in a contract of its own, since its parent's says nothing of its code.
    A subclass that adds no code is its parent.
    """
    scheme = find(name)
    while not _is_ours(scheme):
        if "contract" in vars(scheme):
            return scheme.contract.counts_operations
        if has_code_of_its_own(scheme):
            return False
        [scheme] = scheme.__bases__
    return True


def scheme_for(method: Method) -> tuple[type[Algorithm], Contract]:
    """Return the class that stations run for these options, and the contract that then holds.

    Precoder mode and the power rule can change a scheme's output and needs. The rule can also wrap
    its class in one that scales the symbols first.
    """
    scheme = find(method.algorithm)
    rule = power_rule_of(method)
    contract = scheme.contract_for(method)
    contract = contract.but(counts_operations=_counts_operations(method.algorithm))
    if contract.output == "weights" and not issubclass(scheme, Beamformer):
        raise InputError(f"{scheme.__name__} yields weights, so make it a subclass of Beamformer")
    if "feed" in contract.needs and contract.iterative and contract.target:
        raise InputError(
            f"{scheme.__name__} has a stopping rule, which cannot work with `feed`; "
            "give its contract target=None or iterative=False"
        )
    if contract.output == "symbols" and method.precoder:
        contract = contract.but(output="rows")
    adapted = rule.adapt(contract)
    if adapted.prescaled:
        scheme = prescaled(scheme)
    return scheme, adapted.contract
