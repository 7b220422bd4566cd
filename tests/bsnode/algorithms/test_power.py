import numpy as np
import pytest

from bsnode.algorithms import ALGORITHMS
from orchestrator import InputError
from tests import families
from tests.dense import distance, flat, rzf, small_channel, timeline
from tests.reference_files import channel, needs_shared
from tests.released.plug_ins import PLUG_INS

# From dense prototypes: RZF common, l-mmse, RZF stream, cluster, RZF stream on all links.
SUM_RATES = {
    "cellular": (413, 289, 503, 526, 669),
    "cell-free": (250, 261, 334, 412, 425),
    "line": (290, 272, 375, 384, 433),
    "paper-small": (206, 41, 208, 208, 208),
    "rt_etoile_lamp_8bs8_16ue2": (151, 77, 312, 269, 312),
    "rt_munich_lamp_16bs4_24ue1": (68, 241, 259, 261, 259),
    "uma_21bs8_42ue2": (166, 238, 427, 432, 527),
    "umi_21bs4_63ue1": (148, 142, 348, 325, 510),
    "umi_21bs8_21ue2": (344, 253, 460, 747, 766),
}


@needs_shared
@pytest.mark.parametrize("case", SUM_RATES)
def test_sum_rates_match_the_dense_prototypes(run, case):
    source, options, seeds = case, {"strongest": 10} if case == "cell-free" else {}, 3
    if "_" in case:  # the first batch entry, with the clusters of the whole batch
        (source, options), seeds = channel(case), 1
        whole = timeline(source, **options, strongest=8).first
        serving = np.zeros((whole.network.users, whole.network.stations))
        serving[whole.network.ue, whole.network.bs] = whole.serving
        options |= {"serving": serving, "select": "batch=0"}

    def mean(**more):
        return np.mean([run(source, **options | more, seed=s).rate["sum"] for s in range(seeds)])

    exact = {"algorithm": "central", "power": "stream"}
    found = [
        mean(algorithm="central"),
        mean(algorithm="l-mmse"),
        mean(**exact),
        mean(algorithm="cluster"),
    ]
    assert [*found, mean(**exact, strongest=None, serving=None)] == pytest.approx(
        SUM_RATES[case], abs=0.6
    )
    assert mean(power="stream", tol=1e-4) == pytest.approx(found[2], rel=0.02)


@pytest.mark.parametrize("rule", ["common", "stream", "fractional"])
@pytest.mark.parametrize("algorithm", [*ALGORITHMS, *PLUG_INS])
def test_no_station_exceeds_its_limit(run, monkeypatch, algorithm, rule):
    for name, kind in PLUG_INS.items():
        monkeypatch.setitem(ALGORITHMS, name, kind)
    dbm = np.array([20, 30, 25, 30])
    result = run(
        "line", stations=4, users=5, strongest=2, batch=3, tx_power_dbm=dbm, noise_dbm=-80,
        algorithm=algorithm, power=rule, rounds=9, tol=0,
    )  # fmt: skip
    sent = abs(result.alpha * result.arrays.get("G", result.x)) ** 2
    loads = sent.reshape(3, 4, -1).sum(2).mean(0) / 10 ** (dbm / 10 - 3)
    for found in (loads, np.divide(result.rate["station_power"], result.rate["power_limit"])):
        assert found.max() <= 1 + 1e-9
        assert found.max() > (0.1 if rule == "fractional" else 1 - 1e-9)


@pytest.mark.parametrize(
    "options",
    [{"algorithm": name} for name in ("auto", "bp", "amp", "ccoi", "admm", "pcg", "central")]
    + [
        {"codec": "delta4", "routing": "anchor"},
        {"precoder": True},
        {"beta": 0},
        {"beta": [0.1, 1, 0.2, 0.5]},
    ],
    ids=str,
)
def test_x_is_rzf_of_the_symbols_times_stream_scale(run, options):
    h, reading = small_channel()
    result = run(h, **reading | options, power="stream", symbols=2)
    beta = np.repeat(np.broadcast_to(result.beta, 4), 2)
    g = rzf(flat(h), np.diag(result.stream_scale[0]), beta)
    assert result.status == "converged"
    assert distance(result.x, g @ result.s[0]) < 1e-5
    if options.get("precoder") or options.get("algorithm") == "central":
        assert np.linalg.norm(g, axis=0) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("algorithm", ["bp", "amp"])
def test_power_per_stream_costs_no_traffic(run, algorithm):
    sent = [
        run("line", algorithm=algorithm, power=p, rounds=9, tol=0).backhaul
        for p in ("common", "stream")
    ]
    assert sent[0]["by_class"] == sent[1]["by_class"]


@pytest.mark.parametrize("family", families.FAMILIES[2:])
def test_auto_converges_under_stream_on_hard_channels(run, family):
    source, options = family(2)
    result = run(source, **options, power="stream", blocks=2, aging=1)
    assert result.status == "converged"
    assert result.rate["sum"] > 0.98 * result.reference["rate"]["sum"]
    assert result.blocks[0]["hand_overs"] or family is not families.hotspot


def test_a_run_says_when_stream_would_give_much_more(run):
    def told(source, **options):
        return any("--power stream" in note for note in run(source, **options).notes)

    assert [told("cellular"), told("cellular", algorithm="mr")] == [True, True]
    assert [told("paper-small"), told("cellular", power="stream")] == [False, False]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"codec": "floor"}, "use central or cluster"),
        ({"bound": "hardening"}, "--batch"),
        ({"coherence_samples": 200}, "needs --pilots"),
        ({"pilots": 1}, "--pilots 2 or more"),
        ({"pilots": 4, "csi_error": 0.1}, "only one"),
        ({"algorithm": "cluster", "beta": 0}, "beta = 0"),
        ({"precoder": True, "unit_norm": True, "power": "stream"}, "leave power out"),
    ],
)
def test_what_cannot_work_is_refused(run, options, words):
    with pytest.raises(InputError, match=words):
        run("paper-small", **options)


def test_rounding_noise_in_another_parts_columns_is_not_raised(run):
    options = {"stations": 3, "users": 3, "strongest": 1, "precoder": True, "power": "stream"}
    exact, rounded = (
        run("line", **options, algorithm="amp", codec=c, rounds=40)
        for c in ("complex128", "delta6")
    )
    assert np.array_equal(rounded.G == 0, exact.G == 0)
