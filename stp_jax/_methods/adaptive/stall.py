"""Telling progress from rounding, and a stall from convergence."""

from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._evaluation.points import Point, is_better, nan_as_worst, rounding_of
from stp_jax._methods.probing import Probes

# A difference of this many roundings of the value has one or two sound digits.
_CLEAR = 30.0
# After this many sweeps in vain, restarts have tried new directions at all radii.
_FUTILE_SWEEPS = 50


class Ending(NamedTuple):
    """How a step ended.

    Attributes:
        probes: What its trial points found.
        point: Where it ended.
        length: The length that its line search chose, or 0 if that found nothing.
        gain: How far the value fell from the step's centre.
        record: How far it fell from the best value so far, which on an excursion is another.
    """

    probes: Probes
    point: Point
    length: Array
    gain: Array
    record: Array


class Stall(TypedDict):
    """The progress of a run, reviewed once a period.

    Attributes:
        gain: The sum of the steps' gains in this period.
        record: The sum of their records.
        idle: Periods in a row with no gain, since the last restart.
        futile: Sweeps since the last record.
        restarts: Restarts so far.
    """

    gain: Array
    record: Array
    idle: Array
    futile: Array
    restarts: Array


def no_stall() -> Stall:
    """The progress at the start."""
    return Stall(
        gain=jnp.zeros(()),
        record=jnp.zeros(()),
        idle=jnp.int32(0),
        futile=jnp.int32(0),
        restarts=jnp.int32(0),
    )


def least_clear(value: Array) -> Array:
    """The least difference from `value` that is more than rounding."""
    return _CLEAR * rounding_of(value)


def fall(before: Array, after: Array) -> Array:
    """How much better `after` is, or 0. Leaving NaN is an infinite fall."""
    return jnp.where(is_better(after, before), nan_as_worst(before) - after, 0.0)


def credited(stall: Stall, ending: Ending) -> Stall:
    """The progress after a step."""
    return {**stall, "gain": stall["gain"] + ending.gain, "record": stall["record"] + ending.record}


def reviewed(stall: Stall, value: Array, patience: Any, weight: int = 1) -> tuple[Stall, Array]:
    """Ends a period. Also returns whether to restart: `patience` periods in a row were idle.

    `weight` is how many sweeps the period is worth as evidence of convergence.
    """
    idle = jnp.where(stall["gain"] > rounding_of(value), 0, stall["idle"] + 1)
    restart = idle >= patience
    # While no value is finite, any restart may still find one.
    hopeful = (stall["record"] > rounding_of(value)) | ~(value < jnp.inf)
    review: Stall = {
        **no_stall(),
        "idle": jnp.where(restart, 0, idle),
        "futile": jnp.where(hopeful, 0, jnp.minimum(stall["futile"] + weight, _FUTILE_SWEEPS)),
        "restarts": stall["restarts"] + restart.astype(jnp.int32),
    }
    return review, restart


def is_hopeless(stall: Stall) -> Array:
    """Whether several restarts in a row have gained nothing."""
    return stall["futile"] >= _FUTILE_SWEEPS
