from statistics import median

import numpy as np
import pytest

from orchestrator import InputError
from tests import families
from tests.dense import distance, flat, rzf, small_channel
from tests.reference_files import OTHERS, SIONNA, channel, needs_shared


def check_auto(run, source, options, codec):
    result = run(source, **options, codec=codec)
    assert (result.status, result.error <= 1e-6) == ("converged", True), result
    # If BP has not converged by now, auto is within 1.25 times of whatever it would need.
    enough = int(np.ceil(len(result.rounds) / 1.25)) - 1
    bp = run(source, **options, codec=codec, algorithm="bp", rounds=enough)
    assert bp.status != "converged", (result, bp)


@pytest.mark.parametrize("codec", ["complex128", "delta4"])
@pytest.mark.parametrize("family", families.FAMILIES)
@pytest.mark.parametrize(
    "seeds",
    [range(1), pytest.param(range(1, 25), marks=[pytest.mark.slow, pytest.mark.timeout(900)])],
)
def test_converges_on_every_family_about_as_fast_as_bp(run, family, seeds, codec):
    for seed in seeds:
        check_auto(run, *family(seed), codec)


@needs_shared
@pytest.mark.parametrize("codec", ["complex128", "delta4"])
@pytest.mark.parametrize("name", [*SIONNA, *OTHERS])
def test_converges_on_every_reference_file(run, name, codec):
    check_auto(run, *channel(name), codec)


def test_bp_diverges_with_advice_where_auto_hands_over(run):
    source, options = families.hotspot(0)
    bp = run(source, **options, algorithm="bp")
    assert (bp.status, "--algorithm auto" in bp.message) == ("diverged", True)
    auto = run(source, **options, codec="delta4")
    (hand_over,) = auto.hand_overs
    assert hand_over["cause"] == "diverged"
    assert f"after round {hand_over['round']}" in auto.notes[0]
    assert "complex128" in auto.notes[1]
    before, after = (auto.rounds[hand_over["round"] + i]["by_class"]["data"] for i in (-1, 3))
    assert after["payload_bytes"] > 4 * before["payload_bytes"]


def test_covariances_stop_once_settled(run):
    sent = [row["by_class"]["channel"]["payload_bytes"] for row in run("paper-small").rounds]
    assert sent[0] > 0
    assert not any(sent[15:])


@needs_shared
def test_auto_with_anchors_and_deltas_needs_a_hundredth_of_amps_bytes(run):
    ratios = []
    for name in SIONNA:
        source, options = channel(name)
        options |= {"strongest": 8, "symbols": 14, "tol": 1e-3}
        lean = run(source, **options, routing="anchor", codec="delta4")
        plain = run(source, **options, algorithm="amp", codec="complex64")
        ratios.append(
            plain.within_1_percent["message_bytes"] / lean.within_1_percent["message_bytes"]
        )
    assert median(ratios) >= 100


@pytest.mark.parametrize("codec", ["complex128", "complex64", "bfp9", "delta4"])
def test_units_change_nothing(run, codec):
    h, options = small_channel()
    options |= {"codec": codec, "rounds": 60, "tol": 1e-5}
    one, scaled = run(h, **options), run(h * 1e-6, **options | {"beta": 0.1e-12})
    assert (one.status, len(one.rounds)) == (scaled.status, len(scaled.rounds))
    assert distance(scaled.x * 1e-6, one.x) < 1e-6
    assert scaled.throughput == pytest.approx(one.throughput, rel=1e-6)


def test_a_codec_with_a_floor_says_so(run):
    h, options = small_channel()
    result = run(h, **options, algorithm="bp", codec="bfp9", rounds=90)
    assert result.status == "round_limit"
    assert "bfp9 has an error floor" in result.message
    assert 1e-5 < result.error < 0.1


@pytest.mark.parametrize("algorithm", ["auto", "pcg", "central"])
def test_a_beta_of_zero_gives_the_pseudoinverse(run, algorithm):
    h, options = small_channel()
    result = run(h, **options | {"beta": 0}, algorithm=algorithm)
    assert result.status == "converged"
    assert distance(result.x, np.linalg.pinv(flat(h)) @ result.s[0]) < 1e-6


def test_zero_forcing_is_refused_with_the_cause(run):
    h, options = small_channel()
    options["beta"] = 0
    with pytest.raises(InputError, match="bp does not work with beta = 0; use auto or pcg"):
        run(h, **options, algorithm="bp")
    with pytest.raises(InputError, match="8 streams are more than the 6 antennas"):
        run(h[:, :, :2], **options)
    h[2] = h[0]
    with pytest.raises(InputError, match="user 2 depends linearly"):
        run(h, **options)
    h[2] = 0
    with pytest.raises(InputError, match="user 2 is zero"):
        run(h, **options)


@pytest.mark.parametrize("shape", [(1, 1, 2, 2), (9, 2, 2, 3), (1, 1, 1, 1), (3, 2, 1, 4)])
def test_auto_reaches_rzf_on_extreme_shapes(run, shape):
    h, options = small_channel(shape=shape)
    result = run(h, **options)
    assert result.status == "converged"
    assert distance(result.x, rzf(flat(h), result.s[0], 0.1)) < 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"routing": "anchor", "daemons": 3}, {"blocks": 2, "aging": 1}]
)
def test_auto_converges_when_streams_far_outnumber_antennas(on_daemons, options):
    rng = np.random.default_rng(1)
    h = families.gaussian(rng, 80, 1) * 10 ** rng.uniform(
        0, 3.5, (80, 12)
    )  # a user's links share a fade
    result = on_daemons(h, layout="ue,bs", beta=1, rounds=120, **options)
    assert (result.status, bool(result.hand_overs) or "blocks" in options) == ("converged", True)
    assert distance(result.x, rzf(h, result.s[0], 1)) < 1e-6
