"""When a run's power rule sells its scheme short, or its timing flatters it."""

from bsnode.algorithms.power import RULES
from orchestrator.evaluation.rates import Rates
from orchestrator.evaluation.rating import Rating
from orchestrator.options.schemes import short_name
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import BlockSummary

BETTER_RULE = 1.1  # times the sum rate
BETTER_NORMS = 1.02
CHANGED = 0.02
ONE_MOMENT = "This run is timed by its own messages, and scored at one moment."
CARRIER = (
    " On a whole carrier, with each precoder in use until the next, {0} has about {1:.0f} bit/s/Hz "
    "in place of {2[sum]:.0f}; --whole-carrier gives that."
)
NORMS = (
    "{0} only estimates the columns' norms. Exact ones, as with --precoder, give a sum rate of "
    "{1[sum]:.1f} in place of {2[sum]:.1f}."
)
RULE = (
    "With --power stream, {0} has a sum rate of {1[sum]:.1f} in place of {2[sum]:.1f}, and a 5% "
    "user of {1[p5]:.2f} in place of {2[p5]:.2f}."
)


def advice(rating: Rating, block: BlockSummary) -> list[str]:
    plan, own, exact = rating.plan, block["rate"], block["reference_rate"]
    scenario, name = rating.scenario, short_name(plan.spec.algorithm)
    if plan.rule is RULES["stream"] and block["status"] == "converged" and own and exact:
        better = not exact["estimate"] and exact["sum"] > BETTER_NORMS * own["sum"]
        return [NORMS.format(name, exact, own)] if better else []
    aged = own and "ageing" in own and own["ageing"]["age_ms"]
    if plan.rule is not RULES["common"] or aged or "fresh" in plan.contract.needs or not own:
        return []
    who, now, other, use = "exact RZF", exact, None, rating.timing.ready[-1].use
    if plan.contract.target:
        other = Rates(plan.spec, scenario, RULES["stream"]).exact_rate(use)
    elif not (again := Plan(plan.spec.but(power="stream"), scenario, plan)).dense:
        who, now, other = name, own, rating.under(again, use)
    better = bool(now and other and other["sum"] > BETTER_RULE * now["sum"])
    return [RULE.format(who, other, now)] if better else []


def carrier_warning(rating: Rating, block: BlockSummary) -> list[str]:
    spec, rate = rating.plan.spec, block["rate"]
    if (
        spec.whole_carrier
        or spec.predict
        or not (rate and spec.moves and (then := rating.on_a_carrier()))
    ):
        return []
    warning = ONE_MOMENT + CARRIER.format(short_name(spec.algorithm), then, rate)
    return [warning] * (abs(then - rate["sum"]) > CHANGED * rate["sum"])
