"""Which runs a comparison makes."""

from bsnode import algorithms
from orchestrator.api.entrants import RULED, Entrant, entrants
from orchestrator.api.resolving import resolve
from orchestrator.planning.method import ALGORITHM_OPTIONS
from orchestrator.spec import Spec

RIVALS = [*RULED, "cluster", "l-mmse", "gram", "stripe"]  # after the rows of release 0.1.0
ON_REQUEST = ("p-mmse", "p-rzf", "lp-mmse", "team")


def usual_entrants(spec: Spec) -> list[Entrant]:
    """All that can run with these options."""
    names = [name for name in algorithms.names() if name not in (*RIVALS, *ON_REQUEST)]
    if not spec.unit_norm:
        names += [name for name in RIVALS if not (spec.power and name in RULED)]
        names += ["team"] * spec.moves
    forced = spec.beta and not all(spec.beta)
    return [
        one
        for one in entrants(names)
        if not forced or "zero_beta" in algorithms.declared(one.algorithm).accepts
    ]


def fitted(spec: Spec, scheme: Entrant) -> Spec:
    """The spec for one scheme of several: with its own options, and without those that only
    others take."""
    contract = algorithms.declared(scheme.algorithm)
    unused = set(ALGORITHM_OPTIONS) - contract.accepts
    if "fresh" in contract.needs and spec.covariances == "previous":
        unused.add("covariances")
    if spec.codec == "floor" and "floor" not in contract.accepts:
        unused |= {"codec", "floor_step"}
    options = {name: Spec.model_fields[name].default for name in unused}
    if scheme.options.get("codec", "floor") != "floor":
        options["floor_step"] = Spec.model_fields["floor_step"].default
    if scheme.options.get("strongest"):
        options["pilot_clusters"] = False
    params = {name: value for name, value in spec.params.items() if name in contract.options}
    return resolve(spec, options | {"params": params, "algorithm": scheme})[0]
