"""A run's cables: which there are, and the delay and the rate of each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.wire.control import Impairments
from orchestrator.options.groups import BackhaulOptions
from orchestrator.options.settings import CableSettings
from orchestrator.planning import profiles
from orchestrator.planning.built_in_graphs import built_in_graph
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.file_graph import graph_from_file
from orchestrator.readers.graph_file import GraphFile


@dataclass(frozen=True, eq=False)
class Cabling:
    """A graph with a delay and a rate for each direction of each cable."""

    graph: CableGraph
    delay_ms: Array  # [directions]
    rate_mbps: Array
    impairments: Impairments | None = None  # of a mesh that is not ideal, for stations to emulate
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
        """Return whether messages meet loss or jitter."""
        impairments = self.impairments
        return bool(impairments and (impairments.loss.any() or impairments.jitter_ms.any()))

    @cached_property
    def feed_mbps(self) -> Array:
        """Return the rate of each station's feed of users' data. Only a mesh has feeds."""
        if not self.graph.mesh:
            return np.zeros(0)
        count = self.graph.stations
        feeds = np.column_stack([np.arange(count), np.full(count, count)])
        return profiles.draw(self.options.but(links=[]), feeds, self.seed)["rate_mbps"]


def shared_graph(
    cables: CableSettings,
    stations: int,
    xy: Array | None,
    file: GraphFile | None,
    names: Sequence[list[str]],
) -> CableGraph | None:
    """Return the shared cables, or None for a mesh, whose cables follow from the clusters."""
    if file:
        return graph_from_file(file, stations, names)
    if cables.topology == "mesh":
        return None
    if xy is None or not cables.by_position:
        return built_in_graph(cables.topology, stations, None)
    # Rounded as in a result, so that a replay of it finds the same cables.
    return built_in_graph(cables.topology, stations, np.round(xy, 2))


def with_new_pairs(earlier: Array, pairs: Array, stations: int) -> Array:
    """Return a mesh's cables [C, 2], with any new pairs after the earlier ones."""
    is_new = ~np.isin(pairs @ [stations, 1], earlier @ [stations, 1])
    return np.concatenate([earlier, pairs[is_new]])


def make_cabling(graph: CableGraph, options: BackhaulOptions, seed: int) -> Cabling:
    """Give each cable its delay and rate. A file's own come before the profile and the options."""
    drawn = profiles.draw(options, graph.ends, seed)
    impairments = None
    if not graph.mesh and (drawn["loss"].any() or drawn["jitter_ms"].any()):
        raise InputError("loss and jitter do not work on shared cables; use --topology mesh")
    if graph.mesh and not profiles.is_ideal(options):
        impairments = profiles.impairments(graph.ends, drawn)
    return Cabling(
        graph,
        _both_ways(graph.delay_ms, drawn["delay_ms"]),
        _both_ways(graph.rate_mbps, drawn["rate_mbps"]),
        impairments,
        options,
        seed,
    )


def _both_ways(from_file: Array | None, drawn: Array) -> Array:
    if from_file is not None:
        drawn = np.where(np.isnan(from_file), drawn, from_file)
    return np.repeat(drawn, 2)
