"""From a source and keywords, as a user gives them, to a spec."""

from pathlib import Path
from typing import Any

from bsnode import algorithms, plug_ins
from bsnode.errors import InputError
from orchestrator.api.classes import name_for
from orchestrator.api.comparing import RULED
from orchestrator.planning.method import typed
from orchestrator.runs.inputs import IN_MEMORY
from orchestrator.scenario.files.variables import Input
from orchestrator.scenario.sources import source_options
from orchestrator.spec import ALIASES, Spec, parse_spec


def resolve(source: Any, options: dict[str, Any]) -> tuple[Spec, dict[str, Input]]:
    """The spec, and the inputs that are arrays in memory."""
    if "algorithm" in options:
        options = options | {"algorithm": algorithm_name(options["algorithm"])}
    if isinstance(source, Spec):
        return parse_spec(_with_params(source.model_dump() | options)), {}
    arrays = {
        option: value
        for option, value in options.items()
        if option in ("symbols", "serving")
        and (isinstance(value, list) or len(getattr(value, "shape", "")))
    }
    named = isinstance(source, str | Path)
    if not named:
        arrays["channel"] = source
    fields = source_options(str(source) if named else None, options | dict.fromkeys(arrays))
    return parse_spec(_with_params(fields | dict.fromkeys(arrays, IN_MEMORY))), arrays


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


def _with_params(fields: dict[str, Any]) -> dict[str, Any]:
    """An algorithm's own parameters may stand among the options, and may be text."""
    unknown, given = set(fields) - {*Spec.model_fields, *ALIASES}, fields.get("params") or {}
    if not (unknown or given) or not isinstance(name := fields.get("algorithm"), str):
        return fields
    if isinstance(given, list):
        given = {key.strip(): value for key, _, value in (text.partition("=") for text in given)}
    if not isinstance(given, dict):
        return fields
    name = algorithm_name(name)
    # One that is not installed here may be on the server, which then reads the parameters.
    elsewhere = not unknown and name not in (*algorithms.names(), *algorithms.FROM_FILES)
    defaults = {} if name in RULED or elsewhere else algorithms.declared(name).options
    given = given | {key: fields[key] for key in unknown & set(defaults)}
    rest = {key: value for key, value in fields.items() if key not in unknown & set(defaults)}
    return rest | {"algorithm": name, "params": typed(given, defaults)}
