"""Which of an earlier release's runs a journal gives back, and a journal on a full disk."""

import resource

import pytest

from orchestrator.spec import parse_spec
from orchestrator.studies import journal
from tests.processes import ROOT, rzf


@pytest.mark.parametrize(
    ("options", "reused"),
    [
        ({}, True),
        ({"speed_kmh": 3, "whole_carrier": True}, True),
        ({"blocks": 4}, False),
        ({"share_every": 2}, False),
        ({"power": "max-min"}, False),
        ({"algorithm": "central"}, True),
        ({"algorithm": "central", "topology": "star"}, False),
        ({"topology": str(ROOT / "examples/cables.graphml")}, False),
        ({"preset": None, "positions": str(ROOT / "examples/sites.csv"), "beta": 1}, False),
    ],
)
def test_a_run_whose_figures_were_corrected_is_run_again(tmp_path, monkeypatch, options, reused):
    spec = parse_spec({"preset": "line"} | options)
    figures = {"status": "converged", "busiest_station_bytes": 100}
    with monkeypatch.context() as patch, journal.open_journal(tmp_path, "inprocess") as earlier:
        patch.setattr(journal, "__version__", "0.3.0")
        earlier.add(spec, figures)
    with journal.open_journal(tmp_path, "inprocess") as resumed:
        found = resumed.find(spec)
    assert found == (figures | {"version": "0.3.0"} if reused else None)


def test_a_sweep_whose_journal_fills_the_disk_says_so_and_goes_on_later(tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    options = "--stations 2 --users 2 --algorithm mr --jobs 1 --seeds 30"
    sweep = ["sweep", "line", *options.split()]
    stopped = rzf(*sweep, "--out", tmp_path, status=2, preexec_fn=limit_file_size)
    assert "journal.jsonl: File too large. The runs in it are kept" in stopped.stderr
    path = tmp_path / "journal.jsonl"
    kept = path.read_text().splitlines()[:-1]  # the last line was cut short
    assert kept

    rzf(*sweep, "--out", tmp_path)
    lines = path.read_text().splitlines()
    assert (lines[: len(kept)], len(lines)) == (kept, 30)
