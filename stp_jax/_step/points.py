"""Comparing points: the one place that decides what is better."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.chains import select
from stp_jax._arrays.vectors import Vector


class Point(NamedTuple):
    """A place and the objective's value there."""

    x: Vector
    value: Array


def nan_as_worst(value: Array) -> Array:
    """The value for comparisons, in which NaN ties with +inf."""
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def is_better(value: Array, than: Array) -> Array:
    """Whether `value` wins. A tie does not, and NaN never does."""
    return value < nan_as_worst(than)


def keep_best(best: Point, *candidates: Point) -> Point:
    """The best of the points, and the first of them on a tie."""
    for candidate in candidates:
        # Select, don't add 0 * s: that would turn -0.0 into 0.0, and an infinite s into NaN.
        best = select(is_better(candidate.value, best.value), candidate, best)
    return best
