"""Where the search stands while a restart has led it away from the best point.

On a ridge, on a plateau or in one minimum of many, no step from the best point may succeed. So a
local search that restarts takes its first step even if that is worse, as in basin hopping, and goes
on from there. The parameters stay at the best point until the iterate has found a better one.
"""

from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector, filled_like
from stp_jax._evaluation.points import Evaluation, Point, is_better
from stp_jax._space.space import Space
from stp_jax._transforms.chains import select


class Iterate(TypedDict):
    """The point that the last step ended at."""

    x: Vector  # Its leaves.
    value: Array  # Its value.
    away: Array  # Whether the search goes on from there, and not from the best point.
    leaving: Array  # Whether the next step is taken even if it is worse.


def at_the_best_point(space: Space) -> Iterate:
    """The iterate at the start."""
    x = [filled_like(leaf, 0, float) for leaf in space.leaves]
    return Iterate(x=x, value=jnp.zeros(()), away=jnp.array(False), leaving=jnp.array(False))


def centre_of(iterate: Iterate, best: Point, space: Space) -> tuple[Point, Evaluation]:
    """The point that the next step starts from, and what a probe must beat to be taken."""
    parts = space.layout.pack(iterate["x"])
    x = [part.astype(like.dtype) for part, like in zip(parts, best.x, strict=True)]
    # The bounds may have changed since the last step.
    away = iterate["away"] if space.box is None else iterate["away"] & space.box.holds(x)
    centre = select(away, Point(x, Evaluation(iterate["value"])), best)
    return centre, select(iterate["leaving"], centre.evaluation.failed(), centre.evaluation)


def after_step(space: Space, best: Point, end: Point, restarts: Any, leaving: Any) -> Iterate:
    """The iterate after a step to `end`. If the search `restarts`, it does so from the best."""
    away = is_better(best.evaluation, end.evaluation) & jnp.logical_not(restarts)
    x = space.unpack([part.astype(float) for part in end.x])
    return Iterate(x=x, value=end.value, away=away, leaving=jnp.asarray(leaving))
