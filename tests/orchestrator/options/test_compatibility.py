"""An option either changes a figure, or is refused, or is reported as having no effect."""

import pytest

import orchestrator
from bsnode.algorithms import Beamformer, Contract, Option
from orchestrator import InputError
from tests.released.record import figures

SMALL = {"stations": 3, "users": 3, "station_antennas": 2, "real_time": False}
CARRIER = {"topology": "star", "backhaul": "fronthaul", "whole_carrier": True, "speed_kmh": 10}
# A value for each option that is meant to change a figure, far enough from the default to do so.
OTHER_VALUES = {
    "damping": 0.6,
    "rho": 0.02,
    "covariances": "previous",
    "rounds": 2,
    "tol": 0,
    "routing": "anchor",
    "codec": "bfp6",
    "warm_start": True,
    "correlation_rho": 0.9,
    "angular_spread_deg": 2,
    "carrier_ghz": 28,
    "modulation": "16qam",
    "fading": "jakes",
    "aging": 0.9,
    "recluster": 3,
    "multicast": True,
    "share_every": 3,
    "age_ms": 7,
    "rate_cap": 0.1,
    "delay_spread_ns": 500,
}
# Whether these change a figure depends on the run's messages, and no table can tell.
DEPENDS_ON_MESSAGES = {("multicast", "central"), ("multicast", "gram"), ("share_every", "admm")}


def outcome(result):
    cables = [cable["mbps"] for cable in result.backhaul["cables"]]
    return figures(result), result.rate["per_user"], cables, result.x.tolist()


def reported(notes):
    return [note.split()[0] for note in notes if "has no effect" in note]


@pytest.mark.parametrize("setting", [{}, CARRIER], ids=["plain", "carrier"])
@pytest.mark.parametrize("algorithm", ["bp", "admm", "central", "gram", "cluster", "l-mmse"])
def test_an_option_is_reported_exactly_if_it_changes_nothing(run, algorithm, setting):
    options = SMALL | setting | {"algorithm": algorithm}
    plain = run("line", **options)
    assert reported(plain.notes) == []
    for name, value in OTHER_VALUES.items():
        try:
            result = run("line", **options, **{name: value})
        except InputError:
            continue
        if reported(result.notes):
            assert reported(result.notes) == [f"--{name.replace('_', '-')}"]
            assert outcome(result) == outcome(plain), name
        elif (name, algorithm) not in DEPENDS_ON_MESSAGES:
            assert outcome(result) != outcome(plain), name


def test_a_presets_own_options_are_not_reported(run):
    result = run("cell-free-book", stations=8, users=4, batch=2, algorithm="l-mmse")
    assert (result.spec["routing"], reported(result.notes)) == ("anchor", [])


def test_studies_report_an_option_only_if_no_scheme_uses_it():
    options = SMALL | {"damping": 0.7, "carrier_ghz": 28, "routing": "anchor", "rounds": 3}
    for schemes, unused in (
        (["bp", "l-mmse"], {"--carrier-ghz"}),
        (["cluster", "l-mmse"], {"--carrier-ghz", "--damping", "--rounds"}),
    ):
        comparison = orchestrator.compare("line", schemes, on="inprocess", **options)
        sweep = orchestrator.sweep("line", {"algorithm": schemes}, seeds=1, jobs=1, **options)
        fixed = {"strongest": 2, "codec": "bfp9", "power": "stream", "batch": 1}
        frontier = orchestrator.frontier("line", schemes=schemes, jobs=1, **options, **fixed)
        for notes in (comparison["l-mmse"].notes, sweep.notes, frontier.notes):
            assert set(reported(notes)) == unused


@pytest.mark.parametrize(
    ("declared", "words"),
    [
        ({"accepts": {"dampng"}}, "'dampng', which has no effect; did you mean 'damping'?"),
        ({"iterative": True}, "says iterative, which has no effect"),
        ({"target": "rzf"}, "names a target, which has no effect"),
        ({"options": {"rounds": Option(3)}}, "give it as --params rounds=VALUE"),
    ],
)
def test_a_declaration_without_effect_is_reported(run, declared, words):
    class Matched(Beamformer):
        contract = Contract(pattern="nobody", **declared)

        def directions(self):
            return self.site.h

    notes = run("line", **SMALL, algorithm=Matched).notes
    [note] = [note for note in notes if note.startswith("The contract of Matched")]
    assert words in note
