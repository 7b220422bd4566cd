"""A run, its `retime` and a count by hand agree, over cases that are drawn from a seed."""

import numpy as np
import pytest

from orchestrator import InputError, Result, retime
from orchestrator.runs.reconstruction import OtherInputsError
from orchestrator.runs.retiming import OTHER_PLAN_WARNING

SCHEMES = [
    {"algorithm": "central"},
    {"algorithm": "central", "precoder": True},
    {"algorithm": "cluster"},
    {"algorithm": "team"},
    {"algorithm": "l-mmse"},
    {"algorithm": "gram", "precoder": True},
    {"algorithm": "stripe"},
    {"algorithm": "bp", "rounds": 3, "tol": 0},
    {"algorithm": "bp", "rounds": 3, "tol": 0, "precoder": True},
    {"algorithm": "amp", "rounds": 2, "tol": 0, "routing": "anchor"},
]
POWERS = ["common", "stream", "fractional", "max-min"]
TOPOLOGIES = ["mesh", "star", "chain", "tree"]
BACKHAULS = [{"backhaul": "fronthaul"}, {"delay_ms": 0.3, "rate_mbps": 400}, {"delay_ms": 2}]

# A carrier of exactly the run's own size: 2 precoders, each for 4 symbols in a block of 1 ms.
OWN_CARRIER = {"batch": 2, "symbols": 4, "precoder_khz": 4, "bandwidth_mhz": 0.008, "block_ms": 1}

# These tell one run from another, or are measured on the wall clock.
NOT_MODELLED = {"id", "created", "notes", "seconds", "latency_ms", "control_bytes"}
NOT_MODELLED |= {"compute_seconds", "encode_seconds", "wait_seconds"}


def pick(rng, values):
    return values[rng.integers(len(values))]


def drawn_case(rng, blocks):
    options = {"stations": 4, "users": 4, "strongest": 2, "batch": 2, "blocks": blocks}
    options |= pick(rng, SCHEMES) | pick(rng, BACKHAULS)
    options |= {"power": pick(rng, POWERS), "topology": pick(rng, TOPOLOGIES)}
    options |= {"whole_carrier": rng.random() < 0.7, "seed": int(rng.integers(100))}
    options |= pick(rng, [{}, {"aging": 0.9}, {"speed_kmh": 3}, {"speed_kmh": 20}])
    if options["whole_carrier"]:
        options["share_every"] = pick(rng, [1, 2, 3])
    if "speed_kmh" in options:
        options |= pick(rng, [{}, {"pilots": 8}, {"pilots": 8, "predict": 4}])
        if blocks > 1 and rng.random() < 0.4:
            options["fading"] = "jakes"
    if blocks > 1 and "fading" not in options:
        options |= pick(rng, [{}, {"tau": 2}, {"tau": 2, "recluster": 2}])
    return options


def first_that_runs(run, rng, draw):
    """Some options do not go together, so it draws until they do."""
    for _ in range(20):
        options = draw(rng)
        try:
            result = run("line", **options)
        except InputError:
            continue
        assert result.status != "failed", str((options, result.message))
        return options, result
    raise AssertionError("no case could be run")


