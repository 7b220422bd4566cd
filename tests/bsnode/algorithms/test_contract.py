import ast
import re
from pathlib import Path
from typing import ClassVar

import pytest

from bsnode.algorithms import ALGORITHMS, Algorithm, Contract, Option
from bsnode.options import Method
from orchestrator import InputError
from tests.dense import distance
from tests.released.record import CELLS, figures

OURS = dict(ALGORITHMS)


def test_released_attributes_make_a_contract():
    class Old(Algorithm):
        iterative = cooperative = False
        predicts = linear = True
        default_power = "stream"
        parameters: ClassVar = {"step": 2}

    assert Old.contract_for(Method()) == Contract(
        needs={"heard", "fresh"},
        pattern="nobody",
        baseline=True,
        options={"step": Option(2)},
        power="stream",
        linear=True,
    )


def test_a_contract_reads_as_released_attributes():
    read = "iterative", "cooperative", "hears", "predicts", "default_power", "scales_streams"
    assert [[getattr(OURS[name], key) for key in read] for name in ("bp", "team", "mr")] == [
        [True, True, False, False, "common", True],
        [False, True, True, True, "stream", False],
        [False, False, False, False, "common", False],
    ]


def test_code_of_its_own_voids_a_parents_claims():
    class Changed(OURS["amp"]):
        def round(self):
            yield from super().round()

    assert Changed.contract_for(Method()) == OURS["amp"].contract.but(
        linear=False, vectorized=False, scales=None
    )


def test_a_contract_is_checked_and_frozen():
    with pytest.raises(ValueError, match="did you mean 'pattern'"):
        Contract(patern="users")
    with pytest.raises(ValueError, match="frozen"):
        Contract().pattern = "nobody"
    with pytest.raises(InputError, match=r"must be a bsnode\.algorithms\.Contract"):
        type("Mine", (Algorithm,), {"contract": {"pattern": "users"}})


@pytest.mark.parametrize("power", [None, "stream", "fractional"])
@pytest.mark.parametrize("name", OURS)
def test_an_unchanged_subclass_gives_its_parents_whole_result(run, monkeypatch, name, power):
    monkeypatch.setitem(ALGORITHMS, "mine", type("Mine", (OURS[name],), {"__doc__": "The same."}))
    options = CELLS | {"topology": "star", "backhaul": "fronthaul", "speed_kmh": 3, "rounds": 8}
    mine, ours = (run("cellular", **options, algorithm=a, power=power) for a in ("mine", name))
    assert figures(mine) == figures(ours)
    for field in ("scheme", "rate", "reference", "best_round"):
        assert mine[field] == ours[field]
    said = [[own.message, *own.notes, *own.warnings] for own in (mine, ours)]
    assert [text.replace("mine", name) for text in said[0]] == said[1]
    assert mine.backhaul["load"] == ours.backhaul["load"]
    assert mine.arrays.keys() == ours.arrays.keys()
    assert distance(mine.x, ours.x) == 0


def test_a_result_stores_the_contract_as_it_held(run):
    scheme = run("line", algorithm="ccoi", power="fractional", rounds=2).scheme
    assert (scheme["needs"], scheme["output"]) == (["gains", "statistics"], "rows")
    assert (scheme["pattern"], scheme["target"], scheme["power"]) == ("users", "rzf", "common")


BLIND = ("bsnode/rounds", "bsnode/exchange")
BLIND += tuple(
    f"orchestrator/{name}" for name in ("runs", "evaluation", "record", "planning", "fleet")
)


def schemes_named_in(source):
    """In its code: names of classes, modules of schemes, and texts that name a scheme."""
    classes = {kind.__name__ for own in OURS.values() for kind in own.__mro__} - {"Algorithm"}
    classes -= {"ABC", "object"}
    modules = {own.__module__ for own in OURS.values()}
    names = "|".join(map(re.escape, OURS))
    in_text = re.compile(rf"^({names})$|(--algorithm |`)({names})\b|\b(bp|amp|ccoi|admm|pcg)\b")
    found = set()
    for node in ast.walk(ast.parse(source)):
        found |= classes & {getattr(node, key, None) for key in ("id", "attr", "name")}
        found |= modules & {getattr(node, "module", None)}
        if isinstance(node, ast.Constant) and in_text.search(str(node.value)):
            found.add(node.value)
    return found


def test_the_engine_and_the_scorer_name_no_scheme():
    root = Path(__file__).parents[3]
    files = [path for folder in BLIND for path in (root / folder).glob("*.py")]
    assert len(files) > 40
    found = {path.name: schemes_named_in(path.read_text()) for path in files}
    assert {name: own for name, own in found.items() if own} == {}
    for bad in ('a == "team"', "isinstance(a, Central)", "from bsnode.algorithms.bp import x"):
        assert schemes_named_in(bad)
