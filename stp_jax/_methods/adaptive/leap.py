"""The leap: a short search toward the minimum that a model predicts, after the three points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.chains import select
from stp_jax._arrays.vectors import Vector
from stp_jax._step.evaluation import Evaluator, Search
from stp_jax._step.lines import Lines
from stp_jax._step.parabola import REACH
from stp_jax._step.points import is_better

# Most leaps end after one or two tries, but finding a kink takes many.
MOST_TRIES = 8
# A budget must keep all the tries in reserve. So a run starts with fewer, and earns one this often.
_FIRST_TRIES = 4
_STEPS_A_TRY = 16
# With the minimum predicted within this factor, going on would gain under a tenth more.
_NEAR_ENOUGH = 1.3
# A bracket whose ends are within this factor is not worth narrowing.
_TIGHT = 1.2
# After a miss, the next try lies within these shares of it: a steep wall misleads the parabola.
_RETREAT = (0.1, 0.5)


class Leap(NamedTuple):
    """A line whose predicted minimum lies at length 1.

    Attributes:
        line: The line.
        slope: The objective's derivative along it. Negative, if there is anything to gain.
        tries: How many points it may take.
        from_best: Whether it starts from the best of the three points, and not from the centre.
    """

    line: Lines
    slope: Array
    tries: Array
    from_best: Array | bool


class Landing(NamedTuple):
    """The best length on the line so far, which is 0 if none was better, and its value."""

    length: Array
    value: Array


class _Flight(NamedTuple):
    """The best so far, the shortest length that was not better, and the next to try."""

    best: Landing
    too_far: Array
    length: Array
    tries: Array


def tries_at(count: Any) -> Any:
    """The most points that the leap of step `count` may try."""
    return (_FIRST_TRIES + count // _STEPS_A_TRY).clip(max=MOST_TRIES)


def land(
    evaluate: Evaluator, leap: Leap, value: Array, point: Callable[[Array], Vector]
) -> Landing:
    """Tries length 1, then the vertex of the parabola through what is known, and so on.

    It goes on until the line is seen to bend, since the metric learns nothing from a straight
    piece. `value` is the objective at length 0, and `point` leads from a length to its point.
    """

    def tell(flight: _Flight, found: Array) -> _Flight:
        length = flight.length
        # The vertex as a multiple of this length. A value of +inf puts it at 0.
        excess = (found - value) - leap.slope * length
        vertex = jnp.where(excess > 0, -leap.slope * length / (2 * excess), jnp.inf)
        better = is_better(found, flight.best.value)
        best = select(better, Landing(length, found), flight.best)
        too_far = jnp.where(better, flight.too_far, length)
        length *= jnp.where(better, jnp.minimum(vertex, REACH), jnp.clip(vertex, *_RETREAT))
        bracketed = (best.length > 0) & (too_far < jnp.inf)
        length = jnp.where(bracketed, jnp.sqrt(best.length * too_far), length)
        done = (better & (vertex < _NEAR_ENOUGH)) | (too_far < _TIGHT * best.length)
        return _Flight(best, too_far, length, jnp.where(done, 0, flight.tries - 1))

    search = Search(MOST_TRIES, lambda f: f.tries > 0, lambda f: point(f.length), tell)
    tries = jnp.where(leap.slope < 0, leap.tries, 0).astype(jnp.int32)
    zero = jnp.zeros_like(value)
    return evaluate.search(
        search, _Flight(Landing(zero, value), zero + jnp.inf, zero + 1, tries)
    ).best
