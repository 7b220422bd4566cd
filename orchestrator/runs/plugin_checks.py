"""A plug-in's claims, tested on a small case before they are believed."""

import contextlib
import io
import threading
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bsnode import algorithms
from bsnode.algorithms.linalg import Array, energy
from bsnode.options import Method
from bsnode.wire.growth import GROWTH_UNITS_PER_BYTE
from bsnode.wire.reports import MESSAGE_COLUMNS
from orchestrator.evaluation.rerun import Rerun
from orchestrator.options.schemes import contract_of, short_name
from orchestrator.options.settings import settings_of
from orchestrator.planning.csi_timing import csi_timing
from orchestrator.planning.plan import Plan
from orchestrator.record.messages import BYTES, GROWTH
from orchestrator.runs.inputs import LoadedDrop
from orchestrator.spec import Spec, parse_spec
from orchestrator.world.network import Network
from orchestrator.world.scenario import Scenario
from orchestrator.world.timeline import Timeline

SMALL = {"model": "line", "stations": 5, "users": 8, "strongest": 3, "batch": 2, "symbols": 3}
SMALL |= {"tx_power_dbm": 0, "noise_dbm": -94}
KEPT = {"algorithm", "params", "power", "routing", "damping", "covariances", "timeout"}
ROUNDS = 4
CLOSE = 1e-7
_ONE_AT_A_TIME = threading.Lock()
_FALSE = {
    "vectorized": "{} says that it is vectorized, but on a small case {}. Each station got an "
    "instance of its own, as on daemons. Sum over users only through `site`, or drop the claim.",
    "growth": "The Mbit/s of {} may be wrong: on a small case, {}. Give each array the class that "
    "it grows with, and send what does not grow as real numbers or labels; or run it at the "
    "carrier's own size.",
    "linear": "{} says that it is linear in the symbols, but on a small case {}. Its rate was "
    "fitted where it had to be; leave the claim out.",
}


def check_claims(plan: Plan, network: Network, spoken_of_cables: bool) -> tuple[Plan, list[str]]:
    """Return the plan without the claims that are false, and a warning for each of them."""
    algorithm = plan.method.algorithm
    if algorithms.is_built_in(algorithm):  # the tests hold ours to their claims
        return plan, []
    contract = plan.contract
    claims = []
    if contract.vectorized:
        claims.append("vectorized")
    if contract.linear and contract.output == "symbols":
        claims.append("linear")
    if spoken_of_cables and contract.pattern != "nobody":
        claims.append("growth")

    options = plan.method.model_dump_json(include=KEPT)
    antennas = int(network.station_antennas.max()), int(network.user_antennas.max())
    kind = algorithms.find(algorithm)
    faults = {claim: _fault(kind, claim, options, *antennas) for claim in claims}
    if faults.get("vectorized"):
        plan = replace(plan, instance_per_station=True)
    if faults.get("linear"):
        plan = replace(plan, contract=contract.but(linear=False))
    name = short_name(algorithm)
    return plan, [_FALSE[claim].format(name, fault) for claim, fault in faults.items() if fault]


@lru_cache(maxsize=64)
def _fault(kind: type, claim: str, options: str, station_antennas: int, user_antennas: int) -> str:
    """Return how the claim fails, or an empty text. A changed class, `kind`, is tested anew."""
    method = Method.model_validate_json(options)
    sizes = {"station_antennas": station_antennas, "user_antennas": user_antennas}
    check = {"vectorized": _check_vectorized, "linear": _check_linear, "growth": _check_growth}
    outcome = [f"it did not end within {method.timeout:g} s"]

    def test() -> None:
        try:
            spec = parse_spec(SMALL | method.model_dump(include=KEPT) | sizes)
            outcome[0] = check[claim](*_small_case(spec))
        except Exception as error:
            outcome[0] = f"it failed ({type(error).__name__}: {error})"

    thread = threading.Thread(target=test, daemon=True)
    # What it prints here is not of the user's run.
    with _ONE_AT_A_TIME, contextlib.redirect_stdout(io.StringIO()):
        thread.start()
        thread.join(method.timeout)
    return outcome[0]


def _small_case(spec: Spec) -> tuple[Plan, Scenario]:
    settings = settings_of(spec)
    loaded = LoadedDrop(spec, {}, supply=None)
    scenario = Timeline(loaded.drop, contract_of(spec)).first
    plan = loaded.plan(settings, scenario)
    timing = csi_timing(settings.time, plan.contract, spec.covariances)
    plan = replace(plan, expectation=timing.before_trial())
    return plan, timing.measure(scenario, plan.expectation, measured_s=0.0)


def _check_vectorized(plan: Plan, scenario: Scenario) -> str:
    together = _outputs(plan, scenario)
    apart = _outputs(replace(plan, instance_per_station=True), scenario)
    if all(map(_close, together, apart)):
        return ""
    return "its stations gave another result together than apart"


def _check_linear(plan: Plan, scenario: Scenario) -> str:
    def x_for(symbols: Array) -> Array:
        return _outputs(replace(plan, instance_per_station=True), replace(scenario, s=symbols))[0]

    one = scenario.s
    other = np.roll(scenario.s, 1, 1) ** 3
    if _close(2j * x_for(one) - 0.5 * x_for(other), x_for(2j * one - 0.5 * other)):
        return ""
    return "x for a sum of symbols was not the sum of their x"


def _check_growth(plan: Plan, scenario: Scenario) -> str:
    """Its messages for one channel and one symbol must foretell those for more."""
    one_of_each = replace(scenario.select_draws(np.array([0])), s=scenario.s[:1, :, :1])
    small = _message_counts(plan, one_of_each)
    large = _message_counts(plan, scenario)
    batch, _, symbols = scenario.s.shape
    expected = small[GROWTH] @ [batch - 1, batch - 1, batch * symbols - 1] / GROWTH_UNITS_PER_BYTE
    real = large[BYTES].sum() - small[BYTES].sum()
    if abs(expected - real) <= 0.05 * large[BYTES].sum():
        return ""
    return f"more channels and symbols took {real:,.0f} bytes more, not {expected:,.0f}"


def _message_counts(plan: Plan, scenario: Scenario) -> Array:
    """Return the sums of `MESSAGE_COLUMNS` over a first round."""
    total = np.zeros(len(MESSAGE_COLUMNS))
    for hop in Rerun(plan, scenario).first_round_messages():
        total += hop.messages.sum(0)
    return total


def _outputs(plan: Plan, scenario: Scenario) -> tuple[Array, Array]:
    """Return x or the weights after a few rounds, and the figures by which stations would stop."""
    rerun = Rerun(plan, scenario)
    rerun.play_rounds(ROUNDS if plan.contract.iterative else 1)
    figures = [g.cohorts.per_station(lambda a: [a.primal, a.dual]) for g, _ in rerun.parts]
    return rerun.output(), np.nan_to_num(np.concatenate(figures), posinf=0)


def _close(one: Array, other: Array) -> bool:
    return energy(one - other) <= CLOSE**2 * energy(other)
