"""The options that stations act on (`Method`), and plain messages for options that are wrong.

The orchestrator's own options build on `StrictModel` too. A field's description is its text in
`--help`. This module loads no NumPy, so that `--help` is quick.
"""

import difflib
import re
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictBytes, ValidationError, model_validator
from pydantic.json_schema import SkipJsonSchema

from bsnode.limits import MAX_ROUNDS

CODEC_PATTERN = r"^(complex128|complex64|floor|bfp([6-9]|1[0-6])|delta[2-8])$"
Power = Literal["common", "stream", "fractional", "max-min", "own"]  # the power rules' names
MAX_FINDINGS = 5  # problems that one error message lists


class StrictModel(BaseModel):
    """A model that refuses unknown keys, with a suggestion, and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        """Refuse an unknown key before pydantic does, since its message suggests nothing."""
        if isinstance(values, dict):
            fields = cls.model_fields
            for key in values:
                if key not in fields:
                    raise ValueError(f"unknown key {key!r}{suggestion(str(key), list(fields))}")
        return values


def suggestion(word: str, choices: list[str]) -> str:
    """Return the end of an error message about a mistyped word.

    That is "; did you mean 'x'?" if a choice is close to the word, and else lists all choices.
    """
    hint = _did_you_mean(word, choices)
    if hint:
        return hint
    return f"; choose from {', '.join(choices)}"


def _did_you_mean(word: str, choices: list[str]) -> str:
    """Return "; did you mean 'x'?" for the closest choice, or "" if none is close."""
    matches = difflib.get_close_matches(word.lower(), choices, n=1)
    if not matches:
        return ""
    return f"; did you mean {matches[0]!r}?"


def describe_validation_error(error: ValidationError) -> str:
    """Return what pydantic found wrong, in one line that does not echo the input."""
    return describe_findings(error.errors())


def describe_findings(findings: Any) -> str:
    """Return the first few findings as "field: problem; field: problem".

    A finding is one of the dicts that `errors()` gives, on pydantic's or FastAPI's exception.
    """
    descriptions = []
    for finding in list(findings)[:MAX_FINDINGS]:
        # FastAPI puts "body" before the fields of a request.
        place = ".".join(str(part) for part in finding["loc"] if part != "body")
        message = _in_plain_words(finding)
        if place:
            message = f"{place}: {message}"
        descriptions.append(message)
    return "; ".join(descriptions)


def _in_plain_words(finding: Any) -> str:
    """Return a finding's message, reworded for a user who has never heard of pydantic."""
    message: str = finding["msg"].removeprefix("Value error, ")
    if CODEC_PATTERN in message:
        return "choose complex128, complex64, bfp6 to bfp16, delta2 to delta8, or floor"

    if finding["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", message)
        if choices:
            word = finding.get("input")
            hint = _did_you_mean(word, choices) if isinstance(word, str) else ""
            return f"choose from {', '.join(choices)}{hint}"

    message = re.sub(r", unable to parse.*|, got a .*", "", message)
    message = message.replace("Input should be a valid integer", "must be a whole number")
    message = message.replace("Input should be a valid", "must be a")
    return message.replace("Input should", "must")


class Method(StrictModel):
    """How the stations compute and talk."""

    algorithm: str = Field(
        "auto",
        max_length=4096,
        description="The scheme. For RZF: auto, bp, amp, ccoi, admm, pcg, central or gram. Along "
        "a chain: stripe. User-centric: cluster, team, p-mmse or p-rzf. With no "
        "backhaul: l-mmse, lp-mmse, local or mr. For the sum rate, at a centre: wmmse. "
        "Name your own as file.py:Class. A study takes several, each with any options of "
        "its own, as in 'bp damping=0.7'.",
    )
    power: Power | None = Field(
        None,
        description="The rule that scales a precoder to the power limits. Default: stream for "
        "cluster, team and stripe; fractional for p-mmse, p-rzf, l-mmse and lp-mmse; "
        "own, which keeps a scheme's own powers, for wmmse; and else common.",
    )
    # On their way to the stations, an option's arrays are the bytes of an .npy or .npz file.
    params: dict[str, bool | int | float | str | SkipJsonSchema[StrictBytes]] = Field(
        default_factory=dict,
        max_length=64,
        description="Give a parameter of a scheme of your own.",
    )
    damping: float = Field(
        1.0,
        gt=0,
        le=1,
        description="The share of a new value that a round of bp, amp or ccoi keeps. 1 is "
        "undamped.",
    )
    rho: float | None = Field(
        None,
        gt=1e-12,
        lt=1e12,
        description="The penalty of ADMM. Default: it is chosen from the channel.",
    )
    covariances: Literal["live", "statistics", "previous"] = Field(
        "live",
        description="Where the covariance messages of bp and auto come from. With statistics, "
        "team shares no CSI.",
    )
    rounds: int = Field(600, ge=1, le=MAX_ROUNDS, description="The most rounds in a block.")
    tol: float = Field(
        1e-6, ge=0, lt=1, description="Stop at this relative error. With 0, all rounds are run."
    )
    routing: Literal["direct", "anchor"] = Field(
        "direct",
        description="How a user's stations add up their terms: each sends to every other "
        "(direct), or all go through one of them (anchor).",
    )
    codec: str = Field(
        "complex128",
        pattern=CODEC_PATTERN,
        description="The format of numbers in messages: complex128, complex64, bfp9 (with 6 to "
        "16 bits), delta4 (with 2 to 8 bits), or floor for schemes that send CSI.",
    )
    floor_step: float = Field(
        0.25,
        ge=1e-4,
        le=1e4,
        description="The step of the codec floor, in units in which the noise and a station's "
        "power are 1.",
    )
    transport: Literal["websocket", "http"] = Field(
        "websocket", description="How messages travel between neighbours."
    )
    precoder: bool = Field(
        False, description="Compute the precoding matrix, and not the precoded symbols."
    )
    unit_norm: bool = Field(
        False, description="Give the precoder columns of unit norm, as Sionna does."
    )
    warm_start: bool = Field(
        False, description="Start each block from the state in which the last one ended."
    )
    lossy_ms: float | None = Field(
        None,
        gt=0,
        le=60_000,
        description="Wait only this long for a message, and then go on with the neighbour's last "
        "values. This is for bp.",
    )
    timeout: float = Field(
        20.0,
        ge=0.1,
        le=86_400,
        description="After this many seconds of silence, a station counts as lost.",
    )
    real_time: bool = Field(
        True,
        description="Really wait for the emulated backhaul. The modelled time is reported either "
        "way.",
    )
    trace: bool = Field(True, description="Score every round, and not only the last.")
