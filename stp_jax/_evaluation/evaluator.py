"""The interface between methods and drivers: a method names points, and gets their values.

A *round* is a set of points that are evaluated together. `Direct` calls a JAX objective in place,
and `Replay` reads the values that Python has told it.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import vectors
from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.points import Evaluation, nan_as_worst
from stp_jax._transforms.chains import select

# Up to this many parameters, storing directions and evaluating points together is faster.
_MAX_STORED = 2**21


class Pairs(NamedTuple):
    """A round with two points on each of several lines.

    Attributes:
        size: The number of lines.
        point: Maps a line's index and a sign, ±1, to the point.
        low_memory: Whether memory has room for just one point at a time.
        mesh: The devices to spread the lines over, if any.
        kept: Whether the best point may be kept. If not, they need be neither rounded nor finite.
    """

    size: int
    point: Callable[[Any, Any], Vector]
    low_memory: bool
    mesh: Any = None
    kept: bool = True


class Batch(NamedTuple):
    """A round of small points, which a step may leave out.

    Attributes:
        points: The points, along a leading axis.
        wanted: Whether to evaluate them.
        low_memory: Whether to evaluate just one at a time.
        mesh: The devices to spread them over, if any.
    """

    points: Vector
    wanted: Array
    low_memory: bool
    mesh: Any

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.points[0])


class Rows(NamedTuple):
    """A round of low-rank points, none of which is kept. They are evaluated in one call.

    Attributes:
        size: The number of points.
        point: Maps an index to its point.
        has_centre: Whether the first is the step's centre, whose `aux` is wanted.
    """

    size: int
    point: Callable[[Array], Vector]
    has_centre: bool


class Singles(NamedTuple):
    """Rounds of one point each, where each value decides on the next point.

    Attributes:
        limit: The most points that it may try.
        goes_on: Maps the search's carry to whether it wants another point.
        point: Maps the carry to the next point.
        tell: Maps the carry and the point's evaluation to the next carry.
        kept: Whether a point may be kept. If not, it need be neither rounded nor finite.
    """

    limit: int
    goes_on: Callable[[Any], Array]
    point: Callable[[Any], Vector]
    tell: Callable[[Any, Evaluation], Any]
    kept: bool = True


def in_turn(first: Singles, second: Singles) -> Singles:
    """One search and then another, within the second's limit. Its carry is the pair of theirs.

    They share one loop, so the objective is compiled once for both.
    """

    def point(pair: Any) -> Vector:
        return select(first.goes_on(pair[0]), first.point(pair[0]), second.point(pair[1]))

    def tell(pair: Any, found: Evaluation) -> Any:
        one, two = pair
        early, late = (first.tell(one, found), two), (one, second.tell(two, found))
        return select(first.goes_on(one), early, late)

    return Singles(second.limit, lambda p: first.goes_on(p[0]) | second.goes_on(p[1]), point, tell)


def usable(x: Vector, found: Evaluation) -> Evaluation:
    """A trial point's evaluation, with the value +inf if it is NaN or the point is not finite."""
    if needs_low_memory(vectors.size(x)):
        # A sum tells the same short of overflow, and needs no array of flags as large as the point.
        x = [leaf.sum() if leaf.dtype.itemsize >= 4 else leaf for leaf in x]
    return usable_if(vectors.all_of([jnp.isfinite(leaf) for leaf in x]), found)


def made_finite(x: Vector, centre: Vector) -> Vector:
    """A point for the objective to see: an entry that is not finite is the centre's instead.

    A simulator may hang or raise on such an entry. The value is not `usable` in any case.
    """
    pairs = zip(x, centre, strict=True)
    return [jnp.where(jnp.isfinite(v), v, jnp.broadcast_to(own, v.shape)) for v, own in pairs]


def usable_if(finite: Any, found: Evaluation) -> Evaluation:
    """`usable`, where it is known whether the point is `finite`."""
    return found._replace(value=jnp.where(finite, nan_as_worst(found.value), jnp.inf))


@dataclasses.dataclass
class Evaluator(abc.ABC):
    """Evaluates the rounds of one step while it is traced, and counts them.

    Attributes:
        num_evals: The evaluations so far. A Python integer unless a search made it vary.
        least_evals: The least that `num_evals` can be.
        most_evals: The most that `num_evals` can be.
        budget: What is left of the run's evaluations, at which a search stops. None is no limit.
        exact: Whether a low-rank point that may be kept needs its value to the last rounding.
    """

    num_evals: Any = 0
    least_evals: int = 0
    most_evals: int = 0
    budget: Any = None
    exact: bool = False

    def args(self) -> tuple[Any, ...]:
        """The objective's other arguments on this step."""
        return ()

    def max_trials(self, search: Singles) -> Any:
        """The points that a search may try, if it begins now."""
        if self.budget is None:
            return search.limit
        return jnp.minimum(search.limit, self.budget - self.num_evals)

    def spend(self, count: int) -> None:
        """Counts evaluations that always happen."""
        self.num_evals += count
        self.least_evals += count
        self.most_evals += count

    @abc.abstractmethod
    def at(self, x: Vector) -> Evaluation:
        """One round: the objective at `x`, as it came."""

    def centre(self, x: Vector) -> Evaluation:
        """One round: the evaluation with which a step on a changing objective opens."""
        return self.at(x)

    def objective(self, x: Vector) -> Array:
        """The objective for a law, which may differentiate it."""
        return self.at(x).value

    def trial(self, point: Callable[[], Vector]) -> Evaluation:
        """One round: the `usable` evaluation at `point()`."""
        x = point()
        return usable(x, self.at(x))

    @abc.abstractmethod
    def pairs(self, pairs: Pairs) -> tuple[Evaluation, Evaluation]:
        """One round: the `usable` batches for sign +1 and for sign -1, in the lines' order."""

    @abc.abstractmethod
    def singles(self, search: Singles, carry: Any) -> Any:
        """Runs a search on `usable` evaluations, and returns its last carry."""

    @abc.abstractmethod
    def batch(self, batch: Batch) -> Evaluation:
        """One round, if it is wanted: the `usable` evaluations. If not, they have all failed."""

    @abc.abstractmethod
    def with_centre(self, points: Vector, mesh: Any) -> Evaluation:
        """One round: the `usable` evaluations of a batch whose first point is the centre."""

    @abc.abstractmethod
    def rows(self, rows: Rows, mesh: Any) -> Evaluation:
        """One round: the evaluations, with NaN as +inf."""

    def after_rows(self, point: Callable[[], Vector]) -> Evaluation:
        """`trial`, for a step that is to read the weights no more often than it must."""
        return self.trial(point)

    def spend_if(self, wanted: Array, count: int) -> None:
        """Counts evaluations that may not happen."""
        self.num_evals += count * wanted.astype(jnp.int32)
        self.most_evals += count


def evaluation_if(evaluate: Evaluator, needed: Array, x: Vector, known: Evaluation) -> Evaluation:
    """The `usable` evaluation at `x` if `needed`, and the `known` one at no cost if not."""
    once = Singles(1, lambda c: c[0], lambda c: x, lambda c, found: (jnp.bool_(False), found))
    return evaluate.singles(once, (needed, known))[1]


def needs_low_memory(size: int, tau: int = 1) -> bool:
    """Whether a step is so large that it should hold one trial point, and no direction."""
    return size > _MAX_STORED or size * tau > 4 * _MAX_STORED
