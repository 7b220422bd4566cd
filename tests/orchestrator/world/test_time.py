"""One channel through all blocks: a user's trace, or one drawn with Jakes' spectrum."""

import tracemalloc
from itertools import pairwise

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file, savemat
from scipy.special import j0

from orchestrator import InputError, channel, score
from orchestrator.readers.inspection import inspect_file
from tests.dense import flat, rzf, timeline
from tests.families import gaussian
from tests.reference_files import TRACE, TRACE_OPTIONS, needs_shared

OPTIONS = {"layout": "time,ue,ue_ant,bs,bs_ant", "beta": 0.1, "algorithm": "central"}
# The argument of J0 after 1 ms: the Doppler phase in radians, at 3 km/h and 3.5 GHz.
TURN = 2 * np.pi * 3 / 3.6 * 3.5e9 / 299_792_458 * 1e-3


def drifting(steps=8, seed=0, shape=(4, 1, 3, 2)):
    """Return a trace [steps, ue, ue_ant, bs, bs_ant] that moves along a straight line."""
    start, change = gaussian(np.random.default_rng(seed), 2, *shape)
    return start + 0.1 * np.arange(steps)[:, None, None, None, None] * change


def sum_rate(designed_for, used_on, beta=0.1):
    """Return the sum rate of RZF that is designed for one channel and used on another.

    Both are [ue, ue_ant, bs, bs_ant]. One common scale brings the busiest station to the power 1.
    """
    streams = len(flat(used_on))
    stations, antennas = used_on.shape[2:]
    g = rzf(flat(designed_for), np.eye(streams), beta)
    load = (abs(g) ** 2).reshape(stations, antennas, -1).sum((1, 2)).max()
    powers = abs(flat(used_on) @ g) ** 2 / load
    wanted = powers.diagonal()
    interference = powers.sum(1) - wanted
    noise = beta * stations / streams
    return np.log2(1 + wanted / (interference + noise)).sum()


@pytest.mark.parametrize("more", [{}, {"precoder": True}, {"algorithm": "bp", "tol": 1e-9}])
def test_a_trace_is_scored_on_its_own_later_steps(run, more):
    h = drifting()
    result = run(h, **OPTIONS | more, age_ms=2.5)
    by_hand = [sum_rate(h[t], (h[t + 2] + h[t + 3]) / 2) for t in range(5)]
    assert [b["rate"] and b["rate"]["sum"] for b in result.blocks] == pytest.approx(
        [*by_hand, None, None, None]
    )
    assert result.rate is None
    assert result.over_time["blocks"] == 5
    assert result.over_time["sum"] == pytest.approx(np.mean(by_hand))
    assert result.over_time["p5"] == pytest.approx(np.percentile(result.over_time["per_user"], 5))
    assert not result.warnings


def test_an_unfinished_iteration_meets_the_later_step_too(run):
    h, options = drifting(), OPTIONS | {"algorithm": "bp", "rounds": 2, "tol": 0, "age_ms": 3}
    symbols, rows = (run(h, **options, precoder=own).over_time for own in (False, True))
    assert symbols["sum"] == pytest.approx(rows["sum"])


def test_a_whole_carrier_is_scored_through_the_block(run):
    h = drifting()
    moments = (np.arange(200) + 0.5) / 200
    by_hand = np.mean([sum_rate(h[0], h[0] + t * (h[1] - h[0])) for t in moments])
    result = run(h, **OPTIONS, whole_carrier=True)
    assert result.blocks[0]["rate"]["sum"] == pytest.approx(by_hand, rel=1e-4)
    assert result.carrier["delivered_mbps"] == pytest.approx(20 * result.over_time["sum"])


def test_steps_can_be_chosen(run):
    h = drifting()
    assert len(run(h, **OPTIONS, blocks=1).blocks) == 1
    part = run(h, **OPTIONS, select="time=2:5")
    assert [b["rate"]["sum"] for b in part.blocks] == pytest.approx(
        [sum_rate(a, a) for a in h[2:5]]
    )
    assert np.allclose(channel(h, **OPTIONS, block=3).h[0], flat(h[3]))
    g = rzf(flat(h[3]), np.eye(4), 0.1)
    assert score(h, g, **OPTIONS, block=3, age_ms=2)["sum"] == pytest.approx(sum_rate(h[3], h[5]))


def test_team_needs_no_speed_on_a_trace(run):
    options = OPTIONS | {"age_ms": 4, "power": "stream"}
    team, cluster = (run(drifting(12), **options | {"algorithm": a}) for a in ("team", "cluster"))
    assert team.over_time["sum"] > cluster.over_time["sum"]


