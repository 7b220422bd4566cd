"""What a sweep's rows state, and which figure it draws of them."""

import pytest
from matplotlib.figure import Figure

import orchestrator
from orchestrator.studies.calls import SweepTable

SMALL = {"stations": 3, "users": 2, "seeds": 1, "jobs": 1}
CENTRE = {"algorithm": "central", "topology": "star", "backhaul": "fronthaul", "codec": "bfp9"}
pytestmark = pytest.mark.usefixtures("studies_in_this_process")


def drawn(table, *what):
    axes = table.plot(*what, ax=Figure().add_subplot())
    axes.figure.draw_without_rendering()
    return axes


def ber_table(*bers, status="converged"):
    """Return a made-up sweep with these bit error rates, at SNRs of 1, 21, 41 dB and so on."""
    rows = []
    for index, ber in enumerate(bers):
        row = {"algorithm": "mr", "snr_db": 1.0 + 20 * index, "seed": 0, "ber": ber}
        rows.append(row | {"status": status if ber is None else "converged"})
    return SweepTable(rows, ["snr_db"])


def test_a_budget_is_plotted_by_what_is_delivered():
    budgets = {"budget_mbps": [10, 100_000]}
    table = orchestrator.sweep("line", budgets, whole_carrier=True, **CENTRE, **SMALL)
    axes = drawn(table)
    assert axes.get_ylabel() == "Delivered (Mbit/s)"
    tight, wide = axes.lines[0].get_ydata()
    assert tight <= 30 < wide


def test_a_budget_without_a_carrier_says_why_it_is_flat_also_when_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr("orchestrator.studies.sweep_report.write_sweep_report", lambda *_: None)
    for _ in range(2):
        table = orchestrator.sweep("line", {"budget_mbps": "1,2"}, out=tmp_path, **CENTRE, **SMALL)
        assert any("add --whole-carrier" in note for note in table.notes)
        assert any(note.startswith("In 2 runs") and "cable" in note for note in table.notes)
        assert "warnings" not in table[0]


def test_routing_is_plotted_by_its_bytes():
    table = orchestrator.sweep("line", {"routing": "direct,anchor"}, algorithm="cluster", **SMALL)
    assert "bytes" in drawn(table).get_ylabel()


def test_rows_state_the_power_rule_that_was_run(run):
    schemes = ["central-stream", "central"]
    table = orchestrator.sweep("line", {"power": "max-min,own"}, algorithm=schemes, **SMALL)
    assert [row["power"] for row in table] == ["stream", "max-min", "common"]
    for row in table:
        alone = run("line", algorithm="central", power=row["power"], stations=3, users=2)
        assert row["sum_rate"] == pytest.approx(alone.rate["sum"])


def test_a_scheme_that_keeps_its_own_value_is_a_level_line():
    schemes = ["mr", "mr strongest=2 name=Pairs"]
    table = orchestrator.sweep("line", {"strongest": "1:3"}, algorithm=schemes, **SMALL)
    assert [row["strongest"] for row in table] == [1, 2, 3, 2]
    curve, level = drawn(table).lines
    assert list(level.get_xdata()) == [1, 2, 3]
    assert level.get_ydata() == pytest.approx(curve.get_ydata()[1])


@pytest.mark.parametrize(
    ("bers", "limits"),
    [
        ((0.2, 0.03, 0.004), (1e-3, 1)),
        ((0.2, 1e-4, 1e-90), (1e-6, 1)),
        ((0.02, 1e-3, 0.0), (1e-6, 0.1)),
        ((3e-9, 1e-30, 0.0), (1e-11, 1e-8)),
        ((1e-320, 0.0, 0.0), (1e-6, 1)),
        ((0.0, 0.0, 0.0), (1e-6, 1)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_no_tiny_bit_error_rate_spoils_the_axis(bers, limits):
    axes = drawn(ber_table(*bers), "ber")
    assert (axes.get_xlabel(), axes.get_xscale(), axes.get_yscale()) == (
        "SNR (dB)",
        "linear",
        "log",
    )
    assert axes.get_ylim() == pytest.approx(limits, rel=1e-9, abs=0)


def test_a_sweep_against_snr_draws_each_runs_bit_error_rate(run):
    table = orchestrator.sweep("line", {"snr_db": "-10:0:10"}, algorithm=["mr", "central"], **SMALL)
    _, central = drawn(table, "ber").lines
    for snr_db, ber in central.get_xydata():
        alone = run("line", algorithm="central", snr_db=float(snr_db), stations=3, users=2)
        assert ber == pytest.approx(alone.rate["ber"])
    assert "BER" in str(table)


def test_a_missing_bit_error_rate_is_never_drawn_as_no_errors():
    assert list(drawn(ber_table(0.1, None), "ber").lines[0].get_ydata()) == [0.1]
    diverged = ber_table(0.1, None, status="diverged")
    assert list(drawn(diverged, "ber").lines[0].get_ydata()) == [0.1, 0.5]
