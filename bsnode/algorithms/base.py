"""What every algorithm is.

An algorithm is one station's code. A round is a generator: it yields a request (sum these terms
over each user's stations, say) and is resumed with the answer. Every station of a network must
yield the same kinds of request in the same order.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import stream_keys
from bsnode.algorithms.requests import Reduce, Request, Share, Sums, Traffic
from bsnode.algorithms.site import PerStation, Site
from bsnode.options import Method

__all__ = ["Algorithm", "Reduce", "Share", "Site", "Steps", "Sums", "Traffic"]

Steps = Generator[Request, Any, None]


class Algorithm(ABC):
    """One station's state.

    After each round `x` is the station's estimate, in an array that is not written to again. For
    the stopping rule, `primal` and `dual` are its parts of |s - H x - g|^2 and |x - H^H g|^2,
    for some g, from this round or the one before.
    """

    iterative: ClassVar[bool] = True  # False: one round, and no stopping rule
    cooperative: ClassVar[bool] = True  # False: sends nothing
    # The options, beyond those of every run, that the algorithm honours.
    accepts: ClassVar[frozenset[str]] = frozenset()
    default_power: ClassVar[str] = "common"
    hears: ClassVar[bool] = False  # True: it gets CSI for users that it does not serve, too
    # Parameters of its own, with their defaults. An instance has the run's values in `params`.
    parameters: ClassVar[dict[str, Any]] = {}
    predicts: ClassVar[bool] = False  # True: it also gets its own CSI anew when it transmits

    # A subclass does not inherit these three, and must say so again.
    vectorized: ClassVar[bool] = False  # True: it also works on `Sites`, many stations at once
    scales_streams: ClassVar[bool] = False  # True: in symbol mode it sets `scale` by itself
    # Whether every round's x is linear in s. Once that is said, an unfinished run's rate is found
    # by running the class again on other symbols.
    linear: ClassVar[bool | None] = None

    scale: Array | None = None  # [B or 1, U, M, 1]: x is for the symbols times this

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        cls.vectorized = vars(cls).get("vectorized", False)
        cls.scales_streams = vars(cls).get("scales_streams", False)
        cls.linear = vars(cls).get("linear")

    def __init__(self, site: Site, method: Method) -> None:
        self.site = site
        self.method = method
        self.x = site.zero_x()
        self.primal: PerStation = np.inf
        self.dual: PerStation = np.inf
        self.begin(site, frozenset({"statistics", "channel", "data"}), warm=False)

    @cached_property
    def params(self) -> dict[str, Any]:
        return self.parameters | self.method.params

    @classmethod
    def needs_statistics(cls, method: Method) -> bool:
        return method.covariances == "statistics"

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
        return self.method.power == "stream" and not self.method.precoder

    def scaled_streams(self) -> tuple[Array, Array]:
        """The keys of the streams that this instance speaks for, and their `scale` [B, streams]."""
        site = self.site
        scale = np.broadcast_to(1.0 if self.scale is None else self.scale, (*site.s.shape[:3], 1))
        keys = stream_keys(site.users[site.anchored], site.antennas[site.anchored])
        return keys, scale[:, site.real & site.anchored[:, None], 0]

    @abstractmethod
    def round(self) -> Steps: ...
