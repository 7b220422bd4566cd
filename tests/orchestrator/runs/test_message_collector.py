"""`save_messages`: the file against the run's own counts, wherever and however the run goes."""

import contextlib
import csv
import json
import os
import shutil
import signal
from collections import Counter

import pytest

from bsnode.backhaul import timing_log
from bsnode.errors import InputError
from orchestrator import Testbed
from orchestrator.cli import running
from orchestrator.cli.parser import build_parser
from orchestrator.cli.run_summary import print_run
from orchestrator.results import message_file
from tests.processes import BIN, needs, ok, rzf, server, unable_to_write

LINE = {"stations": 4, "users": 4, "strongest": 2, "rounds": 6, "rates": "none"}
CLASSES = ("statistics", "channel", "data")
CENTRAL = {"algorithm": "central", "topology": "star"}
CASES = {
    "three classes": {"algorithm": "ccoi", "blocks": 3, "tau": 2, "routing": "anchor"},
    "new clusters": {"algorithm": "bp", "blocks": 4, "speed_kmh": 50, "tau": 2, "recluster": 2},
    "centre": CENTRAL | {"blocks": 2, "precoder": True, "power": "fractional"},
    "one way": {"algorithm": "stripe", "topology": "chain"},
    "http": {"algorithm": "pcg", "transport": "http", "rounds": 2},
    "in parts": {"algorithm": "bp", "stations": 8, "users": 3, "rounds": 40, "daemons": 3},
    "lossy": {"algorithm": "bp", "delay_ms": 1, "loss": 0.2, "lossy_ms": 2},
    "silent": {"algorithm": "mr", "strongest": 1, "power": "fractional"},
}
SKEWS_S = (0, 1000, 86_400)


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def sums(rows, column, *keys):
    totals = Counter()
    for row in rows:
        totals[tuple(int(row[key]) for key in keys)] += int(row[column])
    return totals


def check_adds_up(rows, data):
    """Hold the rows against a result: in all, by class, and round by round."""
    backhaul = data["backhaul"]
    assert sum(int(row["message_bytes"]) for row in rows) == backhaul["message_bytes"]
    for name in CLASSES:
        counts = backhaul["by_class"][name]
        assert sum(int(row[f"{name}_bytes"]) for row in rows) == counts["message_bytes"]
        assert sum(row["class"] == name for row in rows) == counts["messages"]
    for row in rows:
        assert bool(row["arrived_seconds"]) == (row["on_socket"] == "1")

    if not any(event["event"] == "stations lost" for event in data["events"]):
        wanted = Counter()
        rounds_so_far = Counter()
        for row in data["rounds"]:
            rounds_so_far[row["block"]] += 1
            wanted[row["block"], rounds_so_far[row["block"]]] = row["message_bytes"]
        assert sums(rows, "message_bytes", "block", "round") == wanted


def latencies_s(rows):
    timed = [row for row in rows if row["arrived_seconds"]]
    return [float(row["arrived_seconds"]) - float(row["sent_seconds"]) for row in timed]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "messages.csv"


@pytest.mark.parametrize("case", CASES)
def test_the_bytes_add_up_under_any_grouping(run, on_daemons, path, case):
    for make, grouping in ((run, {}), (on_daemons, {}), (on_daemons, {"daemons": 2})):
        result = make("line", **LINE | CASES[case] | grouping, save_messages=path)
        assert result.status in ("converged", "round_limit")
        rows = rows_of(path.read_text())
        check_adds_up(rows, result.data)
        assert bool(rows) == (case != "silent")
        assert bool(result.events) == (case == "new clusters")
        assert all(latency > 0 for latency in latencies_s(rows))
        assert not any(clock["offset_seconds"] for clock in result.clocks)

        if result.control["centre"]:
            assert all("-1" in (row["sender"], row["receiver"]) for row in rows)
        else:
            pairs = {(p["from"], p["to"]): p["message_bytes"] for p in result.backhaul["links"]}
            assert sums(rows, "message_bytes", "sender", "receiver") == Counter(pairs)


