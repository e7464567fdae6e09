"""Low-rank directions: their factors are stored while they are few, and drawn in blocks if not."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._arrays.outer import OuterSum
from stp_jax._arrays.vectors import Displacement, Vector
from stp_jax._evaluation.evaluator import is_lean
from stp_jax._methods.lines import Lines, RedrawnSum
from stp_jax._transforms.devices import row
from stp_jax._transforms.fusion import computed_once

# The stored factors may always have this many entries, or else this share of the parameters'.
_ROOM, _SHARE = 2**21, 0.5


class _Stored(Lines):
    """Directions whose factors are in memory, stacked along a leading axis."""

    def __init__(self, stack: OuterSum, lean: bool) -> None:
        self.stack, self.size, self.lean = stack, len(stack.scale), lean

    def along(self, index: Any, length: Any) -> Displacement:
        index = 0 if self.size == 1 else index
        return jax.tree.map(lambda leaf: row(leaf, index), self.stack).times(length)

    def combined(self, weights: Array) -> Lines:
        total = self.stack.summed(weights)
        return _Stored(jax.tree.map(lambda leaf: leaf[None], total), self.lean)


class _Redrawn(Lines):
    """Directions that are drawn wherever they are used, at most a `block` of them at once."""

    lean = True

    def __init__(self, draw: Callable[[Any], OuterSum], size: int, block: int) -> None:
        self.draw, self.size, self.block = draw, size, block

    def along(self, index: Any, length: Any) -> Displacement:
        return self.draw(jnp.asarray(index, jnp.int32)).times(length)

    def combined(self, weights: Array) -> Lines:
        return _SumInBlocks(self, weights)


class _SumInBlocks(RedrawnSum):
    """A sum of so many directions that the point takes less room than their factors."""

    terms: _Redrawn

    def added_to(self, x: Vector) -> Vector:
        """Block by block onto the point itself. A loop for each part keeps one product alive."""
        size, block = self.terms.size, self.terms.block

        def add_block(part: int, number: Array, total: Array) -> Array:
            indices = number.astype(jnp.int32) * block + jnp.arange(block, dtype=jnp.int32)
            weights = self.weights.at[indices].get(mode="fill", fill_value=0)
            parts, scale = jax.vmap(self.terms.draw)(indices % size)
            return OuterSum([parts[part]], scale).summed(weights).added_to([total])[0]

        # A plain copy of the centre would be made, and kept, long before the weights are known.
        starts = [leaf + 0 * self.weights[0].astype(leaf.dtype) for leaf in x]
        return [
            lax.fori_loop(0, math.ceil(size / block), functools.partial(add_block, part), start)
            for part, start in enumerate(starts)
        ]


def outer_lines(draw: Callable[[Array], OuterSum], size: int, n: int) -> Lines:
    """The lines along `draw(index)`, for `size` indices and n parameters."""
    draw = jax.jit(draw)
    entries = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(draw, jnp.int32(0))))
    block = int(max(_ROOM, _SHARE * n)) // entries
    if block < size:
        return _Redrawn(draw, size, max(block // 2, 1))
    stack = computed_once(lambda: jax.vmap(draw)(jnp.arange(size, dtype=jnp.int32)))
    return _Stored(stack, is_lean(n, size))


class Bent(Lines):
    """Lines that, if `bent`, go back from the centre along their twins: x + s and x − s′.

    Where the curvature is slight, 2τ points then show 2τ slopes in place of τ. `draw` takes a
    line's index, its weight and that of its twin.
    """

    def __init__(self, draw: Callable[..., OuterSum], size: int, n: int, bent: Any) -> None:
        self._draw, self._n, self._bent = jax.jit(draw), n, bent
        self.size, self.lean = size, is_lean(n, size)

    def along(self, index: Any, length: Any) -> Displacement:
        twin = jnp.asarray(self._bent & (length < 0), float)
        return self._draw(jnp.asarray(index, jnp.int32), 1 - twin, twin).times(length)

    def combined(self, weights: Array) -> Lines:
        return self.with_twins(weights, jnp.zeros_like(weights))

    def with_twins(self, weights: Array, twins: Array) -> Lines:
        def term(index: Array) -> OuterSum:
            return self._draw(index, row(weights, index), row(twins, index))

        return outer_lines(term, self.size, self._n).combined(jnp.ones(self.size))
