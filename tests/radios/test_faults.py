"""Radios that skip blocks or come late, cables that are cut, and daemons that stop or die."""

import contextlib
import csv
import itertools
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import psutil
import pytest

from tests.dense import distance
from tests.processes import eventually, ok
from tests.radios.bench import STATIONS, draw, exact_rzf, output_of, power_of, stopped
from tests.radios.radio import ask_all, packed, unpacked

pytestmark = pytest.mark.xdist_group("radios")
GRAM = {"algorithm": "gram", "precoder": True}
CLUSTER = {"algorithm": "cluster", "power": "common"}
PCG = {"algorithm": "pcg", "warm_start": True, "symbols": 2}


def assert_right(answers, radios, h, s=None):
    wanted = exact_rzf(h, radios[0].wants["power_limit"], s if radios[0].wants["symbols"] else None)
    for station, answer in answers.items():
        assert answer["status"] == "done"
        assert distance(output_of(answer), wanted[station]) < 1e-4


@pytest.mark.parametrize("options", [GRAM, PCG], ids=["weights", "symbols"])
def test_a_station_whose_radio_skips_a_block_takes_part_with_its_last_csi(bench, options):
    old_h, old_s = draw(0, symbols=2)
    h, s = draw(1, symbols=2)
    with bench.run(**options, deadline_ms=3000, save_messages=True) as (path, radios):
        ask_all(radios, 0, old_h, old_s)
        answers = ask_all(radios[:3], 1, h, s)
        answers[3] = radios[3].ask(1, h, s)  # too late to count
        result = bench.ended(path)
    h[:, :, 3] = old_h[:, :, 3]
    assert_right(answers, radios, h, s)
    assert [answer["stale"] for answer in answers.values()] == [[3]] * 4
    assert result["blocks"][1]["stale"] == [3]
    assert result["blocks"][1]["csi_blocks"] == [1, 1, 1, 0]

    messages = list(csv.DictReader(bench.orchestrator.get(f"{path}/messages").text.splitlines()))
    assert any(message["round"] == "0" for message in messages)  # the notices
    for traffic, counts in result["backhaul"]["by_class"].items():
        assert sum(int(row[f"{traffic}_bytes"]) for row in messages) == counts["message_bytes"]
    assert not result["warnings"]


@pytest.mark.parametrize("options", [CLUSTER, PCG], ids=["weights", "symbols"])
def test_beside_a_stopped_daemon_the_others_answer_and_its_next_block_is_right(bench, options):
    with bench.run(**options, deadline_ms=2000) as (path, radios):
        first = ask_all(radios, 0, *draw(0, symbols=2))
        with stopped(bench.daemons[2]):
            answers = ask_all([*radios[:2], radios[3]], 1, *draw(1, symbols=2))
        h, s = draw(2, symbols=2)
        assert_right(ask_all(radios, 2, h, s), radios, h, s)
        result = bench.ended(path)

    for station, answer in answers.items():
        assert answer["status"] == "deadline"
        if "x" in answer:
            assert (answer["x"], answer["of_block"]) == (None, None)
        else:
            assert answer["of_block"] == 0
            assert (answer["weights"] == first[station]["weights"]).all()
    assert [block["missed_deadlines"] for block in result["blocks"]] == [0, 3, 0]


def test_a_rebooted_host_rejoins_and_its_first_block_is_right(bench):
    with bench.run(**GRAM) as (path, radios):
        for block in range(2):
            ask_all(radios, block, draw(block)[0])
        bench.kill(1)
        eventually(lambda: ok(bench.orchestrator.get(path))["warnings"])
        bench.reboot(1)
        for block in (2, 3):
            h, _ = draw(block)
            assert_right(ask_all(radios, block, h), radios, h)
        result = bench.ended(path)
    events = [(event["event"], event["stations"]) for event in result["events"]]
    assert events == [("stations lost", [1]), ("stations rejoined", [1])]
    assert not result["warnings"]


