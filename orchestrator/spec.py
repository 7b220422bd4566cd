"""`Spec`, the flat schema of all options of a run, with presets filled in.

This module loads no NumPy, so that `--help` is quick.
"""

import re
from typing import Any, Self

from pydantic import ValidationError, model_validator

from bsnode.errors import InputError
from bsnode.options import describe_validation_error, suggestion
from orchestrator.options import compatibility
from orchestrator.options.groups import (
    FILE_OPTIONS,
    FileOptions,
    FlatOptions,
    ModelOptions,
    PilotOptions,
    SignalOptions,
    TimeOptions,
    has_time_axis,
    with_released_names,
)
from orchestrator.presets import PRESETS

# The options that decide the network, its channel and its symbols.
_SCENARIO_OPTIONS = {
    *FileOptions.model_fields,
    *SignalOptions.model_fields,
    *ModelOptions.model_fields,
    *PilotOptions.model_fields,
    *TimeOptions.model_fields,
    "topology",  # its file is read with the others
} - {"coherence_samples"}  # it only scales rates and loads

# With the word none, a flag undoes what a scenario file gives for these.
_OPTIONAL = {name for name, field in FlatOptions.model_fields.items() if field.default is None}
_UNDONE_BY_NONE = _OPTIONAL - {"name", "variable", *FILE_OPTIONS}  # these may be called "none"

# An option replaces those of a preset that say the same thing in another way.
_REPLACED_IN_PRESET = {
    "noise_dbm": ("beta", "noise"),
    "tx_power_dbm": ("beta", "noise"),
    "noise": ("noise_dbm", "tx_power_dbm"),
    "snr_db": ("beta", "noise", "noise_dbm"),
    "threshold_db": ("strongest", "pilot_clusters"),
    "serving": ("strongest", "pilot_clusters"),
    "strongest": ("pilot_clusters",),
    "aging": ("speed_kmh",),
    "backhaul": ("delay_ms",),
}


class Spec(FlatOptions):
    """All options of a run."""

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, values: Any) -> Any:
        """Return the given options under their released names, with the preset's filled in."""
        if not isinstance(values, dict):
            return values
        values = with_released_names(values)
        values = {key: _plain_value(key, value) for key, value in values.items()}
        if has_time_axis(values.get("layout")):
            values.setdefault("blocks", 0)  # all, once the file has told how many
        if isinstance(values.get("preset"), str):
            return _preset_beside(values) | values
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        conflict = compatibility.first_conflict(self)
        if conflict:
            raise ValueError(conflict)
        return self

    def scenario_key(self) -> str:
        """Return a text that is the same for all specs with one network, channel and symbols."""
        return self.model_dump_json(include=_SCENARIO_OPTIONS)


def parse_spec(options: dict[str, Any]) -> Spec:
    """Return the spec of these options, or raise `InputError` with what is wrong."""
    try:
        return Spec.model_validate(options)
    except ValidationError as error:
        raise InputError(describe_validation_error(error)) from None


def _plain_value(key: str, value: Any) -> Any:
    """Refuse what pydantic would misread, and turn the word none into None."""
    if hasattr(value, "tolist"):  # one of NumPy's numbers or arrays, or a tensor
        value = value.tolist()
    field = Spec.model_fields.get(key)
    if field and isinstance(value, bool) and "bool" not in str(field.annotation):
        raise ValueError(f"{key} takes no true or false; give it a value")
    if not isinstance(value, str):
        return value
    if re.search("[\ud800-\udfff]", value):  # how Python keeps a file name's undecodable bytes
        raise ValueError(f"{key}: {value!a} is not in UTF-8, which results need; rename it")
    if value == "none" and key in _UNDONE_BY_NONE:
        return None
    return value


def _preset_beside(given: dict[str, Any]) -> dict[str, Any]:
    """Return the options of the preset, without those that the `given` ones replace."""
    name = given["preset"]
    if name not in PRESETS:
        raise ValueError(f"unknown preset {name!r}{suggestion(name, list(PRESETS))}")
    replaced: set[str] = set()
    for option, others in _REPLACED_IN_PRESET.items():
        if given.get(option) is not None:
            replaced.update(others)
    if str(given.get("pilot_clusters")).lower() == "true":
        replaced.add("strongest")
    return {key: value for key, value in PRESETS[name].items() if key not in replaced}
