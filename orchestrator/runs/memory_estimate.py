"""The memory that a run will need on this machine, estimated from the sizes of its arrays.

A run that would not fit is refused before it starts, with advice on what to make smaller.

Each term of the estimate is the size of one kind of array, times a factor that stands for how many
such arrays are alive at once. The factors are not derived: they were fitted to measured peaks, and
`make bench ONLY=memory` tries them on other runs.

In the formulas, `m` is the most antennas of a user and `n` of a station. A *link* is the channel
between a station and a user, an m by n matrix, and it *serves* if the station is in that user's
cluster. A *term* is one station's part of a sum over a user's stations, as a message carries it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bsnode.algorithms import Contract
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import power_rule_of
from bsnode.errors import TooLargeError
from bsnode.machine import can_fork, memory_limit_bytes
from orchestrator.evaluation.rerun import MAX_HISTORY_BYTES
from orchestrator.fleet.providers import DaemonProvider
from orchestrator.options.schemes import contract_of, offering, settled
from orchestrator.planning.topology import check_cluster_sizes
from orchestrator.spec import Spec
from orchestrator.world.motion import JAKES_WAVES
from orchestrator.world.network import Network
from orchestrator.world.scenario import Scenario

COMPLEX_BYTES = 16
INTERPRETER_BYTES = 100e6  # of the orchestrator's own process, when idle
FORKED_DAEMON_BYTES = 20e6  # of an idle daemon that shares its parent's imports
SPAWNED_DAEMON_BYTES = 70e6  # of one that is a new interpreter
INDEX_BYTES = 150  # of the index arrays, for each link and each term
CABLE_CROSSING_BYTES = 300  # in the replay of one message over one cable
MAX_EVALUATION_BYTES = 600e6  # it works in parts, so beyond this it does not grow with the run
LARGE_CLUSTER = 8  # above so many stations for a user, smaller clusters are worth suggesting


@dataclass(frozen=True)
class RunSize:
    """The sizes that a run's memory depends on."""

    network: Network
    cluster_sizes: Array  # [K], the number of stations that serve each user
    batch: int
    symbols: int

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        """Return the sizes of a run on this scenario."""
        network = scenario.network
        cluster_sizes = np.bincount(network.ue[scenario.serving], minlength=network.users)
        batch, _, symbols = scenario.s.shape
        return cls(network, cluster_sizes, batch, symbols)

    @property
    def m(self) -> int:
        return int(self.network.user_antennas.max())

    @property
    def n(self) -> int:
        return int(self.network.station_antennas.max())

    @property
    def antennas(self) -> int:
        """Return the number of all stations' antennas."""
        return int(self.network.station_starts[-1])

    @property
    def links(self) -> int:
        return len(self.network.ue)

    @property
    def serving_links(self) -> float:
        return float(self.cluster_sizes.sum())


def check_memory(
    provider: DaemonProvider, spec: Spec, size: RunSize, cable_crossings: float = 0
) -> float:
    """Return the bytes that a run adds to idle processes, or raise `TooLargeError`.

    `cable_crossings` counts the messages of one step, once for each shared cable on their way.
    """
    check_cluster_sizes(size.cluster_sizes)
    daemons = provider.local_daemon_count(size.network.stations, spec.daemons)
    needed_bytes = estimate_bytes(spec, size, daemons) + CABLE_CROSSING_BYTES * cable_crossings
    limit_bytes = min(memory_limit_bytes(), provider.own_limit_bytes)
    if needed_bytes > limit_bytes:
        remedies = ", or ".join(_remedies(spec, size, daemons, limit_bytes))
        raise TooLargeError(
            f"this run needs about {needed_bytes / 1e9:.3g} GB of memory, and there are "
            f"{limit_bytes / 1e9:.3g} GB; use {remedies}. RZF_MEMORY_GB sets the limit"
        )
    return needed_bytes - _idle_process_bytes(daemons)


def check_memory_before_drawing(
    provider: DaemonProvider, spec: Spec, network: Network, batch: int
) -> None:
    """Raise `TooLargeError` if a run cannot fit, whatever its channel turns out to be.

    Where the clusters depend on the draw or on a file, each user is taken to have one station.
    """
    cluster_sizes = np.bincount(network.ue, minlength=network.users)
    depend_on_draw = spec.threshold_db is not None or spec.pilot_clusters
    depend_on_file = spec.serving or spec.serving_variable or spec.channel
    if depend_on_draw or depend_on_file:
        cluster_sizes = np.minimum(cluster_sizes, 1)
    if spec.strongest:
        cluster_sizes = np.minimum(cluster_sizes, spec.strongest)
    symbols = spec.symbols if isinstance(spec.symbols, int) else 1  # else it names a file
    check_memory(provider, spec, RunSize(network, cluster_sizes, batch, symbols))


def estimate_bytes(spec: Spec, size: RunSize, daemons: int) -> float:
    """Return the peak memory of the orchestrator and of so many local daemons, together."""
    contract = contract_of(spec)
    if contract.output == "rows":  # a precoder is found as x for one symbol vector per stream
        size = replace(size, symbols=size.network.streams)
    terms = _terms_per_round(contract, spec.routing, size)

    numbers_per_draw = _channel_numbers(contract, size, daemons)
    numbers_per_draw += _round_numbers(contract, size, terms, daemons)
    numbers_per_draw += 2.3 * _solver_numbers(spec, contract, size, daemons)
    statistics_numbers = 1.6 * size.links * (size.m**2 + size.n**2)

    array_bytes = COMPLEX_BYTES * (size.batch * numbers_per_draw + statistics_numbers)
    array_bytes += INDEX_BYTES * (terms + size.links)
    array_bytes += _channel_model_bytes(spec, size)
    evaluation_bytes = min(array_bytes, MAX_EVALUATION_BYTES)
    return _idle_process_bytes(daemons) + array_bytes + evaluation_bytes


