"""Which runs a comparison makes."""

from bsnode import algorithms
from orchestrator.api.resolving import resolve
from orchestrator.api.scheme_choice import RULED, SchemeChoice, parse_schemes
from orchestrator.options import compatibility, schemes
from orchestrator.spec import Spec

RIVALS = [*RULED, "cluster", "l-mmse", "gram", "stripe"]  # after the rows of release 0.1.0
ON_REQUEST = ("p-mmse", "p-rzf", "lp-mmse", "team")


def default_schemes(spec: Spec) -> list[SchemeChoice]:
    """All that can run with these options."""
    names = [name for name in algorithms.names() if name not in (*RIVALS, *ON_REQUEST)]
    if not spec.unit_norm:
        names += [name for name in RIVALS if not (spec.power and name in RULED)]
        names += ["team"] * spec.moves
    forced = spec.beta and not all(spec.beta)
    return [
        one
        for one in parse_schemes(names)
        if not forced or "zero_beta" in algorithms.declared_contract(one.algorithm).accepts
    ]


def spec_for_scheme(shared: Spec, scheme: SchemeChoice) -> Spec:
    """Return the spec for one scheme of several.

    It has that scheme's own options, and none of the `shared` ones that only others take.
    """
    declared = algorithms.declared_contract(scheme.algorithm).options
    params = {name: value for name, value in shared.params.items() if name in declared}
    facts = schemes.facts_of(
        shared.model_copy(update={"algorithm": scheme.algorithm, "params": params})
    )
    left_out = [name for row in compatibility.not_taken(shared, facts) for name in row.options]
    if scheme.options.get("codec", "floor") != "floor":
        left_out.append("floor_step")
    if scheme.options.get("strongest"):
        left_out.append("pilot_clusters")
    defaults = {name: Spec.model_fields[name].default for name in left_out}
    return resolve(shared, defaults | {"params": params, "algorithm": scheme})[0]


def with_shared_options(shared: Spec, scheme: SchemeChoice, run: Spec) -> Spec:
    """Return a `fitted` spec with the shared options that were left out of it, to report them."""
    names = {name for row in compatibility.NOT_TAKEN for name in row.options} - set(scheme.options)
    return run.model_copy(update={name: getattr(shared, name) for name in names})


def unused_notes(asked: list[Spec]) -> list[str]:
    """Return what a study must say of options and declarations that have no effect in any run."""
    notes = schemes.unused_option_notes(asked)
    for algorithm in dict.fromkeys(spec.algorithm for spec in asked):
        notes += schemes.unused_declaration_notes(algorithm)
    return notes
