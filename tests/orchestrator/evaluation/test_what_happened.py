"""Figures follow what the stations did, and not the options that were asked for."""

import numpy as np
import pytest

from bsnode.algorithms import ALGORITHMS, Algorithm, Contract
from orchestrator import Testbed, retime
from orchestrator.api.testbed import DropRunner
from orchestrator.evaluation.rerun import Rerun
from orchestrator.spec import parse_spec
from orchestrator.studies.worker import attempt_run
from tests.families import gaussian

STAR = {"topology": "star", "backhaul": "fronthaul"}
FILE = {"layout": "batch,ue,bs,bs_ant", "beta": 0.1}


@pytest.fixture(scope="module")
def testbed():
    with Testbed("inprocess") as opened:
        yield opened


@pytest.mark.parametrize("blocks", [1, 12])
def test_csi_that_new_statistics_make_stations_share_early_is_paid_for(run, blocks):
    options = STAR | {"stations": 3, "users": 3, "speed_kmh": 10, "tau": 2, "blocks": blocks}
    options |= {"algorithm": "cluster", "whole_carrier": True}
    often, seldom = (run("line", **options, share_every=every) for every in (2, 12))
    wanted = often.backhaul["load"]["by_class"]
    assert seldom.backhaul["load"]["by_class"] == pytest.approx(wanted)
    assert wanted["channel"] > 0


@pytest.mark.parametrize("precoder", [False, True])
def test_an_earlier_round_under_max_min_has_the_figures_of_a_run_that_ends_there(run, precoder):
    options = STAR | {"stations": 4, "users": 4, "speed_kmh": 30, "codec": "bfp9", "tol": 0}
    options |= {"algorithm": "bp", "power": "max-min", "precoder": precoder}
    rows = run("line", **options, rounds=5, rates="rounds").rounds
    for number in (1, 3):
        shorter = run("line", **options, rounds=number)
        row = rows[number - 1]
        assert row["ready_seconds"] == pytest.approx(shorter.backhaul["modelled_seconds"])
        assert row["ready_bytes"] == shorter.backhaul["message_bytes"]
        assert row["sum_rate"] == pytest.approx(shorter.rate["sum"])


def test_new_symbols_meet_the_old_precoder_one_block_later(testbed):
    options = {"stations": 3, "users": 3, "algorithm": "cluster", "speed_kmh": 10}
    with testbed.open("line", **options, age_ms=10) as live:
        live.run()
        live.give(symbols=np.ones(6))
        live.run()
        first, second = live.result().blocks
    assert (first["age_ms"], second["age_ms"], second["csi_of"]) == pytest.approx((10, 11, 0))
    older = testbed.run("line", **options, age_ms=11)
    assert second["rate"]["sum"] == pytest.approx(older.rate["sum"])


def test_a_run_delivers_the_mean_of_what_its_blocks_deliver(run):
    h = np.stack([gaussian(np.random.default_rng(0), 2, 2, 2)] * 40)
    h[:20] *= 1e-3  # blocked for half of the time
    options = {"layout": "time,ue,bs,bs_ant", "beta": 0.01, "algorithm": "l-mmse"}
    result = run(h, **options, whole_carrier=True, topology="star", rate_mbps=50)
    delivered = [block["delivered_mbps"] for block in result.blocks[:-1]]  # the trace ends there
    assert max(delivered) == pytest.approx(50)
    assert result.carrier["delivered_mbps"] == pytest.approx(np.mean(delivered))
    assert result.carrier["delivered_mbps"] < 30


def given_and_alone(testbed, first, given, **options):
    """The result after CSI was given to an open run, and that of a run on it alone."""
    with testbed.open(first, **FILE, **options) as live:
        live.run()
        live.give(csi=given)
        live.run()
        return live.result(), testbed.run(given, **FILE, **options)


@pytest.mark.parametrize("algorithm", ["team", "cluster"])
def test_given_csi_ages_by_its_own_gains(testbed, algorithm):
    h = gaussian(np.random.default_rng(0), 400, 4, 3, 2)
    options = {"algorithm": algorithm, "speed_kmh": 3, "age_ms": 10}
    given, alone = given_and_alone(testbed, h, 0.1 * h, **options)
    assert given.rate["sum"] == pytest.approx(alone.rate["sum"], rel=0.02)  # on other draws


