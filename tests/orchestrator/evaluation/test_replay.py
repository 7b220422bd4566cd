"""Modelled times and loads on shared cables, against counts by hand and against new runs."""

import json

import numpy as np
import pytest

from orchestrator import InputError, Result, retime
from orchestrator.evaluation import replay, replay_levels
from orchestrator.evaluation.carrier_scale import AS_SENT
from orchestrator.planning.built_in_graphs import built_in_graph, short_path
from orchestrator.planning.cabling import Cabling
from orchestrator.record.messages import SentHop
from tests.dense import distance
from tests.processes import rzf

# A byte takes 1 ms to leave, and arrives 10 ms later. Three stations serve one user.
SLOW = {"delay_ms": 10, "rate_mbps": 0.008, "real_time": False}
TRIO = {"stations": 3, "users": 1, "station_antennas": 1, "user_antennas": 1} | SLOW
CSI, LOAD = 21, 13  # bytes of a message: 5, and one complex or real number


def carried(result):
    return {(c["from"], c["to"]): c["message_bytes"] for c in result.backhaul["cables"]}


def ms(result):
    return pytest.approx(1e3 * result.backhaul["modelled_seconds"])


def test_a_ring_by_hand(run):
    """Of three stations, each has a cable to both others. `cluster` sends CSI, and then loads."""
    result = run("paper-small", **TRIO, algorithm="cluster", topology="ring")
    assert ms(result) == (CSI + 10) + (LOAD + 10)
    assert list(carried(result).values()) == [CSI + LOAD] * 6


def test_a_chain_by_hand(run):
    """An end sends to the middle, and then to the far end: 2 CSI + 10 until that reaches the
    middle, and CSI + 10 more. The loads go the same way, from then on."""
    result = run("paper-small", **TRIO, algorithm="cluster", topology="chain")
    # Station 2 sends to 0 first, so 0 is ready a CSI sooner than 2; and 2's first load is for 0.
    first_at_0, first_at_2 = 2 * CSI + 20, 3 * CSI + 20
    assert ms(result) == max(first_at_0 + 3 * LOAD + 20, first_at_2 + 2 * LOAD + 20)
    assert carried(result) == dict.fromkeys([(0, 1), (1, 0), (1, 2), (2, 1)], 2 * (CSI + LOAD))


def test_a_star_by_hand(run):
    """Stations 0 and 1 both send to 2 last, so those two queue at the switch."""
    result = run("paper-small", **TRIO, algorithm="cluster", topology="star")
    assert ms(result) == (4 * CSI + 20) + (
        3 * LOAD + 20
    )  # 2's own loads leave last, and meet no queue
    assert list(carried(result).values()) == [2 * (CSI + LOAD)] * 6
    once = run("paper-small", **TRIO, algorithm="cluster", topology="star", multicast=True)
    assert ms(once) == (3 * CSI + 20) + (3 * LOAD + 20)
    assert [carried(once)[ends] for ends in ((0, "core"), ("core", 0))] == [
        CSI + LOAD,
        2 * (CSI + LOAD),
    ]


def test_central_sits_at_the_core_and_ends_when_x_has_arrived(run, on_daemons):
    result = run("paper-small", **TRIO, algorithm="central", topology="star")
    up, down = ([carried(result)[(n, "core")[::way]] for n in range(3)] for way in (1, -1))
    assert ms(result) == max(up) + max(down) + 20
    assert sum(up + down) == result.backhaul["message_bytes"]
    options = {
        "algorithm": "central",
        "topology": "tree",
        "codec": "floor",
        "stations": 6,
        "users": 8,
    }
    here, there = run("line", **options), on_daemons("line", **options)
    assert carried(here) == carried(there)
    assert distance(here.x, there.x) < 1e-12


def test_central_meets_a_deadline_of_two_hops(run):
    result = run("paper-small", algorithm="central", symbols=14, delay_ms=5, deadline_ms=12)
    assert result.deadline["rate"] == result.rate


def test_amp_crosses_a_stations_cable_once_with_multicast(run):
    options = {"algorithm": "amp", "rounds": 1, "tol": 0, "topology": "star"}
    plain, once = (run("paper-small", **options, multicast=flag) for flag in (False, True))
    assert carried(plain)[5, "core"] > 14 * carried(once)[5, "core"]
    assert carried(plain)["core", 5] == carried(once)["core", 5]


@pytest.mark.parametrize(
    "options", [{}, {"precoder": True, "power": "stream"}, {"power": "fractional"}], ids=str
)
@pytest.mark.parametrize("topology", ["mesh", "chain"])
def test_a_deadline_pays_for_the_agreement_on_power(run, topology, options):
    options = options | {
        "stations": 5,
        "users": 6,
        "algorithm": "bp",
        "tol": 0,
        "topology": topology,
    }
    options |= {"backhaul": "dsl", "real_time": False}
    short = run("line", **options, rounds=3)
    needed = 1e3 * short.backhaul["modelled_seconds"]
    just, missed = (
        run("line", **options, rounds=6, deadline_ms=needed + d).deadline for d in (1e-6, -1e-3)
    )
    assert (just["round"], missed["round"]) == (3, 2)
    assert just["message_bytes"] == short.backhaul["message_bytes"]
    assert just["rate"]["sum"] == pytest.approx(short.rate["sum"])


