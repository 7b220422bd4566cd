"""A scheme as a user names it for a run or a comparison: with options that are for it alone."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bsnode import algorithms, plug_ins
from bsnode.errors import InputError
from orchestrator.api.class_files import name_for
from orchestrator.options.schemes import short_name

# A name with a power rule, so that one algorithm can stand in a comparison twice.
RULED = {"auto-stream": ("auto", "stream"), "central-stream": ("central", "stream")}
_OPTION = re.compile(r"\s+([\w-]+)=(\S*)$")


class SchemeChoice(NamedTuple):
    algorithm: str
    options: dict[str, Any]
    label: str


def parse_scheme(given: Any) -> SchemeChoice:
    """From a name, `file.py:Class` or a class; from such a name followed by `option=value`, with
    spaces; or from a pair of any of these and a dict of options."""
    if isinstance(given, SchemeChoice):
        return given
    options: dict[str, Any] = {}
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], Mapping):
        given, options = given[0], dict(given[1])
    while isinstance(given, str) and (last := _OPTION.search(given := given.strip())):
        given, options = given[: last.start()], {last[1].replace("-", "_"): last[2]} | options
    name = algorithm_name(given)
    label = " ".join([short_name(name), *(f"{key}={value}" for key, value in options.items())])
    if name in RULED:
        name, options = RULED[name][0], {"power": RULED[name][1]} | options
    return SchemeChoice(name, options, label)


def parse_schemes(given: Any) -> list[SchemeChoice]:
    """From one or several. Classes of one name are told apart by their files."""
    lone = isinstance(given, str | type | SchemeChoice) or (
        isinstance(given, tuple) and isinstance(given[-1] if given else None, Mapping)
    )
    found = list({repr(one): one for one in map(parse_scheme, [given] if lone else given)}.values())
    labels = [one.label for one in found]
    for i, one in enumerate(found):
        if labels.count(one.label) > 1:
            files = [plug_ins.file_of(o.algorithm) or Path() for o in found if o.label == one.label]
            own = plug_ins.file_of(one.algorithm) or Path()
            alone = [file.stem for file in files].count(own.stem) == 1
            where = own.stem if alone else f"{own.parent.name}-{own.stem}"
            found[i] = one._replace(label=f"{where}.{one.label}")
    return found


def declared_options(names: Iterable[str]) -> dict[str, algorithms.Option]:
    """The options that any of these schemes declares."""
    return {k: v for name in names for k, v in algorithms.declared_contract(name).options.items()}


def algorithm_name(given: Any) -> str:
    """From a name, `file.py:Class` or a class. A file is loaded."""
    if not isinstance(given, str):
        return name_for(given)
    if given.endswith(".py"):
        raise InputError(f"name the class too, as {given}:Class")
    if path := plug_ins.file_of(given):
        given = f"{path.expanduser().absolute()}:{given.rpartition(':')[2]}"
        plug_ins.load(given)
    return str(given)
