"""A move on a minibatch, as weights for a step's lines in one row and their twins in a second."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from stp_jax._evaluation.points import Point, is_better
from stp_jax._methods.adaptive.strategies import roughness
from stp_jax._methods.adaptive.strategies.radius import Radius
from stp_jax._methods.probing import Probes
from stp_jax._step.parabola import Parabola

# Once their curvature is this many slopes, longer probes make no longer moves.
_LONG = 2.0


def without_twins(weights: Array) -> Array:
    """The weights of lines in a first row, and zeros for their twins in a second."""
    return jnp.concatenate([weights[None], jnp.zeros_like(weights)[None]])


def slopes(centre: Point, probes: Probes, bent: Any) -> Array:
    """The slope along each line and each twin."""
    rises = jnp.concatenate([probes.plus.value[None], probes.minus.value[None]]) - centre.value
    known, straight = jnp.isfinite(rises), without_twins(probes.parabola(centre).slope)
    # Against the mean of all values, in which the curvature cancels, each end has a slope.
    mean = jnp.sum(rises, where=known) / (1 + known.astype(float).sum())
    return jnp.where(bent, jnp.where(known, rises - mean, 0) * jnp.array([[1.0], [-1.0]]), straight)


def damping(means: Radius, lines: Parabola, typical: Array) -> Array:
    """What to divide a move by, where roughness has made the probes long for a `typical` slope."""
    bend = jnp.maximum(jnp.abs(means["curvature"]), jnp.abs(lines.curvature).mean())
    is_rough = roughness.roughness(means["roughness"]) > 0
    return jnp.where(is_rough, jnp.maximum(bend / typical / _LONG, 1), 1)


def slack(means: Radius, lines: Parabola) -> Array:
    """One value of a stepped objective cannot judge a move, unless it is worse than any probe."""
    return jnp.max(jnp.abs(lines.slope) + jnp.abs(lines.curvature) / 2) + means["slope"]


def to_the_best_probe(probes: Probes, bent: Any) -> Array:
    """The weights that lead there."""
    best = jnp.arange(len(probes.plus.value), dtype=jnp.int32) == probes.index
    behind = is_better(probes.minus, probes.plus)
    side = jnp.arange(2)[:, None] == (behind & bent).astype(int)[None]
    return jnp.where(side & best[None], jnp.where(behind, -1.0, 1.0)[None], 0.0)
