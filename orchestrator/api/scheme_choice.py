"""A scheme as a user names it for a run or a comparison, with options that are for it alone."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bsnode import algorithms, plug_ins
from bsnode.errors import InputError
from orchestrator.api.class_files import check_file_is_kept, forget_class, name_for
from orchestrator.options.schemes import is_installed, short_name
from orchestrator.runs import array_options

# Names for an algorithm with a power rule, so that one algorithm can stand in a comparison twice.
NAMES_WITH_POWER = {"auto-stream": ("auto", "stream"), "central-stream": ("central", "stream")}
_LAST_OPTION = re.compile(r"""\s+(?P<name>[\w-]+)=(?P<value>'[^']*'|"[^"]*"|\S*)$""")


class SchemeChoice(NamedTuple):
    """One scheme that a user has asked for."""

    algorithm: str  # a name that `bsnode.algorithms.find` knows, if the scheme is installed here
    options: dict[str, Any]  # for this scheme alone; a value may still be text
    label: str  # how tables and legends name it


def parse_scheme(scheme: Any) -> SchemeChoice:
    """Return the choice that a user has written in one of these ways:

    - a name, `file.py:Class`, or a class;
    - such a name and then options, with spaces between, as in "bp damping=0.7";
    - a pair of any of these and a dict of options, as in (Mine, {"step": 0.3}).
    """
    if isinstance(scheme, SchemeChoice):
        return scheme
    options: dict[str, Any] = {}
    if isinstance(scheme, tuple) and len(scheme) == 2 and isinstance(scheme[1], Mapping):
        options = dict(scheme[1])
        scheme = scheme[0]
    if isinstance(scheme, str):
        scheme, written_options = _split_off_options(scheme)
        options = written_options | options
        forget_class(_with_absolute_path(scheme))

    name = algorithm_name(scheme)
    options = _with_references(options, name)
    option_words = [f"{option}={value}" for option, value in options.items()]
    label = " ".join([short_name(name), *option_words])
    if name in NAMES_WITH_POWER:
        name, power = NAMES_WITH_POWER[name]
        options = {"power": power} | options
    return SchemeChoice(name, options, label)


def _with_references(options: dict[str, Any], algorithm: str) -> dict[str, Any]:
    """Return a scheme's options with a short text for those that are arrays in memory."""
    if not options or not is_installed(algorithm):
        return options
    declared = algorithms.declared_contract(algorithm).options
    plain = dict(options)
    for name, value in options.items():
        if name == "params" and isinstance(value, dict):
            plain[name] = _with_references(value, algorithm)
        elif name in declared and declared[name].array and not isinstance(value, str | Path | None):
            plain[name] = array_options.reference_to(name, value, Path())
    return plain


def _split_off_options(text: str) -> tuple[str, dict[str, str]]:
    """Return the name and the options in a text such as "bp damping=0.7".

    It is read from its end, since the path in `file.py:Class` may have spaces. A value with spaces
    stands in quotes.
    """
    options: dict[str, str] = {}
    while True:
        text = text.strip()
        match = _LAST_OPTION.search(text)
        if match is None:
            break
        value = match["value"]
        if " " in value:
            value = value[1:-1]  # without its quotes
        options = {match["name"].replace("-", "_"): value} | options
        text = text[: match.start()]
    name_without_path = text.rpartition(".py:")[2]  # a folder's name may have an = in it
    if "=" in name_without_path:
        raise InputError(
            f"cannot read the scheme {text!r}; write each option as name=value, and put a value "
            "with spaces in quotes, as in \"central name='Exact RZF'\""
        )
    return text, options


def parse_schemes(schemes: Any) -> list[SchemeChoice]:
    """Return the choices for one scheme or for several, each as `parse_scheme` takes it.

    A choice that is given twice counts once. Classes of one name are told apart by their files.
    """
    if _is_one_scheme(schemes):
        schemes = [schemes]
    # A choice has a dict in it and cannot be hashed, so its text stands for it.
    distinct = {repr(choice): choice for choice in map(parse_scheme, schemes)}
    return _with_distinct_labels(list(distinct.values()))


def _is_one_scheme(schemes: Any) -> bool:
    if isinstance(schemes, str | type | SchemeChoice):
        return True
    return isinstance(schemes, tuple) and len(schemes) > 0 and isinstance(schemes[-1], Mapping)


def _with_distinct_labels(choices: list[SchemeChoice]) -> list[SchemeChoice]:
    """Put its file's name before each label that occurs twice.

    If a later choice with that label has a file of the same name, the folder's name is added too.
    """
    labels = [choice.label for choice in choices]
    files = [plug_ins.file_of(choice.algorithm) or Path() for choice in choices]
    relabelled = list(choices)
    for index, (label, file) in enumerate(zip(labels, files, strict=True)):
        if labels.count(label) == 1:
            continue
        prefix = file.stem
        for later in range(index + 1, len(choices)):
            if labels[later] == label and files[later].stem == file.stem:
                prefix = f"{file.parent.name}-{file.stem}"
        relabelled[index] = choices[index]._replace(label=f"{prefix}.{label}")
    return relabelled


def declared_options(names: Iterable[str]) -> dict[str, algorithms.Option]:
    """Return the options that any of these schemes declares in its contract."""
    options: dict[str, algorithms.Option] = {}
    for name in names:
        options |= algorithms.declared_contract(name).options
    return options


def algorithm_name(scheme: Any) -> str:
    """Return the name by which daemons find a scheme, from a name, `file.py:Class` or a class.

    A plug-in is loaded into this process, and a file's path is made absolute.
    """
    if not isinstance(scheme, str):
        return name_for(scheme)
    if scheme.endswith(".py"):
        raise InputError(f"name the class too, as {scheme}:Class")
    name = _with_absolute_path(scheme)
    check_file_is_kept(name)
    plug_ins.load(name)
    return name


def _with_absolute_path(name: str) -> str:
    path = plug_ins.file_of(name)
    if path is None:
        return str(name)
    class_name = name.rpartition(":")[2]
    return f"{path.expanduser().absolute()}:{class_name}"
