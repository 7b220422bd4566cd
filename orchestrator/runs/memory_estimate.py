"""The memory that a run will need, from its shapes alone.

The weights stand for the arrays of each shape that are alive at once. They were set from measured
peaks. `make bench ONLY=memory` tries them on other runs.
"""

import numpy as np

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

INTERPRETER_BYTES = 100e6
FORKED_DAEMON, SPAWNED_DAEMON_BYTES = 20e6, 70e6
CROSSING = 300  # in the replay
SCORING = 600e6  # it works in parts, so it does not grow with the run


def estimate(
    spec: Spec, network: Network, degree: Array, batch: int, symbols: int, daemons: int
) -> float:
    """Bytes, for users with `degree` [K] serving stations each, and so many local daemons."""
    contract = contract_of(spec)
    m, n = int(network.user_antennas.max()), int(network.station_antennas.max())
    streams, antennas = network.streams, int(network.station_starts[-1])
    links, serving = len(network.ue), float(degree.sum())
    if contract.output == "rows":
        symbols = streams
    terms = 0.0
    if contract.iterative:
        direct = spec.routing == "direct"
        terms = float((degree.astype(float) ** 2).sum()) if direct else 2 * serving
    solver = min(streams * antennas, 25 * serving * m * n)
    shares_csi = contract.output == "weights" and contract.pattern != "nobody"
    side = int(degree.max(initial=0)) * n  # of a cluster's system; all daemons solve one at once
    systems = shares_csi * daemons * side * (side + m * links / network.stations)
    if contract.pattern in ("cables", "chain"):  # a factor or a residual, and its copies
        solver += (3 + daemons) * streams * (streams if contract.target else symbols)
    coupled = power_rule_of(spec).coupled_streams(streams)
    if coupled:  # the sums that wait on one level of the tree, and the root's solve
        heard = links * m / network.stations
        sent = serving * m if contract.output == "weights" else network.stations * streams
        solver += (4 + daemons) * coupled**2 + heard * sent / 2
    # On daemons, a channel is also an assignment's bytes, and a term a message's at both ends.
    numbers = (
        (7 if shares_csi else 2.3) * links * m * n
        + 2.3 * (solver + systems)
        + (19 if daemons else 16) * serving * m * n
        + 3.4 * serving * m * (m + 3 * symbols) * contract.iterative
        + (3.2 if daemons else 0.2) * terms * m * (m + symbols)
        + 4 * network.stations * n * n
        + 5 * (4 * antennas + streams) * symbols
    )
    arrays = 16 * (batch * numbers + 1.6 * links * (m * m + n * n)) + 150 * (terms + links)
    # Each row's filter, and for a prediction its modes; and a draw of what the channel ages to.
    arrays += 16 * links * n * n * bool(spec.pilots) * (2 + m * (6 if spec.predict else 1))
    arrays += 16 * 3 * batch * links * m * n * bool(spec.speed_kmh or spec.delay_spread_ns)
    arrays += min((spec.blocks - 1) * 32 * batch * links * m * n, MAX_HISTORY_BYTES)
    arrays += (
        16 * JAKES_WAVES * batch * links * m * n * (spec.fading == "jakes" and spec.blocks > 1)
    )
    arrays += 32 * (spec.predict or 0) * batch * links * m * n * (spec.blocks > 1)
    return _processes(daemons) + arrays + min(arrays, SCORING)


def check_memory(
    supply: DaemonProvider,
    spec: Spec,
    network: Network,
    degree: Array,
    batch: int,
    symbols: int,
    crossings: float = 0,
) -> float:
    """The answer is the bytes that the run adds to the processes that are there anyway.

    `crossings` counts a step's messages, once for each shared cable on their way.
    """
    check_cluster_sizes(degree)
    daemons = supply.local_daemon_count(network.stations, spec.daemons)
    needed, there = estimate(spec, network, degree, batch, symbols, daemons), memory_limit_bytes()
    if (needed := needed + CROSSING * crossings) > there:
        sparse = offering(lambda c: (c.output, c.pattern) == ("weights", "users"))[0]
        remedies = {
            "--on inprocess": daemons
            and estimate(spec, network, degree, batch, symbols, 0) < there,
            "a smaller batch": batch > 1,
            "fewer --symbols": symbols > 1,
            f"--algorithm {sparse}, whose precoder is sparse": settled(spec).precoder,
            "smaller clusters (--strongest)": degree.max() > 8,
            "a smaller network": True,
        }
        raise TooLargeError(
            f"this run needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{there / 1e9:.3g} GB; use {', or '.join(r for r, fits in remedies.items() if fits)}. "
            "RZF_MEMORY_GB sets the limit"
        )
    return needed - _processes(daemons)


def _processes(daemons: int) -> float:
    return INTERPRETER_BYTES + daemons * (FORKED_DAEMON if can_fork() else SPAWNED_DAEMON_BYTES)


def check_memory_before_drawing(
    supply: DaemonProvider, spec: Spec, network: Network, batch: int
) -> None:
    """Where clusters depend on the draw, they are taken to be the smallest."""
    degree = np.bincount(network.ue, minlength=network.users)
    drawn = spec.threshold_db is not None or spec.pilot_clusters
    if drawn or spec.serving or spec.serving_variable or spec.channel:
        degree = np.minimum(degree, 1)
    symbols = spec.symbols if isinstance(spec.symbols, int) else 1
    degree = np.minimum(degree, spec.strongest or degree)
    check_memory(supply, spec, network, degree, batch, symbols)
