"""That a frontier searches what a designer may choose, and tries to overturn its answer."""

import pytest

import orchestrator
from orchestrator.studies.frontier_search import search_frontiers
from orchestrator.studies.frontier_varied import make_queries
from orchestrator.studies.radio_choices import radio_axes
from orchestrator.studies.workers import Workers
from tests.dense import loaded, small_channel

ALL_CHOICES = {"precoder_khz", "layers", "pilots", "beta"}
STAR = {"topology": "star", "backhaul": "fronthaul"}


def axes_of(source, **options):
    spec, inputs = loaded(source, **options)
    return radio_axes(spec, inputs.drop.first, set(options))


@pytest.mark.parametrize(
    ("source", "options", "searched"),
    [
        ("cellular-nr", {}, ALL_CHOICES),
        ("cellular-nr", {"pilots": 76}, ALL_CHOICES - {"pilots"}),
        ("cellular-nr", {"coherence_samples": 360}, ALL_CHOICES - {"precoder_khz"}),
        ("cellular-nr", {"delay_spread_ns": 0, "layers": 2}, {"pilots", "beta"}),
        ("cellular", {"pilots": 10}, {"layers", "beta"}),
        ("cellular", {"flight_times": True, "beta": 1e-9}, {"layers", "precoder_khz"}),
        ("paper-small", {}, {"layers", "beta"}),
        ("paper-small", {"pilots": 8}, {"layers"}),  # the pilots' SNR would follow beta
    ],
)
def test_a_choice_is_searched_only_if_it_is_charged_for_and_open(source, options, searched):
    sizes = {} if source == "paper-small" else {"rings": 1}
    assert set(axes_of(source, **sizes, **options)) == searched


def test_beta_stays_where_the_noise_follows_it():
    h, options = small_channel()
    assert set(axes_of(h, **options)) == {"layers"}


def test_a_wider_precoder_has_a_longer_block_and_fewer_layers_fewer_pilots():
    axes = axes_of("cellular-nr")
    assert {"precoder_khz": 720, "coherence_samples": 720} in axes["precoder_khz"]
    assert axes["layers"] == [{"layers": 1, "pilots": 38}, {}]
    assert {"pilots": 28} in axes["pilots"]


def test_the_baselines_get_the_radios_choices_and_the_progress_has_one_total(run):
    options = {"rings": 1, "station_antennas": 4, "predict": None, "strongest": 3, "batch": 4}
    queries = make_queries("cellular-nr", options, {}, ["mr"], 1, False, "sum")
    reports = []
    [frontier] = search_frontiers(queries, Workers(progress=lambda *at: reports.append(at)), None)

    baseline = frontier["no_cooperation"]
    as_preset = baseline["options"] | {"pilots": 76, "precoder_khz": 360, "coherence_samples": 360}
    assert (
        baseline["delivered_mbps"] > 1.1 * run("cellular-nr", **as_preset).carrier["delivered_mbps"]
    )
    assert all(point["options"]["strongest"] == 3 for point in frontier["points"])
    assert frontier["one_station"]["options"]["strongest"] == 1

    done, totals = zip(*reports[1:], strict=True)
    assert set(totals) == {done[-1]}
    assert list(done) == sorted(done)


def test_a_change_that_overturns_the_winner_is_named_at_once():
    case = {"stations": 3, "users": 6, "station_antennas": 4, "user_antennas": 1, "batch": 16}
    case |= {"strongest": 3, "codec": "complex64", "power": "stream", "phase_error_deg": 35}
    frontier = orchestrator.frontier("line", schemes=["central"], jobs=1, **case)
    assert frontier.best["algorithm"] == "central"
    row = frontier.rests_on[0]
    assert (row["change"], row["overturns"], row["gain"]) == ("twice the phase error", True, 0)
    assert "twice the phase error" in repr(frontier).splitlines()[1]
    assert not any("cables" in row["change"] for row in frontier.rests_on)  # they have no rate


@pytest.mark.parametrize("option", ["rounds=many", "rounds=0", "pilots=many"])
def test_a_schemes_own_bad_option_is_refused_in_words(option):
    with pytest.raises(orchestrator.InputError, match=option.partition("=")[0]):
        orchestrator.frontier("cellular-nr", rings=1, schemes=[f"bp {option}"], jobs=1)


def best_mbps(frontier, algorithm):
    points = [point for point in frontier.points if point["algorithm"] == algorithm]
    return max(point["delivered_mbps"] for point in points if point["fits"])


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_a_scheme_is_searched_as_well_among_all_as_alone():
    among_all = orchestrator.frontier("cellular-nr", **STAR)
    assert among_all.best["needed_mbps"] < 2500  # symbol mode ties with the precoder's 8,600
    for scheme in ("team", "bp"):
        alone = orchestrator.frontier("cellular-nr", **STAR, schemes=[scheme])
        assert best_mbps(among_all, scheme) > 0.97 * best_mbps(alone, scheme)
    assert best_mbps(among_all, "bp") > 4620  # which it has with clusters of 4 and 100 times beta


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_the_search_finds_the_points_that_overturned_earlier_claims():
    stripe = orchestrator.frontier("stripe", stations=48, speed_kmh=30, schemes=["central"])
    assert best_mbps(stripe, "central") > 6720
    mesh = orchestrator.frontier("cellular-nr", backhaul="fronthaul", schemes=["bp"])
    assert max(point["delivered_mbps"] for point in mesh.points if "warm" in point["label"]) > 7000
    silent = orchestrator.frontier("cellular-nr", **STAR, schemes=["mr"], seeds=3)
    assert silent.no_cooperation["delivered_mbps"] > 4380
