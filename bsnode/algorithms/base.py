"""The base class of every scheme.

An algorithm is one station's code. The engine makes an instance for a run, and then calls:

    begin         at the start of each coherence block, to set the state
    round         once for each round, until the stations stop
    transmission  to read what the station would send

A round is a generator. It yields a request, such as "add these terms up over each user's
stations", and is resumed with the answer. Every station of a network must yield the same kinds of
request in the same order. The requests are in `requests.py`, and a station's inputs in `site.py`.

Axes: B is the batch, U the station's users, M a user's antennas, N the station's antennas, and S
the symbols.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from bsnode.algorithms.array_options import unpack
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import stream_keys
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.requests import (
    Asking,
    Form,
    Parcel,
    Reduce,
    Send,
    Share,
    Sums,
    T,
    Traffic,
    TreeSweep,
)
from bsnode.algorithms.shapes import as_numbers, wrong_shape
from bsnode.algorithms.site import PerStation, Site
from bsnode.errors import InputError
from bsnode.options import Method

__all__ = ["Algorithm", "Reduce", "Share", "Site", "Steps", "Sums", "Traffic"]

Steps = Asking[None]  # what a round is: a generator that makes requests, and returns nothing
HandOvers = list[tuple[int, str]]  # the round and the cause of each change to a safer method


class Transmission(NamedTuple):
    """What a station, or a group of them, is ready to send."""

    x: Array  # [B, N, S], before the network-wide factor alpha
    # If each stream has a power of its own: the streams' keys, and the factors [B, streams] that
    # their symbols were multiplied by.
    scaled: tuple[Array, Array] | None = None
    weights: Array | None = None  # [B, U, M, N], from a `Beamformer`
    # The highest power over limit of any station, if the scheme knows that without an agreement.
    load: float | None = None


def has_code_of_its_own(scheme: type) -> bool:
    """Return whether a class has any method or mixin that its parent lacks."""
    has_methods = any(hasattr(value, "__get__") for value in vars(scheme).values())
    return has_methods or len(scheme.__bases__) > 1


class Algorithm(ABC):
    """One station's part in a scheme. A subclass has a `contract`, and implements `round`.

    After each round, `x` [B, N, S] is the station's estimate of what it should transmit, in an
    array that is not written to again.

    A scheme that iterates towards RZF also sets `primal` and `dual`, from which the stations
    decide when to stop. They are this station's parts of |s - H x - g|^2 and |x - H^H g|^2, for
    any g, from this round or the one before. Both are 0 exactly when x is RZF.
    """

    contract: ClassVar[Contract]  # `Contract.attributes` has an older way to say parts of it
    parameters: ClassVar[dict[str, Any]]  # the defaults of the contract's `options`
    scale: Array | None = None  # [B or 1, U, M, 1]: x is for the symbols times this

    def __init_subclass__(cls, **settings: Any) -> None:
        """Fill in the class attributes of earlier releases, where the subclass sets none."""
        super().__init_subclass__(**settings)
        if not isinstance(cls.contract, Contract):
            raise InputError(f"the contract of {cls.__name__} must be a bsnode.algorithms.Contract")

        class_body = dict(vars(cls))
        if "contract" in class_body:
            implied = cls.contract.attributes()
        elif has_code_of_its_own(cls):
            # What its parent claims need not hold for code of its own, so it must say so again.
            implied = {"vectorized": False, "scales_streams": False, "linear": None}
        else:
            implied = {}
        for name, value in implied.items():
            if name not in class_body:
                setattr(cls, name, value)

    @classmethod
    def contract_for(cls, method: Method) -> Contract:
        """Return the contract as it holds under a run's options."""
        contract = cls.contract.adapted(cls)
        needs = contract.needs
        if cls.needs_statistics(method):
            needs = needs | {"statistics"}
        return contract.but(needs=needs)

    def __init__(self, site: Site, method: Method) -> None:
        self.site = site
        self.method = method
        self.x = site.zero_x()
        self.primal: PerStation = np.inf
        self.dual: PerStation = np.inf
        self.begin(site, frozenset({"statistics", "channel", "data"}), warm=False)

    @cached_property
    def params(self) -> dict[str, Any]:
        """The values that the scheme's own options have in this run. Arrays are read-only."""
        values = dict(self.parameters)
        for name, value in self.method.params.items():
            values[name] = unpack(value) if isinstance(value, bytes) else value
        return values

    @classmethod
    def needs_statistics(cls, method: Method) -> bool:
        """Return whether stations must get their links' covariances R and T under these options."""
        return "statistics" in cls.contract.needs or method.covariances == "statistics"

    @classmethod
    def remarks(cls, method: Method, hand_overs: HandOvers, zero_beta: bool) -> list[str]:
        """Return the sentences that a result's notes should have on how the block went."""
        return []

    def renew(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        """Go on to a new block. The arguments are those of `begin`."""
        self.site = site
        if not warm:
            self.x = site.zero_x()
        self.begin(site, changed, warm)

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:  # noqa: B027
        """Set the state for the first round of a block.

        `changed` has the kinds of input that are new. With `warm`, the iteration should go on
        from the last block's state.
        """

    def hand_over(self, warm: bool) -> None:  # noqa: B027
        """Change to a safer method, if there is one. With `warm`, keep the progress so far."""

    @property
    def can_hand_over(self) -> bool:
        """Whether there is a safer method to change to, should this one diverge or stall."""
        return False

    @property
    def wants_scale(self) -> bool:
        """Whether the scheme must scale each stream's symbols before it precodes them.

        A precoder's columns can be scaled at the end. Precoded symbols mix all streams, so a
        power for each stream must be applied on the way in.
        """
        return power_rule_of(self.method).scales_symbols() and not self.method.precoder

    def scaled_streams(self) -> tuple[Array, Array]:
        """Return the keys of the streams whose anchor this is, and their `scale` [B, streams]."""
        site = self.site
        keys = stream_keys(site.users[site.anchored], site.antennas[site.anchored])
        scale = 1.0 if self.scale is None else self.scale
        shape = (*site.s.shape[:3], 1)
        try:
            scales = np.broadcast_to(scale, shape)
        except ValueError:
            raise wrong_shape("scale", np.shape(scale), f"[B, U, M, 1] = {list(shape)}") from None
        anchored_streams = site.real & site.anchored[:, None]
        return keys, scales[:, anchored_streams, 0]

    def swap(
        self, arrays: dict[int, Array], traffic: Traffic = "data", form: Form = "values"
    ) -> Asking[dict[int, Array]]:
        """Send each of these neighbours an array, and return one of the same shape from each.

        They travel as complex numbers in the run's codec, or with the form "reals" as doubles.
        """
        station = self.site.station
        outgoing = {
            (station, neighbour): as_numbers("a swapped array", array)
            for neighbour, array in arrays.items()
        }
        arrived = yield from Send.of(outgoing, traffic, form)
        return {neighbour: arrived[neighbour, station][0] for neighbour in arrays}

    def inward(self, step: Callable[[dict[int, Parcel]], Parcel]) -> Asking[Parcel | None]:
        """Pass parcels from the leaves of the tree to its root.

        `step` gets the children's parcels by station, and returns the one for the parent. The root
        is answered with what its own step returned, and every other station with None.
        """
        station = self.site.station
        returned = yield from TreeSweep(inward=True, steps={station: step})
        return cast(Parcel | None, returned[station])

    def outward(self, step: Callable[[Parcel | None], T]) -> Asking[T]:
        """Pass parcels from the root of the tree to its leaves, and return what `step` returned.

        `step` gets the parent's parcel, or None at the root. It returns one parcel for all
        children, or a dict with one for each.
        """

        def step_from_parent(arrived: dict[int, Parcel]) -> T:
            return step(next(iter(arrived.values()), None))

        station = self.site.station
        returned = yield from TreeSweep(inward=False, steps={station: step_from_parent})
        return cast(T, returned[station])

    def transmission(self) -> Transmission:
        """Return what the station would send after the last round."""
        return Transmission(self.x, power_rule_of(self.method).stream_scales(self.scaled_streams))

    @abstractmethod
    def round(self) -> Steps:
        """Do one round, with `yield from` for each request, and set `x`."""


# A scheme that declares nothing iterates towards RZF. The defaults are set here because
# `__init_subclass__` runs only for subclasses.
Algorithm.contract = Contract(target="rzf", iterative=True)
for _name, _value in (Algorithm.contract.attributes() | {"linear": None}).items():
    setattr(Algorithm, _name, _value)

# The contract from which the built-in solvers of RZF start.
SOLVER = Algorithm.contract.but(vectorized=True, linear=True)
