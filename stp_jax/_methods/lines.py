"""A step's directions: stored while they are small, and drawn again from their seeds if not.

A direction is dense, as a `Scaled`, or of low rank, as an `OuterSum`. Line i runs from the centre
forward along sᵢ and backward along −s′ᵢ. As a rule the line is mirrored, and s′ᵢ is sᵢ itself. An
*unpaired* line has a backward direction of its own.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._arrays.outer import OuterSum
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Displacement, Scaled, Unfused, Vector
from stp_jax._evaluation.evaluator import needs_low_memory
from stp_jax._transforms.devices import row
from stp_jax._transforms.fusion import computed_once

# Low-rank directions are stored while their factors have at most this many entries.
_ROOM = 2**21
# They are also stored while their factors have at most this share of the parameters' entries.
_SHARE = 0.5


class Lines(abc.ABC):
    """Directions s₀, s₁, … through the centre.

    Attributes:
        size: How many there are.
        low_memory: Whether memory has room for just one of their points at a time.
    """

    size: int
    low_memory: bool

    @abc.abstractmethod
    def along(self, index: Any, length: Any) -> Displacement:
        """`length` times a line's forward direction, or its backward one if `length` < 0."""

    @abc.abstractmethod
    def combined(self, weights: Array) -> "Lines":
        """The one line along Σ wᵢsᵢ."""

    def combined_unpaired(self, weights: Array, backward: Array) -> "Lines":
        """The one line along Σ wᵢsᵢ + w′ᵢs′ᵢ."""
        return self.combined(weights + backward)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Stored(Lines):
    """Directions in memory, stacked along a leading axis, with any backward ones last."""

    stack: Scaled | OuterSum
    size: int = dataclasses.field(metadata={"static": True})
    low_memory: bool = dataclasses.field(default=False, metadata={"static": True})

    @staticmethod
    def single(direction: Scaled | OuterSum, low_memory: bool = False) -> "Stored":
        """The line along one direction."""
        return Stored(jax.tree.map(lambda leaf: leaf[None], direction.times(1.0)), 1, low_memory)

    def along(self, index: Any, length: Any) -> Displacement:
        rows = len(self.stack.scale)
        if rows > self.size:
            index += self.size * jnp.asarray(length < 0, jnp.int32)
        step = jax.tree.map(lambda leaf: row(leaf, index if rows > 1 else 0), self.stack)
        step = step.times(length)
        return Unfused(step) if rows > 1 and isinstance(step, Scaled) else step

    def combined(self, weights: Array) -> Lines:
        return self.combined_unpaired(weights, jnp.zeros_like(weights))

    def combined_unpaired(self, weights: Array, backward: Array) -> Lines:
        unpaired = len(self.stack.scale) > self.size
        both = jnp.concatenate([weights, backward]) if unpaired else weights + backward
        return Stored.single(self.stack.summed(both), self.low_memory)


@dataclasses.dataclass
class _Redrawn(Lines):
    """Directions that are drawn wherever they are used. Low-rank ones are added in blocks."""

    draw: Callable[[Array], Scaled | OuterSum]
    size: int
    block: int | None = None
    low_memory = True

    def along(self, index: Any, length: Any) -> Displacement:
        return self.draw(jnp.asarray(index, jnp.int32)).times(length)

    def combined(self, weights: Array) -> Lines:
        return _RedrawnSum(self, weights)