@pytest.mark.parametrize("algorithm", ["auto", "pcg", "ccoi", "central", "cluster"])
@pytest.mark.parametrize("topology", ["mesh", "star", "ring", "tree"])
def test_a_replay_equals_a_new_run(run, algorithm, topology):
    """On a mesh, the new run's time is the stations' own emulation."""
    options = {
        "rings": 1,
        "strongest": 3,
        "algorithm": algorithm,
        "routing": "anchor",
        "blocks": 2,
        "tol": 1e-2,
    }
    wanted = run("cellular", **options, topology=topology, backhaul="dsl", real_time=False)
    first = "mesh" if topology == "star" and algorithm != "central" else topology
    found = retime(run("cellular", **options, topology=first), topology=topology, backhaul="dsl")
    times = [[row["modelled_seconds"] for row in result.rounds] for result in (found, wanted)]
    assert times[0] == pytest.approx(times[1])
    assert found.backhaul["cables"] == wanted.backhaul["cables"]


def test_a_large_schedule_is_timed_as_a_small_one(run, monkeypatch):
    result = run("cellular", routing="anchor", rounds=4)
    small = retime(result, topology="tree", backhaul="fronthaul")
    monkeypatch.setattr("orchestrator.evaluation.replay.MANY_CROSSINGS", 0)
    assert retime(result, topology="tree", backhaul="fronthaul").rounds == small.rounds


def test_a_stored_run_of_real_daemons_is_retimed(run, tmp_path):
    small = "line", "--stations", 4, "--users", 5, "--tol", 0.01
    rzf("run", *small, "--save", tmp_path / "run.npz")
    found = json.loads(
        rzf(
            "retime", tmp_path / "run.npz", "--topology", "star", "--backhaul", "fibre", "--json"
        ).stdout
    )
    wanted = run("line", stations=4, users=5, tol=0.01, topology="star", backhaul="fibre")
    assert found["backhaul"]["modelled_seconds"] == pytest.approx(
        wanted.backhaul["modelled_seconds"]
    )
    with pytest.raises(InputError, match="no record"):
        retime(Result(found, {}), backhaul="dsl")


def test_loads_by_hand(run):
    """The example of docs/backhaul.md."""
    result = run("paper-small", **TRIO, algorithm="cluster", topology="star", precoder_khz=400)
    assert result.backhaul["load"]["busiest_mbps"] == pytest.approx(2 * (50 * 16 + 5 + 13) * 8e-3)
    assert result.backhaul["load"]["delivery"]["busiest_mbps"] == pytest.approx(
        20 * result.rate["sum"]
    )
    both = run(
        "paper-small", **TRIO, algorithm="ccoi", symbols=4, batch=2, blocks=4, tau=2, block_ms=5
    )
    counts = both.backhaul["by_class"]
    loads = 4 * 4 * 8  # in each block, one goes up and down the tree's two edges
    numbers = counts["data"]["payload_bytes"] - loads
    assert both.backhaul["load"]["by_class"] == pytest.approx(
        {
            "statistics": counts["statistics"]["message_bytes"] / 2 * 8 * 100 / 1e6,
            "channel": 0,
            "data": numbers / 32 * 8 * 20
            + (counts["data"]["message_bytes"] - numbers) / 4 * 8 * 200 / 1e6,
        }
    )


def test_messages_are_timed_on_the_cables_of_a_users_file(run, tmp_path):
    (tmp_path / "cables.csv").write_text(
        "From;To;Delay (ms);Rate (Mbps)\n0;hub;1;\n1;hub;2,5;\n2;hub;4;0,008\n"
    )
    (tmp_path / "cables.toml").write_text(
        'cables = [{from = 0, to = "hub", delay_ms = 1}, {from = 1, to = "hub", delay_ms = 2.5},'
        '{from = 2, to = "hub", delay_ms = 4, rate_mbps = 0.008}]'
    )
    for name in ("cables.csv", "cables.toml"):
        result = run(
            "paper-small", stations=3, users=1, algorithm="central", topology=tmp_path / name
        )
        assert ms(result) == 8 + carried(result)[2, "hub"] + carried(result)["hub", 2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("from,to\n0,1\n", "from station 0 to station 2"),
        ("from,to\n1,2\n2,4\n", "numbered 0 to 2"),
        ("from,to,delay_ms\n0,1,1\n1,0,2\n", "list it once"),
        ("one,other\n0,1\n1,2\n", "needs a header"),
        ("from,to,delay\n0,1,5\n", "did you mean 'delay_ms'"),
        ("from,to,rate_mbps\n0,1,-5\n", "line 2"),
    ],
)
def test_a_bad_graph_is_refused_by_name(run, tmp_path, text, words):
    (tmp_path / "cables.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        run("paper-small", stations=3, users=1, topology=tmp_path / "cables.csv")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"topology": "stra"}, "did you mean 'star'"),
        ({"topology": "star", "loss": 0.1}, "shared cables"),
    ],
)
def test_what_cannot_work_on_cables_is_refused(run, options, words):
    with pytest.raises(InputError, match=words):
        run("paper-small", **options)


