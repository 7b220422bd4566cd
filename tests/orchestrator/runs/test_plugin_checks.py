import time

import numpy as np
import pytest

from bsnode.algorithms import ALGORITHMS, Algorithm, Contract, Send, Share
from tests.dense import TINY, distance
from tests.schemes import named


class Clipped(Algorithm):
    contract = Contract(pattern="nobody", linear=True)

    def round(self):
        x = self.site.backward(self.site.s)
        self.x = x / abs(x)


def test_a_plug_in_that_sums_across_stations_gives_what_it_gives_on_daemons(run, on_daemons):
    options = TINY | {"algorithm": named("Careless"), "rounds": 30}
    here, there = run("paper-small", **options), on_daemons("paper-small", **options)
    assert distance(here.x, there.x) < 1e-12
    assert here.backhaul["message_bytes"] == there.backhaul["message_bytes"]
    [warning] = here.warnings
    assert warning.startswith("Careless says that it is vectorized, but")


def test_a_plug_in_that_is_not_linear_gets_no_exact_rate(run):
    result = run("paper-small", **TINY, algorithm=Clipped)
    assert "not the sum of their x" in result.warnings[0]
    assert "fitted" in result.rate["estimate"]


def test_true_claims_are_believed(run, monkeypatch):
    sizes = set()

    class Honest(ALGORITHMS["amp"]):
        contract = ALGORITHMS["amp"].contract

        def round(self):
            sizes.add(len(self.site.each))
            yield from super().round()

    monkeypatch.setitem(ALGORITHMS, "honest", Honest)
    assert run("paper-small", algorithm="honest", rounds=3).warnings == []
    assert 16 in sizes


@pytest.mark.parametrize(("fault", "words"), [("hangs", "within 0.3 s"), ("raises", "KeyError")])
def test_a_small_case_that_goes_wrong_does_not_stop_the_run(run, monkeypatch, fault, words):
    class Picky(Algorithm):
        contract = Contract(linear=True)

        def round(self):
            if len(self.site.h) > 1:
                time.sleep(1) if fault == "hangs" else {}["batch"]
            self.x = (yield from Share(self.site.s)) and self.site.backward(self.site.s)

    monkeypatch.setitem(ALGORITHMS, "picky", Picky)
    result = run("paper-small", **TINY, algorithm="picky", timeout=0.3)
    assert words in result.warnings[0]
    assert result.rate["estimate"] is None


@pytest.mark.parametrize(("number", "warned"), [(1.0, False), (1j, True)])
def test_an_array_that_does_not_grow_as_its_class_says_is_found(run, monkeypatch, number, warned):
    class Chatty(Algorithm):
        contract = Contract()

        def round(self):
            own, form = self.site.station, "values" if number == 1j else "reals"
            told = {(own, n): np.full(9, number) for n in self.site.place.neighbours}
            yield from Send.of(told, "data", form)
            self.x = self.site.backward(self.site.s)

    monkeypatch.setitem(ALGORITHMS, "chatty", Chatty)
    result = run("paper-small", **TINY, algorithm="chatty", topology="star")
    assert any("Mbit/s of chatty may be wrong" in text for text in result.warnings) == warned
    assert (result.backhaul["load"]["busiest_mbps"] > 1000) == warned
