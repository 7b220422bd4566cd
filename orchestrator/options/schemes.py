"""Check a run's options against its scheme: what is filled in, refused, or has no effect.

A scheme's `Contract` declares what it needs and which options it accepts. This module turns that
into the `SchemeFacts` on which the table in `compatibility.py` decides, and words the outcome for
the user. A note is a sentence in a result's `notes`.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from bsnode import algorithms
from bsnode.algorithms import Contract, Option
from bsnode.algorithms.power import power_rule_of
from bsnode.errors import InputError
from bsnode.options import Method, suggestion
from orchestrator.options import compatibility
from orchestrator.options.compatibility import ChannelFacts, SchemeFacts
from orchestrator.options.groups import NEW_OPTIONS, FlatOptions

AnyMethod = TypeVar("AnyMethod", bound=Method)
# What a contract may name in `accepts`.
CAPABILITIES = ("damping", "rho", "covariances", "lossy_ms", "floor", "zero_beta", "switch")


def short_name(algorithm: str) -> str:
    """Return the class of `file.py:Class`, and any other name as it is."""
    return algorithm.rpartition(".py:")[2]


def is_installed(algorithm: str) -> bool:
    """Return whether this process has the scheme. If not, a server may still have it."""
    if algorithm in algorithms.ALGORITHMS or algorithm in algorithms.FROM_FILES:
        return True
    return algorithm in algorithms.names()


def settled(method: AnyMethod) -> AnyMethod:
    """Return the options with their power rule named, and in precoder mode if that is needed."""
    declared = algorithms.declared_contract(method.algorithm)
    filled = {
        "power": method.power or declared.power,
        "params": typed(method.params, declared.options),
    }
    method = method.model_copy(update=filled)
    _, contract = algorithms.scheme_for(method)
    if contract.output == "rows":  # of the precoding matrix
        return method.model_copy(update={"precoder": True})
    return method


def contract_of(method: Method) -> Contract:
    """Return the scheme's contract as it holds under these options."""
    _, contract = algorithms.scheme_for(settled(method))
    return contract


def offering(wanted: Callable[[Contract], bool]) -> list[str]:
    """Return the names of the built-in schemes of some kind, for a remedy."""
    return [name for name in algorithms.ALGORITHMS if wanted(algorithms.declared_contract(name))]


def facts_of(method: Method) -> SchemeFacts:
    """Return what the table of options needs to know of the scheme."""
    method = settled(method)
    _, contract = algorithms.scheme_for(method)
    return _facts(method, contract, algorithms.is_built_in(method.algorithm))


def _facts(method: Method, contract: Contract, built_in: bool) -> SchemeFacts:
    sends_csi = contract.pattern != "nobody"
    on_a_tree = contract.pattern in ("centre", "cables", "chain")
    return SchemeFacts(
        name=short_name(method.algorithm),
        accepts=contract.accepts,
        iterative=contract.iterative,
        has_target=bool(contract.target),
        yields_weights=contract.output == "weights",
        sends_csi=sends_csi,
        silent=not (sends_csi or power_rule_of(method).sends_messages_for(contract)),
        # A plug-in may ask for a `Share` under any pattern.
        routed=not (on_a_tree and built_in),
        refreshes_csi=contract.refreshes_csi,
        has_centre=contract.pattern == "centre",
        counts_operations=contract.counts_operations,
        may_set_powers=contract.power == "own" or not built_in,
    )


def refusal(options: FlatOptions, channel: ChannelFacts) -> str | None:
    """Return why the scheme cannot run with these options on this channel, or None if it can."""
    scheme = facts_of(options)
    declared = algorithms.declared_contract(options.algorithm).options
    for name in set(options.params) - set(declared):
        hint = suggestion(name, list(declared)) if declared else ""
        return f"{scheme.name} has no parameter {name!r}{hint}"
    for row in compatibility.IMPOSSIBLE:
        if row.holds(options, scheme, channel):
            return row.message.format(scheme=scheme.name) + _remedy(row.capability)
    for option in compatibility.not_taken(options, scheme):
        if option.refused(scheme):
            return f"{scheme.name} does not work with {option.words}{_remedy(option.capability)}"
    return None


