"""The public interface, as one station's code uses it: in-process, and on real daemons."""

from pathlib import Path

import numpy as np
import pytest

from bsnode.algorithms import (
    ALGORITHMS,
    Algorithm,
    Contract,
)
from orchestrator import channel
from tests.dense import distance, flat, rzf, small_channel
from tests.processes import rzf as command
from tests.released.record import RAGGED, figures
from tests.schemes import named

EXAMPLES = Path(__file__).parents[3] / "examples/own_algorithm"
RELAY = f"{EXAMPLES}/relay.py:Relay"
APART = np.eye(3, 4)[:, [0, 3, 1, 2]]  # no two stations share a user, and station 1 has none


def here_and_there(run, on_daemons, source, **options):
    here = run(source, **options)
    for daemons in (2, None):
        there = on_daemons(source, **options, daemons=daemons)
        assert there.status == here.status, there.message
        assert distance(there.x, here.x) < 1e-12
        assert figures(there)["rounds"] == figures(here)["rounds"]
        assert figures(there)["by_class"] == figures(here)["by_class"]
    return here


@pytest.mark.parametrize("topology", ["mesh", "chain", "ring", "star", "tree"])
def test_inward_and_outward_give_exact_rzf(run, on_daemons, topology):
    result = here_and_there(
        run, on_daemons, "paper-small", **RAGGED, algorithm=named("Summing"), topology=topology
    )
    assert (result.status, result.error < 1e-10) == ("converged", True)
    assert result.rate["sum"] == pytest.approx(result.reference["rate"]["sum"])


@pytest.mark.parametrize("topology", ["mesh", "chain"])
def test_a_chain_passes_stations_that_share_no_user(run, on_daemons, topology):
    h, options = small_channel(shape=(3, 2, 4, 3))
    options |= {"serving": APART, "topology": topology, "delay_ms": 1, "real_time": False}
    result = here_and_there(run, on_daemons, h, **options, algorithm=RELAY)
    rest, wanted = np.zeros(6, complex), []
    for station, user in enumerate((0, None, 1, 2)):
        if user is not None:
            rest[2 * user : 2 * user + 2] += result.s[0, 2 * user : 2 * user + 2, 0]
        wanted.append(rzf(flat(h[:, :, station]), rest, 100 * 0.1))
        rest = rest - flat(h[:, :, station]) @ wanted[-1]
    assert distance(result.x, np.concatenate(wanted)) < 1e-12
    # Three times 6 complex numbers, and then a load up and down each of the three cables.
    assert result.backhaul["payload_bytes"] == 3 * 6 * 16 + 2 * 3 * 8
    assert result.backhaul["modelled_seconds"] == pytest.approx(9e-3)
    assert (result.error, result.rate["estimate"]) == (None, None)


def test_under_a_switch_no_station_hears_more_than_two(run):
    options = {"stations": 12, "algorithm": named("Summing"), "topology": "star"}
    senders = [link["to"] for link in run("line", **options).backhaul["links"]]
    assert np.bincount(senders).max() == 3  # two children and a parent


def test_a_centre_at_a_switch_is_one_cable_away_each_time(run, on_daemons):
    h, options = small_channel()
    options |= {"algorithm": named("Centred"), "topology": "star", "delay_ms": 1}
    result = here_and_there(run, on_daemons, h, **options)
    assert distance(result.x, flat(h).conj().T @ result.s[0] / 0.1) < 1e-12
    # Two gathers and scatters; then the stations agree on their power, through the switch and back.
    assert result.backhaul["modelled_seconds"] == pytest.approx((4 + 4) * 1e-3)
    assert result.backhaul["by_class"]["statistics"]["payload_bytes"] == 2 * 5 * 4 * 8


def test_a_scheme_that_only_sends_stops_everywhere_at_once(run, on_daemons):
    h, options = small_channel(shape=(3, 2, 4, 3))
    options |= {"serving": APART, "topology": "ring", "algorithm": named("Ring"), "tol": 1e-4}
    result = here_and_there(run, on_daemons, h, **options)
    assert 5 < len(result.rounds) < 20
    assert np.ptp(result.x.real) < 1e-3 * result.x.real.mean()
    assert len(result.backhaul["links"]) == 8  # the ring is closed


def test_messages_may_flow_one_way_for_many_rounds(run, on_daemons):
    result = here_and_there(
        run, on_daemons, "line", stations=4, algorithm=named("OneWay"), rounds=60
    )
    depths = result.x.real.reshape(4, 8)[:, 0]
    assert depths / depths[1] == pytest.approx([0, 1, 2, 3])
    assert result.backhaul["by_class"]["statistics"]["messages"] == 3 * 60
    assert "done after 60 rounds" in repr(result)


