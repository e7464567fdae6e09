"""Laws on n directions and their opposites: the coordinate axes, or another basis."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._arrays import random_bits
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled
from stp_jax._checks import has_tracer, is_traced
from stp_jax._laws.law import DrawContext, Law

# Loose enough for numbers that were computed in float32.
_TOLERANCE = 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coordinate(Law):
    """±eᵢ, with probabilities `probs` or uniformly."""

    probs: Any

    def _check(self, size: int) -> None:
        if self.probs is not None and len(self.probs) != size:
            raise ValueError(
                f"probs has length {len(self.probs)}, but there are {size} parameters to optimize. "
                "Give one probability for each, in jax.tree.leaves order."
            )

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        sign, index = random_bits.signed_index(seed, context.space.size, self.probs)
        return Scaled(context.space.layout.unit_vector(context.x, index), sign)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Basis(Law):
    """± a column of `matrix`, with probabilities `probs` or uniformly."""

    matrix: Any
    probs: Any

    def _check(self, size: int) -> None:
        if len(self.matrix) != size:
            raise ValueError(
                f"matrix has shape {self.matrix.shape}, but there are {size} parameters to "
                f"optimize. Give an orthonormal matrix of shape {(size, size)}."
            )

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        sign, index = random_bits.signed_index(seed, context.space.size, self.probs)
        return Scaled(
            context.space.layout.from_flat(jnp.asarray(self.matrix)[:, index], context.x), sign
        )


def _read_array(name: str, value: Any) -> Any:
    if has_tracer(value):
        return jnp.asarray(value, float)
    try:
        return np.array(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, but got {value!r}.") from None


def read_probs(probs: Any) -> Any:
    """Checks a vector of probabilities. None means uniform."""
    if probs is None:
        return None
    probs = _read_array("probs", probs)
    if probs.ndim != 1:
        raise ValueError(f"probs must be a flat vector, but has shape {probs.shape}. Ravel it.")
    if is_traced(probs):
        return probs
    if not np.all(probs >= 0):
        raise ValueError(f"probs must not be negative or NaN, but holds {probs.min()}.")
    if not abs(probs.sum() - 1) <= _TOLERANCE:
        raise ValueError(f"probs must sum to 1, but sums to {probs.sum()}. Divide it by its sum.")
    return probs


def read_matrix(matrix: Any) -> Any:
    """Checks a square matrix with orthonormal columns."""
    matrix = _read_array("matrix", matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix must be square, n by n, but has shape {matrix.shape}.")
    if is_traced(matrix):
        return matrix
    if not np.allclose(matrix.T @ matrix, np.eye(len(matrix)), rtol=0, atol=_TOLERANCE):
        raise ValueError(
            "matrix must have orthonormal columns. Make them so with np.linalg.qr(matrix)[0]."
        )
    return matrix
