"""Rounds of evaluations: a method names points, and an evaluator finds their values.

This is the seam between the methods and the drivers. `Direct` calls a JAX objective in place.
The ask/tell driver has another evaluator, which reads values that were told to it.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._arrays import vectors
from stp_jax._arrays.checks import is_traced
from stp_jax._arrays.debugging import jit_is_disabled
from stp_jax._arrays.devices import map_over_mesh
from stp_jax._arrays.fusion import MANY_LEAVES, computed_once
from stp_jax._arrays.shard_types import while_loop
from stp_jax._arrays.vectors import Vector
from stp_jax._step import nnx_objects
from stp_jax._step.objective import call_objective
from stp_jax._step.points import nan_as_worst
from stp_jax._step.space import Space

# Up to this many parameters, storing directions and evaluating points together is faster.
_MOST_STORED = 2**21
# A leaf this small is not worth sharding, so joining such leaves gathers nothing.
_TINY_LEAF = 256


class Pairs(NamedTuple):
    """A round with two points on each of several lines.

    Attributes:
        size: The number of lines.
        point: From a line's index and a sign, ±1, to the point.
        lean: Whether memory has room for just one point at a time.
        mesh: The devices to spread the lines over, if any.
    """

    size: int
    point: Callable[[Any, Any], Vector]
    lean: bool
    mesh: Any = None


class Search(NamedTuple):
    """Rounds of one point each, where each value decides on the next point.

    Attributes:
        limit: The most points that it may try.
        goes_on: From the search's carry to whether it wants another point.
        point: From the carry to that point.
        tell: From the carry and the point's value to the next carry.
    """

    limit: int
    goes_on: Callable[[Any], Array]
    point: Callable[[Any], Vector]
    tell: Callable[[Any, Array], Any]


def usable(x: Vector, value: Array) -> Array:
    """The value of a trial point, or +inf if it is NaN or the point is not finite."""
    if is_lean(vectors.size(x)):
        # A sum tells the same short of overflow, and needs no array of flags as large as the point.
        x = [leaf.sum() if leaf.dtype.itemsize >= 4 else leaf for leaf in x]
    elif len(x) > MANY_LEAVES:
        # One check for all the tiny leaves compiles far faster than one for each.
        tiny = [leaf.ravel().astype(float) for leaf in x if leaf.size <= _TINY_LEAF]
        x = [leaf for leaf in x if leaf.size > _TINY_LEAF] + (
            [jnp.concatenate(tiny)] if tiny else []
        )
    finite = vectors.all_of([jnp.isfinite(leaf) for leaf in x])
    return jnp.where(finite, nan_as_worst(value), jnp.inf)


@dataclasses.dataclass
class Evaluator(abc.ABC):
    """Evaluates the rounds of one step while it is traced, and counts them.

    Attributes:
        num_evals: The evaluations so far. A Python integer unless a search made it vary.
        min_evals: The least that `num_evals` can be.
        max_evals: The most that it can be.
        budget: What is left of the run's evaluations, at which a search stops. None is no limit.
    """

    num_evals: Any = 0
    min_evals: int = 0
    max_evals: int = 0
    budget: Any = None

    def args(self) -> tuple[Any, ...]:
        """The objective's other arguments on this step."""
        return ()

    def most_tries(self, search: Search) -> Any:
        """The points that a search may try, if it begins now."""
        if self.budget is None:
            return search.limit
        return jnp.minimum(search.limit, self.budget - self.num_evals)

    def spend(self, count: int) -> None:
        """Counts evaluations that always happen."""
        self.num_evals += count
        self.min_evals += count
        self.max_evals += count

    @abc.abstractmethod
    def value(self, x: Vector) -> Array:
        """One round: the objective at `x`, as it came."""

    def centre(self, x: Vector) -> Array:
        """One round: the `value` with which a step on a changing objective opens."""
        return self.value(x)

    def objective(self, x: Vector) -> Array:
        """The objective for a law, which may differentiate it."""
        return self.value(x)

    def trial(self, x: Vector) -> Array:
        """One round: the `usable` value at `x`."""
        return usable(x, self.value(x))

    @abc.abstractmethod
    def pairs(self, pairs: Pairs) -> tuple[Array, Array]:
        """One round: the `usable` values for sign +1 and for sign -1, an entry for each line."""

    @abc.abstractmethod
    def search(self, search: Search, carry: Any) -> Any:
        """Runs a search on `usable` values, and returns its last carry."""


