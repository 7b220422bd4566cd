"""From a source and keywords, as a user gives them, to a spec."""

from pathlib import Path
from typing import Any

from bsnode import algorithms
from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.api.scheme_choice import (
    SchemeChoice,
    algorithm_name,
    declared_options,
    parse_scheme,
)
from orchestrator.options.groups import ALIASES
from orchestrator.options.schemes import typed
from orchestrator.readers.loading import Input
from orchestrator.readers.sources import source_options
from orchestrator.runs.inputs import IN_MEMORY
from orchestrator.spec import Spec, parse_spec


def resolve(source: Any, options: dict[str, Any]) -> tuple[Spec, dict[str, Input]]:
    """The spec, and the inputs that are arrays in memory."""
    if isinstance(options.get("algorithm"), list):
        raise InputError("a run takes one algorithm; for several, use compare, sweep or frontier")
    if "algorithm" in options:
        name, own, _ = parse_scheme(options["algorithm"])
        options = options | own | {"algorithm": name}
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


def resolve_shared(
    schemes: list[SchemeChoice], source: Any, options: dict[str, Any]
) -> tuple[Spec, dict[str, Input]]:
    """The spec that several schemes start from. Its `params` are for whichever declares them."""
    if not schemes:
        return resolve(source, options)
    declared = declared_options(one.algorithm for one in schemes)
    loose = set(declared).intersection(options) - set(Spec.model_fields)
    params = _as_dict(options.get("params") or {}) | {name: options[name] for name in loose}
    for name in set(params) - set(declared):
        hint = suggestion(name, sorted(declared)) if declared else ""
        raise InputError(f"none of these schemes has a parameter {name!r}{hint}")
    rest = {k: v for k, v in options.items() if k not in (*loose, "params", "algorithm")}
    spec, arrays = resolve(source, rest)
    plain = {name: v.item() if hasattr(v, "item") else v for name, v in params.items()}
    return spec.but(params=spec.params | plain), arrays


def _as_dict(params: Any) -> Any:
    if isinstance(params, list):
        return {key.strip(): value for key, _, value in (t.partition("=") for t in params if t)}
    return params


def _with_params(fields: dict[str, Any]) -> dict[str, Any]:
    """An algorithm's own parameters may stand among the options, and may be text."""
    unknown, given = set(fields) - {*Spec.model_fields, *ALIASES}, fields.get("params") or {}
    if not (unknown or given) or not isinstance(name := fields.get("algorithm"), str):
        return fields
    if not isinstance(given := _as_dict(given), dict):
        return fields
    name = algorithm_name(name)
    # One that is not installed here may be on the server, which then reads the parameters.
    elsewhere = not unknown and name not in (*algorithms.names(), *algorithms.FROM_FILES)
    defaults = {} if elsewhere else algorithms.declared_contract(name).options
    given = given | {key: fields[key] for key in unknown & set(defaults)}
    rest = {key: value for key, value in fields.items() if key not in unknown & set(defaults)}
    return rest | {"algorithm": name, "params": typed(given, defaults)}
