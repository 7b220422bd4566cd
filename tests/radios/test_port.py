"""The radio port of real daemons, against RZF in NumPy and against ordinary runs."""

import json

import httpx
import numpy as np
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

import orchestrator
from bsnode.algorithms import Beamformer, Contract
from orchestrator import InputError
from tests.dense import distance
from tests.processes import eventually, ok
from tests.radios.bench import SMALL, draw, exact_rzf, output_of, power_of, stopped
from tests.radios.radio import Radio, as_json, ask_all, from_json, packed, unpacked

pytestmark = pytest.mark.xdist_group("radios")
GRAM = {"algorithm": "gram", "precoder": True}


def assert_exact(answers, radios, h, s=None, tolerance=1e-9):
    wanted = exact_rzf(h, radios[0].wants["power_limit"], s)
    for station, answer in answers.items():
        assert answer["status"] == "done"
        assert distance(output_of(answer), wanted[station]) < tolerance


def test_radios_get_exact_rzf_while_the_orchestrator_is_stopped(bench):
    with bench.run(**GRAM) as (path, radios):
        with stopped(bench.orchestrator):
            for block in (3, 4, 10**12):
                h, _ = draw(block)
                answers = ask_all(radios, block, h, as_text=block == 4)
                assert_exact(answers, radios, h)
                assert answers[1]["of_block"] == block
                assert answers[1]["stale"] == []
                assert answers[1]["streams"] == list(range(6))
        result = bench.ended(path)

    assert [block["block"] for block in result["blocks"]] == [3, 4, 10**12]
    assert result["radios"]["answers"] == 12
    assert result["radios"]["missed_deadlines"] == 0
    last = result["blocks"][-1]
    flat = h.reshape(2, 6, -1) @ np.concatenate([answers[n]["weights"] for n in range(4)], 1)
    signal = abs(flat.diagonal(0, 1, 2)) ** 2
    rest = (abs(flat) ** 2).sum(2) - signal + 0.01  # the preset's noise
    assert last["rate"]["sum"] == pytest.approx(np.log2(1 + signal / rest).sum(1).mean())
    assert last["measured_mbps"] == pytest.approx(8e-6 * last["message_bytes"] / last["seconds"])
    total_bytes = result["backhaul"]["message_bytes"]
    assert sum(block["message_bytes"] for block in result["blocks"]) == total_bytes
    assert sum(pair["message_bytes"] for pair in result["backhaul"]["links"]) == total_bytes
    total_mbps = sum(pair["measured_mbps"] for pair in result["backhaul"]["links"])
    assert total_mbps == pytest.approx(8e-6 * total_bytes / result["backhaul"]["seconds"])


