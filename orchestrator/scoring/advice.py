"""When a run's power rule sells its scheme short."""

from bsnode.algorithms.power import RULES
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import BlockSummary
from orchestrator.scoring.rates import Rates
from orchestrator.scoring.rating import Rating

BETTER_RULE = 1.1  # times the sum rate
BETTER_NORMS = 1.02


def advice(rating: Rating, block: BlockSummary) -> list[str]:
    plan, own, exact = rating.plan, block["rate"], block["reference_rate"]
    if plan.spec.unit_norm or not own:
        return []
    if (
        plan.rule.name == "stream"
        and block["status"] == "converged"
        and exact
        and not exact["estimate"]
    ):
        return [
            f"{plan.spec.algorithm} only estimates the columns' norms. Exact ones, as with "
            f"--precoder, give a sum rate of {exact['sum']:.1f} in place of {own['sum']:.1f}."
        ] * (exact["sum"] > BETTER_NORMS * own["sum"])
    aged = own["ageing"]["age_ms"] if "ageing" in own else 0
    if plan.rule.per_stream or aged or "fresh" in plan.contract.needs:
        return []
    who, now, other, scenario = "exact RZF", exact, None, rating.rates.scenario
    if plan.contract.target:
        other = Rates(plan, scenario, RULES["stream"]).of_exact_rzf(0.0)
    elif (
        again := Plan(plan.spec.but(power="stream"), scenario, plan)
    ).contract.output == "weights":
        who, now, other = plan.spec.algorithm, own, rating.under(again, 0.0)
    if not (now and other and other["sum"] > BETTER_RULE * now["sum"]):
        return []
    return [
        f"With --power stream, {who} has a sum rate of {other['sum']:.1f} in place of "
        f"{now['sum']:.1f}, and a 5% user of {other['p5']:.2f} in place of {now['p5']:.2f}."
    ]
