"""The full metric: a frame of n directions that learns to be conjugate.

The columns of the frame are the displacements that a sweep probes. In the frame's coordinates the
model's Hessian is diagonal, so a Newton step needs no solve.
"""

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._arrays.random_bits import Seed

# A secant pair more nearly orthogonal than this is mostly error.
_LEAST_COSINE = 1e-4


def product(a: Array, b: Array) -> Array:
    """a @ b at full precision, which a GPU or TPU does not give unless asked."""
    return jnp.matmul(a, b, precision="highest")


def secant_change(step: Array, difference: Array) -> Array:
    """The BFGS update of a unit Hessian, as a change of basis that makes it a unit Hessian again.

    One new basis vector lies along `step`. Later sweeps then measure the curvature along the path
    itself, and can stretch that direction without spoiling the others.

    Args:
        step: The displacement between two points.
        difference: The change of the gradient between them.

    Returns:
        The new basis vectors as columns. The identity if the pair shows no positive curvature.
    """
    identity = jnp.eye(len(step), dtype=step.dtype)
    length = jnp.linalg.norm(step)
    along, response = step / length, difference / length
    curvature = jnp.sum(along * response)
    change = identity + jnp.outer(along, along / jnp.sqrt(curvature) - response / curvature)
    # Turning the nearest axis leaves those that took no part in the step as they are.
    nearest = jnp.arange(len(step)) == jnp.argmax(jnp.abs(along))
    change = _reflected(change, along + jnp.where(nearest, jnp.sign(along), 0))
    sound = curvature > _LEAST_COSINE * jnp.linalg.norm(response)
    return jnp.where(sound & jnp.isfinite(change).all(), change, identity)


def random_rotation(seed: Seed, n: int) -> Array:
    """An orthogonal matrix that mixes all axes: cosines, random signs and a random reflection."""
    index = jnp.arange(n, dtype=float)
    cosines = jnp.cos(jnp.pi / n * jnp.outer(index + 0.5, index + 0.5)) * (2 / n) ** 0.5
    signs, normal = random_bits.draw(seed, [index, index], random_bits.to_normal)
    return _reflected(jnp.sign(signs)[:, None] * cosines, normal)


def _reflected(matrix: Array, normal: Array) -> Array:
    """`matrix` times the reflection in the plane with this normal."""
    return matrix - jnp.outer(product(matrix, normal), 2 * normal / jnp.sum(normal**2))
