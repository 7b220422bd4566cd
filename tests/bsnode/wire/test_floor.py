import numpy as np
import pytest

from bsnode.errors import InputError, PeerError
from bsnode.wire import floor
from bsnode.wire.array_coder import ArrayCoder


def test_rows_are_encoded_as_by_hand():
    """The widths 0 and 3; then 3 and -2 in three bits each."""
    bits = "00000" + "11000" + "110" + "011"
    wanted = bytes(int(bits[i : i + 8][::-1], 2) for i in (0, 8))
    assert floor.encode(np.array([[0.1, -0.1], [0.8, -0.45]]), 0.25) == wanted


def test_rows_of_any_strength_come_back_rounded_to_the_step():
    rows = np.random.default_rng(0).normal(size=(300, 6)) * np.logspace(-3, 7, 300)[:, None]
    assert np.array_equal(
        floor.decode(floor.encode(rows, 0.25), 300, 6, 0.25), np.rint(4 * rows) / 4
    )
    with pytest.raises(InputError, match="floor-step"):
        floor.encode(1e4 * rows, 0.25)


def test_a_body_of_another_size_names_its_sender():
    coder = ArrayCoder("floor", 0.25)
    body = coder.encode(np.full((3, 4), 5 + 2j), "csi")
    for wrong in (b"", body[:-1], body + b"0"):
        with pytest.raises(PeerError, match="station 7"):
            coder.decode(wrong, (3, 4), "csi", 7)
