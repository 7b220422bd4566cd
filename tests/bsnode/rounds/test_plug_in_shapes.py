"""A plug-in's wrong shapes are named, and those that broadcast rightly are accepted."""

import numpy as np
import pytest

from bsnode.algorithms import (
    ALGORITHMS,
    Algorithm,
    Beamformer,
    Contract,
    Gather,
    Message,
    Parcel,
    Reduce,
    Send,
    Share,
    Transmission,
)
from tests.dense import distance
from tests.families import gaussian

# B = 5, U = 4, M = 2, N = 3 and S = 6, at each of two stations.
H = gaussian(np.random.default_rng(0), 5, 4, 2, 2, 3)
OPTIONS = {"layout": "batch,ue,ue_ant,bs,bs_ant", "beta": 0.1, "symbols": 6}
JUDGED = Contract(target="rzf", iterative=True)


@pytest.fixture
def run_with(run, monkeypatch):
    """Give a function that runs the scheme with these members."""

    def run_scheme(base=Algorithm, options=None, **members):
        members = {"contract": Contract(), "round": base.round} | members
        monkeypatch.setitem(ALGORITHMS, "mine", type("Mine", (base,), members))
        return run(H, **OPTIONS, algorithm="mine", **options or {})

    return run_scheme


def matched(site):
    return site.backward(site.s)


def setting(name, find):
    def round(self):
        self.x = matched(self.site)
        self.primal = self.dual = 1.0
        setattr(self, name, find(self.site))

    return {"round": round, "contract": JUDGED}


def asking(request_of, **contract):
    def round(self):
        yield from request_of(self)
        self.x = matched(self.site)

    return {"round": round, "contract": Contract(**contract)}


def transmitting(find):
    return asking(lambda self: ()) | {"transmission": lambda self: find(self.x)}


def directing(find, power="common"):
    contract = Contract(pattern="nobody", power=power)
    return {"base": Beamformer, "contract": contract, "directions": lambda self: find(self.site)}


def other(self):
    return 1 - self.site.station


def gathering(parcel):
    return asking(lambda self: Gather({self.site.station: parcel}), pattern="centre")


