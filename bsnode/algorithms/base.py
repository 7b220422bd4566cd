"""What every algorithm is.

An algorithm is one station's code. A round is a generator: it yields a request (sum these terms
over each user's stations, say) and is resumed with the answer. Every station of a network must
yield the same kinds of request in the same order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import stream_keys
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.requests import (
    Asking,
    Parcel,
    Reduce,
    Send,
    Share,
    Sums,
    T,
    Traffic,
    TreeSweep,
)
from bsnode.algorithms.site import PerStation, Site
from bsnode.errors import InputError
from bsnode.options import Method

__all__ = ["Algorithm", "Reduce", "Share", "Site", "Steps", "Sums", "Traffic"]

Steps = Asking[None]
HandOvers = list[tuple[int, str]]  # each one's round and cause


class Transmission(NamedTuple):
    """What a station, or a group of them, is ready to send."""

    x: Array
    scaled: tuple[Array, Array] | None = None  # keys of streams, and their symbols' scales
    weights: Array | None = None  # [B, U, M, N]
    load: float | None = None  # the fullest station's, from a scheme that needs no agreement on it


class Algorithm(ABC):
    """One station's state.

    After each round `x` is the station's estimate, in an array that is not written to again. For
    the stopping rule, `primal` and `dual` are its parts of |s - H x - g|^2 and |x - H^H g|^2,
    for some g, from this round or the one before.
    """

    contract: ClassVar[Contract]  # `Contract.attributes` has an older way to say parts of it
    parameters: ClassVar[dict[str, Any]]
    scale: Array | None = None  # [B or 1, U, M, 1]: x is for the symbols times this

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        own, said = dict(vars(cls)), {}
        if not isinstance(cls.contract, Contract):
            raise InputError(f"the contract of {cls.__name__} must be a bsnode.algorithms.Contract")
        if "contract" in own:
            said = cls.contract.attributes()
        elif len(cls.__bases__) > 1 or any(hasattr(value, "__get__") for value in own.values()):
            # What its parent claims need not hold for code of its own, so it must say so again.
            said = {"vectorized": False, "scales_streams": False, "linear": None}
        for name in said.keys() - own.keys():
            setattr(cls, name, said[name])

    @classmethod
    def contract_for(cls, method: Method) -> Contract:
        """The contract as it holds under a run's options."""
        contract = cls.contract.adapted(cls)
        needs = {"statistics"} if cls.needs_statistics(method) else set()
        return contract.but(needs=contract.needs | needs)

    def __init__(self, site: Site, method: Method) -> None:
        self.site, self.method, self.x = site, method, site.zero_x()
        self.primal: PerStation = np.inf
        self.dual: PerStation = np.inf
        self.begin(site, frozenset({"statistics", "channel", "data"}), warm=False)

    @cached_property
    def params(self) -> dict[str, Any]:
        return self.parameters | self.method.params

    @classmethod
    def needs_statistics(cls, method: Method) -> bool:
        return "statistics" in cls.contract.needs or method.covariances == "statistics"

    @classmethod
    def remarks(cls, method: Method, hand_overs: HandOvers, zero_beta: bool) -> list[str]:
        """What a result's notes should say of how the block went."""
        return []

    def renew(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        """Go on to a new block, in which these kinds of input have changed."""
        self.site = site
        if not warm:
            self.x = site.zero_x()
        self.begin(site, changed, warm)

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:  # noqa: B027
        """Set the state for the first round of a block."""

    def hand_over(self, warm: bool) -> None:  # noqa: B027
        """Change to a safer method, if there is one."""

    @property
    def can_hand_over(self) -> bool:
        return False

    @property
    def wants_scale(self) -> bool:
        """A precoder's columns are scaled at the end. Symbols must be scaled on the way in."""
        return power_rule_of(self.method).scales_symbols() and not self.method.precoder

    def scaled_streams(self) -> tuple[Array, Array]:
        """The keys of the streams that this instance speaks for, and their `scale` [B, streams]."""
        site = self.site
        scale = np.broadcast_to(1.0 if self.scale is None else self.scale, (*site.s.shape[:3], 1))
        keys = stream_keys(site.users[site.anchored], site.antennas[site.anchored])
        return keys, scale[:, site.real & site.anchored[:, None], 0]

    def swap(self, arrays: dict[int, Array], traffic: Traffic = "data") -> Asking[dict[int, Array]]:
        """Send each of these neighbours an array, and get one of the same shape from it."""
        own = self.site.station
        arrived = yield from Send.of({(own, n): array for n, array in arrays.items()}, traffic)
        return {other: arrived[other, own][0] for other in arrays}

    def inward(self, step: Callable[[dict[int, Parcel]], Parcel]) -> Asking[Parcel | None]:
        """`step` makes the parent's parcel from the children's. The root is answered its own."""
        gave = yield from TreeSweep(True, {self.site.station: step})
        return cast(Parcel | None, gave[self.site.station])

    def outward(self, step: Callable[[Parcel | None], T]) -> Asking[T]:
        """`step` gets the parent's parcel, or None at the root, and gives the children theirs."""
        steps = {self.site.station: lambda came: step(next(iter(came.values()), None))}
        return cast(T, (yield from TreeSweep(False, dict(steps)))[self.site.station])

    def transmission(self) -> Transmission:
        return Transmission(self.x, power_rule_of(self.method).stream_scales(self.scaled_streams))

    @abstractmethod
    def round(self) -> Steps: ...


# For a class that declares nothing.
Algorithm.contract = Contract(target="rzf", iterative=True)
for _name, _value in (Algorithm.contract.attributes() | {"linear": None}).items():
    setattr(Algorithm, _name, _value)
# What ours that iterate towards RZF have in common.
SOLVER = Algorithm.contract.but(vectorized=True, linear=True)
