import itertools
import json
import shlex

import pytest

from orchestrator.studies.front_report import command
from tests.processes import ok, rzf, server

CASE = {
    "stations": 3,
    "users": 3,
    "station_antennas": 2,
    "topology": "star",
    "backhaul": "fronthaul",
    "speed_kmh": 30,
}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frontier")
    flags = shlex.split(command("line", CASE))[2:]
    done = rzf(
        "frontier",
        *flags,
        "--budget-mbps",
        300,
        "--deadline-ms",
        0.5,
        "--verify",
        "--json",
        "--out",
        folder,
    )
    assert b"/Type3" not in (folder / "frontier.pdf").read_bytes()
    assert b"/FontFile2" in (folder / "frontier.pdf").read_bytes()
    return json.loads(done.stdout)


pytestmark = pytest.mark.xdist_group("frontier")


def test_each_points_options_repeat_its_figures(found, run):
    points = found["points"]
    assert {"bp", "amp", "ccoi", "central", "l-mmse", "team"} <= {p["algorithm"] for p in points}
    for point in [p for p in points if p["on_front"]] + points[::40]:
        result = run("line", **point["options"])
        wanted = result.rate["sum"], result.rate["p5"], result.backhaul["load"]["busiest_mbps"]
        assert [point[k] for k in ("sum_rate", "p5_rate", "busiest_mbps")] == pytest.approx(
            wanted, rel=1e-3
        ), point
        assert point["modelled_ms"] == pytest.approx(1e3 * result.backhaul["modelled_seconds"])
        assert point["message_bytes"] == result.backhaul["message_bytes"]


def test_no_point_of_a_full_grid_beats_the_front(found, run):
    front = [point for point in found["points"] if point["on_front"]]
    schemes = "auto", "bp", "amp", "ccoi", "central", "cluster", "p-mmse", "team", "l-mmse"
    for name, size, routing, lean in itertools.product(
        schemes, (1, 2, 3), ("direct", "anchor"), (0, 1)
    ):
        iterative = name in schemes[:4]
        codec = ("complex64", "delta4" if iterative else "floor")[lean]
        more = {"rounds": 4, "tol": 0} if iterative else {}
        power = "fractional" if name == "l-mmse" else "stream"
        result = run(
            "line",
            **CASE,
            algorithm=name,
            strongest=size,
            routing=routing,
            codec=codec,
            power=power,
            **more,
        )
        load = result.backhaul["load"]["busiest_mbps"]
        best = max(p["sum_rate"] for p in front if p["busiest_mbps"] <= load * (1 + 1e-9))
        assert result.rate["sum"] <= best * (1 + 1e-3), result.spec


def test_the_best_keeps_to_the_budgets_and_is_verified(found):
    allowed = [p for p in found["points"] if p["busiest_mbps"] <= 300 and p["modelled_ms"] <= 0.5]
    assert found["best"]["sum_rate"] == max(p["sum_rate"] for p in allowed)
    assert found["best"]["sum_rate"] < max(p["sum_rate"] for p in found["points"])
    verified = [p for p in found["points"] if "measured_bytes" in p]
    assert len(verified) == 3
    assert all(p["measured_bytes"] == p["predicted_bytes"] == p["message_bytes"] for p in verified)
    again = json.loads(
        rzf(*shlex.split(command("line", found["best"]["options"]))[1:], "--json").stdout
    )
    assert again["rate"]["sum"] == pytest.approx(found["best"]["sum_rate"])


def test_over_rest_with_seeds(tmp_path):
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
