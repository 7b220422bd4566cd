"""Tests what a plug-in (a user's own scheme) claims of itself, before a run relies on it.

A false claim would give wrong figures and no error. So each claim that matters to the run is first
tried on a small network, in this process:

- `vectorized`: one instance can serve many stations at once. They must then give the same output
  as with an instance each.
- `linear`: x is linear in the symbols. The x for a weighted sum of symbols must then be the same
  weighted sum of their x.
- `growth`: each array that the scheme sends has a class of traffic, which says how it grows with
  the carrier. The bytes for one channel and one symbol must then foretell those for more.

A false claim does not stop the run. It earns a warning, and the run stops relying on it if it can.
A plug-in also earns one if it draws random numbers from a generator that stations share.
"""

import contextlib
import io
import threading
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bsnode import algorithms
from bsnode.algorithms import Contract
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
from orchestrator.runs.shared_generators import shared_generator_of
from orchestrator.spec import Spec, parse_spec
from orchestrator.world.network import Network
from orchestrator.world.scenario import Scenario
from orchestrator.world.timeline import Timeline

SMALL_CASE = {
    "model": "line",
    "stations": 5,
    "users": 8,
    "strongest": 3,
    "batch": 2,
    "symbols": 3,
    "tx_power_dbm": 0,
    "noise_dbm": -94,
}
# The small case takes these options from the user's run, and its numbers of antennas too.
INHERITED_OPTIONS = {"algorithm", "params", "power", "routing", "damping", "covariances", "timeout"}
SMALL_CASE_ROUNDS = 4
OUTPUT_TOLERANCE = 1e-7  # the relative distance within which two outputs count as equal
GROWTH_TOLERANCE = 0.05  # the share of all bytes by which their forecast may be wrong

_WARNINGS = {
    "vectorized": (
        "{scheme} says that it is vectorized, but on a small case {failure}. Each station got an "
        "instance of its own, as on daemons. Sum over users only through `site`, or drop the claim."
    ),
    "linear": (
        "{scheme} says that it is linear in the symbols, but on a small case {failure}. Its rate "
        "was fitted where it had to be; leave the claim out."
    ),
    "growth": (
        "The Mbit/s of {scheme} may be wrong: on a small case, {failure}. Give each array the "
        "class that it grows with, and send what does not grow as real numbers or labels; or run "
        "it at the carrier's own size."
    ),
}
_SHARED_GENERATOR_WARNING = (
    "{scheme} draws random numbers from {generator}, which all stations of a process share. They "
    "do not follow --seed, and stations on different daemons may draw the same ones. Draw from "
    "self.site.rng."
)
_STDOUT_LOCK = threading.Lock()  # a test redirects the whole process's stdout


def check_claims(plan: Plan, network: Network, has_cable_options: bool) -> tuple[Plan, list[str]]:
    """Return the plan without the scheme's false claims, and a warning for each of them.

    Growth is tested only if the run `has_cable_options`, since only then are its Mbit/s shown.
    """
    algorithm = plan.method.algorithm
    if algorithms.is_built_in(algorithm):  # the test suite holds those to their claims
        return plan, []

    scheme_class = algorithms.find(algorithm)
    options_json = plan.method.model_dump_json(include=INHERITED_OPTIONS - {"params"})
    params = tuple(plan.method.params.items())  # arrays among them have no form in JSON
    station_antennas = int(network.station_antennas.max())
    user_antennas = int(network.user_antennas.max())
    warnings = []
    generator = shared_generator_of(scheme_class)
    if generator:
        warnings.append(
            _SHARED_GENERATOR_WARNING.format(scheme=short_name(algorithm), generator=generator)
        )
    for claim in _claims_to_test(plan.contract, has_cable_options):
        failure = _test_claim(
            scheme_class, claim, options_json, params, station_antennas, user_antennas
        )
        if not failure:
            continue
        warnings.append(_WARNINGS[claim].format(scheme=short_name(algorithm), failure=failure))
        if claim == "vectorized":
            plan = replace(plan, instance_per_station=True)
        elif claim == "linear":
            plan = replace(plan, contract=plan.contract.but(linear=False))
    return plan, warnings


def _claims_to_test(contract: Contract, has_cable_options: bool) -> list[str]:
    claims = []
    if contract.vectorized:
        claims.append("vectorized")
    if contract.linear and contract.output == "symbols":
        claims.append("linear")
    if has_cable_options and contract.pattern != "nobody":
        claims.append("growth")
    return claims


