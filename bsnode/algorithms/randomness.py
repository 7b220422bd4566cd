"""The random generators that a scheme draws from, as `site.rng` and `site.centre_rng`.

A generator follows from the run's seed, the block's number and the station's number, and from
nothing else. So a station draws the same numbers on whichever daemon it runs, and again when the
evaluation runs one block alone.
"""

from dataclasses import dataclass, field

import numpy as np

# These keep the draws apart from each other, and from the channel's, which have the same seed.
_STATION_DRAWS = 1001
_CENTRE_DRAWS = 1002


@dataclass
class BlockRandomness:
    """The generators of one block. Each is made on first use, since most schemes draw nothing."""

    seed: int = 0
    block: int = 0
    _generators: dict[tuple[int, int], np.random.Generator] = field(
        default_factory=dict, repr=False
    )

    def of_station(self, station: int) -> np.random.Generator:
        """Return the generator of the station with this number."""
        return self._generator(_STATION_DRAWS, station)

    def of_centre(self, lowest_station: int) -> np.random.Generator:
        """Return the generator of a centre, which is known by the lowest of its stations."""
        return self._generator(_CENTRE_DRAWS, lowest_station)

    def _generator(self, kind: int, station: int) -> np.random.Generator:
        if (kind, station) not in self._generators:
            seeds = np.random.SeedSequence(self.seed, spawn_key=(kind, station, self.block))
            self._generators[kind, station] = np.random.default_rng(seeds)
        return self._generators[kind, station]