MISTAKES = {
    "x is [3, 6], but must be [B, N, S] = [5, 3, 6]": setting("x", lambda s: matched(s)[0]),
    "x is [1, 3, 6], but": setting("x", lambda s: matched(s)[:1]),
    "x is [5, 6, 3], but": setting("x", lambda s: matched(s).swapaxes(1, 2)),
    "x must be an array of numbers, but is None": setting("x", lambda s: None),
    "primal is [5], but must be []": setting("primal", lambda s: np.ones(5)),
    "dual is [4, 2], but must be []": setting("dual", lambda s: s.ridge),
    "scale is [4, 2], but must be [B, U, M, 1] = [5, 4, 2, 1]": setting("scale", lambda s: s.ridge),
    "directions is [4, 2, 3], but must be [B, U, M, N] = [5, 4, 2, 3]": directing(lambda s: s.h[0]),
    "directions is [5, 4, 3, 2], but": directing(lambda s: s.h_adjoint),
    "directions is [5, 4, 2, 1], but": directing(lambda s: s.h[..., :1]),
    "transmission's x is [3, 6], but": transmitting(lambda x: Transmission(x[0])),
    "must return a Transmission": transmitting(lambda x: x),
    "scales is [3], but must be [B, streams] = [5, 3]": transmitting(
        lambda x: Transmission(x, (np.arange(3), np.ones(3)))
    ),
    "weights is [5, 3, 6], but": transmitting(lambda x: Transmission(x, weights=x)),
    "load is [2], but must be []": transmitting(lambda x: Transmission(x, load=np.ones(2))),
    "values is [5, 3, 6], but must be [B, U, M, S] = [5, 4, 2, 6]": asking(lambda a: Share(a.x)),
    "covariances is [5, 4, 2, 3], but must be [B, U, M, M] = [5, 4, 2, 2]": asking(
        lambda a: Share(covariances=a.site.h)
    ),
    "values is [5, 4, 2, 1], but must be [5, 4, 2, 2]": asking(
        lambda a: Share(a.site.s[..., : 1 + other(a)])
    ),
    "a Share needs values": asking(lambda a: Share()),
    "values is [1], but must be [2]": asking(lambda a: Reduce(np.ones(1 + other(a)))),
    "Reduce's values must be real": asking(lambda a: Reduce(np.array([1j]))),
    "station 0 is [2], but must be [1], which station 1 awaits": asking(
        lambda a: a.swap({other(a): np.ones(1 + other(a), complex)})
    ),
    "'reals' must be real": asking(lambda a: a.swap({other(a): a.site.s}, form="reals")),
    "5 arrays in a message, but must have a list of 1": asking(
        lambda a: Send((("values", "data"),), [Message(a.site.station, [other(a)], a.x)], {})
    ),
    "takes a dict of parcels": asking(lambda a: Gather(Parcel(a.x)), pattern="centre"),
    "parcel's data must be one array": gathering(Parcel([np.ones(2), np.ones(3)])),
    "channel is [2], but must be [..., rows": gathering(
        Parcel(None, 1j * H[0, 0, 0, 0, :2], form="factor")
    ),
    "labels is [2, 2], but must be [n]": gathering(Parcel(labels=np.eye(2))),
    "must give one for station": asking(lambda a: a.outward(lambda _: {}), pattern="chain"),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_wrong_shape_is_named_with_the_right_one(run_with, words):
    result = run_with(**MISTAKES[words])
    assert result.status == "failed"
    assert words in result.message


class NoBatch(Algorithm):
    contract = Contract(pattern="nobody")

    def round(self):
        self.x = self.site.backward(self.site.s)[0]


@pytest.mark.parametrize("trace", [True, False])
def test_daemons_name_a_wrong_shape_too(on_daemons, trace):
    result = on_daemons(H, **OPTIONS, algorithm=NoBatch, trace=trace)
    assert "x is [3, 6], but must be [B, N, S] = [5, 3, 6]" in result.message


@pytest.mark.parametrize(
    ("power", "part"),
    [("common", np.s_[:1]), ("stream", np.s_[:1]), ("fractional", np.s_[:, :, :1])],
)
def test_directions_may_broadcast(run_with, power, part):
    short = run_with(**directing(lambda s: s.h[part], power))
    full = run_with(**directing(lambda s: s.h[part] * np.ones(s.h.shape), power))
    assert distance(short.x, full.x) < 1e-12
    assert short.rate["sum"] == pytest.approx(full.rate["sum"])


def test_x_may_have_more_axes_of_antennas_or_one_precoder_for_the_batch(run_with):
    options = {"precoder": True, "rounds": 1}
    full = run_with(**setting("x", lambda s: matched(s)[[0] * 5]), options=options)
    short = run_with(**setting("x", lambda s: matched(s)[:1, None]), options=options)
    assert distance(short.G, full.G) < 1e-12
    assert short.rate["sum"] == pytest.approx(full.rate["sum"])


def test_a_share_may_have_one_term_for_all_users_and_a_size_of_its_own(run_with):
    answers = []

    def share(self):
        sums = yield from Share(np.full((7, 1, 2, 1), 1j + self.site.station))
        answers.append(sums.values)

    result = run_with(**asking(share), options={"rates": "none"})
    assert np.array_equal(answers[0], np.full((7, 4, 2, 1), 1 + 2j))
    assert not [warning for warning in result.warnings if "charged" in warning]


@pytest.mark.parametrize(
    ("request_of", "words"),
    [
        (lambda a: Share(a.site.s.real), "shares real values"),
        (lambda a: Share(a.site.s[:, :, :1]), "padded with zeros"),
        (lambda a: a.swap({other(a): a.site.s.real}), 'the form "reals"'),
    ],
)
def test_a_run_warns_once_of_numbers_that_are_charged_but_not_needed(run_with, request_of, words):
    result = run_with(**asking(request_of), options={"blocks": 2, "rates": "none"})
    assert sum(words in warning for warning in result.warnings) == 1


def test_swapped_reals_cost_eight_bytes_each(run_with):
    arrived = {}

    def swap(self):
        arrays = {other(self): np.arange(10.0) + self.site.station}
        arrived.update((yield from self.swap(arrays, "channel", form="reals")))

    result = run_with(**asking(swap), options={"rates": "none"})
    assert result.backhaul["by_class"]["channel"]["payload_bytes"] == 2 * 10 * 8
    assert (arrived[1].dtype, arrived[1].tolist()) == (float, list(range(1, 11)))
    assert not [warning for warning in result.warnings if "charged" in warning]