def differences(ours, theirs, path=""):
    """Yield (path, ours, theirs) wherever two results differ by more than rounding."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        for key in (ours.keys() | theirs.keys()) - NOT_MODELLED:
            yield from differences(ours.get(key), theirs.get(key), f"{path}.{key}")
    elif isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        for index, pair in enumerate(zip(ours, theirs, strict=True)):
            yield from differences(*pair, f"{path}[{index}]")
    elif isinstance(ours, float) and isinstance(theirs, float):
        if ours != pytest.approx(theirs, rel=1e-6, abs=1e-12):
            yield path, ours, theirs
    elif ours != theirs:
        yield path, ours, theirs


def some_blocks(rng):
    return drawn_case(rng, blocks=pick(rng, [1, 1, 4, 5]))


@pytest.mark.parametrize("seed", range(60))
def test_retime_with_nothing_changed_gives_all_of_the_runs_figures(run, seed, tmp_path):
    options, result = first_that_runs(run, np.random.default_rng(seed), some_blocks)
    result.save(tmp_path / "run.npz")
    again = retime(Result.load(tmp_path / "run.npz"))
    assert not list(differences(again.data, result.data)), str(options)
    assert result.blocks[0]["rate"]


def a_change(rng, options):
    """What `retime` is given, and the options of the new run that it stands for."""
    change = pick(
        rng,
        [
            {"delay_ms": 0.7, "rate_mbps": 900},
            {"delay_ms": 0.1},
            {"bandwidth_mhz": 5, "precoder_khz": 360},
            {"budget_mbps": 30},
            {"multicast": True},
            {"delay_spread_ns": 300},
            {"statistics_ms": 3},
            {"topology": "ring" if options["topology"] == "chain" else "star"},
        ],
    )
    replaced = ("backhaul", "delay_ms", "rate_mbps") if "delay_ms" in change else ()
    kept = {name: value for name, value in options.items() if name not in replaced}
    return change, kept | change


def sent_the_same(one, other):
    return all(
        np.array_equal(one.arrays[name], other.arrays[name]) for name in ("x", "trace_messages")
    )


@pytest.mark.parametrize("seed", range(100, 180))
def test_retime_with_a_change_is_a_new_run_unless_that_would_send_something_else(run, seed):
    rng = np.random.default_rng(seed)
    options, result = first_that_runs(run, rng, some_blocks)
    change, new_options = a_change(rng, options)
    new = run("line", **new_options)
    retimed = retime(result, **change)
    if any(
        text.startswith((OTHER_PLAN_WARNING, OtherInputsError.START)) for text in retimed.warnings
    ):
        assert not sent_the_same(result, new), str((options, change))
    else:
        assert not list(differences(retimed.data, new.data)), str((options, change))


def many_blocks(rng):
    options = drawn_case(rng, blocks=12) | OWN_CARRIER
    return options | {"statistics_ms": 12}


@pytest.mark.parametrize("seed", range(200, 230))
def test_over_many_blocks_each_cables_load_is_its_bytes_over_the_time(run, seed):
    options, result = first_that_runs(run, np.random.default_rng(seed), many_blocks)
    cables = result.backhaul["cables"]
    by_hand = np.array([8 * cable["message_bytes"] / 12e-3 / 1e6 for cable in cables])
    left_out = by_hand - [cable["mbps"] for cable in cables]
    if options["algorithm"] == "central" and options["topology"] != "mesh":
        # A centre on shared cables has the symbols already. A user's are 16 numbers of 16 bytes.
        once_mbps = 8 * 256 / 12e-3 / 1e6
        left_out -= once_mbps * np.clip(np.round(left_out / once_mbps), 0, 12 * options["users"])
    assert left_out == pytest.approx(0, abs=1e-9), str(options)
    if options["topology"] == "mesh":  # a message crosses one cable, so the daemons' counts tell
        counted = sum(row["message_bytes"] for row in result.rounds)
        assert sum(cable["message_bytes"] for cable in cables) == counted


def with_cold_starts(rng):
    options = drawn_case(rng, blocks=12) | {"warm_start": False}
    options.pop("recluster", None)  # other clusters send other messages
    return options


@pytest.mark.parametrize("seed", range(300, 330))
def test_one_block_has_the_loads_of_a_long_run(run, seed):
    options, long_run = first_that_runs(run, np.random.default_rng(seed), with_cold_starts)
    one_block = run("line", **options | {"blocks": 1})
    for figure in ("busiest_mbps", "total_mbps"):
        wanted = long_run.backhaul["load"][figure]
        assert one_block.backhaul["load"][figure] == pytest.approx(wanted, rel=0.05), str(options)


def test_an_agreement_that_every_block_repeats_is_not_spread_over_the_sharing(run):
    options = {"stations": 4, "users": 4, "strongest": 2, "batch": 2, "topology": "star"}
    options |= {"algorithm": "team", "power": "max-min", "whole_carrier": True, "aging": 0.9999}
    one_block, long_run = (run("line", **options, share_every=4, blocks=n) for n in (1, 12))
    assert all(block["message_bytes"] for block in long_run.blocks)
    wanted = long_run.backhaul["load"]["total_mbps"]
    assert one_block.backhaul["load"]["total_mbps"] == pytest.approx(wanted, rel=0.05)
