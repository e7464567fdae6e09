"""Tests that tell progress from rounding, and that notice a stalled local search."""

from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array, lax

from stp_jax._evaluation.points import precision_of, rounding_of

# A difference of this many roundings of the value has one or two sound digits.
_CLEAR = 30.0
# The share of the greatest recent gain that is remembered a period later.
_PEAK_DECAY = 0.8
# A residual may be off by this many roundings of the numbers whose difference it is.
_RESIDUAL_ROUNDINGS = 4.0


class Progress(TypedDict):
    """The progress of a local search, which is checked once a period."""

    gain: Array  # The sum of the steps' gains in this period.
    peak: Array  # The greatest recent gain of a period.
    idle: Array  # The number of periods in a row with no gain to speak of.
    stalled: Array  # Whether the last check found too many idle periods.


def no_progress() -> Progress:
    """The progress at the start."""
    gain, peak = jnp.zeros(()), jnp.zeros(())
    return Progress(gain=gain, peak=peak, idle=jnp.int32(0), stalled=jnp.array(False))


def credited(progress: Progress, gain: Array) -> Progress:
    """The progress after a step."""
    return {**progress, "gain": progress["gain"] + gain}


def checked(progress: Progress, value: Array, patience: Any, least: Any = 0.0) -> Progress:
    """Ends a period, which was idle unless it gained `least` and more than rounding."""
    gain = progress["gain"]
    idle = jnp.where(gain - least > rounding_of(value), 0, progress["idle"] + 1)
    peak = jnp.maximum(_PEAK_DECAY * progress["peak"], jnp.where(gain < jnp.inf, gain, 0.0))
    return Progress(gain=jnp.zeros(()), peak=peak, idle=idle, stalled=idle >= patience)


def least_clear(value: Array) -> Array:
    """The least difference from `value` that is more than rounding."""
    return _CLEAR * rounding_of(value)


def is_a_change(one: Array, other: Array, fallen: Any) -> Array:
    """Whether two values at one point differ by more than sums in another order would.

    A value that has `fallen` far may be what is left of larger numbers, and have their errors. If
    it is a sum of squared residuals, these fall with its root. If it is a difference, it has no
    digits below the last of those numbers.
    """
    gap, size = jnp.abs(one - other), jnp.maximum(jnp.abs(one), jnp.abs(other))
    eps = precision_of(size)
    residual = _RESIDUAL_ROUNDINGS * eps * jnp.sqrt(fallen)
    of_squares = gap <= residual * (jnp.sqrt(size) + residual)
    unit = lax.reduce_precision(gap / (1.5 * _CLEAR), jnp.finfo(gap.dtype).nexp, 0)  # A power of 2.
    on_grid = [jnp.floor(value / unit) * unit == value for value in (one, other)]
    of_a_difference = (unit <= eps * fallen) & on_grid[0] & on_grid[1]
    return jnp.isfinite(gap) & (gap > least_clear(size)) & ~of_squares & ~of_a_difference


def mean_of_roots(mean: Array, new: Array, rate: Any) -> Array:
    """A running mean, taken of square roots so that it can follow numbers that fall fast."""
    return ((1 - rate) * jnp.sqrt(mean) + rate * jnp.sqrt(new)) ** 2
