"""Operations on stacks of small matrices.

The last two axes of an array are a matrix's rows and columns. Any axes before them number the
matrices of a stack, and are written `...` in shapes. Products and inverses, whose operations are
counted, are in `processor.py`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def adjoint(a: Array) -> Array:
    """Return the conjugate transpose A^H of each matrix."""
    return a.conj().swapaxes(-1, -2)


def energy(a: Array) -> float:
    """Return the sum of the squared magnitudes of all entries."""
    return float(np.vdot(a, a).real)


def trace_of_product(a: Array, b: Array) -> Array:
    """Return tr(A B) for each pair of Hermitian matrices, which is real."""
    trace: Array = np.einsum("...ij,...ji->...", a, b).real
    return trace


def damp(new: Array, old: Array, damping: float) -> Array:
    """Return the mix of two iterates in which `new` has the weight `damping`."""
    if damping == 1:
        return new
    return damping * new + (1 - damping) * old


def divide_or_zero(a: Array, b: Array) -> Array:
    """Return a / b for real arrays, with 0 where b is 0."""
    quotient: Array = np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=b != 0)
    return quotient


def inverse_root(squares: Array) -> Array:
    """Return 1 / sqrt of each entry, with 0 where the entry is 0 or less.

    From a column's squared norm, this gives the factor that normalizes it. A column of zeros
    stays as it is.
    """
    return divide_or_zero(np.array(1.0), np.sqrt(np.maximum(squares, 0)))


def whitener(errors: Array) -> Array:
    """Return Q = (I + C)^(-1/2) for the covariances C [..., N, N] of a channel's errors.

    With it, plain RZF can allow for the errors: Q times the RZF of H Q is (H^H H + C + I)^-1 H^H.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(errors)
    inverse_roots = (1 + np.maximum(eigenvalues, 0))[..., None, :] ** -0.5
    q: Array = (eigenvectors * inverse_roots) @ adjoint(eigenvectors)
    return q


def hermitian_to_reals(hermitian: Array) -> Array:
    """Return each Hermitian matrix as a real one of the same shape, which is half the bytes.

    The real part is symmetric and the imaginary part antisymmetric, so their sum loses nothing.
    """
    return np.asarray(hermitian.real + hermitian.imag)


def hermitian_from_reals(reals: Array) -> Array:
    """Return the Hermitian matrices that `hermitian_to_reals` turned into these real ones."""
    return np.asarray((reals * (1 + 1j) + reals.swapaxes(-1, -2) * (1 - 1j)) / 2)


def pack_reals_in_pairs(reals: Array) -> Array:
    """Return real numbers as half as many complex ones, so that a codec can round them.

    They are paired along the last axis, with a 0 added if its length is odd.
    """
    padding = [(0, 0)] * (reals.ndim - 1) + [(0, reals.shape[-1] % 2)]
    return np.ascontiguousarray(np.pad(reals, padding)).view(complex)


def unpack_pairs(packed: Array, count: int) -> Array:
    """Return the `count` real numbers of each row that `pack_reals_in_pairs` has packed."""
    return np.ascontiguousarray(packed).view(float)[..., :count]
