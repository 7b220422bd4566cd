"""Which runs a comparison of schemes makes, and which of the user's options each one gets.

The options beside the list of schemes are shared. One such as `damping` goes to the schemes that
take it, and is left out for the others, which would refuse it.
"""

from bsnode import algorithms
from orchestrator.api.class_files import warnings_for_other_processes
from orchestrator.api.resolving import resolve
from orchestrator.api.scheme_choice import NAMES_WITH_POWER, SchemeChoice, parse_schemes
from orchestrator.options import compatibility, schemes
from orchestrator.spec import Spec

# A default comparison has these after the others, so that the rows of release 0.1.0 come first.
LISTED_LAST = [*NAMES_WITH_POWER, "cluster", "l-mmse", "gram", "stripe"]
# It has these only if they are named, except that `team` joins where CSI ages.
ON_REQUEST = ["p-mmse", "p-rzf", "lp-mmse", "team", "wmmse"]


def default_schemes(spec: Spec) -> list[SchemeChoice]:
    """Return the schemes that are compared if the user names none, as far as the options allow."""
    names = [name for name in algorithms.names() if name not in LISTED_LAST + ON_REQUEST]
    if not spec.unit_norm:
        for name in LISTED_LAST:
            if spec.power and name in NAMES_WITH_POWER:
                continue  # the user has chosen one power rule for all
            names.append(name)
        if spec.moves:
            names.append("team")

    choices = parse_schemes(names)
    if spec.beta and not all(spec.beta):
        return [choice for choice in choices if _accepts_zero_beta(choice.algorithm)]
    return choices


def _accepts_zero_beta(algorithm: str) -> bool:
    return "zero_beta" in algorithms.declared_contract(algorithm).accepts


def spec_for_scheme(shared: Spec, scheme: SchemeChoice) -> Spec:
    """Return the spec for one scheme of several.

    It has that scheme's own options, and none of the `shared` ones that only others take.
    """
    declared = algorithms.declared_contract(scheme.algorithm).options
    params = {name: value for name, value in shared.params.items() if name in declared}
    facts = schemes.facts_of(
        shared.model_copy(update={"algorithm": scheme.algorithm, "params": params})
    )
    left_out: list[str] = []
    for row in compatibility.not_taken(shared, facts):
        left_out += row.options
    # A scheme's own option also displaces the shared ones that cannot go with it.
    if scheme.options.get("codec", "floor") != "floor":
        left_out.append("floor_step")
    if scheme.options.get("strongest"):
        left_out.append("pilot_clusters")

    defaults = {name: Spec.model_fields[name].default for name in left_out}
    spec, _ = resolve(shared, defaults | {"params": params, "algorithm": scheme})
    return spec


def with_shared_options(shared: Spec, scheme: SchemeChoice, run: Spec) -> Spec:
    """Return the spec `run` with the shared options that `spec_for_scheme` left out of it.

    The result is not for running. It serves to report options that no scheme has used.
    """
    restored = {}
    for row in compatibility.NOT_TAKEN:
        for name in row.options:
            if name not in scheme.options:
                restored[name] = getattr(shared, name)
    return run.model_copy(update=restored)


def unused_notes(asked: list[Spec]) -> list[str]:
    """Return what a study must say of options and declarations that have no effect in any run."""
    notes = schemes.unused_option_notes(asked)
    for algorithm in dict.fromkeys(spec.algorithm for spec in asked):
        notes += schemes.unused_declaration_notes(algorithm)
        notes += warnings_for_other_processes(algorithm)
    return notes
