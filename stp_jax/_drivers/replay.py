"""Running a step round by round, for objectives that are evaluated outside JAX.

A compiled step cannot pause. So it runs again from its beginning after each round, on the values
told so far, and reports the first round that still lacks them. The methods do not know.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._arrays import programs
from stp_jax._arrays.checks import is_array, is_traced
from stp_jax._arrays.vectors import Vector
from stp_jax._drivers.run import objective_key
from stp_jax._step.evaluation import Evaluator, Pairs, Search, usable
from stp_jax._step.optimizer import Stepper
from stp_jax._step.state import State


class Replay(Evaluator):
    """Reads the first `num_told` values from `told`, and NaN after them.

    Attributes:
        rounds: The points of each round, along a leading axis.
        waiting: For each round, whether its values are the next to be told.
    """

    def __init__(self, told: Array, num_told: Array) -> None:
        super().__init__()
        self._told, self._num_told = told, num_told
        self.rounds: list[Vector] = []
        self.waiting: list[Array] = []

    def _read(self, index: Array) -> Array:
        return jnp.where(index < self._num_told, self._told.at[index].get(mode="clip"), jnp.nan)

    def _round(self, points: Vector) -> Array:
        size = len(points[0])
        self.rounds.append(points)
        self.waiting.append(self.num_evals == self._num_told)
        values = self._read(self.num_evals + jnp.arange(size, dtype=jnp.int32))
        self.spend(size)
        return values

    def value(self, x: Vector) -> Array:
        return self._round([leaf[None] for leaf in x])[0]

    def objective(self, x: Vector) -> Array:
        raise TypeError(
            "The law in directions calls the objective, which JAX cannot trace here. "
            "Give the law a grad_fn, or use one that needs no objective, such as sphere()."
        )

    def pairs(self, pairs: Pairs) -> tuple[Array, Array]:
        indices = jnp.tile(jnp.arange(pairs.size, dtype=jnp.int32), 2)
        points = jax.vmap(pairs.point)(indices, jnp.repeat(jnp.array([1.0, -1.0]), pairs.size))
        values = jax.vmap(usable)(points, self._round(points))
        return values[: pairs.size], values[pairs.size :]

    def search(self, search: Search, carry: Any) -> Any:
        first, last = self.num_evals, self.num_evals + search.limit

        def wants(loop: tuple[Array, Any]) -> Array:
            return (loop[0] < last) & search.goes_on(loop[1])

        def tell(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            index, carry = loop
            return index + 1, search.tell(carry, usable(search.point(carry), self._read(index)))

        loop = lax.while_loop(
            lambda loop: wants(loop) & (loop[0] < self._num_told), tell, (jnp.int32(first), carry)
        )
        self.num_evals, carry = loop
        self.max_evals += search.limit
        self.rounds.append([leaf[None] for leaf in search.point(carry)])
        self.waiting.append(wants(loop) & (self.num_evals == self._num_told))
        return carry


class Replayed(NamedTuple):
    """A step, as far as its told values lead. Untold values are NaN, so `x` is the best so far."""

    x: Vector
    state: State
    rounds: list[Vector]
    waiting: Array
    key: Array
    cost: Array


@programs.Compiled
def _replay(
    stepper: Stepper, x0: Any, words: Array, x: Vector, state: State, told: Array, num_told: Array
) -> Replayed:
    evaluate = Replay(told, num_told)
    new_x, new_state = stepper.step(words, stepper.space(x0), x, state, evaluate)
    return Replayed(
        x=new_x,
        state=new_state,
        rounds=evaluate.rounds,
        waiting=jnp.stack(evaluate.waiting),
        key=jax.random.key_data(objective_key(words, state.count)),
        # Two empty axes whose lengths, the least and most evaluations, show without running.
        cost=jnp.zeros((evaluate.min_evals, evaluate.max_evals, 0)),
    )


def check_not_traced(*inputs: Any) -> None:
    """Refuses to start a Python loop under a transformation."""
    # Under jit even a constant's sum is a tracer.
    if any(map(is_traced, jax.tree.leaves((inputs, jnp.zeros(()) + 0)))):
        raise TypeError(
            "host and AskTell run a Python loop, so they cannot be under jit or vmap. "
            "Call them outside, and give host an executor to evaluate points in parallel."
        )


class Rounds:
    """A run that waits in Python for the values of each round.

    Attributes:
        x: The centre of the step at hand.
        state: The optimizer's state there.
        told: Room for the values of one step.
        num_told: How many of them there are, or -1 while the start has no value.
        least_cost: The fewest evaluations that a step takes.
    """

    def __init__(self, stepper: Stepper, x0: Any, words: Array, *, stochastic: bool) -> None:
        check_not_traced(stepper, x0, words)
        self.space, self.words = stepper.space(x0), words
        self.x = self.space.clip(self.space.x)
        self.state = stepper.init(self.space, jnp.array(jnp.inf, float), fixed=not stochastic)
        self._replay = _replay.bind(stepper, x0, words)
        self._replayed: Replayed | None = None
        self.num_told = -1
        room = np.zeros(1, self.state.value.dtype)
        shapes = jax.eval_shape(self._replay, self.x, self.state, room, np.int32(0))
        self.least_cost, most_cost, _ = shapes.cost.shape
        self.told = np.zeros(most_cost, room.dtype)

    def _current(self) -> Replayed:
        if self._replayed is None:
            self._replayed = self._replay(self.x, self.state, self.told, np.int32(self.num_told))
        return self._replayed

    def points(self) -> list[np.ndarray]:
        """The moving leaves of the points that wait for values, along a leading axis."""
        if self.num_told < 0:
            return [np.array(leaf)[None] for leaf in self.x]
        current = self._current()
        return [np.array(leaf) for leaf in current.rounds[np.asarray(current.waiting).argmax()]]

    def key(self) -> np.ndarray:
        """The raw key that a stochastic objective gets for those points."""
        if self.num_told < 0:
            return np.array(jax.random.key_data(objective_key(self.words)))
        return np.array(self._current().key)

    def tell(self, values: np.ndarray) -> None:
        """Takes the values of the waiting points, and ends the step if they were its last."""
        with np.errstate(over="ignore"):
            values = values.astype(self.told.dtype)
        if self.num_told < 0:
            self.state, self.num_told = self.state._replace(value=jnp.asarray(values[0])), 0
            return
        told, num_told = self.told.copy(), self.num_told + len(values)
        told[self.num_told : num_told] = values
        replayed = self._replay(self.x, self.state, told, np.int32(num_told))
        if np.asarray(replayed.waiting).any():
            self.told, self.num_told, self._replayed = told, num_told, replayed
        else:
            self.x, self.state, self.num_told, self._replayed = replayed.x, replayed.state, 0, None

    def best(self) -> tuple[Vector, Array]:
        """The best point so far and its value, in the middle of a step too."""
        if self.num_told <= 0:
            return self.x, self.state.value
        return self._current().x, self._current().state.value

    def batch(self, points: list[np.ndarray]) -> Any:
        """The points as whole parameters, with a leading axis on every array."""
        size = len(points[0])

        def repeated(leaf: Any) -> Any:
            if not is_array(leaf):
                return leaf
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                return jnp.broadcast_to(leaf, (size, *leaf.shape))
            return np.broadcast_to(leaf, (size, *leaf.shape))

        leaves, treedef = jax.tree.flatten(self.space.params)
        moving = self.space.scatter(points)
        return jax.tree.unflatten(
            treedef,
            [
                repeated(old) if new is None else new
                for new, old in zip(moving, leaves, strict=True)
            ],
        )
