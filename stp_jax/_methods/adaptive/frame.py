"""The full metric: a frame of n directions that learns to be conjugate.

The columns of the frame are the displacements that a sweep probes. In the frame's coordinates the
model's Hessian is diagonal, so a Newton step needs no solve.
"""

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._arrays.random_bits import Seed

# A full metric takes n² numbers, and 2n evaluations before its first use.
_MOST_PARAMETERS = 200


def has_full_metric(size: int) -> bool:
    """Whether so many parameters are few enough for a frame."""
    return size <= _MOST_PARAMETERS


def product(a: Array, b: Array) -> Array:
    """a @ b at full precision, which a GPU or TPU does not give unless asked."""
    return jnp.matmul(a, b, precision="highest")


def random_rotation(seed: Seed, n: int) -> Array:
    """An orthogonal matrix that mixes all axes: cosines, random signs and a random reflection."""
    index = jnp.arange(n, dtype=float)
    cosines = jnp.cos(jnp.pi / n * jnp.outer(index + 0.5, index + 0.5)) * (2 / n) ** 0.5
    signs, normal = random_bits.draw(seed, [index, index], random_bits.to_normal)
    return reflected(jnp.sign(signs)[:, None] * cosines, normal)


def reflected(matrix: Array, normal: Array) -> Array:
    """`matrix` times the reflection in the plane with this normal."""
    return matrix - jnp.outer(product(matrix, normal), 2 * normal / jnp.sum(normal**2))
