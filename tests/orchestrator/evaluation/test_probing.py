"""A rate in symbol mode, against the precoder that the same run gives, and against many symbols."""

import itertools

import numpy as np
import pytest

from bsnode.algorithms import ALGORITHMS, Algorithm, Contract, Share
from orchestrator.evaluation import rerun
from tests import families
from tests.dense import flat, matrix_of, small_channel, timeline
from tests.reference_files import SHARED, needs_shared

OURS = list(ALGORITHMS)
NETWORK = {"stations": 5, "users": 6, "station_antennas": 4, "beta": 0.05, "noise": 0.05}


class Tracking(Algorithm):
    """Takes one Newton step a block towards the inverse of its own Gram matrix."""

    contract = Contract(pattern="nobody", linear=True)
    inverse = None

    def round(self):
        gram = self.site.backward(self.site.h) + self.site.eye_n
        if self.inverse is None:
            self.inverse = self.site.eye_n / np.trace(gram, axis1=1, axis2=2)[:, None, None]
        self.inverse = self.inverse @ (2 * self.site.eye_n - gram @ self.inverse)
        self.x = self.inverse @ self.site.backward(self.site.s)
        yield from ()


class Counting(Algorithm):
    """As released plug-ins are, with no claim. Its step shrinks from block to block."""

    blocks = 0

    def begin(self, site, changed, warm):
        self.blocks, self.g = self.blocks + 1, np.zeros_like(site.s)

    def round(self):
        site = self.site
        hx, gram = yield Share(site.forward(site.backward(self.g)), site.project(site.eye_n))
        self.g = self.g + np.linalg.solve(gram + site.eye_m, site.s - hx - self.g) / self.blocks / 2
        self.x, self.primal, self.dual = site.backward(self.g), 1.0, 0.0


@pytest.fixture(autouse=True)
def _plug_ins(monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "tracking", Tracking)
    monkeypatch.setitem(ALGORITHMS, "counting", Counting)


def assert_as_precoder(run, source, **options):
    symbols, matrix = (run(source, **options, precoder=flag).rate for flag in (False, True))
    assert symbols["sum"] == pytest.approx(matrix["sum"], rel=0.25 if symbols["estimate"] else 0.01)
    return symbols


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("algorithm", [*OURS, "tracking", "counting"])
def test_symbols_have_the_rate_of_the_precoder(run, algorithm, seed):
    rng, accepts = np.random.default_rng([seed, len(algorithm)]), ALGORITHMS[algorithm].accepts
    options = NETWORK | {"algorithm": algorithm, "seed": seed, "real_time": False, "tol": 0}
    options |= {"blocks": int(rng.integers(1, 5)), "aging": rng.choice([0.9, 0.99, 1])}
    options |= {"rounds": int(rng.integers(3, 12)), "routing": rng.choice(["direct", "anchor"])}
    if seed % 2:  # a precoder's warm start is on the same symbols, so this one's is too
        options |= {"warm_start": True, "symbols": np.exp(2j * np.pi * rng.random(12))}
    if seed % 3:
        options |= {"delay_ms": 1, "loss": 0.2, "lossy_ms": 2 if "lossy_ms" in accepts else None}
    if seed > 3 and algorithm == "bp":
        options["covariances"] = "previous"
    if algorithm == "stripe":  # under `stream`, it scales symbols and a precoder by other norms
        options["power"] = "common"
    rate = assert_as_precoder(run, "paper-small", **options)
    assert not rate["estimate"] or algorithm in ("pcg", "auto")


@pytest.mark.parametrize("warm_start", [False, True])
@pytest.mark.parametrize("rounds", [12, 16, 24])
def test_symbols_have_the_rate_of_the_precoder_through_hand_overs(run, rounds, warm_start):
    source, options = families.hotspot(0)
    options |= {"blocks": 2, "aging": 1, "rounds": rounds, "warm_start": warm_start}
    options["symbols"] = np.ones(24) if warm_start else 1
    assert run(source, **options).blocks[0]["hand_overs"]
    assert_as_precoder(run, source, **options)