def _remedy(capability: str | None) -> str:
    if capability is None:
        return ""
    able = offering(lambda contract: capability in contract.accepts)
    return f"; use {' or '.join(able)}"


def unused_option_notes(runs: Iterable[FlatOptions]) -> list[str]:
    """Return a sentence for each option that has no effect in any of these runs that has it."""
    reasons: dict[str, str] = {}  # for each option, from the first run in which it is unused
    had_effect: set[str] = set()
    for options in runs:
        unused = compatibility.without_effect(options, facts_of(options))
        reasons = unused | reasons
        changed = filter(options.changed, FlatOptions.model_fields)
        had_effect.update(name for name in changed if name not in unused)
    return [no_effect_note(name, why) for name, why in reasons.items() if name not in had_effect]


def no_effect_notes(options: FlatOptions, contract: Contract, only: Iterable[str]) -> list[str]:
    """Return a sentence for each of these options that has no effect on a stored run's scheme."""
    unused = compatibility.without_effect(options, _facts(options, contract, built_in=False))
    return [no_effect_note(name, unused[name]) for name in only if name in unused]


def no_effect_note(option: str, reason: str) -> str:
    """Return the sentence by which a result reports an option that changed nothing."""
    return f"--{option.replace('_', '-')} has no effect {reason}."


def is_no_effect_note(note: str) -> bool:
    """Return whether `no_effect_note` made this sentence."""
    return note.startswith("--") and note.partition(" ")[2].startswith("has no effect ")


def unused_declaration_notes(algorithm: str) -> list[str]:
    """Return a sentence for each entry of a scheme's contract that has no effect."""
    if algorithms.is_built_in(algorithm):
        return []
    declared = algorithms.declared_contract(algorithm)
    in_force = algorithms.find(algorithm).contract_for(Method())
    faults = []
    for word in sorted(declared.accepts - set(CAPABILITIES)):
        faults.append(f"accepts {word!r}, which has no effect{suggestion(word, [*CAPABILITIES])}")
    if declared.iterative and not in_force.iterative:
        faults.append("says iterative, which has no effect: a Beamformer has one round.")
    if declared.target and not in_force.target:
        faults.append("names a target, which has no effect: a Beamformer is held against none.")
    if declared.scales and in_force.output == "weights":
        faults.append(
            "says what it scales, which has no effect: the power rule scales weights. To keep the "
            'scheme\'s own powers, say power="own".'
        )
    if declared.baseline and in_force.target:
        faults.append("says baseline, which has no effect beside a target.")
    if "switch" in declared.accepts and declared.pattern != "centre":
        faults.append("accepts 'switch', which has no effect without the pattern 'centre'.")
    for name in sorted(declared.search.keys() - declared.options.keys()):
        faults.append(f"has values to search for {name!r}, which is none of its options.")
    for name in sorted(NEW_OPTIONS.intersection(declared.options)):
        faults.append(
            f"has the option {name!r}, so that flag and keyword go to the scheme, and not to the "
            "run's own option of that name."
        )
    for name in sorted(set(declared.options) & set(FlatOptions.model_fields) - NEW_OPTIONS):
        faults.append(
            f"has the option {name!r}, but that flag is the run's own and has no effect on it; "
            f"give it as --params {name}=VALUE."
        )
    return [f"The contract of {short_name(algorithm)} {fault}" for fault in faults]


def typed(params: Mapping[str, Any], options: Mapping[str, Option]) -> dict[str, Any]:
    """Return a scheme's own parameters, with text read as the type of each one's default."""
    defaults = {name: option.default for name, option in options.items() if not option.array}
    return {name: _as_type_of(defaults.get(name), name, value) for name, value in params.items()}


def _as_type_of(default: Any, name: str, value: Any) -> Any:
    if hasattr(value, "item"):  # a NumPy number
        value = value.item()
    if not isinstance(value, str) or not isinstance(default, int | float):
        return value
    try:
        return TypeAdapter(type(default)).validate_python(value)
    except ValidationError:
        raise InputError(
            f"the parameter {name} takes a value like {default!r}, not {value!r}"
        ) from None
