"""The quadratic model that a sweep fits, and its update from one sweep to the next.

It resembles Coope's BFGS on conjugate directions: the frame is a factor of the inverse Hessian, and
differences along its columns give the slopes and rescale them.
"""

from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._methods.adaptive.frame import product, reflected
from stp_jax._step.parabola import REACH, is_flat

# The model's curvature stays within this of each reading. Further off, its searches would all fail.
_MOST_DISAGREEMENT = 1e2
# A column whose probes were not finite is taken to be this much stiffer than the reference.
_WALL = 16.0
# A column grows by at most this in a sweep, and that is how fast one on a plateau grows.
MOST_GROWTH = 10.0


class Model(TypedDict):
    """The quadratic model. Each vector has an entry for each column of the frame.

    Attributes:
        frame: The displacements to probe, as columns.
        expected: The model's curvature along each.
        reference: The curvature to which the columns are scaled, or 0 before the first sweep.
        last_slopes: The slopes that the last sweep found.
    """

    frame: Array
    expected: Array
    reference: Array
    last_slopes: Array


class Readings(TypedDict):
    """What this sweep has measured so far, with an entry for each column.

    Attributes:
        slopes: The slope at the point where the column's step ended.
        curvatures: The curvature, or +inf if a probe was not finite.
        moved: The way from the point of the last sweep's slopes.
    """

    slopes: Array
    curvatures: Array
    moved: Array


def modelled_curvatures(model: Model, readings: Readings, floor: Array) -> tuple[Array, Array]:
    """The curvature to assume along each column, and the reference."""
    slopes, measured = jnp.abs(readings["slopes"]), readings["curvatures"]
    flat, walled = is_flat(readings["slopes"], readings["curvatures"]), jnp.isinf(measured)
    # Where a line curves down, the minimum lies as far ahead as a parabola can be trusted.
    seen = jnp.maximum(jnp.abs(measured), jnp.where(measured > 0, 0, slopes / REACH))
    seen = jnp.maximum(seen, floor / 8)

    first, telling = model["reference"] == 0, ~flat & ~walled
    mean = jnp.exp(jnp.mean(jnp.log(seen), where=telling))
    reference = jnp.where(first, jnp.where(telling.any(), mean, floor), model["reference"])
    # A kink can fake a high curvature but not a low one. So after the first sweep a reading
    # softens the model, halfway on a log scale, and stiffening is left to the secant.
    softened = jnp.minimum(model["expected"], jnp.sqrt(model["expected"]) * jnp.sqrt(seen))
    softened = jnp.clip(softened, seen / _MOST_DISAGREEMENT, seen * _MOST_DISAGREEMENT)
    # Between two kinks a line is straight, which says nothing of how far off the next kink is.
    straight = jnp.abs(measured) < floor
    unmoved = jnp.minimum(model["expected"], jnp.maximum(slopes, floor))
    curvatures = jnp.where(first, seen, jnp.where(straight, unmoved, softened))
    curvatures = jnp.where(flat, reference / MOST_GROWTH**2, curvatures)
    return jnp.where(walled, _WALL * reference, curvatures), reference


def updated(model: Model, readings: Readings, floor: Array) -> Model:
    """The model after a sweep. Its columns have turned, but are about as long as they were."""
    curvatures, reference = modelled_curvatures(model, readings, floor)
    stretch = jnp.sqrt(reference / curvatures)
    # A difference of 0 or NaN makes no update.
    known = (model["reference"] > 0) & jnp.isfinite(readings["curvatures"]).all()
    difference = jnp.where(known, readings["slopes"] - model["last_slopes"], 0.0)
    secant = secant_change(readings["moved"] / stretch, difference / reference * stretch)
    lengths = jnp.linalg.norm(stretch[:, None] * secant, axis=0)
    change = stretch[:, None] * secant / lengths[None]
    return Model(
        frame=product(model["frame"], change),
        expected=reference / lengths**2,
        reference=reference,
        last_slopes=product(readings["slopes"], change),
    )


def newton_step(model: Model) -> Array:
    """The way to the model's minimum, in columns."""
    return -model["last_slopes"] / model["expected"]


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
    change = reflected(change, along + jnp.where(nearest, jnp.sign(along), 0))
    return jnp.where((curvature > 0) & jnp.isfinite(change).all(), change, identity)
