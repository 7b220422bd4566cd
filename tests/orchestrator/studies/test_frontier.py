"""Frontiers: that their points repeat as runs, and that the search finds the best."""

import itertools
import json
import shlex
import signal

import numpy as np
import pytest

import orchestrator
from bsnode.errors import TooLargeError
from orchestrator.studies.frontier_report import run_command
from tests.processes import eventually, ok, rzf, server, started

CASE = {
    "stations": 3,
    "users": 3,
    "station_antennas": 2,
    "topology": "star",
    "backhaul": "fronthaul",
    "speed_kmh": 30,
    "budget_mbps": 700,
    "deadline_ms": 0.5,
}
FIXED = {"strongest": 3, "routing": "anchor", "codec": "complex64", "power": "stream"}
SMALL = {"stations": 3, "users": 3, "backhaul": "fronthaul", "layers": 2, "beta": 1e-12, **FIXED}

pytestmark = pytest.mark.xdist_group("frontier")


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frontier")
    flags = shlex.split(run_command("line", CASE))[2:]
    done = rzf("frontier", *flags, "--verify", "--json", "--out", folder)
    assert b"/Type3" not in (folder / "frontier.pdf").read_bytes()
    assert b"/FontFile2" in (folder / "frontier.pdf").read_bytes()
    return json.loads(done.stdout)


def assert_repeats(point, result):
    carrier, backhaul = result.carrier, result.backhaul
    wanted = {
        "sum_rate": result.rate["sum"],
        "p5_rate": result.rate["p5"],
        "busiest_mbps": backhaul["load"]["busiest_mbps"],
        "modelled_ms": 1e3 * backhaul["modelled_seconds"],
        **{name: carrier[name] for name in ("delivered_mbps", "needed_mbps", "delay_ms")},
    }
    if point["options"].get("warm_start"):  # the run's time is that of all its blocks
        wanted["modelled_ms"] = 1e3 * result.blocks[-1]["modelled_seconds"]
    assert {name: point[name] for name in wanted} == pytest.approx(wanted, rel=1e-3), point
    assert (point["fits"], point["message_bytes"]) == (carrier["fits"], backhaul["message_bytes"])


def again(source, point):
    words = shlex.split(run_command(source, point["options"]))[1:]
    return json.loads(rzf(*words, "--on", "inprocess", "--json").stdout)


@pytest.mark.slow
def test_each_points_options_repeat_its_figures(found, run):
    points = found["points"]
    assert {"bp", "amp", "ccoi", "central", "l-mmse", "team"} <= {p["algorithm"] for p in points}
    for point in [p for p in points if p["on_front"]] + points[::60]:
        assert_repeats(point, run("line", **point["options"]))


@pytest.mark.slow
def test_no_point_of_a_full_grid_delivers_more_than_its_schemes_best(found, run):
    case = {k: v for k, v in CASE.items() if k != "deadline_ms"}
    feasible = [p for p in found["points"] if p["fits"] and p["modelled_ms"] <= CASE["deadline_ms"]]
    schemes = "auto", "bp", "amp", "ccoi", "central", "cluster", "p-mmse", "team", "l-mmse"
    fitting = {name: [] for name in schemes}
    for name, size, routing, lean, every in itertools.product(
        schemes, (1, 2, 3), ("direct", "anchor"), (0, 1), (1, 3)
    ):
        iterative = name in schemes[:4]
        result = run(
            "line",
            **case,
            algorithm=name,
            strongest=size,
            routing=routing,
            codec=("complex64", "delta4" if iterative else "floor")[lean],
            power="fractional" if name == "l-mmse" else "stream",
            share_every=1 if name == "l-mmse" else every,
            whole_carrier=True,
            batch=found["best"]["draws"],
            **({"rounds": 1, "tol": 0} if iterative else {}),
        )
        in_time = 1e3 * result.backhaul["modelled_seconds"] <= CASE["deadline_ms"]
        if result.carrier["fits"] and in_time:
            fitting[name].append(result.carrier["delivered_mbps"])
    assert 20 < sum(map(len, fitting.values())) < 216
    fitting = {name: grid_mbps for name, grid_mbps in fitting.items() if grid_mbps}
    assert len(fitting) > 6
    assert max(map(max, fitting.values())) <= max(p["delivered_mbps"] for p in feasible) * 1.001
    for name, grid_mbps in fitting.items():
        points = [point for point in feasible if point["algorithm"] == name]
        best = max(points, key=lambda point: point["delivered_mbps"])
        assert best["draws"] == found["best"]["draws"], name
        assert max(grid_mbps) <= best["delivered_mbps"] + best["delivered_band"], name


