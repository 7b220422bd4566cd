"""A class from a script or notebook runs on daemons as it does in-process, or is refused."""

import importlib
import sys
import textwrap

import numpy as np
import pytest

import orchestrator
from orchestrator import InputError, Testbed

FEW = {"stations": 2, "users": 3}
IMPORTS = """
import abc, collections, contextlib, dataclasses, enum, functools, pathlib, threading, types, typing
import numpy as np
import scipy.sparse, scipy.special
from bsnode.algorithms import Beamformer, Contract, Option
"""
BASE = """
class Base(Beamformer):
    contract = Contract(pattern="nobody", power="fractional", options={"plain": Option(0.0)})

    def directions(self):
        site = self.site
        ridge = self.params["plain"] or self.ridge()
        gram = site.heard.conj().swapaxes(1, 2) @ site.heard + ridge * site.eye_n
        return site.h @ np.linalg.inv(gram)[:, None]
"""
# In each of these, the ridge of `Mine` comes to 500.
CELLS = {
    "made in a loop": """
        classes = []
        for value in (500, 1):
            class Mine(Base):
                weight = value
                def ridge(self, factor=value):
                    return self.weight * factor / 500
            classes.append(Mine)
        Mine = classes[0]
    """,
    "changed afterwards": """
        class Mine(Base):
            weight = 1
        Mine.weight = 500
        Mine.ridge = lambda self: self.weight
    """,
    "arrays": """
        LAYERS = {"w": [np.float32([[2, 3]]), np.array([50j, np.inf])], 3: np.float64(5)}
        SPARSE = scipy.sparse.eye_array(2).tocsr()
        class Mine(Base):
            def ridge(self):
                first, second = LAYERS["w"]
                one = SPARSE.sum() * scipy.special.expit(0)
                return first[0, 0] * second[0].imag * LAYERS[3] * one
    """,
    "closures, decorators and super": """
        def doubled(function):
            @functools.wraps(function)
            def wrapper(*arguments):
                return 2 * function(*arguments)
            return wrapper
        @functools.lru_cache(maxsize=2)
        def power(n):
            return 5 * power(n - 1) if n else 1
        def make(exponent):
            class Middle(Base):
                @staticmethod
                def part():
                    return power(exponent)
                def ridge(self):
                    return Middle.part()
            class Mine(Middle):
                @functools.cached_property
                def __two(self):
                    return 2
                @doubled
                @np.errstate(all="ignore")
                def ridge(self):
                    return super().ridge() * self.__two
            return Mine
        Mine = make(3)
    """,
    "objects of its own classes": """
        @dataclasses.dataclass(frozen=True, slots=True)
        class Settings:
            gain: float = 1.0
            extra: list = dataclasses.field(default_factory=list)
        class Pair(typing.NamedTuple):
            a: int
            b: int = 5
            def product(self):
                return self.a * self.b
        class Size(enum.IntEnum):
            TWO = 2
        class Net:
            def __init__(self):
                self.me = self
                self.parts = collections.OrderedDict(settings=Settings(10.0), pair=Pair(5))
            def __call__(self):
                gain = dataclasses.asdict(self.me.parts["settings"])["gain"] * Settings().gain
                return gain * self.parts["pair"].product() * Size.TWO
        class Mine(Base):
            net = Net()
            def ridge(self):
                return self.net()
    """,
}


def notebook(*cells):
    """Run cells as a notebook does, with no file that has their source, and return the globals."""
    variables = {"__name__": "__main__"}
    for cell in (IMPORTS, BASE, *cells):
        exec(textwrap.dedent(cell), variables)
    return variables


