"""Several schemes of a user's own, each with its own options, beside ours."""

import csv
import json
import shutil
from pathlib import Path

import pytest

import orchestrator
from orchestrator import InputError
from orchestrator.api.scheme_choice import parse_scheme
from orchestrator.options.groups import NEW_OPTIONS
from tests.processes import ROOT, rzf

JACOBI = f"{ROOT}/examples/own_algorithm/jacobi.py:Jacobi"
RELAY = f"{ROOT}/examples/own_algorithm/relay.py:Relay"
FEW = {"stations": 3, "users": 3, "station_antennas": 4}
FLAGS = "line", "--stations", 3, "--users", 3, "--station-antennas", 4, "--on", "inprocess"
BOTH = "--algorithm", JACOBI, "--algorithm", f"{RELAY} power=stream"


def test_compare_takes_each_algorithm_flag_and_gives_each_its_options():
    listed = "--algorithms", "bp,bp damping=0.5 routing=anchor"
    found = json.loads(rzf("compare", *FLAGS, *listed, *BOTH, "--step", 0.3, "--json").stdout)
    specs = {label: data["spec"] for label, data in found.items()}
    assert {k: (s["damping"], s["routing"], s["power"], s["params"]) for k, s in specs.items()} == {
        "bp": (1, "direct", "common", {}),
        "bp damping=0.5 routing=anchor": (0.5, "anchor", "common", {}),
        "Jacobi": (1, "direct", "common", {"step": 0.3}),
        "Relay power=stream": (1, "direct", "stream", {}),
    }


def test_python_takes_schemes_with_options_and_two_classes_of_one_name(tmp_path):
    copy = f"{shutil.copy(RELAY.rpartition(':')[0], tmp_path / 'second.py')}:Relay"
    schemes = [RELAY, copy, (RELAY, {"ridge": 1.0}), "cluster"]
    found = orchestrator.compare("line", schemes, on="inprocess", ridge=100, **FEW)
    assert {label: result.spec["params"] for label, result in found.items()} == {
        "relay.Relay": {"ridge": 100},
        "second.Relay": {"ridge": 100},
        "Relay ridge=1.0": {"ridge": 1},
        "cluster": {},
    }
    assert found.plot().get_legend_handles_labels()[1] == [
        "relay.py:Relay, ridge 100, common",
        "second.py:Relay, common",
        "relay.py:Relay, ridge 1.0, common",
        "cluster, stream",
    ]
    with pytest.raises(InputError, match="did you mean 'ridge'"):
        orchestrator.compare("line", schemes, params={"rigde": 1})
    with pytest.raises(InputError, match="cluster does not work with damping"):
        orchestrator.compare("line", ["cluster damping=0.5"], on="inprocess")


def test_a_sweep_takes_several_schemes(tmp_path):
    more = "--vary", "algorithm=mr", "--vary", "ridge=1,100", "--rounds", 5, "--seeds", 1
    rzf("sweep", *FLAGS, *BOTH, *more, "--out", tmp_path)
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert {row["ridge"] for row in rows} == {"1.0", "100.0"}
    rates = {}
    for row in rows:
        rates.setdefault(row["algorithm"], set()).add(row["sum_rate"])
    assert {k: len(v) for k, v in rates.items()} == {"Jacobi": 1, "Relay power=stream": 2, "mr": 1}


def test_a_sweeps_legend_names_the_rules_where_they_differ():
    def legend(*names):
        table = orchestrator.sweep(
            "line", {"algorithm": names, "rounds": [1, 2]}, seeds=1, jobs=1, **FEW
        )
        return table.plot().get_legend_handles_labels()[1]

    assert legend("mr", "cluster", "central-stream") == [
        "mr, common",
        "cluster, stream",
        "central-stream",
    ]
    assert legend("mr", "central") == ["mr", "central"]


def test_a_frontier_searches_each_by_its_contract(run):
    fixed = {"strongest": 3, "routing": "anchor", "codec": "complex64", "power": "stream"}
    # With its own draws, a frontier would leave out a point that only ties on the first few.
    fixed |= {"layers": 2, "beta": 1e-12, "batch": 1}
    own = [JACOBI, (RELAY, {"ridge": 3.0})]
    found = orchestrator.frontier("line", algorithm=own, rounds=2, **fixed, **FEW)
    for label, count in (("Jacobi", 4), ("Relay ridge=3.0", 2)):
        points = [point for point in found.points if point["algorithm"] == label]
        assert len(points) == count
        again = run("line", **points[0]["options"])
        assert again.rate["sum"] == pytest.approx(points[0]["sum_rate"])
    assert again.spec["params"] == {"ridge": 3}


def test_an_option_is_a_flag_with_its_help():
    shown = " ".join(rzf("run", "--algorithm", RELAY, "--help").stdout.split())
    assert "--ridge X a station's regularizer, in units of beta (default 100.0)" in shown
    done = rzf("run", *FLAGS, "--algorithm", "bp", "--algorithm", RELAY, "--ridge", 2, "--json")
    assert json.loads(done.stdout)["spec"]["params"] == {"ridge": 2}
    assert "`rzf compare` takes several" in done.stderr


@pytest.mark.parametrize("name", sorted(NEW_OPTIONS))
def test_a_plug_in_keeps_an_option_whose_name_a_run_has_since_taken(run, tmp_path, name):
    path = tmp_path / f"older_{name}.py"
    path.write_text(Path(RELAY.removesuffix(":Relay")).read_text().replace('"ridge"', repr(name)))
    scheme = f"{path}:Relay"
    wanted = run("line", **FEW, algorithm=RELAY, ridge=3)

    result = run("line", **FEW, algorithm=scheme, **{name: 3})
    assert result.spec["params"] == {name: 3}
    assert result.rate == wanted.rate
    assert any("go to the scheme" in note for note in result.notes)
    assert run("line", **result.spec).rate == wanted.rate
    compared = orchestrator.compare("line", [scheme, "mr"], on="inprocess", **FEW, **{name: 3})
    assert compared["Relay"].rate == wanted.rate
    assert compared["mr"].spec[name] == wanted.spec[name]


def test_a_value_with_spaces_stands_in_quotes():
    for text in ("central name='Exact RZF' power=stream", 'central power=stream name="Exact RZF"'):
        assert parse_scheme(text).options == {"name": "Exact RZF", "power": "stream"}
    with pytest.raises(InputError, match="value with spaces in quotes"):
        parse_scheme("central name=Exact RZF")
