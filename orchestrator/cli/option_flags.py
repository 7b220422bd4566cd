"""A command-line flag for each option of a run, and for each option of a plug-in.

The options are the fields of `Spec`, declared in `options/groups.py`: the field `speed_kmh` becomes
`--speed-kmh`, with the field's description as its help. A flag's value stays text here, and `Spec`
checks and converts it, so the command line, TOML files and REST give the same errors.

A `section` is one headed part of `--help`. Its type, `Flags`, is anything that has `add_argument`.
"""

import argparse
import contextlib
import re
import sys
from collections.abc import Sequence
from functools import cache
from importlib.metadata import entry_points
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from bsnode.options import StrictModel
from bsnode.web.flags import Flags
from orchestrator.options.groups import ALIASES
from orchestrator.spec import Spec

# The help opens with these, in this order.
MOST_NEEDED = (
    "algorithm",
    "layout",
    "tx_power_dbm",
    "noise_dbm",
    "strongest",
    "topology",
    "backhaul",
    "whole_carrier",
    "speed_kmh",
    "power",
    "codec",
    "seed",
)
# These have no flag: the positional argument of `rzf run SOURCE`, a preset or a file, sets them.
_GIVEN_BY_SOURCE = ("preset", "model", "channel")
# This flag names a file, unlike its option. `parser` adds it to the commands that can write one.
_DECLARED_BY_PARSER = ("save_messages",)
_REPEATABLE = ("algorithm", "params", "select")
_PLACEHOLDERS = {
    "algorithm": "NAME",
    "codec": "NAME",
    "energy": "JSON",
    "layout": "NAME|AXES",
    "links": "JSON",
    "name": "TEXT",
    "params": "NAME=VALUE",
    "positions": "FILE",
    "select": "AXIS=PART",
    "serving": "FILE",
    "symbols": "N|FILE",
    "topology": "NAME|FILE",
    "user_positions": "FILE",
}


def spec_options(flags: argparse.Namespace) -> dict[str, Any]:
    """Return the options of a run that the command line gave, still as text."""
    return {name: value for name, value in vars(flags).items() if name in Spec.model_fields}


def add_most_needed_flags(section: Flags) -> None:
    """Add the flags of the options that most people need."""
    for name in MOST_NEEDED:
        _add_flag(section, name, Spec.model_fields[name])


def add_option_flags(
    parser: argparse.ArgumentParser,
    groups: Sequence[type[StrictModel]],
    without: Sequence[str] = (),
) -> None:
    """Add a section to the help for each group, with a flag for each option not in `without`."""
    for group in groups:
        section = parser.add_argument_group(heading_of(group))
        for name, field in group.model_fields.items():
            if name not in (*without, *_GIVEN_BY_SOURCE, *_DECLARED_BY_PARSER):
                _add_flag(section, name, field)


def heading_of(group: type[StrictModel]) -> str:
    """Return the heading of a group of options, which is the first line of its docstring."""
    first_line = (group.__doc__ or "").splitlines()[0]
    return first_line.removesuffix(".")


def _add_flag(section: Flags, name: str, field: FieldInfo) -> None:
    aliases = [alias for alias, option in ALIASES.items() if option == name]
    spellings = [_flag_of(word) for word in (*aliases, name)]

    settings: dict[str, Any] = {}
    if _admits(field.annotation, bool):
        settings["action"] = argparse.BooleanOptionalAction
    else:
        settings["metavar"] = _placeholder(name, field.annotation)
    if name in _REPEATABLE:
        settings["action"] = "append"

    # With SUPPRESS, a flag that is not given is absent, and so cannot override a preset or a file.
    section.add_argument(
        *spellings, dest=name, default=argparse.SUPPRESS, help=_help_of(name, field), **settings
    )


def _flag_of(option: str) -> str:
    return "--" + option.replace("_", "-")


def _admits(annotation: Any, kind: Any) -> bool:
    """Return whether an annotation is `kind` or `kind | None`."""
    return bool(annotation in (kind, kind | None))


def _placeholder(name: str, annotation: Any) -> str:
    """Return what stands for a flag's value in the help, such as `N` or `direct|anchor`."""
    if name in _PLACEHOLDERS:
        return _PLACEHOLDERS[name]
    for kind in (annotation, *get_args(annotation)):
        if get_origin(kind) is Literal:
            return "|".join(get_args(kind))
    if name.endswith("variable"):
        return "NAME"  # such an option names an array in the channel's file
    if _admits(annotation, int):
        return "N"
    return "X"


def _help_of(name: str, field: FieldInfo) -> str:
    text = field.description or ""
    if type(field.default) in (int, float, str):
        text += f" Default: {field.default}."
    if field.default is True:
        text += " Default: on."
    if name == "algorithm" and _installed_plug_ins():
        text += f" Installed: {', '.join(_installed_plug_ins())}."
    return text


def add_plug_in_flags(parsers: Sequence[argparse.ArgumentParser], arguments: Sequence[str]) -> None:
    """Add to each parser a flag for each option of the plug-ins that the arguments name.

    A plug-in is a user's own scheme. Its flag `--step 0.5` is short for `--params step=0.5`.
    """
    plug_ins = _plug_ins_named_in(arguments)
    if not plug_ins:
        return
    # These imports load NumPy, and only a plug-in is worth that wait.
    from bsnode.algorithms import declared_contract
    from orchestrator.api.scheme_choice import parse_schemes

    with contextlib.redirect_stdout(sys.stderr):  # a plug-in's file may print as it loads
        options_by_label = {
            scheme.label: declared_contract(scheme.algorithm).options
            for scheme in parse_schemes(plug_ins)
        }
    for label, options in options_by_label.items():
        for parser in parsers:
            section = parser.add_argument_group(label)
            for name, option in options.items():
                remark = "an .npy or .npz file" if option.array else f"default {option.default}"
                _add_plug_in_flag(section, name, f"{option.help} ({remark})")


def _plug_ins_named_in(arguments: Sequence[str]) -> list[str]:
    """Return the words that name a plug-in, either an installed one or one as `file.py:Class`.

    The arguments cannot be parsed until the plug-ins' flags are added, so all are searched as text.
    One may list several schemes: `--vary algorithm=bp,mine.py:Mine` gives ["mine.py:Mine"].
    """
    plug_ins = []
    for argument in arguments:
        for word in re.split(r",|\b(?:algorithms?|schemes)=", argument):
            name = word.split(" ")[0]  # a scheme's options may follow its name
            if ".py:" in word or name in _installed_plug_ins():
                plug_ins.append(word)
    return plug_ins


def _add_plug_in_flag(section: Flags, name: str, help_text: str) -> None:
    # If the flag is taken, the option can still be given through --params.
    with contextlib.suppress(argparse.ArgumentError):
        section.add_argument(
            _flag_of(name),
            action="append",
            dest="params",
            type=lambda value: f"{name}={value}",
            default=argparse.SUPPRESS,
            metavar="X",
            help=help_text.replace("%", "%%"),  # argparse formats the help with %
        )


@cache
def _installed_plug_ins() -> list[str]:
    return [point.name for point in entry_points(group="rzf.algorithms")]