def test_a_neighbour_that_cannot_be_reached_is_named_with_its_address(bench, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(bench.cables[1], "port", closed.getsockname()[1])
        with bench.run(**GRAM, stations=2, deadline_ms=300) as (path, radios):
            blocks = itertools.count()
            detail = eventually(lambda: ask_all(radios, next(blocks), draw(0)[0])[0].get("detail"))
            assert bench.cables[1].url in detail
            assert detail in bench.ended(path)["warnings"][0]


def test_radios_that_outrun_the_stations_get_an_answer_to_each_block(bench):
    blocks = 300
    with bench.run(**GRAM) as (_, radios), contextlib.ExitStack() as stack:
        ports = [stack.enter_context(radio.websocket()) for radio in radios]
        for block in range(blocks):
            for radio, port in zip(radios, ports, strict=True):
                port.send(packed({"block": block, **radio.part_of(draw(block)[0])}))
        for station, port in enumerate(ports):
            answers = {}
            for _ in range(blocks):
                answer = unpacked(port.recv(60))
                answers[answer["block"]] = answer
            assert sorted(answers) == list(range(blocks))
            assert answers[blocks - 1]["status"] == "done"
            for block, answer in answers.items():
                if answer["status"] == "done":
                    assert_right({station: answer}, radios, draw(block)[0])


class Campaign:
    """Plays blocks with faults, and keeps every answer."""

    DEADLINE_S = 0.4

    def __init__(self, bench, radios, seed):
        self.bench = bench
        self.radios = radios
        self.random = random.Random(seed)
        self.numbers = itertools.count()
        self.answers = {}  # by block and station
        self.accepted = {station: [] for station in range(STATIONS)}  # the blocks of its CSI

    def play(self, skipping=(), late=None):
        """Play the next block, and return whether all radios that asked got `done`."""
        block = next(self.numbers)

        def ask(radio):
            if radio.station == late:
                time.sleep(late_s)
            with contextlib.suppress(httpx.TransportError):  # its daemon is being killed
                response = radio.post(block, radio.part_of(*draw(block, symbols=2)))
                assert response.status_code in (200, 409)
                if response.is_success:
                    self.accepted[radio.station].append(block)
                    self.answers[block, radio.station] = unpacked(response.content)
                    return self.answers[block, radio.station]["status"] == "done"
            return False

        late_s = self.random.uniform(0.2, 1.2) * self.DEADLINE_S
        asking = [radio for radio in self.radios if radio.station not in skipping]
        with ThreadPoolExecutor(STATIONS) as pool:
            return all(list(pool.map(ask, asking)))

    def suffer(self, fault):
        bench = self.bench
        station = self.random.randrange(STATIONS)
        cable = bench.cables[self.random.randrange(1, STATIONS)]  # nobody dials station 0
        if fault == "skip":
            self.play(skipping=self.random.sample(range(STATIONS), self.random.choice([1, 2])))
        elif fault == "gap":
            next(self.numbers)
        elif fault == "late":
            self.play(late=station)
        elif fault == "stop":
            with stopped(bench.daemons[station]):
                self.play(skipping=[station])
        elif fault in ("cut", "reset"):
            cable.is_whole.clear()
            self.play()
            if fault == "reset":
                cable.reset()
            cable.is_whole.set()
        else:
            with ThreadPoolExecutor(1) as pool:
                playing = pool.submit(self.play)
                time.sleep(self.random.uniform(0, 0.02))
                bench.kill(station)
                playing.result()
            self.play(skipping=[station])
            bench.reboot(station)

    def csi_named_by(self, record):
        """Return the CSI with which the stations took part in a block, by its record."""
        block = record["block"]
        h = draw(block)[0]
        for station in record["stale"]:
            earlier = [number for number in self.accepted[station] if number < block]
            used = record["csi_blocks"][station]
            assert used in (earlier[-1], None)  # None: it has lost its CSI in a reboot
            h[:, :, station] = 0 if used is None else draw(used)[0][:, :, station]
        return h


@pytest.mark.parametrize(
    ("options", "seed"),
    [
        (GRAM, 0),
        (PCG, 1),
        *(
            pytest.param(options, seed, marks=pytest.mark.slow)
            for seed in (2, 3, 4)
            for options in (GRAM, CLUSTER, PCG, {"algorithm": "central", "symbols": 2})
        ),
    ],
    ids=lambda value: value["algorithm"] if isinstance(value, dict) else None,
)
def test_in_a_campaign_of_faults_no_answer_is_wrong_or_too_strong(bench, options, seed):
    with bench.run(**options, deadline_ms=1e3 * Campaign.DEADLINE_S) as (path, radios):
        campaign = Campaign(bench, radios, seed)
        eventually(campaign.play)
        faults = ["skip", "late"] * 3 + ["gap", "stop", "cut", "reset"] * 2 + ["kill"]
        campaign.random.shuffle(faults)
        for fault in faults:
            if fault == "kill":  # a daemon's reports die with it, so let them be collected
                time.sleep(2 * Campaign.DEADLINE_S + 0.5)
            campaign.suffer(fault)
            if campaign.random.random() < 0.5:
                eventually(campaign.play)
        eventually(campaign.play)
        records = {record["block"]: record for record in bench.ended(path)["blocks"]}

    limit = radios[0].wants["power_limit"]
    for (block, station), answer in campaign.answers.items():
        if output_of(answer) is not None:
            assert power_of(answer) <= limit * (1 + 1e-9)
            assert answer["of_block"] == block or (
                "weights" in answer and answer["of_block"] < block
            )
        if answer["status"] == "done":
            assert set(answer["stale"]) == set(records[block]["stale"])
            h = campaign.csi_named_by(records[block])
            assert_right({station: answer}, radios, h, draw(block, symbols=2)[1])
    assert "deadline" in {answer["status"] for answer in campaign.answers.values()}


@pytest.mark.slow
def test_memory_is_level_over_ten_thousand_blocks(bench):
    servers = [psutil.Process(one.process.pid) for one in (*bench.daemons, bench.orchestrator)]
    h, _ = draw(0)
    with bench.run(**GRAM) as (path, radios), contextlib.ExitStack() as stack:
        ports = [stack.enter_context(radio.websocket()) for radio in radios]
        for block in range(12_000):
            if block == 2000:
                before = np.array([server.memory_info().rss for server in servers])
            for radio, port in zip(radios, ports, strict=True):
                port.send(packed({"block": block, **radio.part_of(h)}))
            for port in ports:
                assert unpacked(port.recv(60))["status"] == "done"
        growth_mb = (np.array([server.memory_info().rss for server in servers]) - before) / 1e6
        result = bench.ended(path)
    print(growth_mb, result["radios"]["scored_blocks"])
    assert result["radios"]["blocks"] == 12_000
    assert growth_mb[:-1].max() < 5
    assert growth_mb[-1] < 20