def test_with_pilots_stations_only_have_an_estimate_of_given_csi(testbed):
    h = gaussian(np.random.default_rng(0), 400, 4, 3, 2)
    given, alone = given_and_alone(testbed, h, h, algorithm="central", pilots=2)
    assert given.rate["sum"] == pytest.approx(alone.rate["sum"], rel=0.03)  # on other noise
    assert given.rate["sum"] < 0.7 * testbed.run(h, **FILE, algorithm="central").rate["sum"]
    assert any("estimate of it" in note for note in given.notes)


def test_a_block_that_shares_nothing_has_the_delay_of_the_csi_that_it_uses(run):
    options = {"stations": 5, "users": 6, "topology": "star", "whole_carrier": True}
    options |= {"algorithm": "cluster", "share_every": 2}
    retimed = retime(run("line", **options, blocks=4, backhaul="fronthaul"), backhaul="fibre")
    sharing_block = run("line", **options, blocks=3, backhaul="fibre")
    assert retimed.carrier["delay_ms"] == pytest.approx(sharing_block.carrier["delay_ms"])
    assert retimed.carrier["delay_ms"] > 1


def test_a_centre_at_a_switch_is_no_stations_load(run):
    backhaul = run("paper-small", stations=4, users=4, algorithm="central", **STAR).backhaul
    own_cable = dict.fromkeys(range(4), 0)
    for cable in backhaul["cables"]:
        [station] = {cable["from"], cable["to"]} & set(own_cable)
        own_cable[station] += cable["message_bytes"]
    assert backhaul["busiest_station"]["message_bytes"] == max(own_cable.values())


@pytest.mark.parametrize(
    ("scheme", "share_every", "reruns"),
    [("cluster", 1, 0), ("central", 5, 0), ("team", 1, 1), ("team", 5, 2)],
)
def test_a_frontiers_point_is_solved_once_beside_a_trial_and_a_rerun(
    testbed, monkeypatch, scheme, share_every, reruns
):
    """`team` needs a trial to learn its delay, and a re-run for the blocks that share nothing."""
    built = []
    build = Rerun.__init__
    monkeypatch.setattr(Rerun, "__init__", lambda *given: built.append(1) or build(*given))
    options = STAR | {"preset": "line", "stations": 4, "users": 4, "speed_kmh": 3}
    options |= {"algorithm": scheme, "share_every": share_every, "bandwidth_mhz": 5}
    spec = parse_spec(options | {"whole_carrier": True})
    [stop] = attempt_run(DropRunner(testbed, {}, full=False), spec, trial=True)["stops"]
    assert len(built) == reruns
    delivered_mbps = testbed.run(spec).carrier["delivered_mbps"]
    assert stop["delivered_mbps"] == pytest.approx(delivered_mbps)


def test_a_rerun_that_fails_is_reported_with_its_cause(run, monkeypatch):
    class NeedsFewSymbols(Algorithm):
        contract = Contract(pattern="nobody")

        def round(self):
            if self.site.s.shape[3] > 4:
                raise ValueError("too many symbols")
            self.x = np.einsum("bumn,bums->bns", self.site.h.conj(), self.site.s)
            yield from ()

    monkeypatch.setitem(ALGORITHMS, "few", NeedsFewSymbols)
    result = run("line", stations=3, users=3, algorithm="few")
    assert "ValueError: too many symbols" in result.rate["estimate"]


@pytest.mark.parametrize("later_blocks", [{"warm_start": True}, {"codec": "delta4"}], ids=str)
def test_a_short_run_says_when_later_blocks_would_send_less(run, later_blocks):
    options = STAR | {"stations": 3, "users": 3, "algorithm": "bp", "aging": 0.999}
    plain = run("line", **options).notes
    added = [note for note in run("line", **options, **later_blocks).notes if note not in plain]
    assert any("long" in note and "load" in note for note in added), added
