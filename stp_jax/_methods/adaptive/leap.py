"""The leap: a short search toward the minimum that a model predicts, after the three points."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._step.evaluation import Evaluator, Search
from stp_jax._step.lines import Lines
from stp_jax._step.parabola import REACH
from stp_jax._step.points import is_better

# Most leaps end after one or two. A fifth try would save 2% of the evaluations on the standard
# problems, and leave one more of every budget unused.
MOST_TRIES = 4
# With the minimum predicted within this factor, going on would gain under a tenth more.
_NEAR_ENOUGH = 1.3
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
    best: Landing
    length: Array
    tries: Array


def land(
    evaluate: Evaluator, leap: Leap, value: Array, point: Callable[[Array], Vector]
) -> Landing:
    """Tries length 1, then the vertex of the parabola through what is known, and so on.

    `value` is the objective at length 0, and `point` leads from a length to its point.
    """

    def tell(flight: _Flight, found: Array) -> _Flight:
        length = flight.length
        # The vertex as a multiple of this length. A value of +inf puts it at 0.
        excess = (found - value) - leap.slope * length
        vertex = jnp.where(excess > 0, -leap.slope * length / (2 * excess), jnp.inf)
        better = is_better(found, flight.best.value)
        done = jnp.where(better, vertex < _NEAR_ENOUGH, flight.best.length > 0)
        return _Flight(
            best=Landing(
                jnp.where(better, length, flight.best.length),
                jnp.where(better, found, flight.best.value),
            ),
            length=length
            * jnp.where(better, jnp.minimum(vertex, REACH), jnp.clip(vertex, *_RETREAT)),
            tries=jnp.where(done, 0, flight.tries - 1),
        )

    search = Search(MOST_TRIES, lambda f: f.tries > 0, lambda f: point(f.length), tell)
    tries = jnp.where(leap.slope < 0, leap.tries, 0).astype(jnp.int32)
    start = _Flight(Landing(jnp.zeros_like(value), value), jnp.ones_like(value), tries)
    return evaluate.search(search, start).best
