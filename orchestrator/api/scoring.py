"""A scenario's channel as an array, and our rates for a precoder of the user's own."""

from typing import Any, NamedTuple, Unpack

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import rule_of
from bsnode.errors import InputError
from orchestrator.api.options import Options
from orchestrator.api.resolving import resolve
from orchestrator.evaluation.rates import Rates
from orchestrator.evaluation.using import use_of
from orchestrator.readers.variables import as_array, check_finite
from orchestrator.results.schema import Rate
from orchestrator.runs.inputs import Drop, check_scheme, find_inputs
from orchestrator.shapes import check_size
from orchestrator.spec import Spec
from orchestrator.world.matrix import ChannelMatrix
from orchestrator.world.network import Scenario


class Channel(NamedTuple):
    """Rows run by user and columns by station, antenna fastest. The downlink is H x."""

    h: Array  # [batch, streams, antennas], on all links
    known: Array  # the same, as the stations estimate it
    serving: Array  # [users, stations], true where a link cooperates
    user_antennas: Array
    station_antennas: Array
    beta: Array  # [streams]
    power: Array  # [stations]
    noise: Array | None  # [streams]


def channel(source: Any, *, block: int = 0, **options: Unpack[Options]) -> Channel:
    """The channel that `run` would work on in this block, with the same source and options."""
    scenario = _drawn(source, dict(options), block)[1]
    network, antennas = scenario.network, scenario.network.user_antennas
    check_size(
        "the channel as one matrix", len(scenario.h), network.streams, network.station_starts[-1]
    )
    serving = np.zeros((network.users, network.stations), bool)
    serving[network.ue, network.bs] = scenario.serving
    h, known = (ChannelMatrix(network, links).to_dense() for links in (scenario.h, scenario.known))
    noise = None if scenario.noise is None else np.repeat(scenario.noise, antennas)
    return Channel(
        h,
        known,
        serving,
        antennas,
        network.station_antennas,
        np.repeat(scenario.beta, antennas),
        scenario.power,
        noise,
    )


def score(
    source: Any,
    matrix: Any,
    *,
    block: int = 0,
    keep_powers: bool = False,
    **options: Unpack[Options],
) -> Rate:
    """The rates of a precoder [batch, antennas, streams], under `power` and with one alpha.

    With `keep_powers` it is scored as it is, for symbols of unit energy, and must be within the
    stations' limits. With `speed_kmh` and `age_ms`, the rates are those on the channel of that
    later moment.
    """
    spec, scenario = _drawn(source, {**options, "algorithm": "central", "precoder": True}, block)
    g, network = as_array(matrix).astype(complex), scenario.network
    wanted = len(scenario.h), int(network.station_starts[-1]), network.streams
    if (g[None] if g.ndim == 2 else g).shape != wanted:
        raise InputError(
            f"the precoder has shape {list(g.shape)}, not [batch, antennas, streams] = "
            f"{list(wanted)}"
        )
    check_finite(g, "the precoder")
    check_scheme(spec, scenario)
    use = use_of(spec, 0.0, (True, True), spec.whole_carrier)
    if not (rates := Rates(spec, scenario, rule_of(spec)).at(use)):
        raise InputError("the trace ends before the precoder is used; give a smaller age_ms")
    if keep_powers and (spec.power or spec.unit_norm):
        raise InputError("keep_powers takes the place of a power rule; leave the rule out")
    found = rates.of_precoder(g.reshape(wanted), agreed=False)
    loads = found.response.sent / scenario.power
    if keep_powers and loads.max() > 1.001:
        raise InputError(
            f"station {loads.argmax()} would send {loads.max():.3g} times its limit; scale the "
            "precoder to `channel(...).power`, or leave keep_powers out"
        )
    if not (rate := rates.rate(found._replace(alpha=1.0) if keep_powers else found, use)):
        raise InputError("a rate needs noise: give powers in dBm, or a beta above 0")
    rate["power"] = "own" if keep_powers else rate["power"]
    return rate


def _drawn(source: Any, options: dict[str, Any], block: int) -> tuple[Spec, Scenario]:
    spec, arrays = resolve(source, options)
    timeline = Drop(spec, find_inputs(spec, None, arrays), None).timeline.for_run(spec)
    if block not in range(count := timeline.spec.blocks):
        raise InputError(f"there is no block {block!r} among {count}, from 0; give more blocks")
    scenario = timeline.look_ahead((spec.age_ms or 0) / 1e3) if spec.predict else timeline.first
    for number in range(1, block + 1):
        scenario = timeline.after(scenario, number)[0]
    return spec, scenario
