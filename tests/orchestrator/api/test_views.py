"""Printing what the calls return, saving their figures, and `inspect`, `report` and `reproduce`."""

import contextlib
import io
import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import orchestrator
from orchestrator import InputError
from orchestrator.cli import inspecting
from orchestrator.cli.parser import build_parser

SIZE = {"stations": 2, "users": 2}
pytestmark = pytest.mark.usefixtures("studies_in_this_process")


@pytest.fixture(scope="module")
def compared():
    return orchestrator.compare("line", ["central name=RZF", "mr"], on="inprocess", **SIZE)


def table_row(text, label):
    [row] = [line.split() for line in text.splitlines() if line.startswith(label + " ")][:1]
    return row


def test_results_print_as_tables_with_their_rates(compared):
    swept = orchestrator.sweep("line", algorithm=["central name=RZF", "mr"], seeds=1, **SIZE)
    rate = f"{compared['RZF'].rate['sum']:.1f}"
    for answer in (compared["RZF"], compared, swept):
        assert table_row(str(answer), "RZF")[:3] == ["RZF", "common", rate]


def test_a_table_prints_where_only_ascii_can_be_written(compared):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")):
        assert str(compared).isascii()


def test_one_call_saves_a_figure_for_one_column(compared, tmp_path):
    with matplotlib.rc_context({"savefig.bbox": "tight"}):
        axes = compared.plot(save=tmp_path / "new/rates.pdf")
    pyplot.close(axes.figure)
    pdf = (tmp_path / "new/rates.pdf").read_bytes()
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == 3.5 * 72
    assert b"/FontFile2" in pdf  # TrueType
    assert b"/Type3" not in pdf
    with pytest.raises(InputError, match=r"end the name in \.pdf"):
        compared.plot(save=tmp_path / "rates")


def test_inspect_gives_what_the_command_prints(tmp_path, capsys):
    path = tmp_path / "h.npy"
    np.save(path, np.random.default_rng(0).normal(size=(6, 3, 4)) * 1j)
    inspection = orchestrator.inspect(path)
    assert list(inspection["variables"][0]["shape"]) == [6, 3, 4]
    arguments = ["inspect", str(path)]
    inspecting.inspect(build_parser(arguments).parse_args(arguments))
    assert capsys.readouterr().out == f"{inspection}\n"
    for bad in (tmp_path / "missing.npy", np.ones(3)):
        with pytest.raises(InputError):
            orchestrator.inspect(bad)


def test_a_report_takes_comparisons_files_and_stored_runs(compared, tmp_path, monkeypatch):
    files = {"svg": b"", "csv": b""}  # drawing takes long, and has tests of its own
    monkeypatch.setattr("orchestrator.figures.drawing.save_figure", lambda *_: files)
    options = {"algorithm": "mr", "on": "inprocess", **SIZE}
    orchestrator.run("line", name="saved", **options).save(tmp_path / "saved.npz")
    stored = orchestrator.run("line", name="stored", store=True, **options)
    page = orchestrator.report(compared, [tmp_path / "saved.npz", stored.id], out=tmp_path)
    assert "precoding: RZF, mr, saved, stored<" in page.read_text()
    assert "precoding: stored<" in orchestrator.report(out=tmp_path).read_text()
    with pytest.raises(InputError, match="a sweep or a frontier writes its own"):
        orchestrator.report([{"sum_rate": 1.0}], out=tmp_path)


@pytest.mark.parametrize("counts", [{"seeds": 0}, {"large_seeds": -1}, {"book_seeds": 1.5}])
def test_reproduce_refuses_a_bad_number_of_seeds(counts):
    with pytest.raises(InputError, match="seed"):
        orchestrator.reproduce(**counts)


@pytest.mark.slow
def test_reproduce_judges_the_claims_and_draws_the_figures(tmp_path):
    answer = orchestrator.reproduce(seeds=np.int64(1), large_seeds=0, out=tmp_path)
    verdicts = {row["the paper says"]: row["verdict"] for row in answer.table}
    assert verdicts["AMP exchanges much less than BP."] == "does not hold"
    assert "LP-MMSE" in str(answer)
    axes = answer.plot("book-rates")
    pyplot.close(axes.figure)
    assert len(axes.lines) == 6
    assert (tmp_path / "paper-small-rounds.pdf").exists()
    assert (tmp_path / "book/book-rates.pdf").exists()