@lru_cache(maxsize=16)
def _test_claim(
    scheme_class: type,
    claim: str,
    options_json: str,
    params: tuple[tuple[str, object], ...],
    station_antennas: int,
    user_antennas: int,
) -> str | None:
    """Return how the claim fails on the small case, or None if it holds.

    `scheme_class` is only a key of the cache, so that a class that was edited is tested anew.
    """
    method = Method.model_validate_json(options_json)
    options = SMALL_CASE | method.model_dump(include=INHERITED_OPTIONS) | {"params": dict(params)}
    options |= {"station_antennas": station_antennas, "user_antennas": user_antennas}
    checks = {"vectorized": _check_vectorized, "linear": _check_linear, "growth": _check_growth}
    failure: str | None = f"it did not end within {method.timeout:g} s"

    def run_check() -> None:
        nonlocal failure
        try:
            plan, scenario = _small_case(parse_spec(options))
            failure = checks[claim](plan, scenario)
        except Exception as error:
            failure = f"it failed ({type(error).__name__}: {error})"

    # In a thread, a plug-in that never returns can be left behind. What it prints is hidden,
    # because the user would take it for output of the real run.
    thread = threading.Thread(target=run_check, daemon=True)
    with _STDOUT_LOCK, contextlib.redirect_stdout(io.StringIO()):
        thread.start()
        thread.join(method.timeout)
    return failure


def _small_case(spec: Spec) -> tuple[Plan, Scenario]:
    """Return the plan and the stations' inputs for the first block of a run with this spec."""
    settings = settings_of(spec)
    loaded = LoadedDrop(spec, {}, provider=None)
    scenario = Timeline(loaded.drop, contract_of(spec)).first
    plan = loaded.plan(settings, scenario)
    timing = csi_timing(settings.time, plan.contract, spec.covariances)
    plan = replace(plan, expectation=timing.before_trial())
    return plan, timing.measure(scenario, plan.expectation, measured_s=0.0)


def _check_vectorized(plan: Plan, scenario: Scenario) -> str | None:
    """Return the failure if stations that share an instance differ from those that do not."""
    together = _play(plan, scenario)
    apart = _play(replace(plan, instance_per_station=True), scenario)
    same_output = _are_close(together.output(), apart.output())
    same_residuals = _are_close(_residuals(together), _residuals(apart))
    if same_output and same_residuals:
        return None
    return "its stations gave another result together than apart"


def _check_linear(plan: Plan, scenario: Scenario) -> str | None:
    """Return the failure if x(a s1 + b s2) differs from a x(s1) + b x(s2)."""
    plan = replace(plan, instance_per_station=True)  # in case it is not vectorized as it claims

    def x_for(symbols: Array) -> Array:
        return _play(plan, replace(scenario, s=symbols)).output()

    s1 = scenario.s
    s2 = np.roll(s1, 1, axis=1) ** 3  # other symbols, which are no linear function of the first
    sum_of_x = 2j * x_for(s1) - 0.5 * x_for(s2)
    x_of_sum = x_for(2j * s1 - 0.5 * s2)
    if _are_close(sum_of_x, x_of_sum):
        return None
    return "x for a sum of symbols was not the sum of their x"


def _check_growth(plan: Plan, scenario: Scenario) -> str | None:
    """Return the failure if the bytes for one channel and symbol do not foretell those for more."""
    one_channel = scenario.select_draws(np.array([0]))
    one_symbol = replace(one_channel, s=scenario.s[:1, :, :1])
    small_counts = _first_round_counts(plan, one_symbol)
    large_counts = _first_round_counts(plan, scenario)

    # The columns `GROWTH` say what each further copy would add, for each class of traffic.
    batch, _, symbols = scenario.s.shape
    further_copies = [batch - 1, batch - 1, batch * symbols - 1]  # statistics, channel, data
    expected_extra_bytes = small_counts[GROWTH] @ further_copies / GROWTH_UNITS_PER_BYTE
    large_bytes = large_counts[BYTES].sum()
    extra_bytes = large_bytes - small_counts[BYTES].sum()
    if abs(expected_extra_bytes - extra_bytes) <= GROWTH_TOLERANCE * large_bytes:
        return None
    return (
        f"more channels and symbols took {extra_bytes:,.0f} bytes more, "
        f"not {expected_extra_bytes:,.0f}"
    )


def _first_round_counts(plan: Plan, scenario: Scenario) -> Array:
    """Return the sums of `MESSAGE_COLUMNS` over all messages of a first round."""
    counts = np.zeros(len(MESSAGE_COLUMNS))
    for hop in Rerun(plan, scenario).first_round().hops:
        counts += hop.messages.sum(axis=0)
    return counts


def _play(plan: Plan, scenario: Scenario) -> Rerun:
    """Return the stations after they have run a few rounds, or their only one, in this process."""
    rerun = Rerun(plan, scenario)
    rerun.play_rounds(SMALL_CASE_ROUNDS if plan.contract.iterative else 1)
    return rerun


def _residuals(rerun: Rerun) -> Array:
    """Return each station's primal and dual residual, by which it would stop."""
    residuals = []
    for group, _ in rerun.parts:
        residuals.append(group.cohorts.per_station(lambda scheme: [scheme.primal, scheme.dual]))
    finite_residuals: Array = np.nan_to_num(np.concatenate(residuals), posinf=0)
    return finite_residuals


def _are_close(values: Array, reference: Array) -> bool:
    return energy(values - reference) <= OUTPUT_TOLERANCE**2 * energy(reference)
