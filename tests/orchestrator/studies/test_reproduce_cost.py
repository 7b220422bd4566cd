"""The verdicts on the paper's claims of computing follow from the counts, whichever those are."""

import numpy as np
import pytest

from bsnode.algorithms.linalg import adjoint
from bsnode.algorithms.processor import OPERATIONS_PER_MULTIPLY_ADD, Processor
from orchestrator.studies import reproduce_cost
from orchestrator.studies.reproduce_cost import LONG_TAU

HOLDS = "holds"
FAILS = "does not hold"
AS_THE_PAPER_SAYS = {"bp": 800, "amp": 100, "admm": 100, "ccoi": 10}  # operations a round


def result_of(per_round, arrival=10, statistics=0, blocks=1, size=16, status="round_limit"):
    """Return as much of a result of 20 rounds as the claims read."""
    rounds = [{"operations": per_round} for _ in range(20)]
    rounds[0]["operations"] += statistics
    return {
        "status": status,
        "rounds": rounds,
        "blocks": [{}] * blocks,
        "within_1_percent": {"round": arrival} if arrival else None,
        "scenario": {"users": size, "stations": size},
        "computing": {
            "operations": 20 * per_round + statistics,
            "by_class": {"statistics": {"operations": statistics}},
        },
    }


def verdicts(large=None, lasting_statistics=1000, **replaced):
    """Return the verdicts on runs that are as the paper says, but for the `replaced` results."""
    runs = {}
    for name, per_round in AS_THE_PAPER_SAYS.items():
        runs["paper-small", name] = [replaced.get(name, result_of(per_round))]
        if large:
            runs["paper-large", name] = [result_of(large[name], size=100)]
    tau_runs = {
        ("ccoi", 1): [result_of(10, statistics=1000 * LONG_TAU, blocks=LONG_TAU)],
        ("ccoi", LONG_TAU): [result_of(10, statistics=lasting_statistics, blocks=LONG_TAU)],
        ("amp", LONG_TAU): [result_of(100, blocks=LONG_TAU)],
    }
    return [claim.verdict for claim in reproduce_cost.cost_claims(runs, tau_runs)]


def test_counts_that_are_as_the_paper_says_make_every_claim_hold():
    assert set(verdicts(large=AS_THE_PAPER_SAYS | {"bp": 5000})) == {HOLDS}


def test_a_round_and_the_way_to_1_percent_are_judged_apart():
    assert verdicts(bp=result_of(800, arrival=1))[:6] == [HOLDS] * 3 + [FAILS, HOLDS, HOLDS]
    assert verdicts(admm=result_of(5))[:3] == [HOLDS, FAILS, FAILS]
    assert verdicts(admm=result_of(500))[:3] == [HOLDS, FAILS, HOLDS]


def test_work_on_statistics_is_left_out_of_the_order():
    assert set(verdicts(ccoi=result_of(10, statistics=10**6))) == {HOLDS}


def test_a_run_that_ended_early_decides_only_what_it_can():
    assert verdicts(admm=result_of(20, arrival=None))[4:6] == ["not decided", HOLDS]
    assert verdicts(admm=result_of(100, arrival=None))[4] == FAILS
    assert verdicts(ccoi=result_of(1, arrival=None, status="diverged"))[5] == FAILS


def test_a_lead_that_does_not_grow_with_the_network_refutes_the_orders():
    assert verdicts(large=AS_THE_PAPER_SAYS)[-3] == FAILS


def test_statistics_that_are_worked_out_in_every_block_refute_the_gain_from_tau():
    assert verdicts(lasting_statistics=1000 * LONG_TAU)[-2:] == [FAILS, FAILS]


def test_the_count_by_hand_is_what_a_processor_charges_for_the_papers_steps():
    charges = []
    processor = Processor.of(0, charges)
    h = np.random.default_rng(0).normal(size=(2, 5))
    x = np.ones((5, 3))

    c = processor.hermitian_product(processor.product(h, np.eye(5)), adjoint(h))
    wh = processor.product(processor.inverse(c + np.eye(2)), h)
    e = processor.hermitian_product(adjoint(h), wh)
    f = processor.apply(adjoint(wh), processor.apply(h, x))
    processor.apply(processor.inverse(e + np.eye(5)), f)

    per_link = OPERATIONS_PER_MULTIPLY_ADD * sum(multiply_adds for _, _, multiply_adds in charges)
    sizes = {"stations": 4, "antennas": 20, "users": 3, "streams": 6, "links": 12}
    by_hand = reproduce_cost.printed_bp_operations(sizes | {"batch": 1, "symbols": 3})
    assert by_hand == pytest.approx(12 * per_link)
