"""Which of an earlier release's runs a journal gives back."""

import pytest

from orchestrator.spec import parse_spec
from orchestrator.studies import journal


@pytest.mark.parametrize(
    ("options", "reused"),
    [
        ({}, True),
        ({"speed_kmh": 3, "whole_carrier": True}, True),
        ({"blocks": 4}, False),
        ({"share_every": 2}, False),
        ({"power": "max-min"}, False),
    ],
    ids=str,
)
def test_a_run_whose_figures_were_corrected_is_run_again(tmp_path, monkeypatch, options, reused):
    spec = parse_spec({"preset": "line"} | options)
    with monkeypatch.context() as patch, journal.open_journal(tmp_path, "inprocess") as earlier:
        patch.setattr(journal, "__version__", "0.3.0")
        earlier.add(spec, {"status": "converged"})
    with journal.open_journal(tmp_path, "inprocess") as resumed:
        found = resumed.find(spec)
    assert found == ({"status": "converged", "version": "0.3.0"} if reused else None)
