"""How a frontier is shown: its opening lines, its tables and its bars. No search is run here."""

import csv
import json
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from orchestrator.studies import frontier_charts, frontier_report, frontier_varied
from orchestrator.studies.calls import Frontier
from orchestrator.studies.frontier_standings import limit_of

RELEASED = Path(__file__).parents[2] / "released"
LONG_LABEL = (
    "bp, 19 stations, anchor, bfp9, precoder, multicast, 720 kHz, 28 pilots, 1 layer, beta x100, "
    "predicted, warm, round 1"
)


def stored(release):
    return json.loads((RELEASED / release / "frontier/frontier.json").read_text())


def point(algorithm, delivered_mbps, options=None, **fields):
    """Return a point that the radio limits, on 20 MHz."""
    figures = {
        "label": f"{algorithm}, 3 stations",
        "algorithm": algorithm,
        "options": {"algorithm": algorithm, "strongest": 3} | (options or {}),
        "delivered_mbps": delivered_mbps,
        "delivered_band": delivered_mbps / 20,
        "sum_rate": delivered_mbps / 20,
        "needed_mbps": 5000.0,
    }
    return stored("0.3.0")["best"] | figures | fields


def changed(change, algorithm="central", **fields):
    answer = {"change": change, "best": algorithm, "algorithm": algorithm, "options": {}}
    figures = {"delivered_mbps": 7000.0, "gain": 0.9, "overturns": False, "halves_gain": False}
    return answer | figures | fields


@pytest.fixture
def data():
    """Return a frontier whose winner delivers less than two points that tie with it."""
    best = point("central", 8000.0, needed_mbps=4000.0)
    tie = point("gram", 8040.0)
    silent = point("team", 4000.0, {"covariances": "statistics"}, sends_per_block=False)
    points = [
        best,
        point("central", 8020.0),
        tie,
        silent,
        point("bp", 6000.0, {"warm_start": True, "rounds": 1}, label=LONG_LABEL, sum_rate=400.0),
        point("amp", 9000.0, fits=False),
        point("stripe", 8500.0, modelled_ms=9.0),
    ]
    return stored("0.3.0") | {
        "points": points,
        "best": best,
        "ties": [tie],
        "deadline_ms": 2.0,
        "no_cooperation": silent,
        "one_station": point("l-mmse", 3200.0, {"strongest": 1}, sends_per_block=False),
        "rests_on": [
            changed("flight times"),
            changed("cables of half the rate", "gram", overturns=True, halves_gain=True),
            changed("twice the speed", gain=0.4, halves_gain=True),
            changed("half the computing", None, options=None, gain=None, overturns=True),
        ],
    }


def test_the_second_line_names_what_overturns_the_winner_or_halves_its_gain(data):
    first, second, *_ = frontier_report.verdict(data, "line")
    assert first.startswith("Best: central, 3 stations. It delivers 8,000")
    assert second == (
        "But it is overturned with cables of half the rate (gram wins) and with half the computing "
        "(nothing fits); and its gain falls by more than half with twice the speed (to 40%)."
    )


def test_the_second_line_says_so_if_no_change_matters(data):
    data["rests_on"] = [changed("flight times"), changed("twice the speed")]
    assert frontier_report.verdict(data, "line")[1].startswith("None of the 2 changes")


def test_the_gain_is_stated_against_both_baselines_under_their_true_names(data):
    text = repr(Frontier(data, "line"))
    assert "100% over the best scheme that sends nothing per block, which is joint" in text
    assert "150% over one station for each user" in text
    assert "1 round a block from a warm start takes" in text


def test_the_cables_are_said_to_decide_only_when_they_did(data):
    text = repr(Frontier(data, "line"))
    assert "least of its cables: 4,000 Mbit/s on the busiest, where gram needs 5,000" in text
    data["best"]["delivered_mbps"] = 8050.0
    assert "least of its cables" not in repr(Frontier(data, "line"))


