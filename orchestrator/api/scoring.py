"""The testbed's rates for a precoder of the user's own.

This starts no daemon and sends no message. `streams` are all users' antennas in the network, and
`antennas` all stations' antennas.
"""

from typing import Any, Unpack

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import power_rule_of
from bsnode.errors import InputError
from orchestrator.api.channel_arrays import scenario_of_block
from orchestrator.api.options import Options
from orchestrator.api.resolving import resolve
from orchestrator.evaluation.downlink import Downlink
from orchestrator.options.settings import settings_of
from orchestrator.planning.csi_timing import CsiExchange, CsiTiming, CsiUse
from orchestrator.readers.loading import as_array, check_finite
from orchestrator.results.schema import Rate
from orchestrator.runs.inputs import check_scheme
from orchestrator.world.scenario import Scenario

MAX_LOAD = 1.001  # a station's power over its limit, with room for the user's rounding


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
    spec, arrays = resolve(source, as_central_precoder)
    scenario = scenario_of_block(spec, arrays, block)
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
            f"station {loads.argmax()} would send {loads.max():.4g} times its limit; scale the "
            "precoder to `channel(...).power`, or leave keep_powers out"
        )
