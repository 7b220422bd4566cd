"""The paper's claims on computing, beside the operations that the runs counted.

Section IV of Wen, Chen, Wong and Ting (arXiv 1303.6387) counts matrix inversions. For K users,
L stations, and statistics that hold for tau blocks, it gives a round these orders of cost:

    BP                K L
    AMP               K + L
    ADMM              comparable to AMP
    CCoI-aided AMP    (K + L) / tau, which makes it the most efficient

We count products too. The order is judged for one round, as the paper states it, and again for all
rounds until the throughput stays within 1% of RZF's. The paper takes tau to be very large, so both
leave out the work on statistics. Runs of several blocks then show what tau does to that work.
"""

import math
from statistics import median
from typing import Any, NamedTuple

from bsnode.algorithms.processor import OPERATIONS_PER_MULTIPLY_ADD
from orchestrator.figures.chart import human_count
from orchestrator.spec import Spec, parse_spec
from orchestrator.studies.paper_claims import (
    MUCH_LESS,
    NAMES,
    SIMILAR,
    PaperClaim,
    PaperRuns,
    SeedResults,
    paper_presets,
)

LONG_TAU = 8  # and the number of blocks in each run that tests tau
ROUNDS_PER_BLOCK = 12  # about what AMP needs to come within 1% on the paper's networks
MAX_TAU_SEEDS = 3  # with fixed rounds, the counts hardly depend on the seed

TauRuns = dict[tuple[str, int | None], SeedResults]  # by algorithm and tau


class Cost(NamedTuple):
    """Bounds on a number of operations. They differ if a run ended before it came within 1%."""

    least: float
    most: float

    def __str__(self) -> str:
        if self.least == math.inf:
            return "diverged"
        if self.least < self.most:
            return f"at least {human_count(self.least)}"
        return human_count(self.least)

    def is_below(self, factor: float, other: "Cost") -> bool | None:
        """Return whether this is under `factor` times the other, or None if that is unknown."""
        if self.most < factor * other.least:
            return True
        if self.least >= factor * other.most:
            return False
        return None


def tau_specs(seeds: int) -> list[Spec]:
    """Return runs of several blocks on the small network, whose statistics change or stay."""
    shared = {
        "preset": "paper-small",
        "blocks": LONG_TAU,
        "rounds": ROUNDS_PER_BLOCK,
        "tol": 0,
        "rates": "none",
    }
    specs = []
    for algorithm, tau in (("ccoi", 1), ("ccoi", LONG_TAU), ("amp", LONG_TAU)):
        for seed in range(min(seeds, MAX_TAU_SEEDS)):
            specs.append(parse_spec(shared | {"algorithm": algorithm, "tau": tau, "seed": seed}))
    return specs


def cost_claims(runs: PaperRuns, tau_runs: TauRuns) -> list[PaperClaim]:
    """Return all claims on computing."""
    claims = []
    for preset in paper_presets(runs):
        of_a_round = {name: _cost_of_a_round(runs[preset, name]) for name in NAMES}
        to_1_percent = {name: _cost_to_1_percent(runs[preset, name]) for name in NAMES}
        claims += _order_claims(of_a_round, f"{preset}, operations a round")
        claims += _order_claims(to_1_percent, f"{preset}, operations to within 1%")
    if "paper-large" in paper_presets(runs):
        claims.append(_growth_claim(runs))
    return claims + _tau_claims(tau_runs)


def _cost_of_a_round(results: SeedResults) -> Cost:
    """Return the median operations of the second round. The first may also prepare the others."""
    operations = median(result["rounds"][1]["operations"] for result in results)
    return Cost(operations, operations)


def _cost_to_1_percent(results: SeedResults) -> Cost:
    """Return the median operations until within 1% of RZF's throughput, without statistics."""
    costs = [_one_cost_to_1_percent(result) for result in results]
    return Cost(median(cost.least for cost in costs), median(cost.most for cost in costs))


def _one_cost_to_1_percent(result: dict[str, Any]) -> Cost:
    arrival = result["within_1_percent"]
    if not arrival and result["status"] == "diverged":
        return Cost(math.inf, math.inf)
    rounds = result["rounds"]
    if arrival:
        rounds = rounds[: arrival["round"]]
    # All work on statistics is done in the first round.
    operations = sum(row["operations"] for row in rounds) - _statistics_operations(result)
    return Cost(operations, operations if arrival else math.inf)


def _statistics_operations(result: dict[str, Any]) -> int:
    return int(result["computing"]["by_class"]["statistics"]["operations"])


def _order_claims(costs: dict[str, Cost], measure: str) -> list[PaperClaim]:
    """Return the claims on the algorithms' order, by one `measure` of their costs."""

    def in_words(*algorithms: str) -> str:
        figures = [f"{NAMES[algorithm]} {costs[algorithm]}" for algorithm in algorithms]
        return f"{measure}: {', '.join(figures)}"

    amp = costs["amp"]
    admm = costs["admm"]
    ccoi_is_below = [costs["ccoi"].is_below(1, costs[other]) for other in ("bp", "amp", "admm")]
    return [
        PaperClaim(
            "AMP computes much less than BP.",
            in_words("bp", "amp"),
            holds=amp.is_below(MUCH_LESS, costs["bp"]),
        ),
        PaperClaim(
            "ADMM computes about as much as AMP.",
            in_words("amp", "admm"),
            holds=_all_hold([admm.is_below(SIMILAR, amp), amp.is_below(SIMILAR, admm)]),
        ),
        PaperClaim(
            "CCoI-aided AMP computes least, if its statistics stay.",
            in_words(*NAMES),
            holds=_all_hold(ccoi_is_below),
        ),
    ]