@pytest.mark.parametrize("kind", ["npy", "npz", "h5", "nc", "mat", "csv"])
def test_every_format_may_hold_a_trace(run, tmp_path, kind):
    h, path = drifting(), tmp_path / f"h.{kind}"
    last = np.moveaxis(h, 0, -1)
    if kind in ("npy", "npz"):
        {"npy": np.save, "npz": np.savez}[kind](path, last)
    elif kind == "mat":
        savemat(path, {"H": last})
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file["h"] = last
    elif kind == "nc":
        with netcdf_file(path, "w") as file:
            names = ["ue", "ue_ant", "bs", "bs_ant", "time"]
            for name, length in zip(names, last.shape, strict=True):
                file.createDimension(name, length)
            for name, part in (("h_real", last.real), ("h_imag", last.imag)):
                file.createVariable(name, "d", names)[:] = part
    else:
        rows = [f"{','.join(map(str, i))},{v.real},{v.imag}" for i, v in np.ndenumerate(h)]
        path.write_text("\n".join(["time,ue,ue_ant,bs,bs_ant,real,imag", *rows]))
    result = run(path, **OPTIONS | {"layout": "ue,ue_ant,bs,bs_ant,time"}, age_ms=1)
    by_hand = [sum_rate(a, b) for a, b in pairwise(h)]
    assert result.over_time["sum"] == pytest.approx(np.mean(by_hand))
    if kind == "nc":
        offered = [fit for row in inspect_file(path, "f")["variables"] for fit in row["layouts"]]
        assert "ue,ue_ant,bs,bs_ant,time" in [fit["layout"] for fit in offered]


@pytest.mark.parametrize("kind", ["npy", "h5"])
def test_a_long_trace_is_read_in_parts(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("orchestrator.readers.traces.PART_NUMBERS", 10_000)
    h, path = drifting(1000, shape=(8, 1, 8, 16)), tmp_path / f"h.{kind}"
    np.save(tmp_path / "h.npy", h)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["h"] = h
    tracemalloc.start()
    line = timeline(path, **OPTIONS)
    last, peak = line.next_block(line.first, 999)[0], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < h.nbytes / 4
    assert np.allclose(last.h.reshape(8, 8, 16), h[999, :, 0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"blocks": 9}, "the trace has 8 steps"),
        ({"fading": "jakes", "speed_kmh": 3}, "leave fading out"),
        ({"layout": "time,time,ue,bs,bs_ant"}, "one axis time"),
        ({"layout": "time,ue,bs"}, "with 5 axes"),
        ({"select": "time=20"}, "cannot select time=20"),
    ],
)
def test_options_that_do_not_fit_a_trace_are_refused(run, options, words):
    with pytest.raises(InputError, match=words):
        run(drifting(), **OPTIONS | options)


def test_a_nan_is_found_before_the_run_with_its_step(run):
    h = drifting()
    h[6, 1, 0, 2, 1] = np.nan
    with pytest.raises(InputError, match="step 6 of array has a NaN"):
        run(h, **OPTIONS)


def test_blocks_after_a_file_without_time_are_said_to_be_drawn(run):
    result = run(drifting(), **OPTIONS | {"layout": "batch,ue,ue_ant,bs,bs_ant"}, blocks=2)
    assert "are drawn" in result.warnings[0]


@needs_shared
def test_the_sionna_trace_gives_the_reference_rates(run):
    for age, wanted in ((0, 671.3), (10, 184.0)):
        result = run(TRACE, **TRACE_OPTIONS, algorithm="central", power="stream", age_ms=age)
        assert result.over_time["sum"] == pytest.approx(wanted, rel=1e-3)
    offered = inspect_file(TRACE, "f")["variables"][0]["layouts"]
    assert [fit["layout"] for fit in offered] == ["sionna", TRACE_OPTIONS["layout"]]


@pytest.mark.parametrize("speed", [3, 30, 200])
def test_a_drawn_channel_has_the_correlation_of_jakes(speed):
    options = {"speed_kmh": speed, "fading": "jakes", "blocks": 41, "batch": 4}
    line = timeline("cellular", **options)
    first = scenario = line.first
    assert np.allclose(first.h, channel_links("cellular", batch=4))
    weights = 1 / first.gains[:, None, None]
    for lag in range(1, 41):
        scenario = line.next_block(scenario, lag)[0]
        found = (first.h.conj() * scenario.h * weights).mean()
        assert found == pytest.approx(j0(TURN * speed / 3 * lag), abs=0.03)
    assert (abs(scenario.h) ** 2 * weights).mean() == pytest.approx(1, abs=0.03)


def channel_links(source, **options):
    return timeline(source, **options).first.h


def test_a_note_points_to_jakes_when_ageing_and_blocks_are_drawn_apart(run):
    options = {"algorithm": "cluster", "speed_kmh": 3, "age_ms": 5, "blocks": 2}
    for fading, said in (("markov", True), ("jakes", False)):
        notes = run("line", **options, fading=fading).notes
        assert any("--fading jakes" in note for note in notes) == said