@pytest.fixture(scope="module")
def rate_at(run):
    def rate(ridge):
        result = run("line", algorithm=notebook()["Base"], plain=ridge, **FEW)
        return pytest.approx(result.rate["sum"], rel=1e-9)

    assert rate(500) != rate(501).expected
    return rate


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Give a function that writes a module of the user's, and imports it."""
    monkeypatch.syspath_prepend(tmp_path)
    names = []

    def write(name, text):
        (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        names.append(name)
        return importlib.import_module(name)

    yield write
    for name in names:
        sys.modules.pop(name, None)


@pytest.mark.parametrize("name", CELLS)
def test_daemons_get_the_class_as_it_is(run, on_daemons, rate_at, name):
    scheme = notebook(CELLS[name])["Mine"]
    for runner in (run, on_daemons):
        result = runner("line", algorithm=scheme, **FEW)
        assert result.status != "failed", result.message
        assert result.rate["sum"] == rate_at(500)


def test_a_name_goes_by_what_the_class_is_and_not_by_its_place(run):
    def name(*cells):
        return run("line", algorithm=notebook(*cells)["Mine"], **FEW).spec["algorithm"]

    cell = CELLS["arrays"]
    assert name(cell) == name("\n\n" + cell)
    assert name(cell) != name(cell, "LAYERS['w'][0][0, 1] = 4")


def test_a_repeat_has_the_class_as_it_was(rate_at):
    scheme = notebook(CELLS["changed afterwards"])["Mine"]
    with Testbed("inprocess") as testbed:
        first = testbed.run("line", algorithm=scheme, **FEW)
        scheme.weight = 3
        assert testbed.run("line", algorithm=scheme, **FEW).rate["sum"] == rate_at(3)
        assert testbed.repeat(first).rate["sum"] == rate_at(500)


def test_a_modules_class_goes_by_its_file_only_while_they_agree(on_daemons, rate_at, module):
    def outcome(scheme):
        result = on_daemons("line", algorithm=scheme, **FEW)
        return result.rate["sum"], result.spec["algorithm"].endswith("my_scheme.py:Mine")

    numbers = module("my_numbers", "RIDGE = 500")
    code = "import my_numbers\nclass Mine(Base):\n    def ridge(self): return my_numbers.RIDGE"
    mine = module("my_scheme", IMPORTS + BASE + code)
    assert outcome(mine.Mine) == (rate_at(500), True)
    numbers.RIDGE = 3
    assert outcome(mine.Mine) == (rate_at(3), False)
    assert outcome(f"{mine.__file__}:Mine") == (rate_at(500), True)
    numbers.RIDGE = 500
    module("my_numbers", "RIDGE = 7")  # edited, and not imported again
    assert outcome(mine.Mine) == (rate_at(500), False)


def test_what_a_module_keeps_to_itself_is_imported_with_a_warning(on_daemons, rate_at, module):
    module("my_locked", "import threading\nLOCK = threading.Lock()\nRIDGE = 500")
    cell = """
        import my_locked
        class Mine(Base):
            def ridge(self):
                with my_locked.LOCK:
                    return my_locked.RIDGE
    """
    result = on_daemons("line", algorithm=notebook(cell)["Mine"], **FEW)
    assert result.rate["sum"] == rate_at(500)
    assert any("LOCK" in warning and "in memory" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("thing", "words"),
    [("threading.Lock()", "THING, whose lock"), ("np.random.default_rng(0)", "THING, a random")],
)
def test_what_cannot_be_copied_runs_here_and_is_refused_elsewhere(
    run, on_daemons, rate_at, thing, words
):
    cell = f"THING = {thing}\nclass Mine(Base):\n    def ridge(self): return THING and 500"
    scheme = notebook(cell)["Mine"]
    assert run("line", algorithm=scheme, **FEW).rate["sum"] == rate_at(500)
    with pytest.raises(InputError, match=words):
        on_daemons("line", algorithm=scheme, **FEW)
    with pytest.raises(InputError, match=words):
        orchestrator.sweep("line", algorithm=scheme, **FEW)


def test_a_file_that_a_class_reads_is_recorded(run, on_daemons, rate_at, tmp_path):
    path = tmp_path / "w.npy"
    cell = f"""
        @functools.cache
        def weights():
            return np.load(pathlib.Path({str(path)!r}))
        class Mine(Base):
            def ridge(self):
                return weights()
    """
    scheme = notebook(cell)["Mine"]
    for ridge in (500, 3):
        np.save(path, ridge)
        for runner in (run, on_daemons):
            result = runner("line", algorithm=scheme, **FEW)
            assert result.rate["sum"] == rate_at(ridge)
            assert list(result.plug_in["files"]) == [str(path)]
