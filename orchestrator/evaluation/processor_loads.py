"""The processors' loads in GOPS, the power that the network draws, and their fields in a result.

GOPS are billions of real operations a second, for a whole carrier. Arrays have a row for each
station's processor, and a last one for the centre's. Their columns are the three classes of
traffic, in which the work of a local stage counts as channel.
"""

from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import TRAFFIC_CLASSES
from orchestrator.options.groups import PowerModel
from orchestrator.results.schema import Computing, FullestProcessor, Work

CENTRE = "centre"  # the name that a result gives to the last processor
BUSY_PROCESSOR_WARNING_START = "A processor is overloaded"  # other modules know the warning by this

# [`WORK_CLASSES`, `TRAFFIC_CLASSES`]: the class in which a result shows each class of work.
SHOWN_CLASSES = np.eye(len(TRAFFIC_CLASSES))[[0, 1, 1, 2]]


class ProcessorLoad(NamedTuple):
    """What the processors do in one block, or the sums of that over several blocks."""

    limits_gops: Array  # [processors]
    station_antennas: Array  # [stations]
    operations: Array  # [processors, classes] of the run itself
    gops_by_class: Array  # [processors, classes]
    blocks: int = 1

    @property
    def gops(self) -> Array:
        """Return each processor's mean load."""
        return np.asarray(self.gops_by_class.sum(1) / self.blocks)

    @property
    def overload(self) -> float:
        """Return the largest share of any processor that the work takes. Up to 1, it fits."""
        return float((self.gops / self.limits_gops).max())

    def plus(self, other: "ProcessorLoad") -> Self:
        """Return the sums with those of more blocks."""
        return self._replace(
            operations=self.operations + other.operations,
            gops_by_class=self.gops_by_class + other.gops_by_class,
            blocks=self.blocks + other.blocks,
        )

    def figures(self) -> Computing:
        """Return the field `computing` of a result."""
        gops_by_class = self.gops_by_class / self.blocks
        by_class: dict[str, Work] = {
            traffic: _work(self.operations[:, index], gops_by_class[:, index])
            for index, traffic in enumerate(TRAFFIC_CLASSES)
        }
        total = _work(self.operations.sum(1), self.gops)
        return {**total, "by_class": by_class, "fullest": self._fullest()}

    def overload_warning(self, scheme: str, bandwidth_mhz: float) -> str | None:
        """Return a warning if a whole carrier would need more than some processor has."""
        fullest = self._fullest()
        if fullest is None or self.overload <= 1:
            return None
        return (
            f"{BUSY_PROCESSOR_WARNING_START}: for {bandwidth_mhz:g} MHz, {scheme} takes "
            f"{fullest['gops']:,.4g} GOPS at {processor_name(fullest['at'])}, which has "
            f"{fullest['limit_gops']:,g}. --whole-carrier says what is delivered."
        )

    def watts(self, radiated_w: float, model: PowerModel) -> float:
        """Return the power that the network draws, if its stations radiate so much in all."""
        antennas = self.station_antennas
        station_gops = self.gops[:-1] + model.antenna_gops * antennas
        stations_w = model.station_w + model.antenna_w * antennas
        stations_w += _processor_watts(station_gops, model)
        centre_w = _processor_watts(self.gops[-1], model) / model.cooling_efficiency
        amplifiers_w = model.amplifier_factor * radiated_w
        return float(stations_w.sum() + amplifiers_w + model.core_w + centre_w)

    def _fullest(self) -> FullestProcessor | None:
        shares = self.gops / self.limits_gops
        if not shares.any():  # no processor that works has a limit
            return None
        index = int(shares.argmax())
        return FullestProcessor(
            at=CENTRE if index == len(shares) - 1 else index,
            gops=float(self.gops[index]),
            limit_gops=float(self.limits_gops[index]),
        )


def processor_name(at: int | str) -> str:
    """Return "the centre", or words such as "station 3"."""
    return "the centre" if at == CENTRE else f"station {at}"


def _processor_watts(gops: Array, model: PowerModel) -> Array:
    """Return the power of as many units as each of these loads needs."""
    units = gops / model.processor_gops
    return np.asarray(model.processor_idle_w * np.ceil(units) + model.processor_load_w * units)


def _work(operations: Array, gops: Array) -> Work:
    """Return the figures of each processor's operations and GOPS, as a result has them."""
    *station_operations, centre_operations = map(int, operations.tolist())
    return Work(
        operations=sum(station_operations) + centre_operations,
        station_operations=station_operations,
        centre_operations=centre_operations,
        station_gops=gops[:-1].tolist(),
        centre_gops=float(gops[-1]),
        total_gops=float(gops.sum()),
    )