class Direct(Evaluator):
    """Calls an objective that JAX can trace.

    NNX objects among the arguments change when they are used. So each point gets its own copy of
    them as the step found them, and only the centre gets the caller's: a stream of keys then
    moves on once a step.
    """

    def __init__(self, name: str, function: Callable[..., Any], space: Space, args: Any) -> None:
        super().__init__()
        self._call_with = lambda x, args: call_objective(name, function, space.merge(x), *args)
        self._args, self._args_at_start = args, nnx_objects.copied(args)
        self._lean, self._many_leaves = is_lean(space.size), len(space.x) > MANY_LEAVES

    def args(self) -> tuple[Any, ...]:
        return nnx_objects.copied(self._args_at_start)

    def _call(self, x: Vector) -> Array:
        return self._call_with(x, self.args())

    def value(self, x: Vector) -> Array:
        self.spend(1)
        return self._call(x)

    def centre(self, x: Vector) -> Array:
        self.spend(1)
        return self._call_with(x, self._args)

    def _trial(self, point: Callable[[], Vector], lean: bool) -> Array:
        x = computed_once(point) if lean or self._many_leaves else point()
        return usable(x, self._call(x))

    def pairs(self, pairs: Pairs) -> tuple[Array, Array]:
        self.spend(2 * pairs.size)

        def value(index: Any, sign: Any) -> Array:
            return self._trial(lambda: pairs.point(index, sign), pairs.lean)

        def both_ways(index: Any) -> tuple[Array, Array]:
            if not pairs.lean:
                return value(index, 1.0), value(index, -1.0)
            plus, minus = lax.map(lambda sign: value(index, sign), jnp.array([1.0, -1.0]))
            return plus, minus

        def each_line(indices: Array) -> tuple[Array, Array]:
            in_turn = pairs.lean or jit_is_disabled()
            return lax.map(both_ways, indices) if in_turn else jax.vmap(both_ways)(indices)

        if pairs.size == 1:
            plus, minus = both_ways(0)
            return plus[None], minus[None]
        indices = jnp.arange(pairs.size, dtype=jnp.int32)
        if pairs.mesh is None or jit_is_disabled():
            return each_line(indices)
        return map_over_mesh(each_line, indices, pairs.mesh, gather=True)

    def search(self, search: Search, carry: Any) -> Any:
        limit = self.most_tries(search)

        def goes_on(loop: tuple[Array, Any]) -> Array:
            return (loop[0] < limit) & search.goes_on(loop[1])

        def try_next(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            tried, carry = loop
            return tried + 1, search.tell(
                carry, self._trial(lambda: search.point(carry), self._lean)
            )

        loop = (jnp.int32(0), carry)
        # Outside jit a Python loop saves compiling a new lax loop on every step.
        while not is_traced(more := goes_on(loop)) and more:
            loop = try_next(loop)
        if is_traced(more):
            loop = while_loop(goes_on, try_next, loop)
        self.num_evals += loop[0]
        self.max_evals += search.limit
        return loop[1]


def value_if(evaluate: Evaluator, needed: Array, x: Vector, otherwise: Array) -> Array:
    """The `usable` value at `x` if `needed`, and `otherwise` at no cost if not."""
    once = Search(1, lambda c: c[0], lambda c: x, lambda c, value: (jnp.bool_(False), value))
    return evaluate.search(once, (needed, otherwise.astype(float)))[1].astype(otherwise.dtype)


def is_lean(size: int, tau: int = 1) -> bool:
    """Whether a step is so large that it should hold one trial point, and no direction."""
    return size > _MOST_STORED or size * tau > 4 * _MOST_STORED
