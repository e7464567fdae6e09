"""Runs a step round by round, for objectives that are evaluated outside JAX.

A compiled step cannot pause. So it runs again from its beginning after each round, on the values
told so far, and reports the first round that still lacks them. The methods do not know.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._arrays.vectors import Vector
from stp_jax._drivers.run import StepCost, objective_key
from stp_jax._evaluation.evaluator import (
    Batch,
    Evaluator,
    Pairs,
    Rows,
    Singles,
    made_finite,
    usable,
    usable_if,
)
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Evaluation
from stp_jax._step.state import State
from stp_jax._step.stepper import Stepper
from stp_jax._transforms.debugging import own_arithmetic
from stp_jax._transforms.traces import closure_as_data


class ListedPoints(NamedTuple):
    """A round's points, along a leading axis."""

    points: Vector

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.points[0])

    def point(self, index: int) -> list[np.ndarray]:
        """The moving leaves of one point, which may be read only."""
        return [np.asarray(leaf)[index, ...] for leaf in self.points]

    def stacked(self) -> list[np.ndarray]:
        """A copy of all points."""
        return list(map(np.array, self.points))


class LazyPoints(NamedTuple):
    """A round whose points are too large to hold at once: a program that makes each."""

    make: jax.tree_util.Partial
    lines: Array
    signs: Array

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.lines)

    def point(self, index: int) -> list[np.ndarray]:
        """The moving leaves of one point, which may be read only."""
        with own_arithmetic():
            point = self.make(np.asarray(self.lines)[index], np.asarray(self.signs)[index])
        return list(map(np.asarray, point))

    def stacked(self) -> list[np.ndarray]:
        """All points, along a leading axis."""
        stack = [np.empty((self.size, *leaf.shape), leaf.dtype) for leaf in self.point(0)]
        for index in range(self.size):
            for rows, leaf in zip(stack, self.point(index), strict=True):
                rows[index] = leaf
        return stack


def _lazy_points(point: Callable[[Any, Any], Vector], lines: Array, signs: Array) -> LazyPoints:
    """A round of lazy points. What `point` closes over becomes data that a step can return."""
    make, closed_over = closure_as_data(point, lines[0], signs[0])
    return LazyPoints(jax.tree_util.Partial(jax.jit(make), closed_over), lines, signs)


class Replay(Evaluator):
    """Reads the first `num_told` values, or rows of terms, from `told`, and NaN after them.

    Attributes:
        rounds: The points of each round.
        waiting: For each round, whether its values are the next to be told.
    """

    def __init__(
        self, form: Form, centre: Vector, told: Array, num_told: Array, budget: Array
    ) -> None:
        super().__init__(budget=budget)
        self._centre = centre
        self._form, self._told, self._num_told = form, jnp.asarray(told), num_told
        self.rounds: list[ListedPoints | LazyPoints] = []
        self.waiting: list[Array] = []

    def _read(self, index: Array) -> Evaluation:
        told = self._told.at[index].get(mode="clip")
        return self._form.evaluation(jnp.where(index < self._num_told, told, jnp.nan))

    def _listed(self, points: ListedPoints | LazyPoints, wanted: Any = True) -> Evaluation:
        if isinstance(points, ListedPoints):
            points = ListedPoints(made_finite(points.points, self._centre))
        self.rounds.append(points)
        self.waiting.append(wanted & (self.num_evals == self._num_told))
        indices = self.num_evals + jnp.arange(points.size, dtype=jnp.int32)
        return jax.vmap(self._read)(jnp.where(wanted, indices, self._num_told))

    def _round(self, points: ListedPoints | LazyPoints) -> Evaluation:
        found = self._listed(points)
        self.spend(points.size)
        return found

    def at(self, x: Vector) -> Evaluation:
        return self._round(ListedPoints([leaf[None] for leaf in x])).at(0)

    def objective(self, x: Vector) -> Array:
        raise TypeError(
            "The law in directions calls the objective, which JAX cannot trace here. "
            "Give the law a grad_fn, or use one that needs no objective, such as sphere()."
        )

    def pairs(self, pairs: Pairs) -> tuple[Evaluation, Evaluation]:
        lines = jnp.tile(jnp.arange(pairs.size, dtype=jnp.int32), 2)
        signs = jnp.repeat(jnp.array([1.0, -1.0]), pairs.size)
        if pairs.low_memory:

            def checked(entry: tuple[Array, Array, Evaluation]) -> Evaluation:
                line, sign, told = entry
                return lax.cond(
                    told.value < jnp.inf, lambda: usable(pairs.point(line, sign), told), told.failed
                )

            found = lax.map(
                checked, (lines, signs, self._round(_lazy_points(pairs.point, lines, signs)))
            )
        else:
            points = jax.vmap(pairs.point)(lines, signs)
            found = jax.vmap(usable)(points, self._round(ListedPoints(points)))
        return found.at(slice(pairs.size)), found.at(slice(pairs.size, None))

    def batch(self, batch: Batch) -> Evaluation:
        found = self._listed(ListedPoints(batch.points), batch.wanted)
        self.spend_if(batch.wanted, batch.size)
        return jax.vmap(usable)(batch.points, found)

    def with_centre(self, points: Vector, mesh: Any) -> Evaluation:
        return jax.vmap(usable)(points, self._round(ListedPoints(points)))

    def rows(self, rows: Rows, mesh: Any) -> Evaluation:
        indices = jnp.arange(rows.size, dtype=jnp.int32)
        recipe = _lazy_points(lambda index, _: rows.point(index), indices, jnp.ones(rows.size))
        return usable_if(True, self._round(recipe))

    def singles(self, search: Singles, carry: Any) -> Any:
        first, last = self.num_evals, self.num_evals + self.max_trials(search)

        def wants(loop: tuple[Array, Any]) -> Array:
            return (loop[0] < last) & search.goes_on(loop[1])

        def tell(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            index, carry = loop
            return index + 1, search.tell(carry, usable(search.point(carry), self._read(index)))

        loop = lax.while_loop(
            lambda loop: wants(loop) & (loop[0] < self._num_told), tell, (jnp.int32(first), carry)
        )
        self.num_evals, carry = loop
        self.most_evals += search.limit
        point = made_finite(search.point(carry), self._centre)
        self.rounds.append(ListedPoints([leaf[None] for leaf in point]))
        self.waiting.append(wants(loop) & (self.num_evals == self._num_told))
        return carry


class Replayed(NamedTuple):
    """A step, as far as its told values lead. Untold values are NaN, so `x` is the best so far."""

    x: Vector
    state: State
    rounds: list[ListedPoints | LazyPoints]
    waiting: Array
    key: Array
    cost: StepCost


def replay(
    stepper: Stepper, x0: Any, key_data: Array, centre: tuple[Vector, State], *told: Array
) -> Replayed:
    """The step from `centre`. `told` are the last arguments of `Replay`."""
    evaluate, space = Replay(Form.kept_in(centre[1].memory), centre[0], *told), stepper.space(x0)
    x, state = stepper.step(key_data, space, *centre, evaluate)
    return Replayed(
        x=x,
        state=state,
        rounds=evaluate.rounds,
        waiting=jnp.stack(evaluate.waiting),
        key=jax.random.key_data(objective_key(key_data, centre[1].count)),
        cost=StepCost(
            space.size, evaluate.least_evals, evaluate.most_evals, stepper.plan(space, state)
        ),
    )
