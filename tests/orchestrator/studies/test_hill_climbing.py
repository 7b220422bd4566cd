"""The climb, on landscapes that are made up so that their peaks are known."""

import math

from orchestrator.studies.hill_climbing import Outcome, best_position, climb
from orchestrator.studies.search_space import SearchSpace


def climbed(lengths, start, outcome_at, thorough=False):
    """Return the outcomes of all positions that a climb asks for."""
    axes = {name: [{name: index} for index in range(length)] for name, length in lengths.items()}
    outcomes = {}
    for wave in climb(SearchSpace(None, axes, start, thorough=thorough), outcomes, start):
        outcomes |= {position: outcome_at(*position) for position in wave}
    return outcomes


def test_a_peak_that_needs_three_options_at_once_is_found():
    """As for a centre on a long stripe: small clusters fit sooner, and deliver less."""

    def outcome_at(size, *reliefs):
        load = 4**size / 2 ** sum(reliefs)
        rate = (1 + size) * (0.1 if reliefs[-1] == 3 else 1) - 0.01 * sum(reliefs)
        return Outcome(rate, rate) if load <= 4 and size in (0, 3) else Outcome(-load, math.inf)

    lengths = {"strongest": 4, "codec": 2, "precoder": 2, "share_every": 4}
    for thorough in (False, True):
        assert best_position(climbed(lengths, (3, 0, 0, 0), outcome_at, thorough)) == (3, 1, 1, 2)


def ridge(capacity):
    """Larger clusters gain on the radio, but fit only if CSI is shared less often."""

    def outcome_at(size, share_every):
        radio = 10 + 2 * size - share_every
        return Outcome(radio if size - share_every <= capacity else radio / 3, radio)

    return outcome_at


def test_trades_follow_a_ridge_on_which_every_single_step_loses():
    outcomes = climbed({"strongest": 6, "share_every": 6}, (0, 0), ridge(capacity=0))
    assert best_position(outcomes) == (5, 5)


def test_no_trade_is_run_where_the_cables_have_room():
    outcomes = climbed({"strongest": 6, "share_every": 6}, (5, 0), ridge(capacity=9))
    assert set(outcomes) == {(5, 0), (4, 0), (5, 1), (1, 0)}  # with one station as a landmark


def test_a_walk_finds_the_peak_of_a_thorough_search_in_fewer_runs():
    def outcome_at(*position):
        score = 100 - 3 * math.dist(position, (9, 0, 4))
        return Outcome(score, score)

    lengths = dict.fromkeys(("codec", "rounds", "share_every"), 12)
    quick, thorough = (climbed(lengths, (5, 5, 5), outcome_at, one) for one in (False, True))
    assert best_position(quick) == best_position(thorough) == (9, 0, 4)
    assert len(quick) < len(thorough) / 2


def test_the_other_routing_gets_an_ascent_of_its_own():
    """As for `team` on a tree: sending directly wins only with another codec, shared more often."""
    radio = {(0, 0, 1): 19, (0, 0, 0): 20, (1, 0, 1): 18.9, (1, 1, 1): 19, (1, 1, 0): 21}

    def outcome_at(*position):
        rate = radio.get(position, 15)
        return Outcome(17 if position == (0, 0, 0) else rate, rate)

    lengths = {"routing": 2, "codec": 2, "share_every": 2}
    assert best_position(climbed(lengths, (0, 0, 1), outcome_at)) == (1, 1, 0)
