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
from bsnode.wire.growth import PARTS
from orchestrator.evaluation.rerun import Course, Lap, Rerun
from orchestrator.options.schemes import short_name
from orchestrator.planning.plan import EVERYTHING, Plan
from orchestrator.spec import Spec
from orchestrator.world.network import Network, Scenario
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


def vet(plan: Plan, network: Network) -> list[str]:
    """Take what is false out of the plan. The answer has a warning for each such claim."""
    kind = algorithms.find(plan.spec.algorithm)
    if algorithms.is_ours(plan.spec.algorithm):  # the tests hold ours to their claims
        return []
    options = Method(**plan.spec.model_dump(include=KEPT)).model_dump_json(include=KEPT)
    antennas = int(network.station_antennas.max()), int(network.user_antennas.max())
    claims = {
        "vectorized": plan.contract.vectorized,
        "linear": plan.contract.linear and plan.contract.output == "symbols",
        "growth": plan.spec.speaks_of_cables and plan.contract.pattern != "nobody",
    }
    faults = {c: _fault(kind, c, options, *antennas) for c, claimed in claims.items() if claimed}
    plan.apart = bool(faults.get("vectorized"))
    if faults.get("linear"):
        plan.contract = plan.contract.but(linear=False)
    name = short_name(plan.spec.algorithm)
    return [_FALSE[claim].format(name, fault) for claim, fault in faults.items() if fault]


@lru_cache(maxsize=64)
def _fault(kind: type, claim: str, options: str, n: int, m: int) -> str:
    """How the claim fails, or nothing. `kind` is there so that a changed class is tested anew."""
    method = Method.model_validate_json(options)
    fields = SMALL | method.model_dump(include=KEPT) | {"station_antennas": n, "user_antennas": m}
    found = [f"it did not end within {method.timeout:g} s"]

    def test() -> None:
        try:
            spec = Spec.model_validate(fields)
            scenario = Timeline(spec, {}).for_run(spec).first
            check = {"vectorized": _mixes, "linear": _bends, "growth": _outgrows}[claim]
            found[0] = check(Plan(spec, scenario), scenario)
        except Exception as error:
            found[0] = f"it failed ({type(error).__name__}: {error})"

    thread = threading.Thread(target=test, daemon=True)
    # What it prints here is not of the user's run.
    with _ONE_AT_A_TIME, contextlib.redirect_stdout(io.StringIO()):
        thread.start()
        thread.join(method.timeout)
    return found[0]


def _mixes(plan: Plan, scenario: Scenario) -> str:
    together = _outputs(plan, scenario)
    plan.apart = True
    same = all(map(_close, together, _outputs(plan, scenario)))
    return "" if same else "its stations gave another result together than apart"


def _bends(plan: Plan, scenario: Scenario) -> str:
    plan.apart, one, other = True, scenario.s, np.roll(scenario.s, 1, 1) ** 3
    a, b, both = (
        _outputs(plan, replace(scenario, s=s))[0] for s in (one, other, 2j * one - 0.5 * other)
    )
    return (
        ""
        if _close(2j * a - 0.5 * b, both)
        else "x for a sum of symbols was not the sum of their x"
    )


def _outgrows(plan: Plan, scenario: Scenario) -> str:
    """Its messages for one channel and one symbol must foretell those for more."""
    one = replace(scenario.entries(np.array([0])), s=scenario.s[:1, :, :1])
    small, large = (
        sum(
            (hop.messages[:, 3:9].sum(0) for hop in Rerun(plan, own).messages(1, True)), np.zeros(6)
        )
        for own in (one, scenario)
    )
    batch, _, symbols = scenario.s.shape
    more = small[3:] @ [batch - 1, batch - 1, batch * symbols - 1] / PARTS
    real = large[:3].sum() - small[:3].sum()
    if abs(more - real) <= 0.05 * large[:3].sum():
        return ""
    return f"more channels and symbols took {real:,.0f} bytes more, where {more:,.0f} were expected"


def _outputs(plan: Plan, scenario: Scenario) -> tuple[Array, Array]:
    """After a few rounds: x or the weights, and the figures from which the stations would stop."""
    lap, rerun = Lap(scenario, None, EVERYTHING), Rerun(plan, scenario)
    course = Course(ROUNDS if plan.contract.iterative else 1)
    lap.courses = dict.fromkeys(plan.topology.trees.root.tolist(), course)
    list(rerun.play(lap, scenario))
    figures = [g.cohorts.per_station(lambda a: [a.primal, a.dual]) for g, _ in rerun.parts]
    return rerun.output(), np.nan_to_num(np.concatenate(figures), posinf=0)


def _close(one: Array, other: Array) -> bool:
    return energy(one - other) <= CLOSE**2 * energy(other)
