"""Telling progress from rounding, and a stall from convergence."""

from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._step.points import Point, is_better, rounding_of

# A difference of this many roundings of the value has one or two sound digits.
_CLEAR = 30.0
# Each restart probes new directions at all radii. After this many in vain, going on is useless.
_RESTARTS = 4


class Stall(TypedDict):
    """The progress of a run, reviewed once a period.

    Attributes:
        gain: How far the value has fallen in this period.
        idle: Periods in a row with no clear gain, since the last restart.
        restarts: Restarts since the last clear gain.
    """

    gain: Array
    idle: Array
    restarts: Array


def no_stall() -> Stall:
    """The record at the start."""
    return Stall(gain=jnp.zeros(()), idle=jnp.int32(0), restarts=jnp.int32(0))


def least_clear(value: Array) -> Array:
    """The least difference from `value` that is more than rounding."""
    return _CLEAR * rounding_of(value)


def credited(stall: Stall, before: Point, after: Point) -> Stall:
    """The record after a step. Leaving a value that is not finite is an infinite gain."""
    gain = jnp.nan_to_num(before.value - after.value, nan=jnp.inf, posinf=jnp.inf)
    return {
        **stall,
        "gain": stall["gain"] + jnp.where(is_better(after.value, before.value), gain, 0),
    }


def reviewed(stall: Stall, value: Array, patience: Array | int) -> tuple[Stall, Array]:
    """Ends a period. Also returns whether to restart: `patience` periods in a row were idle."""
    gained = stall["gain"] > least_clear(value)
    idle = jnp.where(gained, 0, stall["idle"] + 1)
    restart = idle >= patience
    # While no value is finite, any restart may still find one.
    restarts = jnp.where(
        gained | ~(value < jnp.inf), 0, stall["restarts"] + restart.astype(jnp.int32)
    )
    return Stall(gain=jnp.zeros(()), idle=jnp.where(restart, 0, idle), restarts=restarts), restart


def is_hopeless(stall: Stall) -> Array:
    """Whether several restarts in a row have gained nothing."""
    return stall["restarts"] > _RESTARTS
