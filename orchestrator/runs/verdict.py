"""How a block ended, in a status and in words, from what its stations report."""

from typing import NamedTuple

from bsnode.options import Method
from orchestrator.options.schemes import offering, short_name
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import Status

Errors = list[float | None]  # against exact RZF, for each round


class BlockVerdict(NamedTuple):
    """A block's status, and the cause and remedy if it needs any."""

    status: Status
    message: str = ""


def divergence(plan: Plan) -> BlockVerdict:
    """Return the verdict on a block whose stations found that they diverge."""
    name = short_name(plan.method.algorithm)
    return BlockVerdict("diverged", f"{name} diverged on this channel. {_remedy(plan)}")


def verdict(
    plan: Plan, outcomes: set[str], errors: Errors, tol: float, finite: bool
) -> BlockVerdict:
    """Return the verdict on a block whose parts ended with these outcomes, and a `finite` x."""
    name = short_name(plan.method.algorithm)
    if not plan.contract.target:
        if not finite:
            return BlockVerdict("diverged", f"{name} gave an x that is not finite.")
        return BlockVerdict("round_limit", f"{name} does not aim at RZF.")

    error = errors[-1]
    close = error is not None and error <= 10 * tol
    if close and outcomes in ({"solved"}, {"converged"}):
        return BlockVerdict("converged")
    if outcomes == {"solved"}:
        return BlockVerdict("round_limit", _on_rounding(plan.method.codec, error) if tol else "")
    if outcomes == {"converged"}:
        return BlockVerdict(
            "failed",
            f"The stations' residual should mean an error of {tol:g}, but the error is "
            f"{error or float('inf'):.1e}. The channel is too ill-conditioned for their rule; use "
            "a larger beta, or a smaller --tol.",
        )
    if error_is_growing(errors):
        return BlockVerdict("diverged", f"The error is growing. {_remedy(plan)}")
    return BlockVerdict("round_limit", _on_the_limit(plan.method.codec, errors, tol))


def error_is_growing(errors: Errors) -> bool:
    """Return whether a run that has reached its limit with these errors has diverged."""
    if errors[-1] is None:
        return True
    least = min(error for error in errors if error is not None)
    return errors[-1] > max(10, 3 * least)


def rounds_to_tol(errors: Errors, tol: float) -> int | None:
    """Return the first round whose error is within the tolerance."""
    within = (n for n, error in enumerate(errors, 1) if error is not None and error <= tol)
    return next(within, None)


def _on_the_limit(codec: str, errors: Errors, tol: float) -> str:
    known = [error for error in errors if error is not None]
    if tol and known[-1] <= tol:
        return (
            f"x was within the tolerance by round {rounds_to_tol(errors, tol)}. The stations went "
            "on, because their own bound on the error is more cautious."
        )
    if not tol or known[-1] <= 10 * tol:
        return ""
    coarse = codec != "complex128" and not codec.startswith("delta")
    levelled_off = len(known) > 20 and min(known) > 0.5 * min(known[: len(known) * 2 // 3])
    if coarse and levelled_off:
        return _on_rounding(codec, known[-1])
    return f"The error is still {known[-1]:.1e}; allow more --rounds."


def _on_rounding(codec: str, error: float | None) -> str:
    if codec == "complex128":
        return "Rounding limits the error."
    if codec == "floor":
        return f"x is RZF for the rounded CSI, which differs by {error or 0:.1e}."
    return (
        f"The codec {codec} has an error floor, here {error or 0:.1e}. Use delta4, which has none, "
        "or more bits, or a larger --tol."
    )


def _remedy(plan: Plan) -> str:
    if "zero_beta" in plan.contract.accepts:  # it is as safe as any iteration
        centred = offering(lambda contract: contract.pattern == "centre")[0]
        return f"Use a larger beta, a finer codec, or --algorithm {centred}."
    remedy = f"Use --algorithm {Method().algorithm}, which falls back on conjugate gradients"
    if "damping" in plan.contract.accepts:
        return f"{remedy}, or try --damping 0.7."
    return f"{remedy}."
