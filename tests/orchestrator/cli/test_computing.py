"""What summaries, sweeps and saved files say of computing, and how bad options are refused."""

import copy
import csv
import json
import re
from pathlib import Path

import pytest
from scipy.io import loadmat

from orchestrator import InputError, Result, retime, sweep
from orchestrator.cli.run_summary import print_run
from orchestrator.figures import run_table
from orchestrator.figures.chart import human_count
from orchestrator.results.totals import format_figure
from orchestrator.studies import sweep_report, sweep_rows
from tests.dense import TINY
from tests.processes import rzf
from tests.schemes import named

RELEASED = Path(__file__).parents[2] / "released"
CENTRAL = TINY | {"algorithm": "central", "whole_carrier": True}
FIGURES = ("operations", "total_gops", "watts", "mbit_per_joule")


@pytest.fixture(scope="module")
def central(run):
    return run("paper-small", **CENTRAL)


@pytest.fixture
def summary_of(capsys):
    """Give a function that returns a result's summary, as its lines by their first words."""

    def summary(result):
        print_run(result.data)
        lines = filter(str.strip, capsys.readouterr().out.splitlines())
        return {line.split()[0]: line for line in lines}

    return summary


def test_a_plain_run_shows_only_its_operations(run, summary_of):
    result = run("paper-small", **TINY)
    lines = summary_of(result)
    operations = human_count(result.computing["operations"])
    assert lines["computing"] == f"computing   {operations} operations"
    assert "energy" not in lines


def test_a_whole_carrier_shows_its_gops_and_its_energy(central, summary_of):
    lines = summary_of(central)
    computing = central.computing
    assert f"{format_figure(computing['total_gops'])} GOPS for 20 MHz" in lines["computing"]
    assert f"station {format_figure(max(computing['station_gops']))}," in lines["computing"]
    assert f"centre {format_figure(computing['centre_gops'])})" in lines["computing"]
    assert f"{format_figure(central.carrier['watts'])} W" in lines["energy"]
    assert f"{format_figure(central.carrier['mbit_per_joule'])} Mbit/J" in lines["energy"]


def test_a_run_with_no_count_has_no_line_on_computing(run, summary_of):
    plug_in = run("paper-small", **TINY, algorithm=named("Summing"), whole_carrier=True)
    old = Result.load(RELEASED / "0.3.0/saved.npz")
    for result in (plug_in, old, retime(old, gops=1, whole_carrier=True)):
        assert result.computing is None
        assert not {"computing", "energy"} & summary_of(result).keys()


@pytest.mark.parametrize(
    ("limits", "blames_cables", "processor"),
    [
        ({"centre_gops": 0.01}, False, "at the centre, which has 0.01"),
        ({"algorithm": "bp", "gops": 0.01}, False, "at station "),
        ({"centre_gops": 1e6, "rate_mbps": 1}, True, None),
        ({"centre_gops": 0.01, "rate_mbps": 1}, True, "at the centre"),
    ],
)
def test_a_run_that_does_not_fit_names_what_is_too_full(run, limits, blames_cables, processor):
    line = run_table.carrier_line(run("paper-small", **CENTRAL | limits, real_time=False).data)
    assert "does not fit" in line
    assert ("cables" in line) == blames_cables
    if processor:
        assert processor in line
    else:
        assert "GOPS" not in line


def test_a_processor_that_is_too_full_only_in_some_blocks_is_blamed_too(central):
    data = copy.deepcopy(central.data)
    data["carrier"]["fits"] = False
    data["computing"]["fullest"] = {"at": "centre", "gops": 9.0, "limit_gops": 10.0}
    line = run_table.carrier_line(data)
    assert "exceeds a processor (the fullest is the centre" in line
    assert "cables" not in line


def test_a_comparison_names_the_processor_too(central):
    limited = retime(central, centre_gops=0.01)
    remarks = run_table.remarks([central.data, limited.data])
    [remark] = [line for line in remarks if "does not fit" in line]
    assert "at the centre, which has 0.01" in remark