def _all_hold(verdicts: list[bool | None]) -> bool | None:
    """Return False if any verdict is, and else None if any is not decided."""
    if False in verdicts:
        return False
    if None in verdicts:
        return None
    return True


def _growth_claim(runs: PaperRuns) -> PaperClaim:
    """Return the claim that AMP's lead over BP grows from the small network to the large."""
    measured = []
    predicted = []
    for preset in ("paper-small", "paper-large"):
        bp = _cost_of_a_round(runs[preset, "bp"])
        amp = _cost_of_a_round(runs[preset, "amp"])
        measured.append(bp.least / amp.least)
        sizes = runs[preset, "bp"][0]["scenario"]
        predicted.append(sizes["users"] * sizes["stations"] / (sizes["users"] + sizes["stations"]))
    measured_small, measured_large = measured
    predicted_small, predicted_large = predicted
    return PaperClaim(
        "A round of BP costs of the order of K L, and one of AMP K + L.",
        f"BP over AMP: {measured_small:.2f} on paper-small and {measured_large:.2f} on "
        f"paper-large, where K L / (K + L) is {predicted_small:g} and {predicted_large:g}",
        holds=SIMILAR * measured_large / measured_small >= predicted_large / predicted_small,
    )


def _tau_claims(tau_runs: TauRuns) -> list[PaperClaim]:
    """Return the claims on what CCoI-aided AMP gains from statistics that hold for tau blocks."""

    def per_block(algorithm: str, tau: int) -> float:
        results = tau_runs[algorithm, tau]
        return float(median(run["computing"]["operations"] / len(run["blocks"]) for run in results))

    def statistics_per_block(tau: int) -> float:
        results = tau_runs["ccoi", tau]
        return median(_statistics_operations(run) / len(run["blocks"]) for run in results)

    changing = statistics_per_block(1)
    lasting = statistics_per_block(LONG_TAU)
    falls = PaperClaim(
        "CCoI-aided AMP's work on statistics falls as 1 / tau.",
        f"paper-small, {LONG_TAU} blocks, operations on statistics a block: "
        f"{human_count(changing)} at tau 1, {human_count(lasting)} at tau {LONG_TAU}",
        holds=changing / SIMILAR < LONG_TAU * lasting < SIMILAR * changing,
    )
    ccoi = per_block("ccoi", LONG_TAU)
    amp = per_block("amp", LONG_TAU)
    gains = PaperClaim(
        "With a large tau, CCoI-aided AMP computes much less than AMP.",
        f"paper-small, all operations of a block of {ROUNDS_PER_BLOCK} rounds: "
        f"AMP {human_count(amp)}, CCoI-aided {human_count(per_block('ccoi', 1))} at tau 1 and "
        f"{human_count(ccoi)} at tau {LONG_TAU}",
        holds=ccoi < MUCH_LESS * amp,
    )
    return [falls, gains]


def printed_bp_operations(sizes: dict[str, Any]) -> float:
    """Return the operations of a round of BP as the paper prints it, by a count by hand.

    `sizes` is a result's `scenario`, in which all stations are alike, and so are all users. Steps
    cost what `bsnode.algorithms.processor` charges. The final x, which is formed once, is left out.
    """
    n = sizes["antennas"] / sizes["stations"]
    m = sizes["streams"] / sizes["users"]

    # The complex multiply-adds of one link.
    projection = m * n**2 + m**2 * n / 2  # H V H^H
    user_inverse = m**3 / 2  # W
    precision = m**2 * n + m * n**2 / 2  # W H, and E = H^H W H
    station_inverse = n**3 / 2  # V, without this user's E
    per_symbol = 2 * m * n + n**2  # H x, F = (W H)^H r, and x = V F
    per_link = projection + user_inverse + precision + station_inverse
    per_link += sizes["symbols"] * per_symbol
    return float(OPERATIONS_PER_MULTIPLY_ADD * sizes["batch"] * sizes["links"] * per_link)


def cost_paragraphs(runs: PaperRuns) -> list[str]:
    """Return what a reader must know of the counts, and what the paper's form of BP would cost."""
    statistics = []
    bp_forms = []
    for preset in paper_presets(runs):
        operations = median(map(_statistics_operations, runs[preset, "ccoi"]))
        statistics.append(f"{human_count(operations)} on {preset}")
        ours = _cost_of_a_round(runs[preset, "bp"])
        printed = printed_bp_operations(runs[preset, "bp"][0]["scenario"])
        bp_forms.append(
            f"{human_count(printed)} on {preset}, which is {printed / ours.least:.2f} times "
            f"our {ours}"
        )
    return [
        "Operations are real ones, of all stations, for one symbol. The paper counts only "
        "inversions, and we count products too. The claims on the order of cost leave out "
        "CCoI-aided AMP's work on statistics, which the charts include: "
        f"{' and '.join(statistics)}. A claim is not decided if it hangs on runs that ended before "
        "they came within 1%.",
        "Our BP inverts one matrix of a station's size at each station, where the paper's inverts "
        "one for each message. In their place, each link has further products and a system of a "
        "user's size. The iterates are the same. By a count by hand, the operations of a round in "
        f"the paper's form would be {', and '.join(bp_forms)}.",
    ]
