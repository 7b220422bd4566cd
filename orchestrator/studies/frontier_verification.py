"""Repeats a frontier's leading points on real daemons, to check what the search predicted.

The search runs in one process and on a few draws, and scales the sizes of messages up to the whole
carrier. So each point is checked in two ways: daemons repeat the very same run, to compare its
bytes; and they run every precoder and symbol of the carrier, to compare each cable's Mbit/s. The
findings are written into the point.
"""

from collections.abc import Callable
from typing import Any

from bsnode.errors import PeerError, TooLargeError
from orchestrator.api.testbed import DropRunner, Testbed
from orchestrator.api.views import Result
from orchestrator.options.groups import FILE_OPTIONS
from orchestrator.spec import Spec
from orchestrator.studies.frontier_points import Point, Rank, feasible_points, merit_by

VERIFIED_POINTS = 3
MAX_NUMBERS = 3e7  # in a round's channels and terms; beyond, a narrower carrier is run
MAX_SYMBOLS = 100_000
MIN_TIMEOUT_S = 120  # a round of a whole carrier takes long


def points_to_verify(points: list[Point], rank: Rank, deadline_ms: float | None) -> list[Point]:
    """Return the leading points of those that send anything.

    Each scheme's best comes before any scheme's second best. If no point is feasible, the choice
    is among all.
    """
    merit = merit_by(rank)
    worst_first = sorted(feasible_points(points, deadline_ms), key=merit)
    if not worst_first:
        worst_first = points
    sending = [point for point in worst_first if point["message_bytes"]]
    best_by_scheme = {point["algorithm"]: point for point in sending}  # the last one stays
    scheme_bests = sorted(best_by_scheme.values(), key=merit)
    best_first = [*reversed(scheme_bests), *reversed(sending)]
    distinct = {id(point): point for point in best_first}
    return list(distinct.values())[:VERIFIED_POINTS]


def verify_points(spec: Spec, points: list[Point], report_progress: Callable[[], None]) -> None:
    """Run each point of this spec's frontier on local daemons, and write the findings into it.

    `report_progress` is called before each point, and may raise to stop the work.
    """
    with Testbed("inprocess") as in_process, Testbed("local") as daemons:
        for point in points:
            report_progress()
            _PointCheck(spec, point, in_process, daemons).run()


class _PointCheck:
    """The runs that verify one point. Each is predicted in-process, and measured on daemons."""

    def __init__(self, spec: Spec, point: Point, in_process: Testbed, daemons: Testbed) -> None:
        self._spec = _spec_of_point(spec, point)
        self._point = point
        self._in_process = in_process
        self._daemons = daemons

    def run(self) -> None:
        predicted, measured = self._predict_and_measure(self._spec, self._spec)
        self._point["predicted_bytes"] = predicted.backhaul["message_bytes"]
        self._point["measured_bytes"] = measured.backhaul["message_bytes"]
        self._point["measured_wire_bytes"] = measured.backhaul["wire_bytes"]
        self._run_a_carrier_in_full(predicted)

    def _run_a_carrier_in_full(self, searched: Result) -> None:
        """Compare the cables' loads on as wide a carrier as fits in memory, if any does.

        A carrier has a precoder for every `precoder_khz`. In a full run, each is one draw.
        """
        spec = self._spec
        symbols = _symbols_per_precoder(spec, searched)
        draws_are_free = not spec.channel or spec.gains  # a file of channels has its own draws
        if draws_are_free:
            precoders = _precoders_to_run(spec, searched, symbols)
        else:
            precoders = searched.scenario["batch"]

        while precoders:
            # A hair wider, so that rounding cannot leave it short of its last precoder.
            bandwidth_mhz = precoders * spec.precoder_khz / 1e3 * (1 + 1e-12)
            scaled_up = spec.but(bandwidth_mhz=bandwidth_mhz)
            full_sizes = {}
            if draws_are_free:
                full_sizes["batch"] = precoders
            if isinstance(spec.symbols, int):
                full_sizes["symbols"] = symbols
            try:
                in_full = scaled_up.but(**full_sizes)
                predicted, measured = self._predict_and_measure(scaled_up, in_full)
            except TooLargeError:
                if not draws_are_free:
                    return
                precoders //= 2
            else:
                _note_loads(self._point, predicted, measured)
                return

    def _predict_and_measure(self, to_predict: Spec, to_measure: Spec) -> tuple[Result, Result]:
        predicted = DropRunner(self._in_process, {}).run(to_predict)
        patient = to_measure.but(timeout=max(to_measure.timeout, MIN_TIMEOUT_S))
        measured = DropRunner(self._daemons, {}).run(patient)
        if measured.status == "failed":
            raise PeerError(f"{self._point['label']} failed on daemons: {measured.message}")
        return predicted, measured


def _spec_of_point(frontier_spec: Spec, point: Point) -> Spec:
    """Return the spec of a point's first seed, with the frontier's files, and with no rates."""
    options = {name: value for name, value in point["options"].items() if name not in FILE_OPTIONS}
    spec = frontier_spec.but(**options, rates="none", trace=False, deadline_ms=None)
    symbols = point["options"].get("symbols")  # a file option, which may also be a count
    if isinstance(symbols, int):
        spec = spec.but(symbols=symbols)
    return spec.but(real_time=False)


def _symbols_per_precoder(spec: Spec, searched: Result) -> int:
    """Return how many symbols a full run needs. Only a scheme that exchanges symbols needs all."""
    if searched.scheme["output"] != "symbols" or not isinstance(spec.symbols, int):
        return int(searched.scenario["symbols"])
    symbols = round(spec.precoder_khz * spec.block_ms * spec.data_share)
    return min(max(1, symbols), MAX_SYMBOLS)


def _precoders_to_run(spec: Spec, searched: Result, symbols: int) -> int:
    """Return the number of the carrier's precoders, or fewer if they exceed `MAX_NUMBERS`."""
    scenario = searched.scenario
    term_columns = scenario["streams"] if searched.scheme["output"] == "rows" else symbols
    # Each link has a row for each stream of its user, in its channel and in its terms.
    link_rows = scenario["links"] * scenario["streams"] / scenario["users"]
    channel_columns = scenario["antennas"] / scenario["stations"]
    numbers_per_precoder = link_rows * (channel_columns + term_columns)
    in_the_carrier = 1e3 * spec.bandwidth_mhz / spec.precoder_khz
    return max(1, int(min(in_the_carrier, MAX_NUMBERS / numbers_per_precoder)))


def _note_loads(point: Point, predicted: Result, measured: Result) -> None:
    """Write into the point how the predicted loads compare with those of a full run.

    A full run is not scaled up, so its Mbit/s follow from the bytes that it really sent.
    """
    predicted_mbps = _mbps_by_direction(predicted)
    measured_mbps = _mbps_by_direction(measured)
    errors = []
    for direction, mbps in measured_mbps.items():
        if mbps:
            errors.append(abs(predicted_mbps.get(direction, 0) / mbps - 1))
    point["verified_mhz"] = round(measured.spec["bandwidth_mhz"], 6)
    point["predicted_mbps"] = max(predicted_mbps.values(), default=0)
    point["measured_mbps"] = max(measured_mbps.values(), default=0)
    point["worst_cable_error"] = max(errors, default=0.0)


def _mbps_by_direction(result: Result) -> dict[tuple[Any, Any], float]:
    return {(cable["from"], cable["to"]): cable["mbps"] for cable in result.backhaul["cables"]}
