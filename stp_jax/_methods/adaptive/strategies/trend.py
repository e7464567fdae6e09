"""How far the centre's value has fallen since the start, which bounds the length of probes.

Long probes train the weights to do well when they are disturbed, and not as they are. From scratch
that costs little, but it would undo a trained model.
"""

from typing import TypedDict

import jax.numpy as jnp
from jax import Array

# The values' first level is the mean of this many, and their running means remember about as many.
_VALUES = 10
# Probes may rise above the first level by this many mean deviations.
_MARGIN = 2.0


class Trend(TypedDict):
    """What the centre's values have shown."""

    first: Array  # The values' level at the start.
    level: Array  # The running mean of the values.
    deviation: Array  # The running mean of their distance from `level`.
    count: Array  # The number of finite values.


def no_trend() -> Trend:
    """The trend before the first value."""
    first, level, deviation, count = (jnp.zeros(()) for _ in range(4))
    return Trend(first=first, level=level, deviation=deviation, count=count)


def after_value(trend: Trend, value: Array) -> Trend:
    """The trend with one more value."""
    count, known = trend["count"], jnp.isfinite(value)
    rate = jnp.where(known, 1 / jnp.minimum(count + 1, _VALUES), 0)
    change = jnp.where(known, value - trend["level"], 0)
    level = trend["level"] + rate * change
    distance = jnp.where(count > 0, jnp.abs(change), 0)
    return Trend(
        first=jnp.where(count < _VALUES, level, trend["first"]),
        level=level,
        deviation=trend["deviation"] + rate * (distance - trend["deviation"]),
        count=count + known.astype(float),
    )


def fall(trend: Trend) -> Array:
    """How far the level has fallen. It is negative if the level has risen."""
    return trend["first"] - trend["level"]


def headroom(trend: Trend) -> Array:
    """How far above the centre probes may be, and yet be no worse than the start."""
    return jnp.maximum(fall(trend) + _MARGIN * trend["deviation"], 0)
