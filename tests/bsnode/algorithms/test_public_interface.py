"""`gram`, `stripe` and `wmmse` have no freedom that a user's own scheme lacks."""

import ast
import inspect
import re
import shutil
from pathlib import Path

import pytest

from bsnode import algorithms
from tests.dense import distance
from tests.processes import ROOT

PAGES = ["own-algorithm.md", "scheme-interface.md"]
MANUAL = "".join((ROOT / "docs" / page).read_text() for page in PAGES)
NAMES_IN_MANUAL = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL))))
# What a scheme gets from the testbed, under the names that these three files give it.
GIVEN = ("site", "place", "feed", "method", "processor", "per_station", "centre")


def file_of(name):
    return Path(inspect.getfile(algorithms.find(name)))


def nodes(name, kind):
    tree = ast.parse(file_of(name).read_text())
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


@pytest.mark.parametrize("name", ["gram", "stripe", "wmmse"])
def test_it_imports_only_public_names(name):
    imports = [node for node in nodes(name, ast.ImportFrom) if node.module.startswith("bsnode")]
    imported = {alias.name for node in imports for alias in node.names}
    assert "Algorithm" in imported
    assert imported <= set(algorithms.__all__)


@pytest.mark.parametrize("name", ["gram", "stripe", "wmmse"])
def test_the_manual_names_all_that_it_uses(name):
    used = set()
    for node in nodes(name, ast.Attribute):
        owner = ast.unparse(node.value).rpartition(".")[2]
        inherited = owner == "self" and hasattr(algorithms.Algorithm, node.attr)
        if owner in GIVEN or inherited:
            used.add(node.attr)
    assert "real" in used
    assert used - NAMES_IN_MANUAL == set()


@pytest.mark.parametrize("name", ["gram", "stripe"])
@pytest.mark.parametrize(
    "options",
    [
        {"topology": "chain", "power": "stream", "pilots": 4},
        {"topology": "tree", "power": "common", "precoder": True, "codec": "bfp12", "blocks": 2},
    ],
    ids=["symbols", "precoder"],
)
def test_a_copy_of_the_file_is_a_plug_in_with_the_same_result(run, tmp_path, name, options):
    copy = shutil.copy(file_of(name), tmp_path / "mine.py")
    network = {"stations": 5, "users": 4, "backhaul": "fronthaul", "whole_carrier": True}
    ours = run("line", algorithm=name, **network, **options)
    mine = run("line", algorithm=f"{copy}:{name.capitalize()}", **network, **options)
    assert distance(mine.x, ours.x) == 0
    assert mine.backhaul["message_bytes"] == ours.backhaul["message_bytes"]
    for field in ("rate", "carrier", "computing"):
        assert mine.data[field] == ours.data[field]
