"""The line search that follows the three points, toward the minimum that a model predicts.

This is a safeguarded line search by quadratic interpolation. Unlike the usual one, it knows a slope
only at the origin and works with values from there on.

Reference: Nocedal and Wright, "Numerical optimization", 2006, section 3.5.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.evaluator import Singles
from stp_jax._evaluation.points import Evaluation, is_better
from stp_jax._methods.lines import Lines
from stp_jax._step.parabola import REACH
from stp_jax._transforms.chains import select

# The most trial points of a search. Most searches need one or two, but finding a kink takes many.
MAX_TRIALS = 8
# A budget must keep all trial points in reserve, so the first steps of a run have only this many.
_FIRST_TRIALS = 4
# One more trial point is allowed after every so many steps.
_STEPS_PER_TRIAL = 16
# A search ends once the predicted minimum is within this factor: going on would gain under a tenth
# more.
_NEAR_ENOUGH = 1.3
# After a failed trial point, the next length is at least this share of it, since a wall misleads
# the parabola.
_MIN_BACKTRACK = 0.1


class LineSearch(NamedTuple):
    """A line whose predicted minimum lies at length 1."""

    # The line, or the weights of a sum of the step's forward and backward directions, in two rows.
    line: Any
    slope: Array  # The objective's derivative along it. Negative, if there is anything to gain.
    trials: Array  # The most trial points that it may take.
    slack: Array  # By how much a point may be worse than the origin, and still be taken.
    furthest: Array  # The greatest length to try.

    def among(self, lines: Lines) -> "LineSearch":
        """The search along one line, on a step that has probed these `lines`."""
        is_drawn = isinstance(self.line, Lines)
        return self if is_drawn else self._replace(line=lines.combined_unpaired(*self.line))

    def is_downhill(self) -> Array:
        """Whether it has a point to try. A slope of −inf belongs to a step that has overflowed."""
        return (self.slope < 0) & jnp.isfinite(self.slope) & (self.trials > 0)

    def to_beat(self, origin: Evaluation) -> Evaluation:
        """What a point on the line must beat."""
        return origin._replace(value=origin.value + self.slack)


def no_search(lines: Lines) -> LineSearch:
    """A search that tries nothing, with the types of one along `lines`."""
    line = lines.combined(jnp.zeros(lines.size))
    return LineSearch(line, jnp.zeros(()), jnp.int32(0), jnp.zeros(()), jnp.ones(()))


class BestTrial(NamedTuple):
    """The best length on the line so far, which is 0 if none was better, and its evaluation."""

    length: Array
    evaluation: Evaluation


class Bracket(NamedTuple):
    """The best trial so far, the shortest length that was no better, and the next length."""

    best: BestTrial
    too_far: Array
    length: Array
    trials: Array


def max_trials_at(count: Any) -> Any:
    """The most points that the line search of step `count` may try."""
    return (_FIRST_TRIALS + count // _STEPS_PER_TRIAL).clip(max=MAX_TRIALS)


def searching(
    search: LineSearch, origin: Evaluation, point: Callable[[Array], Vector]
) -> tuple[Singles, Bracket]:
    """Tries length 1, then the vertex of the parabola through what is known, and so on.

    It goes on until the line is seen to bend, since the metric learns nothing from a straight
    piece. `origin` is the evaluation at length 0, and `point` leads from a length to its point.
    """

    def tell(bracket: Bracket, found: Evaluation) -> Bracket:
        length = bracket.length
        # The vertex as a multiple of this length. A value of +inf puts it at 0.
        excess = (found.value - origin.value) - search.slope * length
        vertex = jnp.where(excess > 0, -search.slope * length / (2 * excess), jnp.inf)
        better = is_better(found, bracket.best.evaluation)
        best = select(better, BestTrial(length, found), bracket.best)
        too_far = jnp.where(better, bracket.too_far, length)
        # A miss puts the vertex at half the length or less, unless the excess has underflowed.
        length *= jnp.where(better, jnp.minimum(vertex, REACH), vertex.clip(_MIN_BACKTRACK, 0.5))
        bracketed = (best.length > 0) & (too_far < jnp.inf)
        length = jnp.where(bracketed, jnp.sqrt(best.length * too_far), length)
        length = jnp.minimum(length, search.furthest)
        done = better & ((vertex < _NEAR_ENOUGH) | (bracket.length == search.furthest))
        return Bracket(best, too_far, length, jnp.where(done, 0, bracket.trials - 1))

    rounds = Singles(MAX_TRIALS, lambda b: b.trials > 0, lambda b: point(b.length), tell)
    trials = jnp.where(search.is_downhill(), search.trials, 0).astype(jnp.int32)
    zero = jnp.zeros_like(origin.value)
    start = Bracket(BestTrial(zero, search.to_beat(origin)), zero + jnp.inf, zero + 1, trials)
    return rounds, start