@dataclasses.dataclass
class _RedrawnSum(Lines):
    """A sum of redrawn directions. It goes straight onto a point, and needs no buffer itself."""

    terms: _Redrawn
    weights: Array
    low_memory, size = True, 1

    def along(self, index: Any, length: Any) -> Displacement:
        # The length goes into the sum, so that XLA can neither start it early nor keep it alive.
        return self.combined(jnp.reshape(length, 1))

    def combined(self, weights: Array) -> "_RedrawnSum":
        return _RedrawnSum(self.terms, weights[0] * self.weights)

    def added_to(self, x: Vector) -> Vector:
        """`x` plus this sum."""
        size, block = self.terms.size, self.terms.block

        def add_term(index: Any, total: Vector) -> Vector:
            return self.terms.along(index, self.weights[index]).added_to(total)

        if block is None:
            return lax.fori_loop(1, size, add_term, add_term(0, x)) if size > 1 else add_term(0, x)

        def add_block(part: int, number: Array, total: Array) -> Array:
            indices = number.astype(jnp.int32) * block + jnp.arange(block, dtype=jnp.int32)
            weights = self.weights.at[indices].get(mode="fill", fill_value=0)
            parts, scale = jax.vmap(self.terms.draw)(indices % size)
            return OuterSum([parts[part]], scale).summed(weights).added_to([total])[0]

        # A plain copy of the centre would be made, and kept, long before the weights are known.
        starts = [leaf + 0 * self.weights[0].astype(leaf.dtype) for leaf in x]
        # With a loop for each part, only one product is alive at a time.
        return [
            lax.fori_loop(0, math.ceil(size / block), functools.partial(add_block, part), start)
            for part, start in enumerate(starts)
        ]


class UnpairedLowRank(Lines):
    """Low-rank lines that have backward directions of their own while `unpaired` holds.

    `draw` takes a line's index and two weights, and gives wsᵢ + w′s′ᵢ, which has the rank of sᵢ.
    """

    def __init__(self, draw: Callable[..., OuterSum], size: int, n: int, unpaired: Any) -> None:
        self._draw, self._n, self._bent = jax.jit(draw), n, unpaired
        self.size, self.low_memory = size, needs_low_memory(n, size)

    def along(self, index: Any, length: Any) -> Displacement:
        backward = jnp.asarray(self._bent & (length < 0), float)
        return self._draw(jnp.asarray(index, jnp.int32), 1 - backward, backward).times(length)

    def combined(self, weights: Array) -> Lines:
        return self.combined_unpaired(weights, jnp.zeros_like(weights))

    def combined_unpaired(self, weights: Array, backward: Array) -> Lines:
        def term(index: Array) -> OuterSum:
            return self._draw(index, row(weights, index), row(backward, index))

        return low_rank_lines(term, self.size, self._n).combined(jnp.ones(self.size))


def dense_lines(
    draw: Callable[[Any, Seed], Scaled], seed: Callable[[Any], Seed], size: int, *, low_memory: bool
) -> Lines:
    """The lines along `draw(index, seed(index))`, for `size` indices."""

    def direction(index: Any) -> Scaled:
        return draw(index, seed(index)).times(1.0)

    indices = jnp.arange(size, dtype=jnp.int32)
    if not low_memory and size == 1:
        return Stored.single(direction(0))
    if not low_memory:
        return Stored(jax.vmap(direction)(indices), size)
    seeds = computed_once(lambda: jax.vmap(seed)(indices))

    def redraw(index: Any) -> Scaled:
        return draw(index, (row(seeds[0], index), row(seeds[1], index))).times(1.0)

    # Without this fence, XLA would keep the numbers that it drew for a norm until their next use.
    scales = computed_once(
        lambda: lax.map(lambda index: redraw(index).scale, lax.optimization_barrier(indices))
    )
    return _Redrawn(lambda index: Scaled(redraw(index).leaves, row(scales, index)), size)


def low_rank_lines(draw: Callable[[Array], OuterSum], size: int, n: int) -> Lines:
    """The lines along `draw(index)`, for `size` indices and n parameters."""
    draw = jax.jit(draw)
    entries = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(draw, jnp.int32(0))))
    block = int(max(_ROOM, _SHARE * n)) // entries
    if block < size:
        return _Redrawn(draw, size, max(block // 2, 1))
    stack = computed_once(lambda: jax.vmap(draw)(jnp.arange(size, dtype=jnp.int32)))
    return Stored(stack, size, needs_low_memory(n, size))
