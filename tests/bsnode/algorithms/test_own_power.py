"""`--power own`: a scheme's powers are kept, and only an excess is scaled down."""

import numpy as np
import pytest

from bsnode.algorithms import ALGORITHMS, Algorithm, Beamformer, Contract, Option
from orchestrator import InputError, channel, compare, score

# Neither the limits nor beta are 1, so that a wrong unit shows.
NETWORK = {
    "stations": 3,
    "users": 4,
    "user_antennas": 1,
    "tx_power_dbm": [10, 20, 15],
    "beta": [1e-9, 2e-9, 3e-10, 1e-8],
}
OPTIONS = {"load": Option(0.25)}


def matched_weights(site, load):
    """Return maximum ratio [B, U, M, N], at which the station spends `load` times its limit."""
    norms = np.linalg.norm(site.h, axis=3, keepdims=True)
    powers = load * site.limit[:, None, None] / site.real.sum()
    return np.sqrt(powers) * site.h / norms


class Weights(Beamformer):
    contract = Contract(pattern="nobody", power="own", options=OPTIONS)

    def directions(self):
        return matched_weights(self.site, self.params["load"])


class Symbols(Algorithm):
    contract = Contract(options=OPTIONS, linear=True)

    def round(self):
        weights = matched_weights(self.site, self.params["load"])
        self.x = np.einsum("bumn,bums->bns", weights.conj(), self.site.s)


class Rows(Symbols):
    contract = Symbols.contract.but(output="rows")


class LoudAtFirst(Weights):
    blocks = 0

    def directions(self):
        self.blocks += 1
        return matched_weights(self.site, 4 if self.blocks == 1 else 0.25)


@pytest.fixture(autouse=True)
def _plug_ins(monkeypatch):
    for scheme in (Weights, Symbols, Rows, LoudAtFirst):
        monkeypatch.setitem(ALGORITHMS, scheme.__name__, scheme)


def loads(result):
    return np.divide(result.rate["station_power"], result.rate["power_limit"])


def cut_warnings(result):
    return [warning for warning in result.warnings if "scaled down" in warning]


@pytest.mark.parametrize("algorithm", ["Weights", "Rows", "Symbols"])
def test_powers_below_the_limits_are_kept(run, algorithm):
    result = run("line", **NETWORK, algorithm=algorithm, power="own", load=0.1)
    assert result.alpha == 1
    assert loads(result) == pytest.approx(0.1)
    assert result.rate["power"] == "own"
    assert not cut_warnings(result)


@pytest.mark.parametrize("algorithm", ["Weights", "Rows"])
def test_an_excess_is_scaled_down_and_reported(run, algorithm):
    result = run("line", **NETWORK, algorithm=algorithm, power="own", load=4)
    assert result.alpha == pytest.approx(0.5)
    assert loads(result) == pytest.approx(1)
    assert cut_warnings(result) == [
        f"The powers of {algorithm} put a station at 4 times its limit, so the signal of all "
        "stations was scaled down by the factor 0.5."
    ]


def test_an_excess_of_precoded_symbols_is_found_on_those_symbols(run):
    result = run("line", **NETWORK, algorithm="Symbols", power="own", load=40, symbols=5)
    sent = abs(result.alpha * result.x[0]) ** 2
    powers = sent.mean(1).reshape(3, -1).sum(1)
    assert max(powers / result.rate["power_limit"]) == pytest.approx(1)
    assert f"factor {result.alpha:.6g}." in cut_warnings(result)[0]


def test_an_excess_in_an_earlier_block_is_reported(run):
    result = run("line", **NETWORK, algorithm="LoudAtFirst", blocks=3, aging=0.9)
    assert result.alpha == 1
    assert "factor 0.5." in cut_warnings(result)[0]


def test_the_reference_is_rzf_under_stream(run):
    result = run("line", **NETWORK, algorithm="Weights")
    rzf = run("line", **NETWORK, algorithm="central", power="stream")
    assert result.reference["rate"]["power"] == "stream"
    assert result.reference["rate"]["sum"] == pytest.approx(rzf.rate["sum"])


def test_a_plug_in_is_not_held_against_rzf(run, monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "mine", type("Mine", (ALGORITHMS["amp"],), {}))
    result = run("line", **NETWORK, algorithm="mine", power="own", rounds=3)
    assert result.scheme["target"] is None
    assert loads(result).max() <= 1 + 1e-9


@pytest.mark.parametrize("algorithm", ["auto", "central", "cluster", "mr"])
def test_a_built_in_scheme_without_powers_refuses_it(run, algorithm):
    with pytest.raises(InputError, match=f"{algorithm} does not work with --power own, since"):
        run("line", **NETWORK, algorithm=algorithm, power="own")


def test_a_study_gives_it_to_the_schemes_that_take_it():
    results = compare("line", ["cluster", "Rows"], **NETWORK, power="own", on="inprocess")
    assert [result.rate["power"] for result in results.values()] == ["stream", "own"]


def test_score_points_to_its_own_keyword():
    precoder = channel("line", **NETWORK).h.conj().swapaxes(1, 2)
    with pytest.raises(InputError, match="keep_powers=True"):
        score("line", precoder, **NETWORK, power="own")


class Alone(Beamformer):
    contract = Contract(pattern="nobody", power="own")

    def directions(self):
        site = self.site
        return site.h * np.sqrt(4 * site.limit[0] / (abs(site.h) ** 2).sum())


def test_a_scheme_that_talks_to_nobody_sends_nothing_for_the_check(run, on_daemons):
    for make in (run, on_daemons):
        result = make("line", stations=3, users=4, algorithm=Alone)
        assert result.backhaul["messages"] == 0
        assert result.alpha == pytest.approx(0.5)
