"""What a release gives and stores, for later ones to be held to. With that release installed:

python -m tests.released.record tests/released/0.3.0
"""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import orchestrator
from bsnode.algorithms import ALGORITHMS, Algorithm, Site
from orchestrator import Result, Testbed
from orchestrator.spec import Spec
from tests import families
from tests.processes import server
from tests.released import plug_ins, plug_ins_2, plug_ins_3

SWEEP = "sweep line --stations 4 --users 4 --vary algorithm=auto,central --seeds 2 --tol 1e-2"
FRONTIER = "frontier line --stations 3 --users 3 --topology star --backhaul fronthaul --strongest 2"
FRONTIER += " --routing anchor --codec complex64 --power stream --rounds 2"
PLUG_INS = plug_ins.PLUG_INS | plug_ins_2.PLUG_INS | plug_ins_3.PLUG_INS
COUNTS = ("messages", "payload_bytes", "message_bytes")
# At the presets' 30 dBm, BP's covariances cancel so far that two kinds of CPU differ by 4e-10 in x.
WEAK = {"tx_power_dbm": 10, "noise_dbm": -94}
CELLS = WEAK | {"rings": 1, "strongest": 3, "station_antennas": 4, "symbols": 2}
SERVING = np.zeros((6, 7))  # two components, a station with no user, and a user with no station
SERVING[:3, :3] = SERVING[3:5, [3, 5, 6]] = 1
SERVING[0, 0] = 0
RAGGED = {
    "stations": 7,
    "users": 6,
    "station_antennas": [4, 6, 4, 8, 2, 6, 4],
    "user_antennas": [3, 2, 1, 1, 2, 2],
    "beta": [0.1, 0.3, 0.2, 0.5, 0.1, 0.2],
    "serving": SERVING,
    "batch": 2,
}
TRACE = {"layout": "time,ue,ue_ant,bs,bs_ant", "beta": 0.1, "strongest": 2}


def trace(steps=14):
    """Four users and three stations, on a channel that turns slowly from one draw to another."""
    first, last = families.gaussian(np.random.default_rng(3), 2, 4, 1, 3, 2)
    angles = np.linspace(0, 1.5, steps).reshape(-1, 1, 1, 1, 1)
    return np.cos(angles) * first + np.sin(angles) * last


NETWORKS = {
    "trace": (trace(), TRACE),
    "cells": ("cellular", CELLS),
    "ragged": ("paper-small", RAGGED),
    "chain": ("line", WEAK | {"stations": 9, "users": 12, "station_antennas": 4}),
    "paper": ("paper-small", {"stations": 6, "users": 4}),
    "hotspot": families.hotspot(0),
}


def case(network, **options):
    """A run's name, source and options. With `tol` 0 its number of rounds is fixed."""
    source, fields = NETWORKS[network]
    name = " ".join([network, *(f"{key}={value}" for key, value in options.items())])
    return name, source, fields | {"tol": 0, "rounds": 12, "real_time": False} | options


def first_cases():
    for routing in ("direct", "anchor"):
        for algorithm in (
            "auto",
            "bp",
            "amp",
            "ccoi",
            "admm",
            "pcg",
            "central",
            *plug_ins.PLUG_INS,
        ):
            yield case("cells", algorithm=algorithm, routing=routing)
            yield case("ragged", algorithm=algorithm, routing=routing)
        for codec in ("complex64", "bfp9", "delta4"):
            for algorithm in ("auto", "amp", "own-bp"):
                yield case("cells", algorithm=algorithm, routing=routing, codec=codec)
            yield case("ragged", algorithm="bp", routing=routing, codec=codec)
        yield case("chain", routing=routing, tol=1e-6, rounds=200)
        yield case("ragged", routing=routing, tol=1e-6, rounds=200, codec="delta4")
        yield case("chain", routing=routing, blocks=3, aging=0.99, warm_start=True)
        yield case("chain", routing=routing, algorithm="pcg", backhaul="dsl", jitter_ms=2, loss=0.1)
        for codec in ("complex128", "delta4"):
            lossy = {"delay_ms": 1, "loss": 0.2, "lossy_ms": 2}
            yield case("cells", algorithm="bp", routing=routing, codec=codec, **lossy)
    for algorithm in ("local", "mr"):
        yield case("ragged", algorithm=algorithm)
    for codec in ("complex64", "bfp9"):
        yield case("chain", algorithm="central", codec=codec, backhaul="fibre")
    for algorithm in ("auto", "central"):
        yield case("ragged", algorithm=algorithm, precoder=True, unit_norm=True)
        yield case("ragged", algorithm=algorithm, beta=[0.1, 0, 0.2, 0.5, 0, 0.2])
        yield case("chain", algorithm=algorithm, blocks=2, aging=1)
    for covariances in ("statistics", "previous"):
        yield case("paper", algorithm="bp", covariances=covariances, blocks=4, tau=2, aging=0.9)
    yield case("chain", algorithm="bp", damping=0.7, rounds=140)  # past a one-byte step number
    yield case("hotspot", routing="anchor", rounds=10)  # hands over; pcg soon amplifies ulps


