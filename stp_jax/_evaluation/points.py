"""What an evaluation gives, and the one place that decides which point is better."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import row


class Evaluation(NamedTuple):
    """All that one call of the objective gives. For a batch, each field has a leading axis.

    Methods pass it on whole, and compare its `value` with `is_better`. If the run keeps the terms
    of its objective, they are a row as `form` describes it.
    """

    value: Array
    terms: Any = None

    def at(self, index: Any) -> "Evaluation":
        """One evaluation of a batch, or a slice of them."""
        return jax.tree.map(lambda field: row(field, index), self)

    def failed(self) -> "Evaluation":
        """An evaluation with the same types, which any point that has a value beats."""
        return self._replace(value=jnp.full_like(self.value, jnp.inf))


class Point(NamedTuple):
    """A position, as a rule the parts of a vector, and the objective's evaluation there."""

    x: Any
    evaluation: Evaluation

    @property
    def value(self) -> Array:
        """The number that is minimized."""
        return self.evaluation.value


def nan_as_worst(value: Array) -> Array:
    """The value for comparisons, in which NaN ties with +inf."""
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def is_better(one: Evaluation, than: Evaluation) -> Array:
    """Whether `one` wins. A tie does not, and NaN never does."""
    return one.value < nan_as_worst(than.value)


def gain_between(start: Point, end: Point) -> Array:
    """How far the value has fallen from one point to another, or 0 if it has not."""
    improved = is_better(end.evaluation, start.evaluation)
    return jnp.where(improved, nan_as_worst(start.value) - end.value, 0.0)


def best_of(batch: Evaluation) -> Array:
    """The index of the best in a batch without NaN, and of the first on a tie."""
    return jnp.argmin(batch.value).astype(jnp.int32)


def best_point(batch: Point) -> Point:
    """The point of a batch that `best_of` names."""
    index = best_of(batch.evaluation)
    return jax.tree.map(lambda field: row(field, index), batch)


def precision_of(value: Array) -> Array:
    """The machine epsilon behind a value. One that float32 holds was most likely computed in it."""
    info, single = jnp.finfo(value.dtype), jnp.finfo(jnp.float32)
    narrow = lax.reduce_precision(value, info.nexp, single.nmant) == value
    return jnp.where(narrow, float(single.eps), float(info.eps))


def rounding_of(value: Array) -> Array:
    """The rounding error to expect in a value: never 0, and finite whatever the value."""
    value = jnp.where(jnp.isfinite(value), jnp.abs(value), 1.0)
    return jnp.maximum(precision_of(value) * value, 100 * float(jnp.finfo(value.dtype).tiny))


def keep_best(best: Point, *candidates: Point) -> Point:
    """The best of the points, and the first of them on a tie."""
    for candidate in candidates:
        # Select, don't add 0 * s: that would turn -0.0 into 0.0, and an infinite s into NaN.
        best = select(is_better(candidate.evaluation, best.evaluation), candidate, best)
    return best
