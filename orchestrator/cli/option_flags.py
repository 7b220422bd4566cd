"""The flags of a run, which are made from the fields of `Spec`."""

import argparse
import contextlib
import re
import sys
from collections.abc import Sequence
from functools import cache
from importlib.metadata import entry_points
from typing import Any, Literal, get_args, get_origin

from bsnode.options import Method, StrictModel
from bsnode.web.flags import Flags
from orchestrator.options.groups import (
    ALIASES,
)
from orchestrator.spec import Spec

_NOT_FLAGS = ("preset", "model", "channel")  # SOURCE, or a scenario file, gives these
_LEADING = (
    "algorithm",
    "power",
    "routing",
    "codec",
    "layout",
    "tx_power_dbm",
    "noise_dbm",
    "strongest",
    "seed",
    "speed_kmh",
    "predict",
    "backhaul",
    "topology",
)
_METAVARS = {
    "links": "JSON",
    "share_every": "N",
    "strongest": "N",
    "symbols": "N|FILE",
    "positions": "FILE",
    "serving": "FILE",
    "topology": "NAME|FILE",
}


def spec_options(flags: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, still as text."""
    return {name: value for name, value in vars(flags).items() if name in Spec.model_fields}


def plug_ins_options(arguments: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Only a plug-in is worth the wait for NumPy."""
    words = [
        word for word in re.split(r"\0|,|\b(?:algorithms?|schemes)=", "\0".join(arguments)) if word
    ]
    named = [w for w in words if ".py:" in w or w.split(" ")[0] in _installed_names()]
    if not named:
        return {}
    from bsnode.algorithms import declared_contract
    from orchestrator.api.scheme_choice import parse_schemes

    with contextlib.redirect_stdout(sys.stderr):
        return {one.label: declared_contract(one.algorithm).options for one in parse_schemes(named)}


def add_own_flags(group: Flags, options: dict[str, Any]) -> None:
    for name, (default, text) in options.items():
        # Under a name that is taken, the option is still to be had through --params.
        with contextlib.suppress(argparse.ArgumentError):
            group.add_argument(
                f"--{name.replace('_', '-')}",
                action="append",
                dest="params",
                type=f"{name}={{}}".format,
                default=argparse.SUPPRESS,
                metavar="X",
                help=f"{text} (default {default})".replace("%", "%%"),
            )


@cache
def _installed_names() -> list[str]:
    return [point.name for point in entry_points(group="rzf.algorithms")]


def _installed() -> str:
    names = ", ".join(_installed_names())
    return names and f". Installed: {names}"


def _spellings(name: str) -> list[str]:
    return [word for word, field in ALIASES.items() if field == name]


def add_option_flags(
    parser: argparse.ArgumentParser,
    groups: Sequence[type[StrictModel]],
    leading: "Flags | None" = None,
) -> None:
    for model in groups:
        group = parser.add_argument_group("Method" if model is Method else model.__doc__)
        for name, field in model.model_fields.items():
            if name in _NOT_FLAGS:
                continue
            kinds = get_args(field.annotation)
            settings: dict[str, Any] = {"metavar": _METAVARS.get(name, "X")}
            if field.annotation is bool or bool in kinds:
                settings = {"action": argparse.BooleanOptionalAction}
            elif get_origin(field.annotation) is Literal:
                settings["metavar"] = "|".join(kinds)
            elif kinds and get_origin(kinds[0]) is Literal:
                settings["metavar"] = "|".join(get_args(kinds[0]))
            elif name == "algorithm":
                settings = {"action": "append", "metavar": "NAME"}
            elif name == "params":
                settings = {"action": "append", "metavar": "NAME=VALUE"}
            elif name == "select":
                settings = {"action": "append", "metavar": "AXIS=PART"}
            default = (
                f" (default {field.default})" if type(field.default) in (int, float, str) else ""
            )
            (leading if leading and name in _LEADING else group).add_argument(
                *(f"--{word.replace('_', '-')}" for word in (*_spellings(name), name)),
                dest=name,
                default=argparse.SUPPRESS,
                help=f"{field.description}{default}{_installed() * (name == 'algorithm')}",
                **settings,
            )
