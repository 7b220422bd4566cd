"""A run's options, held against its algorithm: what is refused, and what is filled in."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from bsnode import algorithms
from bsnode.algorithms import Contract, Option
from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.shapes import check_size
from orchestrator.spec import Spec
from orchestrator.world.network import Scenario

ALGORITHM_OPTIONS = ("damping", "rho", "covariances", "lossy_ms")


def check_options(spec: Spec, scenario: Scenario) -> None:
    """Refuse what the algorithm would ignore, or cannot do."""
    contract, name = algorithms.declared(spec.algorithm), spec.algorithm.rpartition(".py:")[2]
    wanted = {option: option for option in ALGORITHM_OPTIONS if spec.changed(option)}
    if spec.codec == "floor" and contract.pattern != "nobody":
        wanted["floor"] = "the codec floor, which is for CSI"
        if scenario.noise is None:
            raise InputError(
                "the codec floor rounds CSI at the noise; give powers, or a beta above 0"
            )
    if "fresh" in contract.needs and spec.covariances == "previous":
        raise InputError(f"{name} takes covariances live or statistics")
    for option in set(spec.params) - set(contract.options):
        hint = suggestion(option, list(contract.options)) if contract.options else ""
        raise InputError(f"{name} has no parameter {option!r}{hint}")
    if spec.bound == "hardening" and len(scenario.h) < 2:
        raise InputError("the hardening bound needs a mean over many draws; try --batch 100")
    if spec.power == "max-min" and scenario.noise is None:
        raise InputError(f"{spec.power} power needs noise: give powers in dBm, or a beta above 0")
    if (
        spec.power == "max-min"
        and "fresh" in contract.needs
        and spec.moves
        and spec.bound == "genie"
    ):
        raise InputError(
            f"{name} has its weights only when it transmits, too late to agree on {spec.power} "
            "powers for them; use --bound hardening, whose powers follow the batch's means"
        )
    if spec.unit_norm and contract_of(spec).output == "weights":
        raise InputError(f"{name} does not work with unit_norm; use --power stream")
    if not scenario.beta.all():
        wanted["zero_beta"] = "beta = 0"
    for option, words in wanted.items():
        if option not in contract.accepts:
            able = offering(lambda other: option in other.accepts)  # noqa: B023
            raise InputError(f"{name} does not work with {words}; use {' or '.join(able)}")
    if settled(spec).precoder:
        network = scenario.network
        check_size("the precoder", len(scenario.h), network.station_starts[-1], network.streams)


def offering(wanted: Callable[[Contract], bool]) -> list[str]:
    """The built-in schemes of some kind, for a remedy."""
    return [name for name in algorithms.ALGORITHMS if wanted(algorithms.declared(name))]


def settled(spec: Spec) -> Spec:
    """With its power rule named, and in precoder mode if the scheme or that rule needs it."""
    declared = algorithms.declared(spec.algorithm)
    params = typed(spec.params, declared.options)
    spec = spec.model_copy(update={"power": spec.power or declared.power, "params": params})
    rows = algorithms.scheme_for(spec)[1].output == "rows"
    return spec.model_copy(update={"precoder": True}) if rows else spec


def contract_of(spec: Spec) -> Contract:
    return algorithms.scheme_for(settled(spec))[1]


def typed(params: Mapping[str, Any], options: Mapping[str, Option]) -> dict[str, Any]:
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

    defaults = {name: option.default for name, option in options.items()}
    return {key: like(defaults.get(key), key, value) for key, value in params.items()}
