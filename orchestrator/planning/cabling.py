"""A run's backhaul: which cables there are, and the delay and the rate of each.

There are two kinds. In a mesh, each pair of stations that talk has a cable of its own, and the
stations themselves emulate its delay, rate, jitter and loss. On shared cables, such as a star or a
ring, the messages of many pairs cross one cable, and their times are found later, by a replay.

C is the number of cables. Cable c has the two directions 2 c and 2 c + 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.wire.control import Impairments
from orchestrator.options.groups import BackhaulOptions
from orchestrator.options.settings import CableSettings
from orchestrator.planning.built_in_graphs import built_in_graph
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.file_graph import graph_from_file
from orchestrator.planning.profiles import draw_cable_figures, is_ideal, mesh_impairments
from orchestrator.readers.graph_file import GraphFile


@dataclass(frozen=True, eq=False)
class Cabling:
    """A graph with a delay and a rate for each direction of each cable."""

    graph: CableGraph
    delay_ms: Array  # [2 C]
    rate_mbps: Array  # [2 C], and infinite where there is no limit
    impairments: Impairments | None = None  # of a mesh that is not ideal, for stations to emulate
    # The options and the seed from which those figures were drawn.
    options: BackhaulOptions = field(default_factory=BackhaulOptions)
    seed: int = 0

    @cached_property
    def takes_time(self) -> bool:
        """Return whether a message may take any time."""
        if self.impairments:
            return True
        return bool(self.delay_ms.any() or np.isfinite(self.rate_mbps).any())

    @cached_property
    def has_loss_or_jitter(self) -> bool:
        """Return whether messages meet loss or jitter, so that their times are random."""
        if self.impairments is None:
            return False
        return bool(self.impairments.loss.any() or self.impairments.jitter_ms.any())

    @cached_property
    def feed_mbps(self) -> Array:
        """Return the rate of each station's feed: a cable of its own that brings it users' data.

        Only a mesh has feeds. On shared cables, the data travels with the stations' messages.
        """
        if not self.graph.mesh:
            return np.zeros(0)
        stations = self.graph.stations
        feed_ends = built_in_graph("star", stations, None).ends
        return draw_cable_figures(self.options.but(links=[]), feed_ends, self.seed)["rate_mbps"]


def shared_graph(
    cables: CableSettings,
    stations: int,
    xy: Array | None,
    file: GraphFile | None,
    names: Sequence[list[str]],
) -> CableGraph | None:
    """Return the shared cables, or None for a mesh, whose cables follow from the clusters.

    `xy` [stations, 2] are the stations' positions, if they are known. `file` is a file of cables,
    if one was given, and `names` has the lists of names by which it may call the stations.
    """
    if file:
        return graph_from_file(file, stations, names)
    if cables.topology == "mesh":
        return None
    if xy is None or not cables.by_position:
        return built_in_graph(cables.topology, stations, None)
    # Rounded as in a result, so that a replay of it finds the same cables.
    return built_in_graph(cables.topology, stations, np.round(xy, 2))


def with_new_pairs(earlier: Array, pairs: Array, stations: int) -> Array:
    """Return the ends [C, 2] of a mesh's `earlier` cables, and then those `pairs` that are new."""
    earlier_keys = earlier[:, 0] * stations + earlier[:, 1]
    pair_keys = pairs[:, 0] * stations + pairs[:, 1]
    is_new = ~np.isin(pair_keys, earlier_keys)
    return np.concatenate([earlier, pairs[is_new]])


def make_cabling(graph: CableGraph, options: BackhaulOptions, seed: int) -> Cabling:
    """Give each cable its delay and rate. Those in a file of cables overrule the options."""
    figures = draw_cable_figures(options, graph.ends, seed)
    if not graph.mesh and (figures["loss"].any() or figures["jitter_ms"].any()):
        raise InputError("loss and jitter do not work on shared cables; use --topology mesh")
    impairments = None
    if graph.mesh and not is_ideal(options):
        impairments = mesh_impairments(graph.ends, figures)
    file_rates_mbps = None
    if graph.rate_mbps is not None:
        file_rates_mbps = options.rate_factor * graph.rate_mbps
    return Cabling(
        graph,
        delay_ms=_by_direction(graph.delay_ms, figures["delay_ms"]),
        rate_mbps=_by_direction(file_rates_mbps, figures["rate_mbps"]),
        impairments=impairments,
        options=options,
        seed=seed,
    )


def _by_direction(from_file: Array | None, from_options: Array) -> Array:
    """Return a figure [2 C] of each direction: the file's, or where that is NaN the options'."""
    by_cable = from_options
    if from_file is not None:
        by_cable = np.where(np.isnan(from_file), from_options, from_file)
    return np.repeat(by_cable, 2)
