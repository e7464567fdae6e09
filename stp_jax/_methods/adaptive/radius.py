"""The length of pursuit's probes, which follows the distance to the vertex."""

from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._step.parabola import Parabola, is_flat

# Under noise the probes go this share of the way to the vertex, which keeps their slopes sound.
_NOISY_SHARE = 0.2
# They count as too long at this many times that, and as too short at this many.
_TOO_LONG, _TOO_SHORT = 4.0, 0.25
# They also grow while more than this share of the lines has no slope, as with an error rate.
_MOST_TIES = 0.25
# The most that the radius changes in a step, on a log scale, and the weight of a step in the means.
_RATE, _MEAN_RATE = 0.3, 0.1
# Under noise that change starts at this part of itself, and falls to `_NOISY_SHARE` of it.
_EARLY, _EARLY_STEPS = 0.6, 10
# For at most so many noisy steps, no move is made while they are too long.
_MOST_WAITED = 100
# The radius stays within this of the initial stepsize, either way.
_RANGE = 1e18


class Probing(TypedDict):
    """How long the probes are, and what they find.

    Attributes:
        radius: The length of a displacement, before scales and factors.
        slope: The running mean of |slope| along dense directions.
        curvature: That of the curvature.
        age: The noisy steps so far.
    """

    radius: Array
    slope: Array
    curvature: Array
    age: Array


def tuned_radius(memory: Probing, parabola: Parabola, noisy: Any, floor: Array) -> dict[str, Array]:
    """Moves the radius toward a share of the mean distance to the vertex. Updates the means too.

    There the mean curvature is that share of the mean |slope|. The curvature keeps its sign, so
    noise in the values cancels and cannot shrink the radius. It is held above `floor`, which
    widens the radius on a plateau and below the rounding of the values.
    """
    slope, curvature = jnp.abs(parabola.slope).mean(), parabola.curvature.mean()
    rate = jnp.where(memory["slope"] + jnp.abs(memory["curvature"]) > 0, _MEAN_RATE, 1.0)
    mean_slope = memory["slope"] + rate * (slope - memory["slope"])
    mean_curvature = memory["curvature"] + rate * (curvature - memory["curvature"])

    share = jnp.where(noisy, _NOISY_SHARE, 1.0)
    size = share * mean_slope + jnp.abs(mean_curvature) + floor
    push = jnp.clip((share * slope + floor - curvature) / size, -2, 2)
    known = parabola.known.astype(float).mean()
    push = jnp.where(is_flat(slope, curvature), 1.0, push) * known - 2 * (1 - known)
    ties = ((parabola.slope == 0) & parabola.known).astype(float).mean()
    push = jnp.where(noisy, jnp.maximum(push, jnp.minimum(2 * ties / _MOST_TIES - 2, 1)), push)

    speed = jnp.maximum(share, _EARLY * (1 + memory["age"] / _EARLY_STEPS) ** -0.5)
    radius = jnp.clip(memory["radius"] * jnp.exp(_RATE * speed * push), 1 / _RANGE, _RANGE)
    change = radius / memory["radius"]
    return {"radius": radius, "slope": mean_slope * change, "curvature": mean_curvature * change**2}


def has_settled(memory: Probing) -> Array:
    """Whether the probes are about as long as they should be under noise."""
    wanted = _NOISY_SHARE * memory["slope"]
    return (memory["curvature"] > _TOO_SHORT * wanted) & (memory["curvature"] < _TOO_LONG * wanted)


def in_typical_slopes(memory: Probing, slopes: Array, typical: Array, curvature: Array) -> Array:
    """`slopes` over this step's `typical` one, or the mean. 0 while the first probes are too long.

    `curvature` is this step's, for when there is no mean yet. Such probes may reach where the
    objective levels off, and a move that far is never undone.
    """
    unit = jnp.maximum(memory["slope"], typical)
    curvature = jnp.where(memory["slope"] > 0, memory["curvature"], curvature)
    too_long = curvature > _TOO_LONG * _NOISY_SHARE * unit
    waits = (unit == 0) | (too_long & (memory["age"] < _MOST_WAITED))
    return jnp.where(waits, 0.0, slopes / jnp.where(waits, 1.0, unit))
