"""Restarts that leave the best point behind for a while.

On a ridge, on a plateau or in one minimum of many, no step from the best point may succeed. So a
sweep that restarts takes its first step even if it is worse, and goes on from
there. The parameters stay at the best point, the incumbent, until the excursion finds a better one.
"""

from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector, working_dtype
from stp_jax._evaluation.points import Point
from stp_jax._space.space import Space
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


def centre_of(excursion: Excursion, incumbent: Point, space: Space) -> Point:
    """The point that the next step starts from. An excursion outside new bounds ends."""
    parts, box = space.layout.pack(excursion["x"]), space.box
    x = [part.astype(like.dtype) for part, like in zip(parts, incumbent.x, strict=True)]
    away = excursion["away"] if box is None else excursion["away"] & box.holds(x)
    return select(away, Point(x, excursion["value"]), incumbent)


def value_to_beat(excursion: Excursion | None, value: Array) -> Array:
    """What a trial point must be better than, to be taken."""
    return value if excursion is None else jnp.where(excursion["leaving"], jnp.inf, value)


def after_step(
    space: Space, incumbent: Point, end: Point, ended: Array, leaving: Array
) -> Excursion:
    """The excursion after a step to `end`. It is over if the turn has `ended`."""
    away = (end.value > incumbent.value) & ~ended
    return Excursion(x=space.unpack(end.x), value=end.value, away=away, leaving=leaving)