def test_the_winner_itself_has_the_first_row_and_the_first_bar(data):
    _, rows = frontier_report.table(data)
    assert rows[0][:2] == ["central", "8,000 ± 400"]
    ranking = frontier_charts.bars(data)
    assert [(bar.label, bar.value, bar.note) for bar in ranking.bars] == [
        ("central", 8000, "the radio"),
        ("gram", 8040, "the radio"),
        ("BP", 6000, "the cables"),
        ("team on statistics", 4000, "the radio"),
        ("AMP", None, "does not fit"),
        ("stripe", None, "too late"),
    ]
    assert [row[0] for row in rows] == [bar.label for bar in ranking.bars]
    assert [baseline.value for baseline in ranking.baselines] == [4000, 3200]


def test_a_curve_of_one_point_is_a_level_line(data):
    axes = Frontier(data, "line").plot("delivered_mbps", Figure().add_subplot())
    [line] = [line for line in axes.lines if line.get_label() == "team on statistics"]
    assert line.get_xdata()[0] < line.get_xdata()[-1]
    assert set(line.get_ydata()) == {4000}


def test_bars_for_the_weakest_users_do_not_borrow_the_interval_of_the_sum(data):
    winner = frontier_charts.bars(data | {"rank": "p5"}).bars[0]
    assert (winner.value, winner.band) == (data["best"]["p5_mbps"], 0)


def test_the_schemes_are_one_table_of_100_columns_with_their_options_below(data, capsys):
    name = "my_scheme.py:Jacobi step=0.3 power=max-min damping=0.25"
    data["points"].append(point(name, 123456.0, fits=False, needed_mbps=1234567.0))
    print(Frontier(data, "line"))
    tables = capsys.readouterr().out.partition("\n\n")[2]
    assert max(map(len, tables.splitlines())) <= 100
    assert tables.count("─\n") == 2  # the schemes, and the changes
    words = " ".join(tables.split())
    assert LONG_LABEL in words
    assert "scored on 32 draws" in words
    assert "twice the speed central 7,000 40% gain halved" in words


def test_the_report_opens_with_the_bars_and_has_the_changes(data, tmp_path):
    data["rests_on"][0]["change"] = "<script>"
    page = frontier_report.write_frontier(data, "line", tmp_path).read_text()
    assert page.index('"frontier.csv"') < page.index("<table>") < page.index("frontier-delivered")
    for html in (page, Frontier(data, "line")._repr_html_()):
        assert "<td>cables of half the rate</td><td>gram</td>" in html
        assert "<script>" not in html
    assert b"/Type3" not in (tmp_path / "frontier.pdf").read_bytes()
    rows = list(csv.DictReader((tmp_path / "frontier.csv").read_text().splitlines()))
    assert (rows[0]["series"], float(rows[0]["low"])) == ("central", 7600)
    assert rows[-1]["series"] == "one station for each user"


def test_a_frontier_without_a_winner_is_shown(data):
    points = [point("amp", 9000.0, fits=False)]
    nothing = {"best": None, "no_cooperation": None, "one_station": None, "rests_on": []}
    frontier = Frontier(data | nothing | {"points": points, "ties": []}, "line")
    assert "No point fits" in frontier._repr_html_()
    assert not frontier.plot("bars", Figure().add_subplot()).patches


def test_a_varied_frontier_names_what_overturns_each_winner(data):
    varied = frontier_varied.join_frontiers("deadline_ms", [data])
    assert (
        "overturned with cables of half the rate (gram wins)" in frontier_varied.verdict(varied)[0]
    )
    assert ["central", "8,000"] in frontier_varied.table(varied)[1]


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_an_older_releases_frontier_is_shown(release):
    frontier = Frontier(stored(release), "line")
    assert repr(frontier).startswith("Best: cluster")
    assert "rests on" not in frontier._repr_html_()
    assert frontier.plot("bars", Figure().add_subplot()).patches
    assert frontier.plot(ax=Figure().add_subplot()).get_ylabel().startswith("Radio sum rate")


@pytest.mark.parametrize(("needed_mbps", "limit"), [(7000, "the radio"), (9800, "the cables")])
def test_a_point_that_only_just_fits_is_limited_by_the_cables(data, needed_mbps, limit):
    assert limit_of(data, point("cluster", 7000.0, needed_mbps=needed_mbps)) == limit
