"""Fills docs/reference.md with the docstrings of the public Python interface.

Sphinx's autodoc reads them. This module says which to take: the functions and classes that the
two packages list in `__all__`, and the classes that their calls return.
"""

import inspect
import re
from typing import Any

from sphinx.application import Sphinx

import orchestrator
from bsnode import algorithms

PAGE = "docs/reference"
RETURNED_CLASSES = [
    "orchestrator.api.views.Comparison",
    "orchestrator.api.open_run.OpenRun",
    "orchestrator.api.channel_arrays.Channel",
    "orchestrator.studies.calls.SweepTable",
    "orchestrator.studies.calls.Frontier",
    "orchestrator.studies.calls.VariedFrontiers",
    "orchestrator.studies.reproduce_call.Reproduction",
]
# The engine uses these classes too. Only these methods and properties are meant for schemes.
PUBLIC_MEMBERS = {
    "Algorithm": "begin, round, transmission, params, wants_scale, swap, inward, outward",
    "Beamformer": "directions",
    "Contract": "but",
    "Processor": "product, hermitian_product, inverse, solve, apply, count",
    "Site": (
        "forward, backward, project, energy, user_energy, zero_x, eye_m, eye_n, real, portion, "
        "need, rng, centre_rng, per_station, per_user, centre, count, uncounted"
    ),
}
# A user sees the methods that our classes have from one another, but not those of a dict or a list.
INHERITED_FROM_OURS = ":inherited-members: object, dict, list, tuple, BaseException"


def reference() -> str:
    """Return the text that is added to the page, in MyST's syntax."""
    lines = ["", "## `orchestrator`"]
    # With the cases swapped, the lowercase names of functions sort before those of classes.
    for name in sorted(orchestrator.__all__, key=str.swapcase):
        lines += _entry(f"orchestrator.{name}", getattr(orchestrator, name), INHERITED_FROM_OURS)

    lines += ["", "## What the calls return"]
    for path in RETURNED_CLASSES:
        lines += _directive("autoclass", f"{path}()", ":members:", INHERITED_FROM_OURS)

    lines += ["", "## `bsnode.algorithms`"]
    for name in algorithms.__all__:
        if name not in orchestrator.__all__:  # both offer InputError
            lines += _entry(f"bsnode.algorithms.{name}", getattr(algorithms, name))
    return "\n".join(lines)


def _entry(path: str, thing: Any, *class_settings: str) -> list[str]:
    """Describe a function or a class. Constants and names of types have no docstring."""
    if inspect.isfunction(thing):
        return _directive("autofunction", path)
    if inspect.isclass(thing):
        members = PUBLIC_MEMBERS.get(thing.__name__, "")
        return _directive("autoclass", path, f":members: {members}", *class_settings)
    return []


def _directive(kind: str, path: str, *settings: str) -> list[str]:
    indented = [f"   {setting}" for setting in settings]
    return ["", "```{eval-rst}", f".. {kind}:: {path}", *indented, "```"]


def _fill_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == PAGE:
        source[0] += reference()


def _adapt_docstring(
    app: Sphinx, kind: str, name: str, thing: Any, settings: Any, lines: list[str]
) -> None:
    """Turn our plain docstrings into reStructuredText, with links to the pages that they name."""
    for number, line in enumerate(lines):
        line = line.replace("|", r"\|")  # or a norm would be read as a substitution
        lines[number] = re.sub(r"(docs/[\w-]+)\.md", r":doc:`/\1`", line)


def _skip_tuple_field(
    app: Sphinx, kind: str, name: str, thing: Any, skip: bool, settings: Any
) -> bool | None:
    """Skip a named tuple's field, whose docstring gives only its number. None leaves the choice."""
    if (inspect.getdoc(thing) or "").startswith("Alias for field number"):
        return True
    return None


def setup(app: Sphinx) -> None:
    """Register this extension. Sphinx calls this."""
    app.connect("source-read", _fill_page)
    app.connect("autodoc-process-docstring", _adapt_docstring)
    app.connect("autodoc-skip-member", _skip_tuple_field)
