"""From a source and keywords, as a user gives them, to a checked `Spec`.

A source is a preset's name, a scenario or channel file, a channel in memory, or another `Spec`. A
spec holds only plain values, so arrays in memory are returned beside it, by the option that they
stand for. A scheme's own options, its parameters, may stand among the keywords. They are moved to
the spec's field `params`, where a text stands for any that are arrays (see `runs/array_options`).
"""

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
from orchestrator.options.groups import ALIASES, NEW_OPTIONS
from orchestrator.options.schemes import is_installed, typed
from orchestrator.readers.loading import Input
from orchestrator.readers.sources import source_options
from orchestrator.runs import array_options
from orchestrator.runs.inputs import IN_MEMORY
from orchestrator.spec import Spec, parse_spec

ARRAY_OPTIONS = ("symbols", "serving")  # the keywords whose value may be an array in memory


def resolve(source: Any, options: dict[str, Any]) -> tuple[Spec, dict[str, Input]]:
    """Return the spec of one run, and those of its inputs that are arrays in memory."""
    if isinstance(options.get("algorithm"), list):
        raise InputError("a run takes one algorithm; for several, use compare, sweep or frontier")
    if "algorithm" in options:
        choice = parse_scheme(options["algorithm"])
        options = options | choice.options | {"algorithm": choice.algorithm}
    if isinstance(source, Spec):
        shadowed = shadowed_options(options, options.get("algorithm", source.algorithm))
        return parse_spec(_collect_params(source.model_dump() | options, shadowed, {})), {}

    arrays = arrays_in(source, options)
    source_name = str(source) if isinstance(source, str | Path) else None
    fields = source_options(source_name, options | dict.fromkeys(arrays, None))
    fields = fields | dict.fromkeys(arrays, IN_MEMORY)
    shadowed = shadowed_options(fields, fields.get("algorithm"))
    # A path in a scenario file starts in that file's folder.
    folders = dict.fromkeys(fields.keys() - options.keys(), Path(source_name or "").parent)
    return parse_spec(_collect_params(fields, shadowed, folders)), arrays


def resolve_shared(
    schemes: list[SchemeChoice], source: Any, options: dict[str, Any]
) -> tuple[Spec, dict[str, Input]]:
    """Return the spec that several schemes start from, and the arrays in memory.

    Its `params` are for whichever schemes declare them.
    """
    if not schemes:
        return resolve(source, options)
    declared = declared_options(scheme.algorithm for scheme in schemes)
    keyword_params = {}
    run_options = {}
    for name, value in options.items():
        if name in declared and (name in NEW_OPTIONS or name not in Spec.model_fields):
            keyword_params[name] = value
        elif name not in ("params", "algorithm"):
            run_options[name] = value

    params = _params_as_dict(options.get("params") or {}) | keyword_params
    for name in params:
        if name not in declared:
            hint = suggestion(name, sorted(declared)) if declared else ""
            raise InputError(f"none of these schemes has a parameter {name!r}{hint}")

    spec, arrays = resolve(source, run_options)
    return spec.but(params=spec.params | _plain_params(params, declared, Path())), arrays


def arrays_in(source: Any, options: dict[str, Any]) -> dict[str, Input]:
    """Return the inputs that are arrays in memory, by their options. The source's is `channel`."""
    arrays = {
        option: value
        for option, value in options.items()
        if option in ARRAY_OPTIONS and _is_array(value)
    }
    if not isinstance(source, str | Path | Spec):
        arrays["channel"] = source
    return arrays


def _is_array(value: Any) -> bool:
    """Return whether a value is a list, or an array or tensor with at least one axis."""
    return isinstance(value, list) or len(getattr(value, "shape", ())) > 0


def _plain_params(
    params: dict[str, Any], declared: dict[str, algorithms.Option], folder: Path
) -> dict[str, Any]:
    """Return a scheme's parameters as plain values. A relative path starts in `folder`."""
    plain = {}
    for name, value in params.items():
        if name in declared and declared[name].array:
            if value is not None:  # which leaves the default
                plain[name] = array_options.reference_to(name, value, folder)
        elif array_options.holds_arrays(value):
            if name in declared:
                raise array_options.takes_no_arrays_error(name)
            plain[name] = array_options.reference_to(name, value, folder)
        elif isinstance(value, bytes):
            plain[name] = value.decode(errors="replace")
        elif hasattr(value, "item"):  # a NumPy number
            plain[name] = value.item()
        else:
            plain[name] = value
    return plain


def _with_files_read(params: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters of a scheme that only a server has, with each NumPy file read.

    Its contract is not known here, so the name of a file must tell that it holds arrays.
    """
    references = {}
    for name, value in params.items():
        if isinstance(value, str) and value.endswith((".npy", ".npz")) and Path(value).is_file():
            references[name] = array_options.keep(array_options.read(name, value, None))
    return params | references


def _params_as_dict(params: Any) -> Any:
    """Return a list of texts "NAME=VALUE" as a dict, and anything else as it is."""
    if not isinstance(params, list):
        return params
    by_name = {}
    for text in params:
        if text:
            name, _, value = text.partition("=")
            by_name[name.strip()] = value
    return by_name


def shadowed_options(options: dict[str, Any], algorithm: Any) -> list[str]:
    """Return those of these options that go to a plug-in, though a run has such an option too.

    The plug-in may be older than the run's option, and must keep working.
    """
    new_options = NEW_OPTIONS.intersection(options)
    is_a_whole_spec = options.keys() >= Spec.model_fields.keys()  # which has its `params` already
    if not new_options or is_a_whole_spec or not isinstance(algorithm, str):
        return []
    algorithm = algorithm_name(algorithm)
    if not is_installed(algorithm):
        return []
    return sorted(new_options.intersection(algorithms.declared_contract(algorithm).options))


def _collect_params(
    fields: dict[str, Any], shadowed: list[str], folders: dict[str, Path]
) -> dict[str, Any]:
    """Return a spec's fields with the scheme's parameters in `params`, each of its declared type.

    `folders` says where a field's relative paths start, if not in the working folder. Whatever is
    malformed is left as it is, for `parse_spec` to refuse.
    """
    unknown = [name for name in fields if name not in Spec.model_fields and name not in ALIASES]
    unknown += shadowed
    params = fields.get("params") or {}
    if not unknown and not params:
        return fields
    algorithm = fields.get("algorithm")
    if not isinstance(algorithm, str):
        return fields
    params = _params_as_dict(params)
    if not isinstance(params, dict):
        return fields

    algorithm = algorithm_name(algorithm)
    declared: dict[str, algorithms.Option] = {}
    # A scheme that is not installed here may be on the server, which then reads the parameters.
    # Only if some stand among the keywords must this process know the scheme.
    if unknown or is_installed(algorithm):
        declared = algorithms.declared_contract(algorithm).options
    keyword_params = {name: fields[name] for name in unknown if name in declared}
    other_fields = {name: value for name, value in fields.items() if name not in keyword_params}
    params = _plain_params(params, declared, folders.get("params", Path()))
    for name, value in keyword_params.items():
        params |= _plain_params({name: value}, declared, folders.get(name, Path()))
    if not is_installed(algorithm):
        params = _with_files_read(params)
    return other_fields | {"algorithm": algorithm, "params": typed(params, declared)}
