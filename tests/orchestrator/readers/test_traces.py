"""A trace that is read a part at a time."""

import numpy as np
import pytest

from orchestrator import Testbed
from orchestrator.readers import traces


@pytest.mark.parametrize("age_ms", [0, 2.5])  # an age makes a block's evaluation read ahead
def test_a_run_fails_if_its_trace_is_saved_again(tmp_path, monkeypatch, age_ms):
    monkeypatch.setattr(traces, "PART_NUMBERS", 4)  # one step
    path = tmp_path / "trace.npy"
    steps = np.broadcast_to([[1, 0.1j], [0.2, 1]], (12, 2, 2))
    np.save(path, steps)
    options = {"layout": "time,ue,bs", "beta": 0.1, "algorithm": "central", "age_ms": age_ms}
    with (
        Testbed("inprocess") as testbed,
        testbed.open(path, **options) as live,
    ):
        live.step(blocks=2)
        np.save(path, 30 * steps)
        live.run()
        result = live.result()
    assert result.status == "failed"
    assert "trace.npy was written again" in result.message
    rates = [block["rate"]["sum"] for block in result.blocks if block["rate"]]
    assert len(rates) >= 2
    assert np.allclose(rates, rates[0])
