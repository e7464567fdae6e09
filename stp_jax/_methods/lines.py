"""A step's directions: stored while they are small, and drawn again from their seeds if not."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Displacement, Scaled, Unfused, Vector
from stp_jax._transforms.devices import row
from stp_jax._transforms.fusion import computed_once


class Lines(abc.ABC):
    """Directions s₀, s₁, … through the centre.

    Attributes:
        size: How many there are.
        lean: Whether they are too large to store.
    """

    size: int
    lean: bool

    @abc.abstractmethod
    def along(self, index: Any, length: Any) -> Displacement:
        """`length` times direction `index`."""

    @abc.abstractmethod
    def combined(self, weights: Array) -> "Lines":
        """The one line along Σ wᵢsᵢ."""

    def with_twins(self, weights: Array, twins: Array) -> "Lines":
        """The one line along Σ wᵢsᵢ + w′ᵢs′ᵢ, where line i goes back from the centre along −s′ᵢ."""
        return self.combined(weights + twins)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Stored(Lines):
    """Directions in memory, stacked along a leading axis."""

    stack: Scaled
    lean = False

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.stack.scale)

    def along(self, index: Any, length: Any) -> Displacement:
        index = 0 if self.size == 1 else index
        step = jax.tree.map(lambda leaf: row(leaf, index), self.stack).times(length)
        return step if self.size == 1 else Unfused(step)

    def combined(self, weights: Array) -> Lines:
        weights = weights * self.stack.scale
        if self.size == 1:
            return Stored(Scaled(self.stack.leaves, weights))
        leaves = [
            jnp.tensordot(weights.astype(leaf.dtype), leaf, 1, precision="highest")
            for leaf in self.stack.leaves
        ]
        return single_line(Scaled(leaves, 1.0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Forked(Lines):
    """Stored lines that go back from the centre along their twins: x + s and x − s′.

    `both` holds all directions, and then all twins. A straight line is its own twin.
    """

    both: Lines
    lean = False

    @staticmethod
    def straight(lines: Lines) -> "Forked":
        """Stored lines as they are, in this type."""
        return Forked(jax.tree.map(lambda rows: jnp.concatenate([rows, rows]), lines))

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.both.size // 2

    def along(self, index: Any, length: Any) -> Displacement:
        return self.both.along(index + self.size * jnp.asarray(length < 0, jnp.int32), length)

    def combined(self, weights: Array) -> Lines:
        return self.with_twins(weights, jnp.zeros_like(weights))

    def with_twins(self, weights: Array, twins: Array) -> Lines:
        return self.both.combined(jnp.concatenate([weights, twins]))


def single_line(direction: Scaled) -> Stored:
    """The line along one stored direction."""
    return Stored(jax.tree.map(lambda leaf: leaf[None], direction.times(1.0)))


class _Redrawn(Lines):
    """Directions that exist only as seeds and scales, and are drawn wherever they are used."""

    lean = True

    def __init__(self, draw: Callable[[Any], Vector], scales: Array) -> None:
        self.draw = draw
        self.scales = scales
        self.size = len(scales)

    def along(self, index: Any, length: Any) -> Scaled:
        return Scaled(self.draw(index), row(self.scales, index)).times(length)

    def combined(self, weights: Array) -> Lines:
        if self.size == 1:
            return _Redrawn(self.draw, weights * self.scales)
        return RedrawnSum(self, weights)


class RedrawnSum(Lines):
    """A sum of redrawn directions, added up again wherever it is used."""

    lean = True
    size = 1

    def __init__(self, terms: Lines, weights: Array) -> None:
        self.terms = terms
        self.weights = weights

    def along(self, index: Any, length: Any) -> Displacement:
        # The length goes into the sum, so that XLA can neither start it early nor keep it alive.
        return self.combined(jnp.reshape(length, 1))

    def combined(self, weights: Array) -> "RedrawnSum":
        return type(self)(self.terms, weights[0] * self.weights)

    def added_to(self, x: Vector) -> Vector:
        """Term by term onto the point itself, so that the sum needs no buffer of its own."""

        def add_term(index: Any, total: Vector) -> Vector:
            return self.terms.along(index, self.weights[index]).added_to(total)

        return lax.fori_loop(1, self.terms.size, add_term, add_term(0, x))


def random_lines(
    draw: Callable[[Any, Seed], Scaled], seed: Callable[[Any], Seed], size: int, *, lean: bool
) -> Lines:
    """The lines along `draw(index, seed(index))`, for `size` indices."""

    def direction(index: Any) -> Scaled:
        return draw(index, seed(index)).times(1.0)

    indices = jnp.arange(size, dtype=jnp.int32)
    if not lean:
        return single_line(direction(0)) if size == 1 else Stored(jax.vmap(direction)(indices))
    seeds = computed_once(lambda: jax.vmap(seed)(indices))

    def redraw(index: Any) -> Scaled:
        return draw(index, (row(seeds[0], index), row(seeds[1], index))).times(1.0)

    # Fenced off, or XLA would keep the numbers that it drew for a norm until their next use.
    scales = computed_once(
        lambda: lax.map(lambda index: redraw(index).scale, lax.optimization_barrier(indices))
    )
    return _Redrawn(lambda index: redraw(index).leaves, scales)
