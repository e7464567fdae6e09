"""Minimizing a convex quadratic in the unit ball, within a box and linear constraints.

This is a primal-dual interior point method. Its iterations hardly grow with the constraints, and
all have one shape. Each is regularized as in the proximal method of multipliers, so constraints may
repeat or depend on each other.

Reference: Nocedal and Wright, "Numerical optimization", 2006, section 16.6.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from stp_jax._methods.adaptive.metrics import product
from stp_jax._transforms.chains import select
from stp_jax._transforms.shard_types import while_loop

_MAX_ITERATIONS = 50
# An iteration aims at a share of the duality gap in this range, the least after a full step.
# Each costs a factorization, and on an accelerator a wait for the host, so they must be few.
_CENTRING = (0.01, 0.6)
# An iteration goes this share of the distance to where a slack or a multiplier would be 0.
_TO_THE_BOUNDARY = 0.99
# A limit that lies further off cannot be reached in the ball.
_FAR = 2.0


class QuadraticProgram(NamedTuple):
    """Minimize ½|root·d|² + gradient·d, where rows·d ≤ limits, lower ≤ d ≤ upper and |d| ≤ 1.

    The rows have a length of 1 or 0, and the gradient one of up to 1.
    """

    root: Array
    gradient: Array
    rows: Array
    limits: Array
    is_equality: np.ndarray  # For each row, whether it must meet its limit exactly.
    lower: Array
    upper: Array
    softness: Any = 0.0  # If above 0, a row may be off by v, at a cost of v² over twice this.


class _InteriorPoint(NamedTuple):
    """An iterate, with a slack and a multiplier for each row, each side of the box and the ball."""

    d: Array
    slacks: Array
    multipliers: Array
    share: Array  # The share of the last Newton step that was taken.
    left: Array  # The iterations that may follow.


def epsilon() -> float:
    """The machine epsilon of the arithmetic, which is in the widest float."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def precision() -> float:
    """The precision of a solution, relative to its length."""
    return epsilon() ** 0.4


def solved(program: QuadraticProgram) -> tuple[Array, Array]:
    """The minimum, and the multiplier of each row."""
    root, gradient, rows, limits, is_equality, lower, upper, softness = program
    (m, n), eps = rows.shape, epsilon()
    signed = np.concatenate([~is_equality, np.ones(2 * n + 1, bool)])
    limits = jnp.concatenate([limits, upper, -lower, jnp.array([0.5])])
    limits = jnp.where(signed, jnp.minimum(limits, _FAR), limits)
    softness = jnp.pad(jnp.zeros(m) + softness, (0, 2 * n + 1))
    regularization = softness + eps**0.75 / (1 + jnp.sum(root**2))

    def advance(at: _InteriorPoint) -> _InteriorPoint:
        d, slacks, z = at[:3]

        def along(delta: Array, ball: Array) -> Array:
            return jnp.concatenate(
                [product(rows, delta), delta, -delta, jnp.sum(ball * delta)[None]]
            )

        def pull(weights: Array) -> Array:
            sides = weights[m : m + n] - weights[m + n : -1]
            return product(weights[:m], rows) + sides + weights[-1] * d

        gap = jnp.mean(slacks * z, where=signed)
        aim = gap * jnp.clip((1 - at.share) ** 2, *_CENTRING)
        ratios, wanted = (jnp.where(signed, v / z, 0) for v in (slacks, aim))
        stiffness = 1 / (ratios + regularization)
        off = along(d, d / 2) - limits - softness * z + wanted
        diagonal = z[-1] + stiffness[m : m + n] + stiffness[m + n : -1]
        roots = [root, jnp.diag(diagonal**0.5), stiffness[:m, None] ** 0.5 * rows]
        factor = jnp.linalg.qr(jnp.concatenate([*roots, stiffness[-1] ** 0.5 * d[None]]), mode="r")
        slope = product(product(root, d), root) + gradient + pull(z + stiffness * off)
        delta = -cho_solve((factor, False), slope)
        more = stiffness * (along(delta, d) + off)
        looser = wanted - slacks - ratios * more
        fall = jnp.max(jnp.maximum(-more / z, -looser / slacks), where=signed, initial=0.0)
        share = jnp.minimum(_TO_THE_BOUNDARY / fall, 1)
        settled = jnp.linalg.norm(delta) <= precision() * jnp.linalg.norm(d)
        left = jnp.where((settled & (gap < precision())) | (gap < eps**2), 0, at.left - 1)
        new = _InteriorPoint(
            d + share * delta, slacks + share * looser, z + share * more, share, left
        )
        return select(jnp.isfinite(new.d.sum() + more.sum()), new, at._replace(left=0 * left))

    slacks = jnp.where(signed, jnp.maximum(limits, 0.5), 0)
    multipliers = jnp.where(signed, 0.5 / slacks, 0)
    start = _InteriorPoint(
        jnp.zeros(n), slacks, multipliers, jnp.zeros(()), jnp.int32(_MAX_ITERATIONS)
    )
    end = while_loop(lambda at: at.left > 0, advance, start)
    binding = jnp.where(jnp.abs(end.multipliers) > end.slacks, end.multipliers, 0)
    return end.d / jnp.maximum(jnp.linalg.norm(end.d), 1), binding[:m]
