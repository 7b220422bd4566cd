"""A cable's and a pair's measured Mbit/s, beside the model's."""

import pytest

from orchestrator import Result, retime
from orchestrator.cli.run_summary import print_run
from orchestrator.figures.run_table import comparison_table
from tests.processes import ROOT

STAR = {"stations": 3, "users": 3, "topology": "star", "algorithm": "bp", "rounds": 4, "blocks": 2}


@pytest.fixture(scope="module")
def on_sockets(on_daemons):
    return on_daemons("line", **STAR)


def measured(result, field):
    return [direction["measured_mbps"] for direction in result.backhaul[field]]


def test_it_is_the_bytes_over_the_time_of_the_rounds(on_sockets, run):
    backhaul = on_sockets.backhaul
    seconds = sum(row["seconds"] for row in on_sockets.rounds)
    for direction in (*backhaul["links"], *backhaul["cables"], backhaul["load"]["busiest"]):
        bits = 1e6 * direction["measured_mbps"] * seconds
        assert bits == pytest.approx(8 * direction["message_bytes"])
    # On a star, every message crosses two cables.
    pairs_mbps = sum(measured(on_sockets, "links"))
    assert sum(measured(on_sockets, "cables")) == pytest.approx(2 * pairs_mbps)
    assert backhaul["load"]["busiest_mbps"] == run("line", **STAR).backhaul["load"]["busiest_mbps"]


def test_nothing_is_measured_without_a_socket(run, on_daemons):
    for result in (run("line", **STAR), on_daemons("line", **STAR, daemons=1)):
        assert {*measured(result, "links"), *measured(result, "cables")} == {None}


@pytest.mark.parametrize("other", [{"topology": "ring"}, {"rate_mbps": 5}, {"multicast": True}])
def test_other_cables_have_measured_nothing(on_sockets, other):
    retimed = retime(on_sockets, **other)
    assert set(measured(retimed, "cables")) == {None}
    assert measured(retimed, "links") == measured(on_sockets, "links")
    assert set(measured(retime(retimed, gops=50), "cables")) == {None}


def test_the_same_cables_keep_their_measurement(on_sockets):
    for same in ({"gops": 50}, {"bandwidth_mhz": 100}, {"budget_mbps": 9}):
        assert measured(retime(on_sockets, **same), "cables") == measured(on_sockets, "cables")


def test_screens_show_it_only_where_it_was_measured(on_sockets, run, capsys):
    released = Result.load(ROOT / "tests/released/0.3.0/saved.npz")
    for result, is_shown in ((on_sockets, True), (run("line", **STAR), False), (released, False)):
        print_run(result.data)
        assert ("Mbit/s measured" in capsys.readouterr().out) == is_shown
        headings, _ = comparison_table([result.data])
        assert ("measured (Mbit/s)" in headings) == is_shown

    headings, [row] = comparison_table([on_sockets.data])
    shown_mbps = float(row[headings.index("measured (Mbit/s)")])
    assert shown_mbps == pytest.approx(max(measured(on_sockets, "cables")), rel=0.01)
