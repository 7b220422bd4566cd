"""What `score` says of a precoder that it refuses."""

import numpy as np
import pytest

from orchestrator import InputError, score


def test_a_small_excess_of_power_is_shown_as_one():
    h = np.eye(2)
    precoder = np.diag([1, np.sqrt(1.002)])
    with pytest.raises(InputError, match=r"station 1 would send 1\.002 times its limit"):
        score(h, precoder, layout="ue,bs", beta=0.1, keep_powers=True)
