"""When a run's power rule sells its scheme short."""

from bsnode.algorithms.power import RULES
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import BlockSummary
from orchestrator.scoring.rates import Rates
from orchestrator.scoring.rerun import shadow_weights

BETTER_RULE = 1.1  # times the sum rate
BETTER_NORMS = 1.02


def advice(rates: Rates, block: BlockSummary, stations: list[int]) -> list[str]:
    plan, own, exact = rates.plan, block["rate"], block["reference_rate"]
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
    if plan.rule.per_stream:
        return []
    age = own["ageing"]["age_ms"] / 1e3 if "ageing" in own else 0.0
    if age or "fresh" in plan.contract.needs:
        return []
    who, now, other = "exact RZF", exact, None
    if plan.contract.target:
        other = rates.of_exact_rzf(RULES["stream"], 0.0)
    elif (
        again := Plan(plan.spec.but(power="stream"), rates.scenario, plan)
    ).contract.output == "weights":
        who, now = plan.spec.algorithm, own
        other = rates.of_weights(
            shadow_weights(again, rates.scenario, stations)[0], RULES["stream"], 0.0
        )
    if not (now and other and other["sum"] > BETTER_RULE * now["sum"]):
        return []
    return [
        f"With --power stream, {who} has a sum rate of {other['sum']:.1f} in place of "
        f"{now['sum']:.1f}, and a 5% user of {other['p5']:.2f} in place of {now['p5']:.2f}."
    ]
