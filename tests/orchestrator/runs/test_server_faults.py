"""Seeded runs of two blocks on a real server, each with one fault at some moment."""

import contextlib
import io
import os
import random
import re
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest

from orchestrator import Result, channel
from orchestrator.results.store import Store
from tests.dense import distance, timeline
from tests.families import gaussian
from tests.orchestrator.runs.campaign import (
    FINISHED,
    ITERATIVE,
    NETWORK,
    batches,
    check_error,
    draw_options,
    without,
)
from tests.processes import all_gone, descendants, eventually, ok, server, unable_to_write

FAULTS = ["kill", "stop", "stall", "full store", "store freed", "replace", "cancel", "server dies"]
MOMENTS = ["created", "first block", "finished", "replaced", "second block"]
TIMEOUT = 4


class Story:
    """Create, run, replace the inputs, and run again."""

    def __init__(self, api, folder, rng, fault, calmly):
        self.calmly = calmly
        self.api, self.folder, self.rng, self.fault = api, folder, rng, fault
        self.options = draw_options(rng)
        if self.options["algorithm"] == "p-mmse":
            self.options["power"] = "stream"  # `fractional` uses gains that an array does not have
        self.moment = rng.choice(MOMENTS[1::3] if fault == "replace" else MOMENTS)
        self.survive = rng.random() < 0.5
        print(fault, self.moment, self.survive, self.options)
        self.h = channel("paper-small", **NETWORK, seed=self.options["seed"]).known[0]
        self.draws = np.random.default_rng(self.options["seed"])
        self.first = self.last = None  # the first block's result, and the one at the end
        self.victims, self.cleanup = [], contextlib.ExitStack()

    def play(self):
        timeout = TIMEOUT if self.fault in ("stop", "stall") else 60
        fields = {"delay_ms": 3, "timeout": timeout, "survive": self.survive}
        spec = {"preset": "paper-small", **NETWORK, **self.options, **fields}
        self.id = ok(self.api.post("/runs", json=spec))["id"]
        self.path = f"/runs/{self.id}"
        self.inputs = [(self.result().s, self.h)]
        with self.cleanup:
            if self.at("created") and self.finish("first block"):
                self.first = self.result()
                self.check_finished(self.first)
                if self.at("finished") and self.replace() and self.at("replaced"):
                    self.finish("second block")
            if self.api.process.poll() is None:
                self.last = self.result()
                if self.fault == "store freed":
                    self.cleanup.close()
                ok(self.api.post(f"{self.path}/cancel"))
                assert self.id in [row["id"] for row in ok(self.api.get("/runs"))]
        self.check(Store(self.folder).load(self.id))

    def result(self):
        return Result.load(io.BytesIO(self.api.get(f"{self.path}/export").content))

    def finish(self, moment):
        ok(self.api.post(f"{self.path}/resume"))
        time.sleep(self.rng.uniform(0, 0.1 if self.options["algorithm"] in ITERATIVE else 0.02))
        if not self.at(moment):
            return False
        status = ok(self.api.get(f"{self.path}/status?wait=100"))["status"]
        assert status != "running", "the run hangs"
        return status in FINISHED

    def replace(self):
        """New symbols, by which a result's block is known; and at times a new channel."""
        s, h = gaussian(self.draws, 1, 8, 1), self.h
        bodies = {"symbols": s}
        # Anchors stay those of the first channel, and under `floor` x depends on who they are.
        anchored = (self.options["codec"], self.options["routing"]) == ("floor", "anchor")
        if self.rng.random() < 0.5 and not anchored:
            h = gaussian(self.draws, 8, 16) / 4
            bodies["csi"] = h.reshape(1, 4, 2, 4, 4)
        for route, array in bodies.items():
            body = {"s": {"real": array.real.tolist(), "imag": array.imag.tolist()}}
            answer = self.api.put(f"{self.path}/{route}", json=body)
            if answer.status_code == 424 and self.victims:
                return False
            assert ok(answer)["status"] == "paused"
        self.inputs.append((s, h))
        self.h = h
        return True

    def at(self, moment):
        """Makes the fault if this is its moment. The answer is whether the story goes on."""
        if moment != self.moment:
            return True
        api, fault = self.api, self.fault
        if fault in ("kill", "stop"):
            stations = self.result().stations
            node = self.rng.choice(stations)["node"]
            self.victims = [s["station"] for s in stations if s["node"] == node]
            daemon = listening_at(node, descendants(api.process))
            daemon.send_signal(signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
            if fault == "stop":
                self.cleanup.callback(daemon.resume)
        elif fault == "stall":
            os.kill(api.process.pid, signal.SIGSTOP)
            time.sleep(TIMEOUT + 1)
            os.kill(api.process.pid, signal.SIGCONT)
        elif "store" in fault:
            self.cleanup.enter_context(unable_to_write(api.process))
        elif fault == "replace":
            assert api.post(f"{self.path}/pause").status_code in (200, 409)  # 409: it has ended
            self.replace()
            ok(api.post(f"{self.path}/resume"))
        elif fault == "cancel":
            ok(api.post(f"{self.path}/cancel"))
        else:
            api.process.kill()
            api.process.wait()
        return fault not in ("cancel", "server dies")

    def channel_of(self, result):
        """That of the block whose x the result holds."""
        (h,) = [h for s, h in self.inputs if np.array_equal(s, result.s)]
        if self.first and np.array_equal(result.s, self.first.s):
            result = self.first
        return without(h, lost_in(result))

    def check_finished(self, result):
        h = self.channel_of(result)
        check_error(result, h)
        assert np.array_equal(result.s, self.inputs[-1][0])
        assert any("went on without" in w for w in result.warnings) == bool(lost_in(result))
        if result.error is None:  # it does not aim at RZF, so a calm run is the measure
            serving = np.tile(~np.isin(range(4), lost_in(result)), (4, 1)).astype(int)
            source = {"h": self.h.reshape(4, 2, 4, 4)}
            if "statistics" in result.scheme["needs"]:
                first = timeline("paper-small", **NETWORK, **self.options).first
                source |= {"R": first.r.reshape(4, 4, 2, 2), "T": first.t.reshape(4, 4, 4, 4)}
            calm = self.calmly(
                source,
                **self.options,
                layout="ue,ue_ant,bs,bs_ant",
                beta=0.01,
                noise=0.01,
                symbols=result.s,
                serving=serving,
            )
            assert distance(result.x, calm.x) < 1e-6
        else:
            assert result.status == "converged" or self.options["codec"] == "floor", result.message

    def check(self, stored):
        last = self.last or stored
        dead = [s["station"] for s in last.stations if not s["alive"]]
        assert dead in ([], self.victims) and lost_in(last) in ([], self.victims)
        if last.status in FINISHED and self.last:
            self.check_finished(last)
        elif self.victims:
            assert last.status == "failed"
            assert all(re.search(rf"station {n}\b", last.message) for n in self.victims)
        else:
            assert self.fault in ("cancel", "server dies"), last.message
        if self.first and last.status not in FINISHED:
            assert np.array_equal(last.x, self.first.x)
            assert (last.error, last.rate) == (self.first.error, self.first.rate)
        if self.fault == "full store":
            assert any("not stored" in warning for warning in last.warnings)
            assert stored.status in (*FINISHED, "failed")
            if self.moment in MOMENTS[2:]:
                assert np.array_equal(stored.x, self.first.x)
        elif self.last:
            assert np.array_equal(stored.x, last.x)
            assert (stored.status, stored.rounds) == (last.status, last.rounds)
        if "x" in stored.arrays:
            check_error(stored, self.channel_of(stored))


def lost_in(result):
    return [n for event in result.events for n in event.get("stations", ())]


def listening_at(url, processes):
    port = int(url.rpartition(":")[2])
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if any(c.laddr.port == port for c in process.net_connections() if c.status == "LISTEN"):
                return process
    raise AssertionError(f"no daemon at {url}")


@pytest.mark.parametrize(("seed", "count"), batches(16, 6, 100))
def test_server_campaign(run, seed, count, tmp_path):
    rng, played = random.Random(seed), 0
    settings = {"env": {"RZF_DATA_DIR": str(tmp_path)}, "stderr": subprocess.PIPE}
    while played < count:
        with server("rzf", "serve", "--log-level", "error", **settings) as api:
            family = set()
            while played < count and api.process.poll() is None:
                fault, played = FAULTS[played % len(FAULTS)], played + 1
                family |= set(descendants(api.process))
                Story(api, tmp_path, rng, fault, run).play()
                if api.process.poll() is None:
                    eventually(lambda: not any(n.get("runs") for n in ok(api.get("/nodes"))))
                    family |= set(descendants(api.process))
            api.process.terminate()
            assert "Traceback" not in api.process.communicate(timeout=60)[1]
        eventually(lambda family=family: all_gone(family))