def test_a_path_through_shuffled_points_on_a_circle_follows_it():
    places = np.random.default_rng(0).permutation(30)
    steps = np.diff(places[short_path(np.exp(2j * np.pi * places / 30), closed=True)]) % 30
    assert set(steps) in ({1}, {29})


def test_the_root_and_the_anchor_lie_in_the_middle_of_a_chain(run):
    result = run("paper-small", stations=7, users=1, algorithm="central", topology="chain")
    assert result.backhaul["busiest_station"]["station"] == 3
    result = run(
        "paper-small", stations=7, users=1, routing="anchor", topology="chain", tol=0, rounds=9
    )
    assert result.backhaul["busiest_station"]["station"] == 3


def test_tables_show_what_a_deadline_delivers(tmp_path):
    flags = (
        "paper-small",
        "--stations",
        3,
        "--users",
        3,
        "--delay-ms",
        5,
        "--deadline-ms",
        12,
        "--no-real-time",
    )
    out = rzf("compare", *flags, "--algorithms", "auto,central", "--on", "inprocess").stdout
    assert next(line for line in out.splitlines() if line.startswith("auto")).split()[2:8] == [
        "0.0",
        "0.00",
        "too",
        "late",
        "0",
        "-",
    ]
    rzf("sweep", *flags, "--seeds", 1, "--jobs", 1, "--out", tmp_path)
    heads, row = (line.split(",") for line in (tmp_path / "sweep.csv").read_text().splitlines())
    assert row[heads.index("deadline_sum_rate")] == "0.0"
    assert "auto,auto,0.0" in (tmp_path / "deadline-sum-rate.csv").read_text()


def replayed(topology, stations, messages):
    """Each station's clock in ms, after one step on cables that take a microsecond a byte."""
    graph = built_in_graph(topology, stations, None)
    cabling = Cabling(graph, *(np.full(len(graph.directions), own) for own in (0.0, 8.0)))
    table = np.array([[a, b, -1 - b, 0, size, 0, 0, 0, 0, 0] for a, b, size in messages])
    player = replay.Replay(cabling, False, None, AS_SENT)
    player.play([SentHop(1, 0, False, table)])
    return 1e3 * np.array(player.clocks_s[:stations])


def test_a_long_message_flows_through_relays():
    assert replayed("chain", 5, [(0, 4, 100_000)])[4] == pytest.approx(100 + 3 * 1.448)
    assert replayed("chain", 5, [(0, 4, 1000)])[4] == pytest.approx(4)


def test_a_port_takes_its_connections_in_turns():
    clocks = replayed("star", 4, [(0, 1, 144_800), (0, 2, 14_480), (0, 3, 100)])
    # The short one leaves first. The others share the port until the shorter has ended.
    assert clocks[1:] == pytest.approx([0.1 + 144.8 + 14.48 + 1.448, 0.1 + 20 * 1.448, 0.2])


def test_all_to_all_on_a_star_takes_one_ports_time():
    everyone = [(a, b, 28_960) for a in range(8) for b in range(8) if a != b]
    assert replayed("star", 8, everyone).max() == pytest.approx(7 * 28.96 + 1.448)


def test_a_short_message_costs_a_passing_flow_only_its_own_time():
    clocks = replayed("star", 4, [(0, 3, 100_000), (1, 3, 1000), (2, 3, 1000)])
    assert clocks[3] == pytest.approx(1 + 100 + 2)


@pytest.mark.parametrize("multicast", [False, True])
@pytest.mark.parametrize("topology", ["star", "tree"])
def test_queues_served_level_by_level_are_those_of_single_events(
    run, monkeypatch, topology, multicast
):
    options = {"algorithm": "bp", "rounds": 4, "topology": topology, "multicast": multicast}
    times, calls = [], []

    def counted_arrival_times(*arguments, **keywords):
        calls.append(1)
        return replay_levels.arrival_times(*arguments, **keywords)

    monkeypatch.setattr(replay, "arrival_times", counted_arrival_times)
    for few in (10**9, 0):
        monkeypatch.setattr(replay, "FEW_CROSSINGS", few)
        result = run("line", **options, backhaul="dsl")
        times.append([row["modelled_seconds"] for row in result.rounds])
    assert times[0] == pytest.approx(times[1], rel=1e-12)
    assert len(calls) >= 4


def test_a_run_on_a_chain_by_numbers_is_retimed_on_a_star(run):
    options = {"stations": 4, "users": 4, "algorithm": "cluster", "backhaul": "fronthaul"}
    again = retime(run("line", **options, topology="chain", cable_order="number"), topology="star")
    assert ms(again) == pytest.approx(ms(run("line", **options, topology="star")))
