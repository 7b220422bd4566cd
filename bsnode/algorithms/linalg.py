"""Operations on stacks of small matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def adjoint(a: Array) -> Array:
    return a.conj().swapaxes(-1, -2)


def energy(a: Array) -> float:
    """The squared norm of all entries."""
    return float(np.vdot(a, a).real)


def trace_of_product(a: Array, b: Array) -> Array:
    """tr(A B) for Hermitian A and B, over any leading axes."""
    trace: Array = np.einsum("...ij,...ji->...", a, b).real
    return trace


def damp(new: Array, old: Array, damping: float) -> Array:
    return new if damping == 1 else damping * new + (1 - damping) * old


def divide_or_zero(a: Array, b: Array) -> Array:
    """a / b, and 0 where b is 0."""
    quotient: Array = np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=b != 0)
    return quotient


def inverse_root(squares: Array) -> Array:
    """0 for a column of zeros."""
    return divide_or_zero(np.array(1.0), np.sqrt(np.maximum(squares, 0)))


def rzf(h: Array, s: Array) -> Array:
    """H^H (H H^H + I)^-1 s, for h [..., M, N] and s [..., M, S], by the smaller inverse."""
    rows, columns = h.shape[-2:]
    h_adjoint = adjoint(h)
    if rows > columns:
        return np.linalg.solve(h_adjoint @ h + np.eye(columns), h_adjoint @ s)
    x: Array = h_adjoint @ np.linalg.solve(h @ h_adjoint + np.eye(rows), s)
    return x


def whitener(errors: Array) -> Array:
    """Q = (I + C)^(-1/2). Q rzf(H Q, s) is (H^H H + C + I)^-1 H^H s."""
    values, vectors = np.linalg.eigh(errors)
    q: Array = vectors * (1 + np.maximum(values, 0))[..., None, :] ** -0.5 @ adjoint(vectors)
    return q


def hermitian_to_reals(hermitian: Array) -> Array:
    """N x N real numbers from which `from_reals` has the matrix again."""
    return np.asarray(hermitian.real + hermitian.imag)


def hermitian_from_reals(both: Array) -> Array:
    return np.asarray((both * (1 + 1j) + both.swapaxes(-1, -2) * (1 - 1j)) / 2)
