"""A scenario's channel as an array, and the testbed's rates for a precoder of the user's own.

Neither starts a daemon or sends a message. `streams` are all users' antennas in the network, and
`antennas` all stations' antennas.
"""

from typing import Any, NamedTuple, Unpack

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import power_rule_of
from bsnode.errors import InputError
from orchestrator.api.options import Options
from orchestrator.api.resolving import resolve
from orchestrator.evaluation.downlink import Downlink
from orchestrator.options.schemes import contract_of
from orchestrator.options.settings import settings_of
from orchestrator.planning.csi_timing import CsiExchange, CsiTiming, CsiUse
from orchestrator.readers.loading import as_array, check_finite
from orchestrator.results.schema import Rate
from orchestrator.runs.inputs import LoadedDrop, check_scheme, find_inputs
from orchestrator.shapes import check_size
from orchestrator.spec import Spec
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.scenario import Scenario
from orchestrator.world.timeline import LookAhead, Timeline

MAX_LOAD = 1.001  # a station's power over its limit, with room for the user's rounding


class Channel(NamedTuple):
    """One block's channel as dense matrices. Users receive H x, plus noise.

    The rows have each user's antennas in turn, and the columns each station's.
    """

    h: Array  # [batch, streams, antennas], on all links
    known: Array  # the same, as the stations estimate it
    serving: Array  # [users, stations], true where a link cooperates
    user_antennas: Array  # [users]
    station_antennas: Array  # [stations]
    beta: Array  # [streams], the regularizer
    power: Array  # [stations], each one's limit
    noise: Array | None  # [streams], the noise power, if the scenario has one


def channel(source: Any, *, block: int = 0, **options: Unpack[Options]) -> Channel:
    """Return the channel that `run` would have in this block, with the same source and options."""
    _, scenario = _scenario_of_block(source, dict(options), block)
    network = scenario.network
    check_size(
        "the channel as one matrix", len(scenario.h), network.streams, network.station_starts[-1]
    )
    serving = np.zeros((network.users, network.stations), bool)
    serving[network.ue, network.bs] = scenario.serving
    noise = None
    if scenario.noise is not None:
        noise = np.repeat(scenario.noise, network.user_antennas)
    return Channel(
        h=ChannelMatrix(network, scenario.h).to_dense(),
        known=ChannelMatrix(network, scenario.known).to_dense(),
        serving=serving,
        user_antennas=network.user_antennas,
        station_antennas=network.station_antennas,
        beta=np.repeat(scenario.beta, network.user_antennas),
        power=scenario.power_limits,
        noise=noise,
    )


def score(
    source: Any,
    matrix: Any,
    *,
    block: int = 0,
    keep_powers: bool = False,
    **options: Unpack[Options],
) -> Rate:
    """Return the rates of a precoder [batch, antennas, streams], as a run's `rate` has them.

    Its columns are scaled by the power rule `power`, as those of RZF would be, and then all by one
    factor to the stations' limits. With `keep_powers` it is scored as it is, for symbols of unit
    energy, and must be within those limits. With `speed_kmh` and `age_ms`, the rates are those on
    the channel of that later moment.
    """
    as_central_precoder = {**options, "algorithm": "central", "precoder": True}
    spec, scenario = _scenario_of_block(source, as_central_precoder, block)
    precoder = _checked_precoder(matrix, scenario)
    if spec.power == "own":
        raise InputError("to score a precoder at its own powers, give keep_powers=True")
    check_scheme(spec, scenario)
    if keep_powers and (spec.power or spec.unit_norm):
        raise InputError("keep_powers takes the place of a power rule; leave the rule out")

    # The precoder is taken to come from shared CSI, with no delay but `age_ms`.
    settings = settings_of(spec)
    exchange = CsiExchange(delay_s=0.0, shares_csi=True, sends_messages=True)
    window = CsiTiming(settings.time).shared_window(exchange, CsiUse())
    downlink = Downlink(scenario, power_rule_of(spec), settings, block)
    samples = downlink.samples(window)
    if samples is None:
        raise InputError("the trace ends before the precoder is used; give a smaller age_ms")

    precoding = downlink.of_precoder(precoder, samples.basis, agreed=False)
    if keep_powers:
        _check_within_limits(precoding.response.sent / scenario.power_limits)
        precoding = precoding._replace(alpha=1.0)
    rates = downlink.rates(precoding, samples, window)
    if rates is None:
        raise InputError("a rate needs noise: give powers in dBm, or a beta above 0")
    if keep_powers:
        rates.figures["power"] = "own"
    return rates.figures


def _checked_precoder(matrix: Any, scenario: Scenario) -> Array:
    """Return the user's precoder as [batch, antennas, streams]."""
    precoder = as_array(matrix).astype(complex)
    network = scenario.network
    wanted = len(scenario.h), int(network.station_starts[-1]), network.streams
    if wanted not in (precoder.shape, (1, *precoder.shape)):  # a batch of 1 needs no axis
        raise InputError(
            f"the precoder has shape {list(precoder.shape)}, not [batch, antennas, streams] = "
            f"{list(wanted)}"
        )
    check_finite(precoder, "the precoder")
    return precoder.reshape(wanted)


def _check_within_limits(loads: Array) -> None:
    """Refuse a precoder that puts a station over its limit. A load is power over limit."""
    if loads.max() > MAX_LOAD:
        raise InputError(
            f"station {loads.argmax()} would send {loads.max():.3g} times its limit; scale the "
            "precoder to `channel(...).power`, or leave keep_powers out"
        )


def _scenario_of_block(source: Any, options: dict[str, Any], block: int) -> tuple[Spec, Scenario]:
    """Return the spec, and the world as a run with it would find it in this block."""
    spec, arrays = resolve(source, options)
    drop = LoadedDrop(spec, find_inputs(spec, None, arrays), provider=None).drop
    if block not in range(drop.blocks):
        raise InputError(
            f"there is no block {block!r} among {drop.blocks}, from 0; give more blocks"
        )
    timeline = Timeline(drop, contract_of(spec))
    scenario = timeline.first
    if spec.predict:
        age_s = (spec.age_ms or 0) / 1e3
        scenario = timeline.look_ahead(LookAhead(shared_s=age_s))
    for number in range(1, block + 1):
        scenario, _ = timeline.next_block(scenario, number)
    return spec, scenario
