import numpy as np
import pytest

from bsnode.errors import PeerError
from bsnode.exchange import part_coding
from bsnode.exchange.sum_tables import ViewTable
from tests.dense import distance


@pytest.mark.parametrize("routing", ["direct", "anchor"])
@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "amp"},
        {"algorithm": "bp", "codec": "bfp9"},
        {"algorithm": "bp", "loss": 0.3, "lossy_ms": 5, "real_time": False},
    ],
)
def test_long_rows_give_the_bits_of_short_ones(run, monkeypatch, routing, options):
    options = options | {"rings": 1, "routing": routing, "rounds": 6, "symbols": 2}
    short = run("cellular", **options)
    monkeypatch.setattr(part_coding, "LONG_ROW", 1)
    assert np.array_equal(run("cellular", **options).x, short.x)


@pytest.mark.parametrize("routing", ["direct", "anchor"])
def test_a_wide_batch_on_daemons_gives_rzf(on_daemons, routing):
    sizes = {"stations": 3, "users": 4, "batch": 100, "symbols": 14}
    result = on_daemons("paper-small", **sizes, routing=routing, beta=0.1)
    central = on_daemons("paper-small", **sizes, algorithm="central", beta=0.1)
    assert result.status == "converged"
    assert distance(result.x, central.x) < 1e-6


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e100])
def test_a_bad_long_row_is_traced_to_its_sender(bad):
    table = ViewTable(3, 1, 4, {1: 7, 2: 9})
    table.put(np.array([1, 2]), np.array([[1.0, 2, 3, 4], [1, bad, 3, 4]]))
    for add in (table.totals, lambda: table.others(np.arange(3))):
        with pytest.raises(PeerError, match="station 9 sent numbers"):
            add()