def test_an_emulated_delay_is_no_part_of_a_measured_time(on_daemons, path):
    on_daemons("line", **LINE | {"rounds": 1}, delay_ms=200, real_time=True, save_messages=path)
    rows = rows_of(path.read_text())
    assert min(latencies_s(rows)) < 0.2 <= float(rows[-1]["sent_seconds"])


def test_a_full_log_holds_the_stations_up_and_loses_nothing(run, path, monkeypatch):
    options = LINE | {"algorithm": "bp", "trace": False, "rounds": 4}
    plain = run("line", **options)
    monkeypatch.setattr(timing_log, "MAX_LOG_BYTES", 1)
    result = run("line", **options, save_messages=path)
    check_adds_up(rows_of(path.read_text()), result.data)
    assert (result.x == plain.x).all()
    assert "clocks" not in plain.data


def test_the_trace_shows_the_tables_messages(tmp_path):
    flags = "line", "--stations", 3, "--users", 3, "--daemons", 2, "--algorithm", "bp", "--json"
    env = {"RZF_DATA_DIR": str(tmp_path)}
    done = rzf("run", *flags, "--save-messages", "m.json", cwd=tmp_path, env=env)
    data = json.loads(done.stdout)
    rzf("runs", "export", data["id"], "--save-messages", tmp_path / "m.csv", env=env)
    rows = rows_of((tmp_path / "m.csv").read_text())
    check_adds_up(rows, data)

    events = json.loads((tmp_path / "m.json").read_text())["traceEvents"]
    names = {event["pid"]: event["args"]["name"] for event in events if event["ph"] == "M"}
    starts = [event for event in events if event["ph"] in "bn"]
    ends = {event["id2"]["local"]: event for event in events if event["ph"] == "e"}
    assert len({event["id2"]["local"] for event in starts}) == len(rows) > len(ends) > 0
    for start, row in zip(starts, rows, strict=True):
        assert names[start["pid"]] == f"station {row['sender']}"
        assert start["name"] == f"to station {row['receiver']}"
        assert start["args"] == {name: int(row[name]) for name in start["args"]}
        assert start["ts"] == pytest.approx(1e6 * float(row["sent_seconds"]), abs=0.2)
        if row["arrived_seconds"]:
            end = ends[start["id2"]["local"]]
            assert all(end[key] == start[key] for key in ("name", "cat", "pid"))
            assert end["ts"] == pytest.approx(1e6 * float(row["arrived_seconds"]), abs=0.2)


def test_a_comparison_saves_a_file_for_each_scheme(tmp_path, path):
    with Testbed("inprocess") as testbed:
        results = testbed.compare("line", ["bp", "central"], **LINE, save_messages=str(path))
    for name, result in results.items():
        check_adds_up(rows_of((tmp_path / f"messages-{name}.csv").read_text()), result.data)


def test_a_run_that_loses_a_daemon_saves_the_rounds_that_it_counts(path):
    options = LINE | {"algorithm": "bp", "tol": 0, "survive": True}
    with Testbed() as testbed, testbed.open("line", **options, save_messages=path) as live:
        live.step(2)
        os.kill(testbed.supply.pids[live.result().stations[0]["node"]], signal.SIGKILL)
        live.run()
        result = live.result()
    assert [event["event"] for event in result.events] == ["stations lost"]
    rows = rows_of(path.read_text())
    check_adds_up(rows, result.data)
    assert min(latencies_s(rows)) > 0


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("m.txt", "end the name in .csv"),
        ("", "end the name in .csv"),
        ("missing/m.csv", "there is no folder"),
        ("folder.csv", "it is a folder"),
        (250 * "m" + ".csv", "name too long"),
    ],
)
def test_a_bad_name_is_refused_before_the_run(tmp_path, name, words):
    (tmp_path / "folder.csv").mkdir()
    with Testbed("inprocess", store=tmp_path / "store") as testbed:
        with pytest.raises(InputError, match=words):
            testbed.run("line", save_messages=tmp_path / name)
        assert not testbed.store.briefs()


def test_the_result_and_the_messages_cannot_share_a_file(path):
    arguments = ["run", "line", "--save", str(path), "--save-messages", str(path)]
    with pytest.raises(InputError, match="give each a file"):
        running.run(build_parser().parse_args(arguments))


