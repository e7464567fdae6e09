"""Comparing points: the one place that decides what is better."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stp_jax._transforms.chains import select


class Point(NamedTuple):
    """A place, as a rule a list of the moving leaves, and the objective's value there."""

    x: Any
    value: Array


def nan_as_worst(value: Array) -> Array:
    """The value for comparisons, in which NaN ties with +inf."""
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def is_better(value: Array, than: Array) -> Array:
    """Whether `value` wins. A tie does not, and NaN never does."""
    return value < nan_as_worst(than)


def precision_of(value: Array) -> Array:
    """The machine epsilon behind a value. One that float32 holds was most likely computed in it."""
    info, single = jnp.finfo(value.dtype), jnp.finfo(jnp.float32)
    narrow = lax.reduce_precision(value, info.nexp, single.nmant) == value
    return jnp.where(narrow, float(single.eps), float(info.eps))


def rounding_of(value: Array) -> Array:
    """The rounding error to expect in a value: never 0, and finite whatever the value."""
    value = jnp.where(jnp.isfinite(value), jnp.abs(value), 1.0)
    return jnp.maximum(precision_of(value) * value, 100 * float(jnp.finfo(value.dtype).tiny))


def keep_best(best: Point, *candidates: Point) -> Point:
    """The best of the points, and the first of them on a tie."""
    for candidate in candidates:
        # Select, don't add 0 * s: that would turn -0.0 into 0.0, and an infinite s into NaN.
        best = select(is_better(candidate.value, best.value), candidate, best)
    return best
