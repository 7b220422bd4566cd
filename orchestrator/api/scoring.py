"""A scenario's channel as an array, and our rates for a precoder of the user's own."""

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
        scenario.power_limits,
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
    precoder = _checked_precoder(matrix, scenario)
    check_scheme(spec, scenario)
    if keep_powers and (spec.power or spec.unit_norm):
        raise InputError("keep_powers takes the place of a power rule; leave the rule out")

    # The precoder is taken to come from shared CSI, with no delay but `age_ms`.
    settings = settings_of(spec)
    exchange = CsiExchange(delay_s=0.0, shares_csi=True, sends_messages=True)
    window = CsiTiming(settings.time).shared_window(exchange, CsiUse())
    downlink = Downlink(scenario, power_rule_of(spec), settings)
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
    if wanted not in (precoder.shape, (1, *precoder.shape)):
        raise InputError(
            f"the precoder has shape {list(precoder.shape)}, not [batch, antennas, streams] = "
            f"{list(wanted)}"
        )
    check_finite(precoder, "the precoder")
    return precoder.reshape(wanted)


def _check_within_limits(loads: Array) -> None:
    if loads.max() > 1.001:
        raise InputError(
            f"station {loads.argmax()} would send {loads.max():.3g} times its limit; scale the "
            "precoder to `channel(...).power`, or leave keep_powers out"
        )


def _drawn(source: Any, options: dict[str, Any], block: int) -> tuple[Spec, Scenario]:
    spec, arrays = resolve(source, options)
    drop = LoadedDrop(spec, find_inputs(spec, None, arrays), supply=None).drop
    if block not in range(drop.blocks):
        raise InputError(
            f"there is no block {block!r} among {drop.blocks}, from 0; give more blocks"
        )
    timeline = Timeline(drop, contract_of(spec))
    scenario = timeline.first
    if spec.predict:
        scenario = timeline.look_ahead(LookAhead(shared_s=(spec.age_ms or 0) / 1e3))
    for number in range(1, block + 1):
        scenario, _ = timeline.next_block(scenario, number)
    return spec, scenario