def second_cases():
    """The schemes, power rules, cables and class attributes that release 0.2.0 added."""
    for power in ("common", "stream", "fractional"):
        for algorithm in ("l-mmse", "lp-mmse", "local", "mr", "central", "auto", "pcg", "jacobi"):
            yield case("ragged", algorithm=algorithm, power=power, rounds=9)
        for algorithm in ("central", "bp", "mr"):
            yield case("cells", algorithm=algorithm, power=power, precoder=True, rounds=4)
        for routing in ("direct", "anchor"):
            for algorithm in ("cluster", "p-mmse", "p-rzf", "team"):
                yield case("ragged", algorithm=algorithm, power=power, routing=routing, pilots=3)
            aged = {"speed_kmh": 3, "age_ms": 5}
            yield case("cells", algorithm="team", power=power, routing=routing, **aged)
    for algorithm in ("central", "cluster", "team", "polite"):
        for codec in ("floor", "bfp9"):
            yield case("cells", algorithm=algorithm, codec=codec, routing="anchor")
    for topology in ("star", "ring", "chain", "tree"):
        cables = {"topology": topology, "backhaul": "fronthaul", "speed_kmh": 3}
        for algorithm in ("central", "cluster", "team", "amp"):
            yield case("cells", algorithm=algorithm, **cables, rounds=4)
        yield case("ragged", algorithm="central", **cables)
        yield case("cells", algorithm="cluster", **cables, multicast=True)
    for algorithm in plug_ins_2.PLUG_INS:
        for power in ("common", "stream")[: 1 if algorithm == "latest" else 2]:
            yield case("cells", algorithm=algorithm, power=power, rounds=8)
    yield case("cells", algorithm="latest", speed_kmh=3, age_ms=5)
    yield case("cells", algorithm="polite", params={"care": 2.0})
    for algorithm in ("cluster", "l-mmse", "central", "local"):
        yield case("chain", algorithm=algorithm, blocks=3, tau=2, aging=1, pilots=4)
    yield case("chain", algorithm="team", covariances="statistics", blocks=2)
    yield case("chain", algorithm="team", speed_kmh=3, delay_ms=9.6)  # too old to be worth sending
    yield case("ragged", algorithm="local", precoder=True, unit_norm=True)
    for power in ("common", "stream", "fractional"):
        late = {"backhaul": "fibre", "deadline_ms": 400, "precoder": True}
        yield case("cells", algorithm="amp", power=power, **late, rounds=40)


def third_cases():
    """The whole carrier, time, schemes, power rule and contracts that release 0.3.0 added."""
    carrier = {"whole_carrier": True, "backhaul": "fronthaul", "speed_kmh": 10}
    star = carrier | {"topology": "star", "codec": "complex64", "power": "stream"}
    for algorithm in ("central", "cluster", "team", "l-mmse", "gram", "stripe", "bp"):
        scheme = {"algorithm": algorithm, "rounds": 2}
        yield case("cells", **scheme, **carrier, power="stream", rate_mbps=1e5)
        yield case("cells", **scheme, **star, precoder=True, share_every=3, delay_spread_ns=100)
        yield case("cells", **scheme, **star, pilots=14, predict=4, rate_cap=5, rate_mbps=1e5)
        yield case("trace", **scheme, age_ms=1.5, blocks=4)
    for algorithm in ("central", "cluster", "team"):
        long = star | {"algorithm": algorithm, "precoder": True, "blocks": 4, "share_every": 2}
        yield case("cells", **long)
        yield case("cells", **long, fading="jakes", pilots=14, predict=4)
        yield case("trace", **long | {"speed_kmh": None})
        yield case("trace", algorithm=algorithm, recluster=3, blocks=9)
    for topology in ("chain", "tree"):
        for algorithm in ("gram", "stripe", "counted"):
            yield case("chain", algorithm=algorithm, topology=topology, backhaul="fronthaul")
    for algorithm in ("central", "cluster", "l-mmse", "gram", "bp", "shrunk"):
        yield case("cells", algorithm=algorithm, power="max-min", rounds=4)
    yield case("cells", algorithm="shrunk", params={"ridge": 5.0})
    yield case("cells", algorithm="matched", **carrier, topology="star", rate_mbps=1e5)


CASES = {"0.1.0": first_cases, "0.2.0": second_cases, "0.3.0": third_cases}


def carrier_figures(result):
    """What release 0.3.0 added to `figures` and `scores`."""
    carrier = result.carrier or {}
    return {
        "cable_mbps": [cable["mbps"] for cable in result.backhaul["cables"]],
        "block_rates": [block["rate"] and block["rate"]["sum"] for block in result.blocks],
        "block_ages_ms": [block["age_ms"] for block in result.blocks],
        **{name: carrier.get(name) for name in ("delay_ms", "delivered_mbps", "needed_mbps")},
    }


