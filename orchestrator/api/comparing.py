"""Which runs a comparison makes."""

from bsnode import algorithms
from orchestrator.planning.method import ALGORITHM_OPTIONS
from orchestrator.results.totals import short_name
from orchestrator.spec import Spec

# A name with a power rule, so that one algorithm can stand in a comparison twice.
RULED = {"auto-stream": ("auto", "stream"), "central-stream": ("central", "stream")}
RIVALS = [*RULED, "cluster", "l-mmse"]  # after the rows under `common`
ON_REQUEST = ("p-mmse", "p-rzf", "lp-mmse", "team")


def compared(spec: Spec, names: list[str]) -> dict[str, Spec]:
    """Without `names`, all that can run with these options."""
    if not names:
        names = [name for name in algorithms.names() if name not in (*RIVALS, *ON_REQUEST)]
        if not spec.unit_norm:
            names += [name for name in RIVALS if not (spec.power and name in RULED)]
            names += ["team"] * bool(spec.speed_kmh)
        if spec.beta and not all(spec.beta):
            plain = {name: RULED.get(name, (name,))[0] for name in names}
            names = [
                name for name in names if "zero_beta" in algorithms.declared(plain[name]).accepts
            ]
    return {short_name(name): fitted(spec, name) for name in names}


def fitted(spec: Spec, algorithm: str) -> Spec:
    """The spec for one algorithm of several, without the options that only others take."""
    if algorithm in RULED:
        algorithm, spec = RULED[algorithm][0], spec.but(power=RULED[algorithm][1])
    contract = algorithms.declared(algorithm)
    accepts, params = (
        contract.accepts,
        {k: v for k, v in spec.params.items() if k in contract.options},
    )
    unused = set(ALGORITHM_OPTIONS) - accepts
    if "fresh" in contract.needs and spec.covariances == "previous":
        unused.add("covariances")
    if spec.codec == "floor" and "floor" not in accepts:
        unused |= {"codec", "floor_step"}
    return spec.but(
        algorithm=algorithm, params=params, **{n: Spec.model_fields[n].default for n in unused}
    )