def test_a_blocks_bytes_agree_with_a_count_by_hand(bench):
    with bench.run(algorithm="amp", rounds=1, tol=0, stations=2) as (path, radios):
        ask_all(radios, 0, *draw(0))
        [block] = bench.ended(path)["blocks"]
    header = 4  # the array, the block, no history and nobody stale
    values = 2 * 3 * 2 * 16  # batch, users, antennas, bytes
    covariances = 2 * 3 * 4 * 8
    terms = header + 3 + (2 + values) + (2 + covariances)
    load = header + 3 + (2 + 8)
    assert block["message_bytes"] == 2 * (terms + load)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "auto", "symbols": 3, "routing": "anchor"},
        {"algorithm": "gram", "symbols": 3},
        {"algorithm": "ccoi", "precoder": True, "warm_start": True, "damping": 0.7},
        {"algorithm": "central", "precoder": True, "stations": 3, "topology": "star"},
        {"algorithm": "pcg", "precoder": True, "daemons": 2},
        {"algorithm": "bp", "symbols": 3, "delay_ms": 0.1, "codec": "delta6"},
    ],
    ids=lambda options: options["algorithm"],
)
def test_solvers_of_rzf_are_right_in_each_block(bench, options):
    with bench.run(**options) as (_, radios):
        for block in range(2):
            h, s = draw(block, symbols=3)
            h = h[:, :, : len(radios)]
            symbols = s if "symbols" in options else None
            assert_exact(ask_all(radios, block, h, s), radios, h, symbols, tolerance=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "cluster", "routing": "anchor"},
        {"algorithm": "cluster", "power": "max-min", "daemons": 3},
        {"algorithm": "l-mmse"},
        {"algorithm": "wmmse", "params": {"steps": 2}},
        {"algorithm": "stripe", "precoder": True},
        {"algorithm": "bp", "precoder": True, "power": "stream"},
    ],
    ids=lambda options: options["algorithm"],
)
def test_on_unequal_clusters_radios_get_the_precoder_of_an_ordinary_run(bench, run, options):
    options = options | {
        "strongest": 2,
        "station_antennas": [3, 2, 1, 3],
        "user_antennas": [2, 1, 2],
    }
    ordinary = {name: value for name, value in (SMALL | options).items() if name != "radios"}
    ordinary.pop("daemons", None)
    source = ordinary.pop("preset")
    wanted = run(source, **ordinary)
    rows = np.split(np.arange(9), [3, 5, 6])
    h = np.zeros((2, 5, 4, 3), complex)
    for station, antennas in enumerate(rows):
        h[:, :, station, : len(antennas)] = orchestrator.channel(source, **ordinary).h[
            ..., antennas
        ]

    with bench.run(**options) as (path, radios):
        ask_all(radios, 0, 2j * h[::-1])
        answers = ask_all(radios, 1, h)
        result = bench.ended(path)
    precoder = np.zeros_like(wanted.G)
    for station, answer in answers.items():
        precoder[:, rows[station][:, None], answer["streams"]] = answer["weights"]
    assert distance(precoder, wanted.alpha * wanted.G) < 1e-5
    if result["rate"]["estimate"]:
        assert "interference is left out" in result["rate"]["estimate"]
    else:
        assert result["rate"]["sum"] == pytest.approx(wanted.rate["sum"])


def test_a_websocket_takes_both_formats_and_goes_on_after_a_refusal(bench):
    h, _ = draw(0)
    with (
        bench.run(**GRAM, stations=2) as (_, radios),
        radios[0].websocket() as binary,
        radios[1].websocket() as text,
    ):
        text.send(as_json(radios[1].part_of(h)))
        assert "block must be a whole number" in json.loads(text.recv(60))["detail"]
        binary.send(b"\xc1")
        assert unpacked(binary.recv(60))["status"] == "refused"

        binary.send(packed({"block": 7, **radios[0].part_of(h)}))
        body = as_json({"block": 7, **radios[1].part_of(h)})
        text.send([body[:10], body[10:]])  # in fragments
        answers = {0: unpacked(binary.recv(60)), 1: from_json(text.recv(60))}
    assert_exact(answers, radios, h[:, :, :2])


def test_bad_requests_get_a_clear_answer_and_the_run_goes_on(bench):
    h, s = draw(0)
    with bench.run(**GRAM) as (_, radios):
        ask_all(radios, 5, h)
        radio = radios[1]
        good = radio.part_of(h)["h"]
        for block, fields, status, words in [
            (6, {"h": good[:, :5]}, 422, "[batch, heard streams, antennas] = [2, 6, 3]"),
            (6, {"h": good + np.inf}, 422, "infinite"),
            (6, {}, 422, "no h"),
            (6, {"H": good}, 422, "did you mean 'h'"),
            (6, {"h": good, "s": s}, 422, "takes no symbols"),
            (6, {"h": [[1], [1, 2]]}, 422, "rows of equal length"),
            (6, {"h": {"real": ["1"], "imag": [1]}}, 422, "real numbers"),
            (6, {"h": good, "block": 7}, 422, "give only one"),
            (-1, {"h": good}, 422, "whole number from 0"),
            (5, {"h": good}, 409, "block 5 is old"),
            (4, {"h": good}, 409, "is at block 5"),
        ]:
            for as_text in (False, True):
                response = radio.post(block, fields, as_text)
                assert response.status_code == status
                assert words in response.json()["detail"]
        assert "has the port of station 1" in radio.http.get("/radios/2").json()["detail"]
        assert httpx.get(f"{radio.url}/radios/1", trust_env=False).status_code == 401
        with pytest.raises(InvalidStatus, match="401"):
            connect(f"ws{radio.url.removeprefix('http')}/radios/1", proxy=None)
        assert_exact(ask_all(radios, 6, h), radios, h)