@pytest.mark.slow
def test_the_best_fits_and_is_verified(found):
    best, points = found["best"], found["points"]
    allowed = [p for p in points if p["fits"] and p["modelled_ms"] <= 0.5]
    assert best in allowed
    highest = max(p["delivered_mbps"] for p in allowed)
    assert best["delivered_mbps"] >= 0.98 * highest
    tied = [p for p in allowed if p["delivered_mbps"] >= 0.995 * highest]
    assert best["needed_mbps"] <= min(p["needed_mbps"] for p in tied if p["draws"] == best["draws"])
    assert best["sum_rate"] < max(p["sum_rate"] for p in points)
    verified = [p for p in points if "measured_bytes" in p]
    assert len(verified) == 3
    for point in verified:
        assert point["measured_bytes"] == point["predicted_bytes"] == point["message_bytes"]
        assert point["measured_mbps"] == pytest.approx(point["predicted_mbps"], rel=0.05)
    assert again("line", best)["carrier"]["delivered_mbps"] == pytest.approx(best["delivered_mbps"])


def test_a_small_frontier_is_verified_on_daemons():
    points = orchestrator.frontier("line", schemes=["cluster"], verify=True, **SMALL).points
    verified = [point for point in points if "measured_bytes" in point]
    assert verified
    for point in verified:
        assert point["measured_bytes"] == point["predicted_bytes"] == point["message_bytes"]
        assert point["measured_mbps"] == pytest.approx(point["predicted_mbps"], rel=0.05)


def test_a_scenario_files_points_repeat_from_their_commands(tmp_path):
    path = tmp_path / "own.toml"
    path.write_text(
        'preset = "line"\nstations = 3\nusers = 3\npilots = 2\npilot_clusters = true\n'
        'backhaul = "fronthaul"\nlinks = [{between = [0, 1], delay_ms = 3}]\n'
        'damping = 0.6\ncodec = "floor"\nfloor_step = 2.0\n'
    )
    points = orchestrator.frontier(path, schemes=["cluster", "bp"], rounds=2, power="stream").points
    for point in {point["algorithm"]: point for point in points}.values():
        result = again(str(path), point)
        assert result["rate"]["sum"] == pytest.approx(point["sum_rate"], rel=1e-3)
        assert result["carrier"]["needed_mbps"] == pytest.approx(point["needed_mbps"], rel=1e-3)