def scores(result):
    """What release 0.2.0 added to `figures`."""
    deadline = result.deadline and [result.deadline[k] for k in ("round", "message_bytes")]
    cables = [[c["from"], c["to"], c["message_bytes"]] for c in result.backhaul["cables"]]
    exact = result.rate and not result.rate["estimate"]
    return {
        "sum_rate": result.rate["sum"] if exact else None,
        "deadline": deadline,
        "cables": cables,
    }


def figures(result):
    backhaul = result.backhaul
    return {
        "status": result.status,
        "error": result.error,
        "alpha": result.alpha,
        "hand_overs": result.hand_overs,
        "rounds": [[row["hops"], *(row[name] for name in COUNTS)] for row in result.rounds],
        "by_class": {c: [own[name] for name in COUNTS] for c, own in backhaul["by_class"].items()},
        "links": [[link["from"], link["to"], link["message_bytes"]] for link in backhaul["links"]],
        **{name: backhaul[name] for name in ("star", "modelled_seconds", "late_messages")},
    }


def paths(value, prefix=""):
    """The name of every field in a JSON document, such as rounds[].by_class.data."""
    if isinstance(value, list):
        return {path for item in value for path in paths(item, f"{prefix}[]")}
    if isinstance(value, dict):
        return {prefix}.union(*(paths(item, f"{prefix}.{key}") for key, item in value.items()))
    return {prefix}


def flags(*command):
    text = subprocess.check_output([sys.executable, "-m", *command, "--help"], text=True)
    return sorted({word.strip("[],.;()") for word in text.split() if word.strip("[")[:2] == "--"})


def routes(*command):
    """Each route, with its parameters and the fields of its JSON body."""
    with server(*command) as client:
        document = client.get("/openapi.json").json()
    found = {}
    for path, methods in document["paths"].items():
        for method, route in methods.items():
            body = json.dumps(route.get("requestBody", {}))
            found[f"{method} {path}"] = [p["name"] for p in route.get("parameters", [])] + [
                field
                for name, schema in document["components"]["schemas"].items()
                if f'/{name}"' in body
                for field in schema["properties"]
            ]
    return found


def signatures():
    calls = "run", "compare", "sweep", "frontier", "retime", "channel", "score"
    functions = {name: getattr(orchestrator, name) for name in calls}
    for kind in (Testbed, Result):
        for name, member in inspect.getmembers(kind, inspect.isroutine):
            if name == "__init__" or not name.startswith("_"):
                functions[f"{kind.__name__}.{name}"] = member
    return {name: list(inspect.signature(f).parameters) for name, f in functions.items()}


def names():
    """The names that programs are written against, as lists under a heading."""
    with Testbed("local") as testbed:
        options = {"stations": 3, "users": 3, "delay_ms": 1, "deadline_ms": 50, "precoder": True}
        results = [testbed.run("line", **options, algorithm=a) for a in ("auto", "central")]
        results += [testbed.run("line", **options, algorithm="team", speed_kmh=3, topology="star")]
    commands = ("run", "compare", "sweep", "reproduce", "inspect", "serve", "runs")
    commands += ("frontier", "retime", "report")
    return {
        "orchestrator": orchestrator.__all__,
        "options": list(Spec.model_fields),
        "fields": sorted(set().union(*(paths(result.data) for result in results))),
        "arrays": sorted(set().union(*(result.arrays for result in results))),
        "algorithms": list(ALGORITHMS),
        "site": sorted(name for name in {*dir(Site), *Site.__annotations__} if name[0] != "_"),
        "algorithm": [name for name in dir(Algorithm) if name[0] != "_"],
        "bsnode": flags("bsnode"),
        **{f"rzf {command}": flags("orchestrator", command) for command in commands},
        **{f"rest {route}": own for route, own in routes("rzf", "serve").items()},
        **{f"daemon {route}": [] for route in routes("bsnode")},
        **{f"call {name}": own for name, own in signatures().items()},
    }


def record(folder):
    def write(name, entries):
        lines = (f"{json.dumps(k)}:{json.dumps(v, separators=(',', ':'))}" for k, v in entries)
        (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")

    folder.mkdir()
    write("names.json", names().items())
    ALGORITHMS.update(PLUG_INS)
    with Testbed("inprocess") as testbed:
        cases = CASES[orchestrator.__version__]()
        results = {name: testbed.run(source, **options) for name, source, options in cases}
    rows = {name: figures(r) | scores(r) | carrier_figures(r) for name, r in results.items()}
    write("runs.json", rows.items())
    np.savez_compressed(folder / "x.npz", **{name: result.x for name, result in results.items()})
    with Testbed("inprocess", store=folder / "store") as testbed:
        cables = {"topology": "star", "backhaul": "fibre"}
        result = testbed.run("line", stations=3, users=3, blocks=2, algorithm="central", **cables)
    result.save(folder / "saved.npz")
    for study in (SWEEP.split(), FRONTIER.split()):
        out = folder / study[0]
        subprocess.run([sys.executable, "-m", "orchestrator", *study, "--out", out], check=True)
        for path in out.iterdir():
            if path.suffix != ".jsonl" and path.name not in ("sweep.csv", "frontier.json"):
                path.unlink()


if __name__ == "__main__":
    record(Path(sys.argv[1]))
