"""The law whose directions are outer products of ±1 vectors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.layout import Layout
from stp_jax._arrays.outer import OuterSum
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._factors.factored import Term, entries
from stp_jax._laws.law import DrawContext, Law
from stp_jax._transforms.devices import sharded_like
from stp_jax._transforms.fusion import computed_once

# A stream's number has room for so many ranks.
MAX_RANK = 2**16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LowRank(Law):
    """On each leaf, a sum of `rank` outer products, with one ±1 vector for each axis."""

    rank: int = dataclasses.field(metadata={"static": True})

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        direction = low_rank_direction(seed, context.x, context.space.layout, self.rank)
        pairs = zip(direction.parts, context.x, strict=True)
        return Scaled([_multiplied_out(part, like) for part, like in pairs], direction.scale)


def _multiplied_out(part: Array | Term, like: Array) -> Array:
    return sharded_like(entries(part), like) if isinstance(part, tuple) else part


@functools.partial(jax.jit, static_argnames="rank")
def low_rank_direction(seed: Seed, like: Vector, layout: Layout, rank: int) -> OuterSum:
    """Uncorrelated entries of variance 1/n, as factors where the layout has them."""

    def draw() -> list[Any]:
        signs = random_bits.draw(seed, like, random_bits.to_sign, layout)
        return [
            dense if all(len(layout.shapes[i]) < 2 for i in part) else of_part(part, dense)
            for part, dense in zip(layout.parts, signs, strict=True)
        ]

    def of_part(part: tuple[int, ...], dense: Array) -> Any:
        if len(part) > 1:
            return _packed(seed, layout, part, rank, dense)
        return _term(seed, layout, part[0], rank, dense.dtype)

    triples = zip(layout.parts, computed_once(draw), like, strict=True)
    parts = [v if part[0] in layout.factored else _multiplied_out(v, x) for part, v, x in triples]
    return OuterSum(parts, jnp.asarray(vectors.size(like) ** -0.5, float))


def backward_seed(seed: Seed) -> Seed:
    """The seed of a second direction, which is independent of the first."""
    return random_bits.branch(seed, jnp.uint32(1 << 15))


def _signs(seed: Seed, start: int, axis: int, rank: int, positions: Any) -> Array:
    """A row of ±1 for each rank, from the stream of this axis of the leaf at `start`."""
    ranks = lax.broadcasted_iota(jnp.uint32, (rank, *[1] * positions.ndim), 0)
    stream = (ranks << 16) + np.uint32(((axis + 1) << 8) + (start >> 32))
    return random_bits.to_sign(random_bits.bits(random_bits.branch(seed, stream), positions[None]))


def _term(seed: Seed, layout: Layout, leaf: int, rank: int, dtype: Any) -> Term:
    shape, start = layout.shapes[leaf], layout.starts[leaf]

    def factor(axis: int) -> Array:
        thin = [length if other == axis else 1 for other, length in enumerate(shape)]
        positions = lax.broadcasted_iota(jnp.uint32, thin, axis) + np.uint32(start % 2**32)
        return _signs(seed, start, axis, rank, positions).astype(dtype)

    return jnp.full((rank, *[1] * len(shape)), rank**-0.5, dtype), *map(factor, range(len(shape)))


def _packed(seed: Seed, layout: Layout, part: tuple[int, ...], rank: int, dense: Array) -> Array:
    """The low-rank entries of a packed part. Its vectors and scalars keep those of `dense`."""
    shapes, sizes = [layout.shapes[i] for i in part], [layout.sizes[i] for i in part]
    axes = np.repeat(list(map(len, shapes)), sizes)

    def along(axis: int) -> Array:
        rows = [
            np.indices(s)[axis].ravel() if axis < len(s) else np.zeros(int(np.prod(s)))
            for s in shapes
        ]
        table = np.concatenate(rows).astype(int) + np.repeat(
            [layout.starts[i] for i in part], sizes
        )
        signs = _signs(seed, layout.starts[part[0]], axis, rank, table.astype(np.uint32))
        return jnp.where((axis < axes)[None], signs, 1)

    products = functools.reduce(jnp.multiply, map(along, range(axes.max())))
    return jnp.where(axes < 2, dense, rank**-0.5 * products.astype(dense.dtype).sum(axis=0))
