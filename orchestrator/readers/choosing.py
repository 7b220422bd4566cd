"""Which of a file's variables the user means: the one named, or else the only likely one."""

import math
from fnmatch import fnmatchcase

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.readers.matlab_cells import TEXT_CLASSES
from orchestrator.readers.variable import Values, Variable, stack_blocks
from orchestrator.readers.vocabulary import natural_sort_key
from orchestrator.shapes import check_size

_MOST_LISTED = 12  # names in a message


def choose_variable(variables: list[Variable], name: str | None) -> Variable:
    """Return the variable with this name, or raise `InputError`.

    A pattern such as `bs*` gives all that match, stacked along a new first axis in the order of
    their names. Without a name, the file must have just one variable that may be the channel.
    """
    if name is None:
        return _only_candidate(variables)
    by_name = {variable.name: variable for variable in variables}
    relative_name = name.lstrip("/")  # HDF5 tools show names with a leading slash
    if relative_name in by_name:
        return by_name[relative_name]

    whole = [variable for variable in variables if not variable.is_part]
    matches = [variable for variable in whole if fnmatchcase(variable.name, name)]
    if not matches:
        raise InputError(f"the file has no numeric array {name!r}{_hint(name, list(by_name))}")
    matches.sort(key=lambda variable: natural_sort_key(variable.name))
    return _stacked(name, matches)


def channel_candidates(variables: list[Variable]) -> list[Variable]:
    """Return the variables that may be the channel, and then the unreadable ones that may hold it.

    Scalars, vectors and the covariances R and T count only if there is nothing better.
    """
    whole = [variable for variable in variables if not (variable.is_part or _is_text(variable))]
    candidates = [variable for variable in whole if _has_two_long_axes(variable)]
    if not candidates:
        candidates = [variable for variable in whole if not variable.problem]
    without_covariances = [variable for variable in candidates if variable.name not in ("R", "T")]
    if without_covariances:
        candidates = without_covariances
    unreadable = [variable for variable in whole if variable.problem]
    return candidates + unreadable


def _is_text(variable: Variable) -> bool:
    return variable.kind.removeprefix("MATLAB ") in TEXT_CLASSES


def _has_two_long_axes(variable: Variable) -> bool:
    return len([length for length in variable.shape if length > 1]) >= 2


def _only_candidate(variables: list[Variable]) -> Variable:
    candidates = channel_candidates(variables)
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        problems = [variable.problem for variable in variables if variable.problem]
        raise InputError(". ".join(["the file holds no numeric array", *problems]))
    listed = ", ".join(_describe(variable) for variable in candidates[:_MOST_LISTED])
    raise InputError(f"the file holds several arrays; choose one with --variable: {listed}")


def _describe(variable: Variable) -> str:
    if variable.problem:
        return f"{variable.name} {variable.kind}"
    return f"{variable.name} {list(variable.shape)}"


def _hint(wrong_name: str, names: list[str]) -> str:
    """Return the end of a message that points from a wrong name to those that there are."""
    fields = [name for name in names if name.startswith((f"{wrong_name}.", f"{wrong_name}/"))]
    if fields:
        return f"; name a field: {', '.join(fields[:_MOST_LISTED])}"
    if names:
        return suggestion(wrong_name, names)
    return ""


def _stacked(name: str, blocks: list[Variable]) -> Variable:
    check_size(name, sum(math.prod(block.shape) for block in blocks))

    def load() -> Values:
        return stack_blocks([block.load().array for block in blocks], (len(blocks),))

    first = blocks[0]
    return Variable(name, (len(blocks), *first.shape), "cell", load, from_matlab=first.from_matlab)
