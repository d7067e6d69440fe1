"""Tools for a discrete-time linear system (A, B): finite differences, controllability and the LQR gain."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.utils.validation import Array, as_finite_array


def finite_difference_jacobian(function: Callable[[Array], Array], steps: Array, *, forward: bool = False) -> Array:
    """Return the Jacobian at zero of a function that maps a batch of vectors, one in each row, to another batch.

    The default is a central difference of fourth order. With `forward`, it is a forward difference of first order.
    """
    shifts = np.diag(steps)
    if forward:
        change = function(shifts) - function(np.zeros_like(shifts))
    else:
        change = (8 * (function(shifts) - function(-shifts)) - function(2 * shifts) + function(-2 * shifts)) / 12
    return np.swapaxes(change, -1, -2) / steps


def controllability_matrix(A: ArrayLike, B: ArrayLike) -> Array:
    """Return [B, AB, A²B, …]. B may be a single column, given as a vector."""
    a, b = as_finite_array("A", A), as_finite_array("B", B)
    if b.ndim not in (1, 2) or a.shape != (len(b), len(b)):
        raise ValueError(f"A must be square and B must have as many rows, not shapes {a.shape} and {b.shape}.")
    return np.column_stack([np.linalg.matrix_power(a, power) @ b for power in range(len(a))])


def _unreachable_states(A: ArrayLike, B: ArrayLike, tolerance: float) -> Array:
    """Return orthonormal columns that span what the input cannot reach."""
    basis, singular_values, _ = np.linalg.svd(controllability_matrix(A, B))
    return np.asarray(basis[:, singular_values <= tolerance * singular_values[0]])


def is_controllable(A: ArrayLike, B: ArrayLike, tolerance: float = 1e-7) -> bool:
    """Return whether the controllability matrix has full rank. `tolerance` is relative to its norm."""
    return _unreachable_states(A, B, tolerance).size == 0


def is_stabilisable(A: ArrayLike, B: ArrayLike, tolerance: float = 1e-7) -> bool:
    """Return whether every mode of the discrete-time system that the input cannot reach decays by itself."""
    unreachable = _unreachable_states(A, B, tolerance)
    modes = np.linalg.eigvals(unreachable.T @ np.asarray(A, float) @ unreachable)
    return bool(np.all(np.abs(modes) < 1 - tolerance))


def weight_matrix(name: str, weights: ArrayLike, size: int) -> Array:
    """Return a positive definite matrix from a number, a diagonal or the matrix itself."""
    matrix = as_finite_array(name, weights)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(
            f"{name} must be a positive number, {size} of them, or a symmetric positive definite "
            f"{size}×{size} matrix, not {weights!r}."
        )
    return matrix


def transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def lqr_gain(a: Array, b: Array, cost_to_go: Array, input_cost: Array) -> Array:
    """Return the gain K for which u = K·e minimises uᵀRu plus the quadratic cost of the next state."""
    weighted = transposed(b) @ cost_to_go
    return np.asarray(-np.linalg.solve(input_cost + weighted @ b, weighted @ a))
