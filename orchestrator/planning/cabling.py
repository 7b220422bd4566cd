"""A graph with a delay and a rate on each cable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import BackhaulOptions
from orchestrator.planning import profiles
from orchestrator.planning.cables import Graph
from orchestrator.planning.layouts import built_in
from orchestrator.planning.naming import graph_of
from orchestrator.readers.graph_file import GraphFile
from orchestrator.spec import Spec


class Cabling(NamedTuple):
    graph: Graph
    delay_ms: Array  # [2 C]
    rate_mbps: Array

    @property
    def takes_time(self) -> bool:
        return bool(self.delay_ms.any() or np.isfinite(self.rate_mbps).any())


def shared_graph(
    spec: Spec, stations: int, xy: Array | None, file: GraphFile | None, names: Sequence[list[str]]
) -> Graph | None:
    """None for a mesh, whose cables follow from the clusters."""
    if file:
        return graph_of(file, stations, names)
    if spec.topology == "mesh":
        return None
    by_place = spec.cable_order == "path"
    # Rounded as in a result, so that a replay of it finds the same cables.
    return built_in(
        spec.topology, stations, np.round(xy, 2) if by_place and xy is not None else None
    )


def lay(graph: Graph, options: BackhaulOptions, seed: int) -> Cabling:
    """What a file says of a cable comes before the profile and the options."""
    drawn = profiles.draw(options, graph.ends, seed)
    if not graph.mesh and (drawn["loss"].any() or drawn["jitter_ms"].any()):
        raise InputError("loss and jitter do not work on shared cables; use --topology mesh")
    columns = []
    for own, name in ((graph.delay_ms, "delay_ms"), (graph.rate_mbps, "rate_mbps")):
        values = drawn[name] if own is None else np.where(np.isnan(own), drawn[name], own)
        columns.append(np.repeat(values, 2))
    return Cabling(graph, *columns)
