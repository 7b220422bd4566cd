"""A run's options, held against its algorithm: what is refused, and what is filled in."""

from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from bsnode import algorithms
from bsnode.algorithms.central import Central
from bsnode.algorithms.precoder import Precoder
from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.scenario.network import Scenario, check_size
from orchestrator.spec import Spec

ALGORITHM_OPTIONS = ("damping", "rho", "covariances", "lossy_ms")


def check_options(spec: Spec, scenario: Scenario) -> None:
    """Refuse what the algorithm would ignore, or cannot do."""
    wanted = {name: name for name in ALGORITHM_OPTIONS if spec.changed(name)}
    if spec.codec == "floor" and algorithms.find(spec.algorithm).cooperative:
        wanted["floor"] = "the codec floor, which is for CSI"
        if scenario.noise is None:
            raise InputError(
                "the codec floor rounds CSI at the noise; give powers, or a beta above 0"
            )
    if algorithms.find(spec.algorithm).predicts and spec.covariances == "previous":
        raise InputError(f"{spec.algorithm} takes covariances live or statistics")
    known = list(algorithms.find(spec.algorithm).parameters)
    for name in set(spec.params) - set(known):
        hint = suggestion(name, known) if known else ""
        raise InputError(f"{spec.algorithm} has no parameter {name!r}{hint}")
    if spec.bound == "hardening" and len(scenario.h) < 2:
        raise InputError("the hardening bound needs a mean over many draws; try --batch 100")
    if spec.unit_norm and issubclass(algorithms.find(spec.algorithm), Precoder):
        raise InputError(f"{spec.algorithm} does not work with unit_norm; use --power stream")
    if not scenario.beta.all():
        wanted["zero_beta"] = "beta = 0"
    for name, words in wanted.items():
        if name not in algorithms.find(spec.algorithm).accepts:
            able = [key for key, kind in algorithms.ALGORITHMS.items() if name in kind.accepts]
            raise InputError(
                f"{spec.algorithm} does not work with {words}; use {' or '.join(able)}"
            )
    if settled(spec).precoder:
        network = scenario.network
        check_size("the precoder", len(scenario.h), network.station_starts[-1], network.streams)


def settled(spec: Spec) -> Spec:
    """With its power rule named, and in precoder mode if that rule needs whole columns."""
    kind = algorithms.find(spec.algorithm)
    params = typed(spec.params, kind.parameters)
    spec = spec.model_copy(update={"power": spec.power or kind.default_power, "params": params})
    has_columns = issubclass(algorithms.under_power_rule(spec), (Precoder, Central))
    needed = spec.power == "fractional" and not has_columns
    return spec.model_copy(update={"precoder": True}) if needed else spec


def typed(params: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """An algorithm's own parameters. Text is read as what the default is."""

    def like(default: Any, key: str, value: Any) -> Any:
        value = value.item() if hasattr(value, "item") else value
        if not isinstance(value, str) or not isinstance(default, int | float):
            return value
        try:
            return TypeAdapter(type(default)).validate_python(value)
        except ValidationError:
            raise InputError(
                f"the parameter {key} takes a value like {default!r}, not {value!r}"
            ) from None

    return {key: like(defaults.get(key), key, value) for key, value in params.items()}