@pytest.mark.parametrize(
    "case",
    [
        {"serving": np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], bool), "strongest": None},
        {"loss": 0.2},
        {"users": 12, "station_antennas": 1, "tx_power_dbm": 46},  # amp diverges
    ],
)
def test_points_repeat_with_an_array_under_loss_and_before_divergence(run, case):
    options = {k: v for k, v in (SMALL | case).items() if v is not None}
    points = orchestrator.frontier("line", schemes=["amp", "bp"], **options).points
    assert len(points) > 2
    for point in points[:: 1 + len(points) // 12]:
        assert_repeats(point, run("line", **point["options"]))


def test_vary_searches_each_value_and_resumes_from_the_journal(tmp_path):
    flags = shlex.split(run_command("line", SMALL))[2:]
    flags += ["--schemes", "central,cluster", "--vary", "budget_mbps=5,50000", "--out", tmp_path]
    first = json.loads(rzf("frontier", *flags, "--json").stdout)
    narrow, wide = (own["best"] for own in first["frontiers"])
    assert not narrow["sends_per_block"]
    assert narrow["delivered_mbps"] <= 3 * 2 * 5 < wide["delivered_mbps"]  # 3 cables, both ways
    assert (tmp_path / "frontier-varied.png").exists()
    journal = (tmp_path / "frontier-journal.jsonl").read_bytes()
    assert json.loads(rzf("frontier", *flags, "--json").stdout) == first
    assert (tmp_path / "frontier-journal.jsonl").read_bytes() == journal  # nothing ran again


def test_a_log_shows_progress_and_sigterm_ends_the_search(tmp_path):
    log = tmp_path / "log"
    with (
        log.open("w") as file,
        started("rzf", "frontier", "cellular", "--seeds", 900, "--out", tmp_path, stderr=file) as p,
    ):
        eventually(lambda: "runs" in log.read_text())
        p.send_signal(signal.SIGTERM)
        assert p.wait(30)
    assert "Traceback" not in log.read_text()


def test_a_frontier_of_too_many_stations_times_seeds_is_refused():
    with pytest.raises(TooLargeError, match="20,000 stations times seeds"):
        orchestrator.frontier("cellular", rings=4, seeds=400)


def test_a_deleted_frontier_makes_room_for_the_next(tmp_path):
    with server("rzf", "serve", "--on", "inprocess", env={"RZF_DATA_DIR": str(tmp_path)}) as api:
        question = {"options": {"preset": "cellular"}, "seeds": 1000}
        for _ in range(2):
            path = f"/frontiers/{ok(api.post('/frontiers', json=question))['id']}"
            eventually(lambda path=path: ok(api.get(path))["runs_done"])
            assert api.delete(path).status_code == 204


def test_a_server_searches_one_frontier_at_a_time_over_seeds_and_loads_no_code(tmp_path):
    options = {
        "preset": "line",
        "stations": 2,
        "users": 2,
        "strongest": 2,
        "codec": "complex64",
        "power": "stream",
        "rounds": 3,
    }
    with server("rzf", "serve", "--on", "inprocess", env={"RZF_DATA_DIR": str(tmp_path)}) as api:
        name = ok(api.post("/frontiers", json={"options": options, "seeds": 2}))["id"]
        assert api.post("/frontiers", json={"options": options}).status_code == 429
        state = ok(api.get(f"/frontiers/{name}", params={"wait": 100}))
        (tmp_path / "evil.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
        code = options | {"algorithm": f"{tmp_path}/evil.py:Evil"}
        for path, body in (("/runs", code), ("/frontiers", {"options": code})):
            assert "loads no code" in api.post(path, json=body).json()["detail"]
    assert not (tmp_path / "ran").exists()
    assert (state["status"], state["runs_done"]) == ("done", state["runs"])
    assert all(
        p["sum_rate_band"] > 0 and p["options"]["strongest"] == 2
        for p in state["frontier"]["points"]
    )


def test_with_pilots_and_a_speed_prediction_is_searched_and_its_points_repeat(run):
    moving = {"pilots": 3, "speed_kmh": 10, "delay_ms": 2, "share_every": 1, "batch": 20}
    case = SMALL | moving | {"backhaul": None, "budget_mbps": 1e4}
    case = {name: value for name, value in case.items() if value is not None}
    points = orchestrator.frontier("line", schemes=["central", "bp"], **case).points
    central = [point for point in points if point["algorithm"] == "central"]
    best = {
        taps: max(p["sum_rate"] for p in central if p["options"].get("predict") == taps)
        for taps in (None, 16)
    }
    assert best[16] > 1.1 * best[None]
    for name in ("central", "bp"):
        point = next(p for p in points if p["algorithm"] == name and "predicted" in p["label"])
        assert_repeats(point, run("line", **point["options"]))


def test_ranked_by_the_weakest_users_it_finds_max_min_power(run):
    case = {"stations": 3, "users": 6, "station_antennas": 4, "strongest": 3, "codec": "complex64"}
    by_sum, fair = (
        orchestrator.frontier("line", schemes=["central"], rank=rank, batch=8, **case)
        for rank in ("sum", "p5")
    )
    assert "max-min" not in {point["power"] for point in by_sum.points}
    assert fair.best["power"] == "max-min"
    highest = max(fair.points, key=lambda point: point["p5_mbps"])
    assert highest["power"] == "max-min"
    assert fair.best["p5_mbps"] >= 0.98 * highest["p5_mbps"]  # they tie, and it is the lighter
    assert fair.best["needed_mbps"] <= highest["needed_mbps"]
    assert fair.best["p5_mbps"] > by_sum.best["p5_mbps"]
    assert fair.best["delivered_mbps"] < by_sum.best["delivered_mbps"]
    assert repr(fair).startswith("Best for the 5% user: central")
    assert_repeats(fair.best, run("line", **fair.best["options"]))


@pytest.mark.parametrize("rounds_that_fit", [0, 1])
def test_an_iteration_that_predicts_has_a_point_however_few_rounds_fit(run, rounds_that_fit):
    case = {"stations": 9, "users": 4, "speed_kmh": 3, "pilots": 8, "predict": 16, "batch": 1}
    case |= FIXED | {"precoder": True, "share_every": 1, "topology": "star", "multicast": False}
    once = run("line", **case, algorithm="bp", rounds=1, tol=0, whole_carrier=True)
    budget = once.backhaul["load"]["busiest_mbps"] * (0.5, 1.05)[rounds_that_fit]
    found = orchestrator.frontier("line", budget_mbps=budget, **case, schemes="bp", jobs=1)
    fits = {p["options"]["rounds"]: p["fits"] for p in found.points if p["algorithm"] == "bp"}
    assert (fits.pop(1), any(fits.values())) == (bool(rounds_that_fit), False)


def test_a_scheme_on_statistics_that_agrees_on_max_min_power_can_be_searched():
    scheme = "team covariances=statistics power=max-min"
    case = {"stations": 2, "users": 2, "strongest": 2, "routing": "anchor", "batch": 4}
    frontier = orchestrator.frontier("line", schemes=[scheme], jobs=1, **case)
    assert scheme in {point["algorithm"] for point in frontier.points}


@pytest.mark.slow
def test_a_warm_point_repeats_from_its_options(found, run):
    warm = [point for point in found["points"] if "warm" in point["label"] and point["fits"]]
    assert {"bp", "amp", "ccoi"} <= {point["algorithm"] for point in warm}
    for point in warm[:: len(warm) // 4]:
        assert_repeats(point, run("line", **point["options"]))


@pytest.mark.slow
def test_both_baselines_are_what_their_names_say(found, run):
    alone = run("line", **found["one_station"]["options"])
    assert alone.backhaul["messages"] == 0
    assert alone.spec["strongest"] == 1
    assert not found["no_cooperation"]["sends_per_block"]
    assert found["one_station"]["draws"] == found["no_cooperation"]["draws"]
    assert alone.carrier["delivered_mbps"] <= found["no_cooperation"]["delivered_mbps"] * 1.005


@pytest.mark.slow
def test_each_changed_answer_repeats_with_its_change(found, run):
    changed = {
        "a phase error of 10 degrees": {"phase_error_deg": 10},
        "times of flight": {"flight_times": True},
        "twice the speed": {"speed_kmh": 60},
        "cables of half the rate": {"rate_factor": 0.5, "budget_mbps": 350},
        "cables of twice the rate": {"rate_factor": 2, "budget_mbps": 1400},
    }
    assert [row["change"] for row in found["rests_on"]] == list(changed)
    for row in found["rests_on"]:
        assert row["options"].items() >= changed[row["change"]].items()
        delivered_mbps = run("line", **row["options"]).carrier["delivered_mbps"]
        assert row["delivered_mbps"] == pytest.approx(delivered_mbps, rel=1e-3)