def test_retime_takes_the_flags_of_computing(run, central, tmp_path):
    central.save(tmp_path / "run.npz")
    flags = "--gops", 50, "--centre-gops", 60, "--energy", '{"antenna_w": 5}'
    retimed = json.loads(rzf("retime", tmp_path / "run.npz", *flags, "--json").stdout)
    new = run("paper-small", **CENTRAL, gops=50, centre_gops=60, energy={"antenna_w": 5})
    assert retimed["computing"]["fullest"] == pytest.approx(new.computing["fullest"])
    assert retimed["carrier"]["watts"] == pytest.approx(new.carrier["watts"])
    assert retimed["carrier"]["watts"] < central.carrier["watts"]


def test_saved_results_hold_computing(central, tmp_path):
    for name in ("run.npz", "run.json"):
        central.save(tmp_path / name)
        assert Result.load(tmp_path / name).computing == central.computing
    central.save(tmp_path / "run.mat")
    saved = loadmat(tmp_path / "run.mat", simplify_cells=True)
    assert json.loads(saved["result"])["computing"] == central.computing
    assert saved["rounds"]["operations"] == central.rounds[0]["operations"]


def test_a_sweep_has_the_figures_and_never_a_zero_for_a_scheme_with_no_count(tmp_path):
    vary = {"algorithm": ["central", named("Summing")], "centre_gops": [0.01, 100]}
    table = sweep("paper-small", vary, seeds=1, jobs=1, out=tmp_path, whole_carrier=True, **TINY)
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    too_slow, fast, plug_in, _ = rows
    assert float(too_slow["mbit_per_joule"]) == 0
    for figure in FIGURES:
        assert float(fast[figure]) > 0
        assert plug_in[figure] == ""
        chart = (tmp_path / f"{figure.replace('_', '-')}.csv").read_text()
        assert "The centre's processor (GOPS)" in chart
        assert "Summing" not in chart
    assert any("2 runs were not all counted" in note for note in table.notes)

    rows = [row | {"user_rates": [1.0]} for row in table]
    headings, lines = sweep_report.summary_table(rows, list(vary))
    for heading in ("mean ops", "GOPS", "watts", "Mbit/J"):
        cells = [line[headings.index(heading)] for line in lines]
        assert [cell == "-" for cell in cells] == [False, False, True, True]


def test_a_sweep_varies_the_stations_limit():
    options = TINY | {"algorithm": "mr", "whole_carrier": True}
    table = sweep("paper-small", {"gops": "0.01,100"}, seeds=1, jobs=1, **options)
    assert [(row["gops"], row["fits"]) for row in table] == [(0.01, False), (100, True)]


def test_a_run_that_diverged_has_no_efficiency_and_unknown_watts():
    row = {"status": "diverged", "operations": 8, "watts": None, "mbit_per_joule": None}
    assert sweep_rows.has_metric(row, "operations")
    assert sweep_rows.has_metric(row, "mbit_per_joule")
    assert not sweep_rows.has_metric(row, "watts")


@pytest.mark.parametrize(
    ("option", "value", "as_toml", "words"),
    [
        ("gops", -1, "-1", "gops: must be greater than"),
        ("centre_gops", 1e30, "1e30", "centre_gops: must be less than"),
        ("energy", "{antenna_w", '"{antenna_w"', "energy: give JSON"),
        ("energy", {"antena_w": 5}, "{antena_w = 5}", "did you mean 'antenna_w'?"),
        ("energy", {"core_w": -5}, "{core_w = -5}", "energy.core_w: must be greater than"),
    ],
)
def test_a_bad_option_is_refused_in_words(run, central, tmp_path, option, value, as_toml, words):
    with pytest.raises(InputError, match=re.escape(words)):
        run("paper-small", **{option: value})
    with pytest.raises(InputError, match=re.escape(words)):
        retime(central, **{option: value})

    (tmp_path / "run.toml").write_text(f'preset = "paper-small"\n{option} = {as_toml}\n')
    with pytest.raises(InputError, match=re.escape(words)):
        run(tmp_path / "run.toml")

    text = value if isinstance(value, str) else json.dumps(value)
    flag = "--" + option.replace("_", "-")
    assert words in rzf("run", "paper-small", flag, text, "--on", "inprocess", status=2).stderr