def test_a_link_that_was_not_measured_is_absent(bench):
    h, _ = draw(0)
    given = h.copy()
    given[0, 2, 1, 0] = np.nan
    h[:, 2:4, 1] = 0  # both streams of that user
    with bench.run(**GRAM) as (_, radios):
        assert_exact(ask_all(radios, 0, given), radios, h)
        assert_exact(ask_all(radios, 1, given, as_text=True), radios, h)


def test_absurd_csi_is_never_answered_past_the_limit(bench):
    h, _ = draw(0)
    with bench.run(**GRAM, deadline_ms=500) as (_, radios):
        for block, factor in enumerate([0, 1e-200, 1e300, 1e6]):
            for answer in ask_all(radios, block, factor * h).values():
                if answer["weights"] is not None:
                    assert power_of(answer) <= radios[0].wants["power_limit"] * (1 + 1e-9)


def test_an_iteration_that_is_cut_short_is_not_called_done(bench):
    h, s = draw(0)
    with bench.run(algorithm="bp", rounds=8) as (path, radios):
        answers = ask_all(radios, 0, h, s)
        assert "reached its limit of rounds" in bench.ended(path)["warnings"][0]
    wanted = exact_rzf(h, radios[0].wants["power_limit"], s)
    for station, answer in answers.items():
        assert (answer["status"], answer["of_block"]) == ("deadline", 0)
        assert 1e-4 < distance(answer["x"], wanted[station]) < 0.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"deadline_ms": None}, "radios need --deadline-ms"),
        ({"algorithm": "team"}, "needs a second measurement"),
        ({"algorithm": "gram", "strongest": 2, "users": 12}, "give --precoder"),
        ({"transport": "http"}, "does not work with radios"),
    ],
)
def test_what_a_radio_cannot_serve_is_refused_at_the_start(bench, options, words):
    response = bench.orchestrator.post("/runs", json=SMALL | {"deadline_ms": 50} | options)
    assert response.status_code == 422
    assert words in response.json()["detail"]


def test_a_run_with_radios_is_not_stepped_and_has_its_ports_alone(bench):
    server = bench.orchestrator
    with bench.run(**GRAM) as (path, radios):
        assert ok(server.post(f"{path}/resume"))["status"] == "running"
        for response in (server.post(f"{path}/step"), server.post(f"{path}/pause")):
            assert "radios drive it" in response.json()["detail"]
        assert "has no x" in server.get(f"{path}/x").json()["detail"]
        second = server.post("/runs", json=SMALL | {"deadline_ms": 50})
        assert "cancel that first" in second.json()["detail"]
        h, _ = draw(0)
        assert_exact(ask_all(radios, 0, h), radios, h)
        eventually(lambda: ok(server.get(f"{path}/blocks")))
    assert "no run with radios" in bench.daemons[0].get("/radios/0").json()["detail"]
    assert "ports are closed" in server.get(f"{path}/radios").json()["detail"]


class Summed(Beamformer):
    contract = Contract(pattern="nobody", power="own")
    total = 0

    def directions(self):
        self.total = self.total + self.site.h
        return 1e-3 * self.total


def test_a_plug_in_serves_radios_from_python_and_keeps_its_state():
    options = {name: value for name, value in SMALL.items() if name != "preset"}
    options |= {"stations": 1, "deadline_ms": 20_000, "algorithm": Summed}
    first, second = draw(0)[0], draw(1)[0]
    with orchestrator.Testbed() as testbed:
        with pytest.raises(InputError, match="until it is cancelled"):
            testbed.run("paper-small", **options)
        with testbed.open("paper-small", **options) as live:
            [port] = live.radios()
            radio = Radio(**port)  # a local daemon's port needs no token
            assert radio.http.get("/info").status_code == 401  # and all else does
            radio.ask(0, first)
            weights = radio.ask(1, second)["weights"]
            radio.http.close()
    wanted = (first + second)[:, :, 0].conj().swapaxes(1, 2)
    assert distance(weights, 1e-3 * wanted / np.sqrt(SMALL["beta"])) < 1e-12

    with orchestrator.Testbed("inprocess") as testbed, pytest.raises(InputError, match="daemons"):
        testbed.open("paper-small", **options)