def _terms_per_round(contract: Contract, routing: str, size: RunSize) -> float:
    if not contract.iterative:
        return 0.0
    if routing == "direct":  # each of a user's stations sends its term to all the others
        return float((size.cluster_sizes.astype(float) ** 2).sum())
    return 2 * size.serving_links  # to the one station that adds them up, and back


def _shares_csi(contract: Contract) -> bool:
    """Return whether stations send each other CSI, and solve a system for each cluster."""
    return contract.output == "weights" and contract.pattern != "nobody"


def _channel_numbers(contract: Contract, size: RunSize, daemons: int) -> float:
    """Return the complex numbers in all copies of one draw of the channel."""
    copies_of_all_links = 7 if _shares_csi(contract) else 2.3
    copies_of_serving_links = 19 if daemons else 16  # daemons also get them as a request's bytes
    links = copies_of_all_links * size.links + copies_of_serving_links * size.serving_links
    return links * size.m * size.n


def _round_numbers(contract: Contract, size: RunSize, terms: float, daemons: int) -> float:
    """Return the complex numbers that the stations work with in a round, for one draw."""
    m = size.m
    symbols = size.symbols
    network = size.network

    copies_of_terms = 3.2 if daemons else 0.2  # on daemons, a term is a message at both ends
    numbers = copies_of_terms * terms * m * (m + symbols)
    numbers += 4 * network.stations * size.n**2  # each station's own matrices
    numbers += 5 * (4 * size.antennas + network.streams) * symbols  # x and the symbols
    if contract.iterative:  # each link's state
        numbers += 3.4 * size.serving_links * m * (m + 3 * symbols)
    return numbers


def _solver_numbers(spec: Spec, contract: Contract, size: RunSize, daemons: int) -> float:
    """Return the complex numbers in the linear systems that are solved for one draw."""
    m = size.m
    n = size.n
    network = size.network
    streams = network.streams
    streams_per_station = m * size.links / network.stations  # that a station has a link to

    # Exact RZF, whether dense or sparse.
    numbers = min(streams * size.antennas, 25 * size.serving_links * m * n)

    if _shares_csi(contract):  # all daemons solve a cluster's system at the same time
        cluster_antennas = int(size.cluster_sizes.max(initial=0)) * n
        numbers += daemons * cluster_antennas * (cluster_antennas + streams_per_station)

    if contract.pattern in ("cables", "chain"):
        # Stations pass on a factor of the whole system, or else a residual of the symbols.
        columns = streams if contract.target else size.symbols
        numbers += (3 + daemons) * streams * columns

    coupled_streams = power_rule_of(spec).coupled_streams(streams)
    if coupled_streams:
        # The power rule's own system, and the sums for it that wait on one level of the tree.
        if contract.output == "weights":
            columns_at_stations = size.serving_links * m
        else:
            columns_at_stations = network.stations * streams
        numbers += (4 + daemons) * coupled_streams**2
        numbers += streams_per_station * columns_at_stations / 2
    return numbers


def _channel_model_bytes(spec: Spec, size: RunSize) -> float:
    """Return the bytes that it takes to estimate the channel, and to follow it over time."""
    channel_bytes = COMPLEX_BYTES * size.batch * size.links * size.m * size.n
    total_bytes = 0.0
    if spec.pilots:
        matrices_per_antenna = 6 if spec.predict else 1  # a filter, and a predictor's modes
        matrices_per_link = 2 + size.m * matrices_per_antenna
        total_bytes += COMPLEX_BYTES * size.links * matrices_per_link * size.n**2
    if spec.speed_kmh or spec.delay_spread_ns:  # a draw of what the channel ages to
        total_bytes += 3 * channel_bytes
    if spec.blocks > 1:
        # Earlier blocks are kept, in case the evaluation has to run the stations' code again.
        total_bytes += min((spec.blocks - 1) * 2 * channel_bytes, MAX_HISTORY_BYTES)
        if spec.fading == "jakes":
            total_bytes += JAKES_WAVES * channel_bytes
        if spec.predict:  # the past measurements that it predicts from
            total_bytes += 2 * spec.predict * channel_bytes
    return total_bytes


def _idle_process_bytes(daemons: int) -> float:
    daemon_bytes = FORKED_DAEMON_BYTES if can_fork() else SPAWNED_DAEMON_BYTES
    return INTERPRETER_BYTES + daemons * daemon_bytes


def _remedies(spec: Spec, size: RunSize, daemons: int, limit_bytes: float) -> list[str]:
    """Return what could make this run fit, as phrases that follow the word "use"."""
    remedies = []
    if daemons and estimate_bytes(spec, size, daemons=0) < limit_bytes:
        remedies.append("--on inprocess")
    if size.batch > 1:
        remedies.append("a smaller batch")
    if size.symbols > 1:
        remedies.append("fewer --symbols")
    if settled(spec).precoder:
        sparse_scheme = offering(_has_sparse_precoder)[0]
        remedies.append(f"--algorithm {sparse_scheme}, whose precoder is sparse")
    if size.cluster_sizes.max() > LARGE_CLUSTER:
        remedies.append("smaller clusters (--strongest)")
    remedies.append("a smaller network")
    return remedies


def _has_sparse_precoder(contract: Contract) -> bool:
    return contract.output == "weights" and contract.pattern == "users"
