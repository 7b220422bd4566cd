"""A frontier under a limit of computing, and one that is ranked by energy."""

import pytest

import orchestrator
from bsnode.algorithms import Beamformer, Contract, Option
from orchestrator.studies import frontier_report
from orchestrator.studies.frontier_standings import best_of_each_scheme, limit_of

# Options that are given are not searched, which keeps these frontiers small.
SMALL = {"stations": 4, "users": 6, "speed_kmh": 5, "backhaul": "fronthaul", "delay_ms": 0.005}
SMALL |= {"strongest": 4, "codec": "bfp12", "power": "stream", "routing": "anchor", "batch": 2}
SMALL |= {"beta": 1.2e-12, "layers": 2, "precoder": True, "jobs": 1}


class Free(Beamformer):
    contract = Contract(pattern="nobody")

    def directions(self):
        return self.site.h


@pytest.fixture(scope="module")
def limited():
    schemes = ["central", "cluster", Free]
    return orchestrator.frontier("line", **SMALL, schemes=schemes, gops=40, centre_gops=0.5)


def by_scheme(frontier):
    return {point["algorithm"]: point for point in best_of_each_scheme(frontier.data)}


def test_a_small_centre_loses_and_its_processor_is_named(limited, run):
    central = by_scheme(limited)["central"]
    assert limited.best["algorithm"] == "cluster"
    assert central["options"]["share_every"] >= 10
    assert limit_of(limited.data, central) == "a processor"

    repeated = run("line", **central["options"])
    assert repeated.carrier["delivered_mbps"] == pytest.approx(central["delivered_mbps"])
    assert repeated.carrier["watts"] == pytest.approx(central["watts"])
    assert repeated.data["computing"]["total_gops"] == pytest.approx(central["total_gops"])
    assert repeated.data["computing"]["fullest"] == pytest.approx(central["fullest_processor"])


def test_the_centre_is_also_given_all_stations_computing(limited):
    changes = {answer["change"]: answer for answer in limited.rests_on}
    assert changes["half the computing"]["options"]["gops"] == 20
    centre = changes["all stations' 160 GOPS at the centre"]["centre"]
    assert centre["options"]["share_every"] == 1
    assert centre["delivered_mbps"] > 1.5 * by_scheme(limited)["central"]["delivered_mbps"]
    assert f"at the centre, central delivers {centre['delivered_mbps']:,.0f} Mbit/s" in str(limited)


def test_a_scheme_with_no_count_is_listed_apart(limited):
    assert [point["algorithm"] for point in limited.computing_unknown] == ["Free"]
    assert "Free" not in by_scheme(limited)
    titles = [section.title for section in frontier_report.sections(limited.data)]
    assert "Not ranked, since their computing is unknown" in titles


def test_ranking_by_energy_can_choose_another_point_than_ranking_by_the_sum():
    # This centre draws so much that its precoder is not worth having.
    options = SMALL | {"schemes": ["central"], "energy": {"cooling_efficiency": 0.01}}
    by_sum = orchestrator.frontier("line", **options)
    by_energy = orchestrator.frontier("line", **options, rank="energy")
    assert by_energy.best["delivered_mbps"] < by_sum.best["delivered_mbps"]
    assert by_energy.best["mbit_per_joule"] > by_sum.best["mbit_per_joule"]
    highest = max(point["mbit_per_joule"] for point in by_energy.points if point["fits"])
    assert by_energy.best["mbit_per_joule"] >= 0.98 * highest
    assert "Mbit per joule" in str(by_energy)


def test_a_frontier_varies_the_limit_and_says_when_nothing_fits():
    options = SMALL | {"schemes": ["cluster"], "share_every": 1}
    none_fits, all_fit = orchestrator.frontier(
        "line", **options, vary={"gops": [0.01, 1e3]}
    ).frontiers
    assert none_fits.best is None
    assert str(none_fits).startswith("No point fits the processors")
    assert all_fit.best["algorithm"] == "cluster"


class Shrunk(Beamformer):
    """Maximum ratio towards a blend of its own user and the wrong one."""

    contract = Contract(
        pattern="nobody",
        options={"wrong": Option(0.9, "the share of the wrong user")},
        search={"wrong": (0.6, 0.3, 0.0)},
    )

    def directions(self):
        wrong = self.params["wrong"]
        return (1 - wrong) * self.site.h + wrong * self.site.h[:, ::-1]


def test_a_schemes_own_option_is_searched_unless_it_is_given(run):
    best = by_scheme(orchestrator.frontier("line", **SMALL, schemes=[Shrunk]))["Shrunk"]
    assert best["options"]["params"] == {"wrong": 0.0}
    assert best["label"].endswith("wrong 0.0")
    repeated = run("line", **best["options"])
    assert repeated.carrier["delivered_mbps"] == pytest.approx(best["delivered_mbps"])

    held = orchestrator.frontier("line", **SMALL, schemes=[(Shrunk, {"wrong": 0.5})])
    mine = [point for point in held.points if point["algorithm"].startswith("Shrunk")]
    assert {point["options"]["params"]["wrong"] for point in mine} == {0.5}