@pytest.mark.parametrize("power", ["common", "stream", "fractional"])
def test_directions_get_each_power_rule(run, on_daemons, power):
    options = RAGGED | {"power": power}
    result = here_and_there(run, on_daemons, "paper-small", **options, algorithm=named("Conjugate"))
    loads = np.divide(result.rate["station_power"], result.rate["power_limit"])
    assert (0.2 if power == "fractional" else 1 - 1e-9) < loads.max() < 1 + 1e-9
    if power != "fractional":  # under it, `mr` follows the rule for a lone station
        ours = run("paper-small", **options, algorithm="mr").rate["per_user"]
        assert result.rate["per_user"] == pytest.approx(ours)


def test_a_station_knows_its_own_facts(run, monkeypatch):
    sites = {}

    class Spy(Algorithm):
        contract = Contract(needs={"heard", "fresh", "statistics", "gains"}, pattern="chain")

        def round(self):
            sites[self.site.station] = self.site

    monkeypatch.setitem(ALGORITHMS, "spy", Spy)
    options = {"stations": 3, "users": 4, "strongest": 1, "tx_power_dbm": [30, 20, 30]}
    run("line", **options, algorithm="spy", speed_kmh=3, age_ms=4, rates="none")
    site, wanted = sites[1], channel("line", **options)
    assert site.place[:4] == ((0, 2), (0, 2), 0, (2,))
    assert (site.place.all_streams, site.age, site.limit[0]) == (8, 4e-3, pytest.approx(0.1))
    assert site.place.heard_streams.tolist() == list(range(8))
    assert site.place.streams[:, 0].tolist() == (2 * np.flatnonzero(wanted.serving[:, 1])).tolist()
    snr = abs(wanted.h[0, site.place.streams[0, 0], 8:16]) ** 2 / wanted.noise[0]
    assert abs(site.h[0, 0, 0]) ** 2 / site.noise[0] == pytest.approx(snr)
    assert all(site.need(name).size for name in ("heard", "fresh", "r", "t", "gains"))


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (lambda self: self.swap({(self.site.station + 1) % 4: np.ones(1)}), '"cables" or'),
        (lambda self: self.swap({0: np.ones(1)} if self.site.station else {}), "does not send"),
        (lambda self: iter([self.swap({})]), "did you mean `yield from`"),
        (lambda self: self.site.need("heard"), "`needs` of the contract"),
    ],
)
def test_a_mistake_in_a_request_is_named(run, monkeypatch, steps, words):
    monkeypatch.setitem(
        ALGORITHMS, "slip", type("Slip", (Algorithm,), {"contract": Contract(), "round": steps})
    )
    h, options = small_channel(shape=(3, 2, 4, 3))
    serving = APART if "cables" in words else np.ones((3, 4))
    result = run(h, **options, serving=serving, algorithm="slip")
    assert (result.status, words in result.message) == ("failed", True), result.message


def test_state_over_blocks_pays_where_pilots_are_noisy(run):
    options = {"pilots": 48, "pilot_power_dbm": -20, "blocks": 12, "speed_kmh": 0.5}
    with_memory, without = (
        run("line", **options, algorithm=f"{EXAMPLES}/smoothed.py:Smoothed", memory=m)
        for m in (0.7, 0)
    )
    assert with_memory.blocks[0]["rate"]["sum"] == pytest.approx(without.blocks[0]["rate"]["sum"])
    assert with_memory.rate["sum"] > 1.1 * without.rate["sum"]


@pytest.mark.parametrize("verb", ["run", "compare"])
def test_a_scheme_with_no_target_hears_nothing_of_errors(verb, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from bsnode.algorithms import Algorithm, Contract\n"
        "class Mine(Algorithm):\n"
        "    contract = Contract(iterative=True)\n"
        "    def round(self):\n"
        "        self.x = self.site.backward(self.site.s)\n"
    )
    name = f"{tmp_path}/mine.py:Mine"
    shown = command(verb, "line", "--algorithm", name, "--rounds", "3", "--on", "inprocess").stdout
    assert "done" in shown
    assert [word for word in ("rror", "RZF", "1%", "round_limit") if word in shown] == []


def test_a_scheme_with_another_aim_gets_its_own_columns_norms(run):
    result = run("line", algorithm=RELAY, power="stream")
    assert np.linalg.norm(result.G[0], axis=0) == pytest.approx(1)
    assert any("so this is precoder mode" in note for note in result.notes)
