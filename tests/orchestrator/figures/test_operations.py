"""Operations as an axis and as a column, also beside runs that have no count of them."""

import csv
import json
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from orchestrator import InputError, Result
from orchestrator.figures import run_charts, run_table
from orchestrator.figures.chart import human_count
from orchestrator.figures.report import write_report
from orchestrator.rest.dashboard import _view_event
from tests.dense import TINY
from tests.schemes import named

RELEASED = Path(__file__).parents[2] / "released"


@pytest.fixture(scope="module")
def counted(run):
    return run("paper-small", **TINY, algorithm="bp", rates="rounds", whole_carrier=True)


@pytest.fixture(scope="module")
def uncounted(run):
    return run("paper-small", **TINY, algorithm=named("Summing"), whole_carrier=True)


def cells_of(runs):
    headings, rows = run_table.comparison_table(runs)
    return [dict(zip(headings, row, strict=True)) for row in rows]


@pytest.mark.parametrize("quantity", ["error", "throughput", "sum_rate"])
def test_a_line_runs_from_the_first_rounds_operations_to_those_of_the_run(counted, quantity):
    [series] = run_charts.progress_chart([counted.data], quantity, "operations").series
    assert series.x[0] == counted.rounds[0]["operations"]
    assert series.x[-1] == pytest.approx(counted.computing["operations"], rel=1e-3)


def test_a_report_leaves_out_a_scheme_with_no_count_and_says_so(counted, uncounted, tmp_path):
    page = write_report([counted.data, uncounted.data], tmp_path).read_text()
    assert "whose operations were not all counted: Summing." in page

    def lines_in(name):
        rows = csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines())
        return {row["series"] for row in rows}

    assert lines_in("error-rounds") == {"bp", "Summing"}
    assert lines_in("error-operations") == {"bp"}
    assert lines_in("sum_rate-operations") == {"bp"}


def test_the_dashboard_says_so_only_on_that_axis(counted, uncounted):
    def remarks(axis):
        event = _view_event([counted.data, uncounted.data], axis)
        return " ".join(json.loads(event.partition("data: ")[2])["remarks"])

    assert "not all counted: Summing" in remarks("operations")
    assert "not all counted: Summing" not in remarks("rounds")


def test_the_table_has_dashes_for_a_scheme_with_no_count(counted, uncounted):
    known, unknown = cells_of([counted.data, uncounted.data])
    assert known["ops in all"] == human_count(counted.computing["operations"])
    assert float(known["GOPS"]) == pytest.approx(counted.computing["total_gops"], rel=0.01)
    assert float(known["Mbit/J"]) == pytest.approx(counted.carrier["mbit_per_joule"], rel=0.01)
    assert [unknown[heading] for heading in ("ops in all", "GOPS", "Mbit/J")] == ["-"] * 3


def test_only_a_whole_carrier_has_gops_and_energy_in_the_table(run):
    [cells] = cells_of([run("paper-small", **TINY).data])
    assert "ops in all" in cells
    assert not {"GOPS", "Mbit/J"} & cells.keys()


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_a_result_of_an_earlier_release_has_no_count(counted, release):
    old = Result.load(RELEASED / release / "saved.npz")
    runs = [counted.data, old.data]
    assert cells_of(runs)[1]["ops in all"] == "-"
    assert len(run_charts.progress_chart(runs, "error", "operations").series) == 1


def test_python_plots_against_operations_or_says_why_it_cannot(counted, uncounted):
    axes = counted.plot("error", against="operations", ax=Figure().add_subplot())
    assert "operations" in axes.get_xlabel()
    with pytest.raises(InputError, match="not all counted"):
        uncounted.plot("error", against="operations")


def test_a_count_has_three_digits():
    texts = [human_count(count) for count in (None, 512, 999_600, 2.5e12)]
    assert texts == ["-", "512", "1 M", "2.5 T"]
