"""A beta that is lost in rounding."""

import numpy as np
import pytest


@pytest.mark.parametrize(
    ("beta", "dependent", "warned"),
    [(2.2e-16, True, True), (2.2e-16, False, False), (1e-10, True, False)],
)
def test_rates_are_right_or_the_run_warns_of_rounding(run, beta, dependent, warned):
    h = np.random.default_rng(1).normal(size=(4, 3, 2, 2)) @ [1, 1j]
    if dependent:
        h[1] = h[0]
    result = run(h, layout="ue,bs,bs_ant", beta=beta, noise=0.01, algorithm="central")
    assert any("rounding may decide" in warning for warning in result.warnings) == warned
    if warned:
        return

    matrix = h.reshape(4, 6)
    w = np.linalg.pinv(matrix, rcond=1e-10)  # RZF, as beta goes to 0
    w /= np.sqrt((abs(w.reshape(3, -1)) ** 2).sum(1).max())
    received = abs(matrix @ w) ** 2
    wanted = np.diag(received)
    rate = np.log2(1 + wanted / (received.sum(1) - wanted + 0.01)).sum()
    assert result.rate["sum"] == pytest.approx(rate, rel=1e-3)
