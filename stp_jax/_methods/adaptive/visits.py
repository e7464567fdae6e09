"""Single points that a step visits after its batch of lines, and before its line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Displacement, Scaled, Sum, Vector
from stp_jax._evaluation.evaluator import Search
from stp_jax._evaluation.points import nan_as_worst
from stp_jax._methods.adaptive.line_search import MOST_TRIES
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import row

# Ranks need this many lines on one key. Those that `tau` has no room for are visited in turn.
LEAST_LINES = 4
# An earlier point is evaluated again at most this often, which is enough to compare two values.
MOST_REPEATS = 2


class Generation(NamedTuple):
    """Lines that cross at a mean, which need not be the centre. The last `tau` are the batch.

    Point 0 is the mean, and points 2i + 1 and 2i + 2 are the ends of line i.

    Attributes:
        mean: The way from the centre to the mean.
        steps: The way from there along each line.
        directions: The same before the frame.
        margin: Under noise, the mean is taken if it is no more than this above the centre.
        present: Whether the step has a generation at all. If not, all the rest is 0.
    """

    mean: Array
    steps: Array
    directions: Array
    margin: Array
    present: Array

    @staticmethod
    def none(n: int, tau: int) -> "Generation":
        """No generation."""
        lines = jnp.zeros((max(tau, LEAST_LINES), n))
        return Generation(jnp.zeros(n), lines, lines, jnp.zeros(()), jnp.bool_(False))

    def parts(self, point: Array) -> tuple[Array, Array]:
        """The line of a point, and the point's sign on it."""
        sign = jnp.where(point == 0, 0.0, jnp.where(point % 2 == 1, 1.0, -1.0))
        return row(self.steps, jnp.maximum(point - 1, 0) // 2), sign

    def way_to(self, space: Space, point: Array) -> Displacement:
        """From the centre to a point."""
        line, sign = self.parts(point)
        return self.from_mean(space, Scaled(space.layout.from_flat(line, space.x), sign))

    def from_mean(self, space: Space, displacement: Displacement) -> Displacement:
        """From the centre to where a displacement leads from the mean."""
        return Sum(space.layout.from_flat(self.mean, space.x), displacement)


class Repeat(NamedTuple):
    """An earlier point, and how often to evaluate it again."""

    x: Vector
    times: Array


class Visited(NamedTuple):
    """The values of the repeats and then of the generation's points, and the next one's place."""

    values: Array
    place: Array


class Ranked(NamedTuple):
    """A generation, the value of each of its points, and the one that the step ends at, or -1."""

    generation: Generation
    values: Array
    chosen: Array

    def value(self) -> Array:
        """That of the chosen point."""
        return row(self.values, jnp.maximum(self.chosen, 0))


def visits_of(tau: int) -> int:
    """The points of a generation that lie outside the batch."""
    return 1 + 2 * max(LEAST_LINES - tau, 0)


def visiting(
    repeat: Repeat,
    generation: Generation | None,
    tau: int,
    value: Array,
    point: Callable[[Array], Vector],
) -> tuple[Search, Visited]:
    """The visits as a search, and its first carry.

    `value` is the centre's, which a mean at the centre needs no visit to have. `point` leads from
    the number of a generation's point to the point.
    """
    places = jnp.arange(MOST_REPEATS + visits_of(tau), dtype=jnp.int32)
    end = MOST_REPEATS + (
        0 if generation is None else jnp.where(generation.present, visits_of(tau), 0)
    )
    at_centre = generation is not None and ~generation.mean.any()

    def passing_the_centre(index: Array) -> Array:
        return index + ((index == MOST_REPEATS) & at_centre).astype(jnp.int32)

    def tell(visited: Visited, found: Array) -> Visited:
        values = jnp.where(places == visited.place, found, visited.values)
        return Visited(values, passing_the_centre(visited.place + 1))

    def next_point(visited: Visited) -> Vector:
        if generation is None:
            return repeat.x
        return select(visited.place < MOST_REPEATS, repeat.x, point(visited.place - MOST_REPEATS))

    values = jnp.where((places == MOST_REPEATS) & at_centre, nan_as_worst(value), jnp.inf)
    start = Visited(values, passing_the_centre(MOST_REPEATS - repeat.times))
    return Search(MOST_TRIES, lambda visited: visited.place < end, next_point, tell), start


def ranked(
    generation: Generation, visited: Visited, probes: Probes, value: Array, noisy: Any
) -> Ranked:
    """Chooses the point to move to from a centre with this `value`.

    Under noise the lowest value is mostly luck, so only the mean is ever taken.
    """
    batch = jnp.concatenate([probes.plus[:, None], probes.minus[:, None]], axis=1)
    values = jnp.concatenate([visited.values[MOST_REPEATS:], batch.ravel()])
    point = jnp.where(noisy, 0, jnp.argmin(values)).astype(jnp.int32)
    to_beat = nan_as_worst(value) + jnp.where(noisy, generation.margin, 0.0)
    taken = generation.present & (row(values, point) < to_beat)
    return Ranked(generation, values, jnp.where(taken, point, -1))
