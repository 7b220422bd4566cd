import numpy as np
import pytest

from tests.dense import distance, flat, rzf, small_channel


def test_local_and_mr_send_nothing(run):
    h, options = small_channel()
    local, mr = (run(h, **options, algorithm=name) for name in ("local", "mr"))
    s = local.s[0]
    assert distance(local.x, np.vstack([rzf(flat(h[:, :, j]), s, 0.1) for j in range(5)])) < 1e-12
    assert distance(mr.x, flat(h).conj().T @ s / 0.1) < 1e-12
    assert local.backhaul["message_bytes"] == mr.backhaul["message_bytes"] == 0


def test_central_pays_for_every_hop(run):
    """Five stations in a chain: the ends are two hops from the middle, which solves."""
    h, options = small_channel(shape=(4, 1, 5, 2))
    chain = np.eye(4, 5) + np.eye(4, 5, 1)
    backhaul = run(h, **options, serving=chain, algorithm="central").backhaul
    link_bytes = 2 * 16
    assert backhaul["by_class"]["channel"]["payload_bytes"] == 2 * (2 * 1 + 1 * 2) * link_bytes
    assert backhaul["busiest_station"]["station"] in (1, 2, 3)
    assert 2 * (1 + 2) * link_bytes < backhaul["star"]["message_bytes"] < backhaul["message_bytes"]


@pytest.mark.parametrize("algorithm", ["auto", "amp", "pcg", "central"])
@pytest.mark.parametrize("unit_norm", [False, True])
def test_precoder_mode_gives_the_rzf_matrix(run, algorithm, unit_norm):
    h, options = small_channel()
    result = run(h, **options, algorithm=algorithm, precoder=True, unit_norm=unit_norm)
    wanted = rzf(flat(h), np.eye(8), 0.1)
    wanted /= np.linalg.norm(wanted, axis=0) if unit_norm else 1
    assert result.status == "converged"
    assert distance(result.G, wanted) < 1e-6
    assert result.backhaul["by_class"]["data"]["message_bytes"] == 0


def test_an_error_of_exactly_zero_is_within_the_tolerance(run):
    result = run(np.ones((1, 1), complex), layout="ue,bs", beta=0, algorithm="central")
    assert (result.error, result.rounds_to_tol) == (0, 1)
