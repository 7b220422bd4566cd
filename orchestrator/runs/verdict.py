"""How a block ended, as a status and as a message that gives the cause and a remedy.

Stations do not know exact RZF, so they stop by a rule of their own, and report an *outcome*:
"converged" if their residual is small enough, "solved" if the scheme needs no more rounds, or that
they ran out of rounds or diverged. The orchestrator knows the true error, and checks their word
against it.
"""

from typing import NamedTuple

from bsnode.algorithms import Contract
from bsnode.options import Method
from orchestrator.options.schemes import offering, short_name
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import Status

Errors = list[float | None]  # each round's, against exact RZF; None where it is not known

TOL_MARGIN = 10  # the true error may be so many times the tolerance in a block that has converged
# At its limit on rounds, a block has diverged if its error is above both of these.
DIVERGED_ERROR = 10
DIVERGED_GROWTH = 3  # times the least error that it had
MIN_ROUNDS_FOR_FLOOR = 20  # an error is said to have levelled off only after more rounds than this


class BlockVerdict(NamedTuple):
    """A block's status, and the cause and remedy if it needs any."""

    status: Status
    message: str = ""


def divergence_verdict(plan: Plan) -> BlockVerdict:
    """Return the verdict on a block whose stations found that they diverge."""
    name = short_name(plan.method.algorithm)
    remedy = _divergence_remedy(plan.contract)
    return BlockVerdict("diverged", f"{name} diverged on this channel. {remedy}")


def block_verdict(
    plan: Plan, outcomes: set[str], errors: Errors, tol: float, x_is_finite: bool
) -> BlockVerdict:
    """Return the verdict on a block whose stations have all stopped, with these `outcomes`.

    There may be several outcomes, since each connected part of the network stops by itself.
    """
    if not plan.contract.target:
        name = short_name(plan.method.algorithm)
        if not x_is_finite:
            return BlockVerdict("diverged", f"{name} gave an x that is not finite.")
        return BlockVerdict("round_limit", f"{name} does not aim at RZF.")

    codec = plan.method.codec
    error = errors[-1]
    is_accurate = error is not None and error <= TOL_MARGIN * tol
    if outcomes == {"solved"}:
        if is_accurate:
            return BlockVerdict("converged")
        if not tol:  # the user asked for no particular accuracy
            return BlockVerdict("round_limit")
        return BlockVerdict("round_limit", _rounding_message(codec, error, iterates=False))

    if outcomes == {"converged"}:
        if is_accurate:
            return BlockVerdict("converged")
        return BlockVerdict(
            "failed",
            f"The stations' residual should mean an error of {tol:g}, but the error is "
            f"{error or float('inf'):.1e}. The channel is too ill-conditioned for their rule; use "
            "a larger beta, or a smaller --tol.",
        )

    if error_is_growing(errors):
        remedy = _divergence_remedy(plan.contract)
        return BlockVerdict("diverged", f"The error is growing. {remedy}")
    return BlockVerdict("round_limit", _round_limit_message(codec, errors, tol))


def error_is_growing(errors: Errors) -> bool:
    """Return whether a block that has reached its limit on rounds with these errors diverged."""
    last_error = errors[-1]
    if last_error is None:  # x is not finite
        return True
    least_error = min(error for error in errors if error is not None)
    return last_error > max(DIVERGED_ERROR, DIVERGED_GROWTH * least_error)


def rounds_to_tol(errors: Errors, tol: float) -> int | None:
    """Return the first round, counted from 1, whose error is within the tolerance."""
    for number, error in enumerate(errors, start=1):
        if error is not None and error <= tol:
            return number
    return None


def _round_limit_message(codec: str, errors: Errors, tol: float) -> str:
    """Return why a block used up its rounds, or an empty text if that needs no comment."""
    if not tol:  # the user asked for just so many rounds
        return ""
    known_errors = [error for error in errors if error is not None]
    last_error = known_errors[-1]
    if last_error <= tol:
        return (
            f"x was within the tolerance by round {rounds_to_tol(errors, tol)}. The stations went "
            "on, because their own bound on the error is more cautious."
        )
    if last_error <= TOL_MARGIN * tol:
        return ""
    codec_has_floor = codec != "complex128" and not codec.startswith("delta")
    if codec_has_floor and _has_levelled_off(known_errors):
        return _rounding_message(codec, last_error, iterates=True)
    return f"The error is still {last_error:.1e}; allow more --rounds."


def _has_levelled_off(errors: list[float]) -> bool:
    """Return whether the last third of the rounds has failed to halve the least error."""
    if len(errors) <= MIN_ROUNDS_FOR_FLOOR:
        return False
    first_two_thirds = errors[: len(errors) * 2 // 3]
    return min(errors) > 0.5 * min(first_two_thirds)


def _rounding_message(codec: str, error: float | None, iterates: bool) -> str:
    """Return the message for an error that more rounds would not lower."""
    if codec == "complex128":
        return "Rounding limits the error."
    if codec == "floor":
        return f"x is RZF for the rounded CSI, which differs by {error or 0:.1e}."
    # A delta codec refines its numbers from round to round, so it needs more than one.
    exact_codec = "delta4" if iterates else "complex128"
    return (
        f"The codec {codec} has an error floor, here {error or 0:.1e}. Use {exact_codec}, which "
        "has none, or more bits, or a larger --tol."
    )


def _divergence_remedy(contract: Contract) -> str:
    """Return a sentence on what to try when a scheme with this contract has diverged."""
    if "zero_beta" in contract.accepts:  # no other iterative scheme would be safer
        central_scheme = offering(lambda other: other.pattern == "centre")[0]
        return f"Use a larger beta, a finer codec, or --algorithm {central_scheme}."
    default_scheme = Method().algorithm
    remedy = f"Use --algorithm {default_scheme}, which falls back on conjugate gradients"
    if "damping" in contract.accepts:
        return f"{remedy}, or try --damping 0.7."
    return f"{remedy}."