@needs_shared
def test_a_block_after_a_hand_over_keeps_its_known_rate(run):
    options = {"layout": families.LAYOUT, "beta": 0.01, "blocks": 2, "aging": 1, "rounds": 16}
    rate = run(SHARED / "inputs/0.2.0/hotspot.npy", **options).rate
    assert rate["sum"] == pytest.approx(135.4, rel=0.01)


def rate_of_many(h, x, s, stations, noise):
    """From x [antennas, draws] for s [streams, draws], at power limits of 1."""
    y = h @ x / np.sqrt((abs(x) ** 2).mean(1).reshape(stations, -1).sum(1).max())
    signal = abs((y * s.conj()).mean(1)) ** 2
    return np.log2(1 + signal / ((abs(y) ** 2).mean(1) - signal + noise)).sum()


def test_a_warm_start_leaves_old_symbols_in_x_and_they_interfere(run):
    """So with new symbols in each block, a precoder's rate would be too high."""
    options = NETWORK | {"algorithm": "bp", "blocks": 3, "aging": 1, "warm_start": True}
    options |= {"rounds": 2, "tol": 0}
    one, matrix = (run("paper-small", **options, precoder=flag).rate for flag in (False, True))
    many = run("paper-small", **options, symbols=4000, rates="none")
    h = matrix_of(timeline("paper-small", **options).first)
    assert one["sum"] == pytest.approx(rate_of_many(h, many.x[0], many.s[0], 5, 0.05), rel=0.03)
    assert one["sum"] < 0.9 * matrix["sum"]
    assert "earlier symbols linger" in one["estimate"]
    options |= {"rounds": 200, "tol": 1e-5}
    assert not assert_as_precoder(run, "paper-small", **options)["estimate"]


def test_a_scheme_with_state_is_followed_once_through_all_blocks(run, monkeypatch):
    played = []
    play = rerun.Rerun.play
    monkeypatch.setattr(rerun.Rerun, "play", lambda *a: played.append(1) or play(*a))
    options = NETWORK | {"algorithm": "tracking", "blocks": 12, "aging": 0.999}
    symbols, matrix = (run("paper-small", **options, precoder=flag) for flag in (False, True))
    found, wanted = ([block["rate"]["sum"] for block in r.blocks] for r in (symbols, matrix))
    assert found == pytest.approx(wanted)
    assert wanted[-1] > 1.1 * wanted[0]
    assert len(played) < 3 * 12


@pytest.mark.parametrize("symbols", [1, 200])
@pytest.mark.parametrize("second", ["differs", "fails"])
def test_a_scheme_that_does_not_repeat_is_scored_on_its_real_x(run, monkeypatch, second, symbols):
    made = itertools.count()

    class Fickle(ALGORITHMS["central"]):
        def round(self):
            yield from super().round()
            if next(made) >= 12:
                self.x = self.x[:, ::-1] if second == "differs" else 1 / 0
            else:
                self.x = self.x + 0.2 * np.roll(self.x, 1, 1)

    monkeypatch.setitem(ALGORITHMS, "fickle", Fickle)
    h, options = small_channel(shape=(12, 2, 12, 4))
    result = run(h, **options, algorithm="fickle", symbols=symbols)
    g = run(h, **options, algorithm="central", precoder=True).G[0].reshape(12, 4, 24)
    g = (g + 0.2 * np.roll(g, 1, 1)).reshape(48, 24)
    wanted = rate_of_many(flat(h), g * 24**0.5, np.eye(24) * 24**0.5, 12, 0.1 * 12 / 24)
    assert result.rate["sum"] == pytest.approx(wanted, rel=0.25 if symbols == 1 else 0.03)
    assert "run again" in result.rate["estimate"]
