"""Restarts that leave the best point behind for a while.

On a sharp ridge or a plateau no step from the best point may succeed, and without steps the metric
learns nothing. So every other restart takes its first step even if it is worse, and goes on from
there. The parameters stay at the best point, the incumbent, until the excursion finds a better one.
"""

from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector, working_dtype
from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive.stall import Stall
from stp_jax._space.bounds import Box
from stp_jax._transforms.chains import select


class Excursion(TypedDict):
    """Where the search is, if not at the incumbent.

    Attributes:
        x: The point.
        value: Its value.
        away: Whether the search is there.
        leaving: Whether the next step is taken even if it is worse.
    """

    x: Vector
    value: Array
    away: Array
    leaving: Array


def no_excursion(like: Vector) -> Excursion:
    """No excursion."""
    x = [jnp.zeros_like(leaf, working_dtype(leaf)) for leaf in like]
    return Excursion(x=x, value=jnp.zeros(()), away=jnp.array(False), leaving=jnp.array(False))


def centre_of(excursion: Excursion, incumbent: Point, box: Box | None) -> Point:
    """The point that the next step starts from. An excursion outside new bounds ends."""
    x = [leaf.astype(like.dtype) for leaf, like in zip(excursion["x"], incumbent.x, strict=True)]
    away = excursion["away"] if box is None else excursion["away"] & box.holds(x)
    return select(away, Point(x, excursion["value"]), incumbent)


def value_to_beat(excursion: Excursion | None, value: Array) -> Array:
    """What a trial point must be better than, to be taken."""
    return value if excursion is None else jnp.where(excursion["leaving"], jnp.inf, value)


def after_step(incumbent: Point, end: Point, before: Stall, after: Stall) -> Excursion:
    """The excursion after a step that ended at `end`. A restart ends it."""
    restarted = after["restarts"] != before["restarts"]
    away, leaving = (
        (end.value > incumbent.value) & ~restarted,
        restarted & (after["restarts"] % 2 == 0),
    )
    return Excursion(x=end.x, value=end.value, away=away, leaving=leaving)
