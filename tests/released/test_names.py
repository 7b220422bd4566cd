"""Every name that a program written for a release may use."""

import dataclasses
import json
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import orchestrator
from bsnode import algorithms
from bsnode.algorithms import ALGORITHMS, Algorithm, Reduce, Share, Site, Steps, Sums, find
from bsnode.algorithms.base import Traffic
from bsnode.credentials import Credentials
from bsnode.options import Method
from orchestrator.spec import Spec
from tests.dense import distance, flat, rzf, small_channel
from tests.families import gaussian
from tests.released import record


def test_flags_options_routes_fields_and_arguments_are_all_there():
    found = record.names()
    for release in record.CASES:
        released = json.loads((Path(__file__).with_name(release) / "names.json").read_text())
        for heading, names in released.items():
            assert set(names) <= set(found[heading]), heading
            if heading.startswith("call "):  # positions count too
                listed = [name for name in names if name != "options"]  # that one takes the rest
                assert found[heading][: len(listed)] == listed
        assert all(getattr(orchestrator, name) for name in released["orchestrator"])


def test_a_spec_is_a_source_and_a_method(run):
    spec = Spec(preset="paper-small", stations=2, users=2, algorithm="central")
    assert isinstance(spec, Method)
    assert run(spec.but(seed=3)).spec["seed"] == 3
    assert (Method().algorithm, Method(codec="delta4").codec) == ("auto", "delta4")


def test_the_registry():
    assert {"ALGORITHMS", "Algorithm", "Reduce", "Share", "Site", "Steps", "Sums", "find"} <= set(
        algorithms.__all__
    )
    for name in ("auto", "bp", "amp", "ccoi", "admm", "pcg", "central", "local", "mr"):
        assert issubclass(find(name), Algorithm)
        assert find(name) is ALGORITHMS[name]
    assert get_args(Traffic) == ("statistics", "channel", "data")
    assert {Share, Reduce} <= set(get_args(get_args(Steps)[0]))
    assert Sums(1, 2)._asdict() == {"values": 1, "covariances": 2}
    assert (Reduce(1).values, Reduce(1).combine, Reduce(1).traffic) == (1, np.add, "data")


def test_the_fields_of_a_share():
    names = "values", "covariances", "others", "traffic", "exact", "settle", "pull", "floor"

    def read(share):
        return [getattr(share, name) for name in names]

    assert read(Share()) == [None, None, False, "channel", False, None, None, None]
    values = list(range(1, 9))
    assert read(Share(*values)) == read(Share(**dict(zip(names, values, strict=True)))) == values
    share = Share()
    for name, value in zip(names, values, strict=True):
        setattr(share, name, value)
    assert read(share) == values
    assert read(Share())[4:] == [False, None, None, None]
    assert read(dataclasses.replace(share, settle=0.5)) == [*values[:5], 0.5, *values[6:]]


def test_the_attributes_of_a_site(run, monkeypatch):
    sites = {}

    class Spy(Algorithm):
        iterative = False

        @classmethod
        def needs_statistics(cls, method):
            return True

        def round(self):
            sites[self.site.station] = self.site
            yield from ()

    monkeypatch.setitem(ALGORITHMS, "spy", Spy)
    h, options = small_channel()
    serving = np.ones((4, 5))
    serving[1, :2] = serving[3, 1] = 0
    result = run(h, **options, serving=serving, symbols=6, algorithm="spy")
    site, own = sites[1], h[[0, 2], :, 1] / np.sqrt(0.1)
    assert isinstance(site, Site)
    assert [a.tolist() for a in (site.users, site.antennas, site.degree)] == [
        [0, 2],
        [2, 2],
        [5, 5],
    ]
    assert sorted(k for s in sites.values() for k in s.users[s.anchored]) == [0, 1, 2, 3]
    assert (site.r.shape, site.t.shape, site.s.shape) == ((2, 2, 2), (2, 3, 3), (1, 2, 2, 6))
    rng = np.random.default_rng(0)
    x, g, v = gaussian(rng, 1, 3, 6), gaussian(rng, 1, 2, 2, 6), gaussian(rng, 1, 3, 3)
    own_adjoint = own.conj().swapaxes(1, 2)
    for found, wanted in (
        (site.h, own[None]),
        (site.s, result.s.reshape(1, 4, 2, 6)[:, [0, 2]]),
        (site.ridge, np.ones((2, 2))),
        (site.stacked, own.reshape(1, 4, 3)),
        (site.stacked_adjoint, own.reshape(4, 3).conj().T[None]),
        (site.h_adjoint, own_adjoint[None]),
        (site.eye_m, np.eye(2)),
        (site.eye_n, np.eye(3)),
        (site.share, np.full((2, 1, 1), 0.2)),
        (site.forward(x), (own @ x)[None]),
        (site.backward(g), (own_adjoint @ g).sum(1)),
        (site.project(v), (own @ v @ own_adjoint)[None]),
        (site.user_energy(g), np.linalg.norm(g) ** 2 / 5),
        (site.zero_x(), np.zeros((1, 3, 6))),
    ):
        assert np.shape(found) == np.shape(wanted)
        assert np.allclose(found, wanted, rtol=1e-12)


@pytest.mark.parametrize("name", ["auto", "bp", "amp", "admm", "pcg", "local"])
def test_ours_can_be_stepped_by_hand_on_one_site(name):
    h, _ = small_channel(shape=(3, 2, 1, 8))
    s = gaussian(np.random.default_rng(1), 1, 3, 2, 4)
    ones = np.ones(3, int)
    site = Site(0, np.arange(3), 2 * ones, ones, ones > 0, h[None, :, :, 0], s, np.ones((3, 2)))
    algorithm = find(name)(site, Method(rho=0.3))

    def answer(request):
        if isinstance(request, Reduce):
            return request.values
        terms = request.values, request.covariances
        return Sums(*(None if term is None else term * (not request.others) for term in terms))

    for _ in range(200):
        steps, reply = algorithm.round(), None
        with pytest.raises(StopIteration):
            while True:
                reply = answer(steps.send(reply))
    assert algorithm.x.shape == (1, 8, 4)
    assert distance(algorithm.x, rzf(flat(h), s.reshape(6, 4), 1)) < 1e-8


def test_credentials_and_their_environment_variables(monkeypatch, tmp_path):
    (tmp_path / "token").write_text("f" * 16 + "\n")
    monkeypatch.setenv("RZF_TOKEN_FILE", str(tmp_path / "token"))
    assert Credentials.find() == Credentials("f" * 16, None)
    monkeypatch.setenv("RZF_TOKEN", "e" * 16)
    assert Credentials.find().headers == {"Authorization": f"Bearer {'e' * 16}"}
    monkeypatch.setenv("RZF_TLS_CA", str(tmp_path / "missing.pem"))
    with pytest.raises(orchestrator.InputError, match=r"missing\.pem"):
        Credentials.find()