def test_a_run_with_too_many_messages_goes_on_and_says_so(run, path, monkeypatch):
    options = LINE | {"algorithm": "bp", "tol": 0}
    limit = run("line", **options).backhaul["messages"]
    monkeypatch.setattr(message_file, "MAX_MESSAGES", limit)
    result = run("line", **options, blocks=3, save_messages=path)
    assert len(result.blocks) == 3
    assert len(rows_of(path.read_text())) == limit
    assert any(f"only the first {limit}" in warning for warning in result.warnings)


def test_a_file_that_can_no_longer_be_written_costs_no_result(tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()

    def remove_folder(spec, row):
        shutil.rmtree(folder, ignore_errors=True)

    with Testbed("inprocess", progress=remove_folder) as testbed:
        result = testbed.run("line", **LINE, save_messages=folder / "m.csv")
    assert any("Not all messages were saved" in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Give a client of a server with three daemons, each in a time namespace of its own."""
    folder = tmp_path_factory.mktemp("store")
    with contextlib.ExitStack() as stack:
        urls = []
        for skew_s in SKEWS_S:
            flags = "--map-root-user", "--time", f"--monotonic={skew_s}", BIN / "bsnode"
            urls.append(stack.enter_context(server(shutil.which("unshare"), *flags)).url)
        env = {"RZF_DATA_DIR": str(folder)}
        api = stack.enter_context(server("rzf", "serve", "--nodes", ",".join(urls), env=env))
        api.skews_s = dict(zip(urls, SKEWS_S, strict=True))
        api.folder = folder
        yield api


@needs("unshare")
@pytest.mark.parametrize("case", ["new clusters", "one way"])
def test_clocks_that_differ_are_found_within_their_bounds(lab, path, case, capsys):
    with Testbed(lab.url) as testbed:
        result = testbed.run("line", **LINE | CASES[case], save_messages=path)
    rows = rows_of(path.read_text())
    check_adds_up(rows, result.data)

    assert len(result.clocks) == 3
    reference_s = lab.skews_s[result.clocks[0]["node"]]
    for clock in result.clocks:
        error_s = clock["offset_seconds"] - (lab.skews_s[clock["node"]] - reference_s)
        assert abs(error_s) <= clock["bound_seconds"] < 100
    assert all(0 <= float(row["sent_seconds"]) < 500 for row in rows)
    assert all(-0.001 < latency < 500 for latency in latencies_s(rows))
    print_run(result.data)
    assert "on one clock, to within" in capsys.readouterr().out


@needs("unshare")
def test_a_server_takes_no_path_and_keeps_the_messages_with_the_run(lab, path):
    options = {"preset": "line", **LINE, "algorithm": "bp", "tol": 0}
    refused = lab.post("/runs", json=options | {"save_messages": str(path)})
    assert (refused.status_code, "/messages" in refused.text) == (422, True)
    assert not path.exists()

    unasked = f"/runs/{ok(lab.post('/runs', json=options))['id']}"
    assert "has not saved its messages" in lab.get(f"{unasked}/messages").text
    ok(lab.post(f"{unasked}/cancel"))

    run_id = ok(lab.post("/runs", json=options | {"save_messages": True}))["id"]
    url = f"/runs/{run_id}"
    assert ok(lab.get(f"{url}/messages?format=json")) == {"traceEvents": []}
    for command in ("step", "step", "cancel"):
        ok(lab.post(f"{url}/{command}"))
        check_adds_up(rows_of(lab.get(f"{url}/messages").text), ok(lab.get(url)))
    assert list(lab.folder.glob(f"runs/{run_id}.messages"))
    lab.delete(url)
    assert not list(lab.folder.glob(f"runs/{run_id}*"))


@needs("unshare")
def test_a_full_disk_leaves_the_first_messages_and_a_warning(lab, path):
    options = LINE | {"algorithm": "bp", "tol": 0}
    with Testbed(lab.url) as testbed, testbed.open("line", **options, save_messages=path) as live:
        live.step(2)
        with unable_to_write(lab.process):
            live.step(2)
        live.run()
        result = live.result()
    rows = rows_of(path.read_text())
    assert {row["round"] for row in rows} == {"1", "2"}
    assert any(f"only the first {len(rows)}:" in warning for warning in result.warnings)
