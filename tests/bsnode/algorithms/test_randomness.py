"""A plug-in's random numbers belong to a station and a block, wherever that station runs."""

import random

import numpy as np
import pytest

import orchestrator
from bsnode.algorithms import Algorithm, Beamformer, Contract, Gather, Parcel, Scatter
from orchestrator.runs.shared_generators import shared_generator_of
from tests.dense import distance, small_channel
from tests.radios.bench import SMALL, draw
from tests.radios.radio import Radio

LINE = {"stations": 4, "users": 3, "strongest": 2}
SEEDED = np.random.default_rng(0)


class Dice(Algorithm):
    """Transmits a random number."""

    contract = Contract(pattern="nobody")

    def round(self):
        self.x = self.site.zero_x() + self.site.rng.random()


class DiceAtTheCentre(Algorithm):
    contract = Contract(pattern="centre", accepts={"switch"})

    def round(self):
        site = self.site
        gathered = yield from Gather({site.station: Parcel(data=site.rng.random(site.h.size))})
        parcels = {station: Parcel(data=site.centre_rng.random(1)) for station in sorted(gathered)}
        scattered = yield from Scatter(parcels)
        self.x = site.zero_x() + scattered[site.station].data


class TurnedWeights(Beamformer):
    contract = Contract(pattern="nobody", power="own")

    def directions(self):
        return 1e-3 * self.site.h * np.exp(2j * np.pi * self.site.rng.random())


class TurnedSymbols(Algorithm):
    contract = Contract(pattern="nobody", linear=True)

    def round(self):
        site = self.site
        self.x = site.backward(site.s) * np.exp(2j * np.pi * site.rng.random())


class GlobalDice(Algorithm):
    contract = Contract(pattern="nobody")

    def round(self):
        self.x = self.site.zero_x() + np.random.rand()


def test_each_seed_station_and_block_has_its_own_numbers_on_any_grouping(run, on_daemons):
    def numbers(runner, **options):
        result = runner("line", **LINE, algorithm=Dice, rates="none", **options)
        by_station = result.x.real.reshape(4, -1)[:, 0]
        return by_station / by_station.sum()

    second_block = numbers(run, blocks=2)
    assert numbers(on_daemons, blocks=2) == pytest.approx(second_block)
    assert numbers(on_daemons, blocks=2, daemons=2) == pytest.approx(second_block)
    drawn = np.concatenate([second_block, numbers(run), numbers(run, seed=1)])
    assert len(np.unique(drawn.round(9))) == 12


def test_stations_that_are_deployed_anew_go_on_with_their_blocks_numbers(run):
    options = {"stations": 4, "users": 8, "strongest": 2, "blocks": 3, "tau": 1, "rates": "none"}
    sites = []

    def note_site(self):
        sites.append(self.site)

    def last_draws(**more):
        sites.clear()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Dice, "round", note_site)
            run("paper-small", **options, **more, algorithm=Dice)
        return {site.station: (site.rng.random(), site.users.tolist()) for site in sites}

    kept, users_kept = zip(*dict(sorted(last_draws().items())).values(), strict=True)
    anew, users_anew = zip(*dict(sorted(last_draws(recluster=1).items())).values(), strict=True)
    assert users_anew != users_kept
    assert anew == kept


def test_a_centre_draws_the_same_on_a_daemon_of_its_own(run, on_daemons):
    h, options = small_channel(shape=(3, 2, 3, 2))
    options |= {"algorithm": DiceAtTheCentre, "topology": "star", "rates": "none"}
    assert distance(on_daemons(h, **options).x, run(h, **options).x) < 1e-12


def test_a_rerun_of_a_later_block_draws_what_the_run_drew(run):
    options = LINE | {"blocks": 3, "seed": 5, "algorithm": TurnedSymbols}
    probed = run("line", **options)
    from_rows = run("line", **options, precoder=True)  # the stations' own, with no re-run
    for block, wanted in zip(probed.blocks, from_rows.blocks, strict=True):
        assert block["rate"]["sum"] == pytest.approx(wanted["rate"]["sum"])
    assert probed.rate["estimate"] is None
    assert not [warning for warning in probed.warnings if "random" in warning]


def test_a_scheme_that_draws_is_not_taken_for_vectorized(run):
    class Claiming(TurnedWeights):
        contract = TurnedWeights.contract.but(vectorized=True)

    h, options = small_channel()
    result = run(h, **options, algorithm=Claiming)
    assert any("site.rng is for one station" in warning for warning in result.warnings)
    assert distance(result.x, run(h, **options, algorithm=TurnedWeights).x) < 1e-12


def test_radios_get_the_numbers_of_the_block_that_they_name(run):
    options = {name: value for name, value in SMALL.items() if name not in ("preset", "radios")}
    options |= {"stations": 1, "algorithm": TurnedWeights, "seed": 3}
    h = draw(0)[0]
    turns = []
    with (
        orchestrator.Testbed() as testbed,
        testbed.open("paper-small", **options, radios=True, deadline_ms=20_000) as live,
    ):
        [port] = live.radios()
        radio = Radio(**port)
        for block in (1, 2):  # the first starts afresh, and the second goes on from it
            weights = radio.ask(block, h)["weights"]
            turns.append(np.angle(weights[0, 0, 0] / h[0, 0, 0, 0].conj()))
        radio.http.close()

    for block, turn in zip((1, 2), turns, strict=True):
        result = run("paper-small", **options, blocks=block + 1)
        known = orchestrator.channel("paper-small", **options, blocks=block + 1, block=block).known
        untouched_x = known.conj().swapaxes(1, 2) @ result.s
        assert np.angle(np.vdot(untouched_x, result.x)) == pytest.approx(turn)


def test_daemons_draw_other_numbers_from_numpys_global_generator_and_the_run_warns(on_daemons):
    result = on_daemons("line", **LINE, algorithm=GlobalDice, rates="none")
    assert len(np.unique(result.x.real)) == 4
    assert any("from np.random.rand," in warning for warning in result.warnings)


def _noise():
    return [SEEDED.normal() for _ in range(2)]


@pytest.mark.parametrize(
    ("members", "name"),
    [
        ({"round": lambda self: _noise()}, "SEEDED"),
        ({"round": lambda self: random.gauss()}, "random.gauss"),
        ({"generator": SEEDED}, "Mine.generator"),
        ({"round": lambda self: self.site.rng.random()}, None),
        ({"round": lambda self: np.random.default_rng(self.site.station).random()}, None),
    ],
)
def test_a_shared_generator_is_found_by_its_name(members, name):
    assert shared_generator_of(type("Mine", (Dice,), members | {"__module__": __name__})) == name
