"""A scheme looks the same in every figure, and a baseline is a line."""

import pytest
from matplotlib.figure import Figure

import orchestrator
from bsnode.algorithms import ALGORITHMS
from orchestrator.figures.styles import BUILT_IN, style_of, told_apart

SIZE = {"stations": 2, "users": 2}
pytestmark = pytest.mark.usefixtures("studies_in_this_process")
PLUG_IN = """from bsnode.algorithms import Beamformer, Contract
class Matched(Beamformer):
    contract = Contract(pattern="nobody", power="fractional")
    def directions(self):
        return self.site.h
"""


def lines(answer, *what, **keywords):
    axes = answer.plot(*what, ax=Figure().add_subplot(), **keywords)
    return {line.get_label(): line for line in axes.lines}


def look(line):
    return line.get_color(), line.get_marker(), line.get_markerfacecolor(), line.get_linestyle()


def test_each_built_in_scheme_differs_from_the_others_in_colour_and_in_grey():
    assert set(BUILT_IN) == set(ALGORITHMS)
    assert len({style.colour for style in BUILT_IN.values()}) == len(BUILT_IN)
    assert len({(style.marker, style.dash) for style in BUILT_IN.values()}) == len(BUILT_IN)


def test_lines_of_one_algorithm_differ_and_leave_the_others_alone():
    *variants, other = told_apart([*[style_of("bp")] * 9, style_of("mr")])
    assert variants[0] == style_of("bp")
    assert len({style.marker for style in variants}) == 9
    assert other == style_of("mr")


def test_named_forms_of_one_algorithm_look_the_same_in_any_order():
    styles = [style_of("bp"), style_of("bp damping=0.5", "Damped"), style_of("bp", "Plain")]
    assert told_apart(styles[::-1]) == told_apart(styles)[::-1]


def test_a_scheme_keeps_its_name_and_look_in_a_comparison_a_sweep_and_frontiers(tmp_path):
    (tmp_path / "my scheme.py").write_text(PLUG_IN)
    mine = f"{tmp_path / 'my scheme.py'}:Matched"
    schemes = [(mine, {"name": "Our scheme"}), "cluster name=MMSE", f"{mine} power=stream"]
    fixed = {"strongest": 2, "routing": "anchor", "codec": "complex64", "layers": 2, "beta": 1e-12}
    compared = orchestrator.compare("line", schemes, on="inprocess", **SIZE)
    swept = orchestrator.sweep(
        "line", {"tx_power_dbm": [20, 30]}, algorithm=schemes[::-1], seeds=1, jobs=1, **SIZE
    )
    varied = orchestrator.frontier(
        "line", schemes=schemes, vary={"seed": [0]}, jobs=1, batch=1, **SIZE, **fixed
    )
    [frontier] = varied.frontiers

    figures = [lines(answer) for answer in (compared, swept, frontier, varied)]
    for name in ("Our scheme", "MMSE"):
        assert len({look(figure[name]) for figure in figures}) == 1
    unnamed = [line for figure in figures for label, line in figure.items() if "Matched" in label]
    assert len(unnamed) == len(figures)
    assert len({look(line) for line in unnamed}) == 1

    bars = frontier.plot("bars", Figure().add_subplot()).get_yticklabels()
    assert {"Our scheme", "MMSE"} <= {label.get_text() for label in bars}
    assert "name=" not in frontier._repr_html_().replace("--name", "") + varied._repr_html_()
    assert compared["MMSE"] is compared["cluster name=MMSE"]
    assert [row.get("name") for row in swept[::2]] == [None, "MMSE", "Our scheme"]


def test_schemes_that_share_a_name_stay_apart_in_a_sweep():
    swept = orchestrator.sweep(
        "line", algorithm=["mr", "central"], name="study", seeds=1, jobs=1, **SIZE
    )
    assert list(lines(swept)) == ["mr", "central"]


@pytest.mark.parametrize("against", ["rounds", "bytes", "operations"])
def test_a_scheme_that_takes_no_rounds_is_a_level_line(against):
    compared = orchestrator.compare(
        "line", ["bp", "central", "mr"], on="inprocess", rates="rounds", rounds=4, **SIZE
    )
    drawn = lines(compared, "sum_rate", against=against)
    for name in ("central", "mr"):
        x, y = drawn[name].get_data()
        assert 0 < x[0] < x[-1]
        assert x[-1] >= drawn["bp"].get_xdata()[-1]
        assert y == pytest.approx(compared[name].rate["sum"])
    if against == "bytes":
        assert drawn["central"].get_xdata()[0] == compared["central"].backhaul["message_bytes"]
