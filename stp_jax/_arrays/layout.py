"""Packs a model's leaves into the few arrays that a step works on, and unpacks them.

A step does dozens of things to each array, and each is a kernel to compile. So many small leaves
are packed into one flat array. Large leaves stay as they are, and as they are sharded. An entry
keeps its position in the whole vector either way, and so its random bits.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._arrays.vectors import Vector, filled_like, working_dtype
from stp_jax._checks import is_under_jit
from stp_jax._transforms.devices import placed_as, sharded_like, unsharded
from stp_jax._transforms.fusion import computed_once

# Up to this many entries, copying a leaf takes about as long as launching a kernel for it.
SMALL_LEAF = 2**13
# Fewer small leaves than this compile fast enough as they are, and run faster.
_MIN_PACKED = 12
# A leaf with fewer entries is quicker to make than to carry as factors.
_MIN_FACTORED = 256
# Each factored leaf is code to compile, so more small ones than this are packed after all.
_MAX_SMALL_FACTORED = 32


def worth_factoring(leaves: Sequence[Any]) -> frozenset[int]:
    """The leaves on which a low-rank direction is best kept as its factors."""
    matrices = {
        index
        for index, leaf in enumerate(leaves)
        if leaf.size >= max(_MIN_FACTORED, 2 * max(leaf.shape, default=1))
    }
    small = {index for index in matrices if leaves[index].size <= SMALL_LEAF}
    return frozenset(matrices - small if len(small) > _MAX_SMALL_FACTORED else matrices)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Which leaves make up each part of a vector. It depends on shapes and dtypes alone.

    Attributes:
        shapes: The shape of each leaf.
        parts: For each part, its leaves by index. A part of one leaf is that leaf.
        factored: The leaves that low-rank directions move by factors. None of them is packed.
    """

    shapes: tuple[tuple[int, ...], ...]
    parts: tuple[tuple[int, ...], ...]
    factored: frozenset[int] = frozenset()

    @staticmethod
    def of(leaves: Sequence[Any], factored: frozenset[int] = frozenset()) -> "Layout":
        """The layout that packs the small leaves of each dtype."""
        kinds: dict[Any, list[int]] = {}
        starts = itertools.accumulate((leaf.size for leaf in leaves), initial=0)
        for index, (leaf, start) in enumerate(zip(leaves, starts, strict=False)):
            # Positions wrap at 2³², and a part's leaves must agree on how often they have.
            packs = leaf.size <= SMALL_LEAF and index not in factored
            kind = (leaf.dtype, start >> 32) if packs else index
            kinds.setdefault(kind, []).append(index)
        parts = [
            part
            for kind in kinds.values()
            for part in ([tuple(kind)] if len(kind) >= _MIN_PACKED else zip(kind))
        ]
        return Layout(tuple(leaf.shape for leaf in leaves), tuple(sorted(parts)), factored)

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The number of entries in each leaf."""
        return list(map(math.prod, self.shapes))

    @functools.cached_property
    def starts(self) -> list[int]:
        """The position of each leaf's first entry in the whole vector."""
        return [0, *itertools.accumulate(self.sizes[:-1])]

    def pack(self, leaves: Sequence[Any]) -> Vector:
        """Packs the leaves into the parts."""
        return [
            leaves[part[0]] if len(part) == 1 else _joined([leaves[index] for index in part])
            for part in self.parts
        ]

    def offsets(self) -> list[Any]:
        """Where the leaves of each packed part begin in it, hidden from the compiler.

        A slice is then the same kernel for all leaves of one shape, and XLA compiles it once.
        `make bench` times the compilation for 500 leaves.
        """

        def of_part(part: tuple[int, ...]) -> list[Any]:
            sizes = [self.sizes[index] for index in part[:-1]]
            starts = list(map(np.uint32, itertools.accumulate(sizes, initial=0)))
            return computed_once(lambda: starts) if is_under_jit() else starts

        return [of_part(part) if len(part) > 1 else None for part in self.parts]

    def unpack(self, x: Sequence[Any], like: Sequence[Array], offsets: list[Any]) -> list[Any]:
        """Unpacks the parts into leaves, sharded `like` others. NumPy parts give views."""
        found = {}
        for part, array, starts in zip(self.parts, x, offsets, strict=True):
            if len(part) == 1:
                found[part[0]] = array
            elif isinstance(array, np.ndarray):
                found.update(zip(part, _split(array, [self.shapes[i] for i in part]), strict=True))
            else:
                found.update(
                    zip(part, _unpacked(array, starts, [like[i] for i in part]), strict=True)
                )
        return [found[index] for index in range(len(self.shapes))]

    def spread(self, entries: Sequence[Any]) -> Vector:
        """For each part, the entries of its leaves, which broadcast to them, as one such entry."""

        def of_part(part: tuple[int, ...]) -> Any:
            first = entries[part[0]]
            if len(part) == 1 or (np.size(first) == 1 and all(entries[i] is first for i in part)):
                return first if len(part) == 1 else jnp.reshape(first, ())
            return _joined([jnp.broadcast_to(entries[i], self.shapes[i]) for i in part])

        return list(map(of_part, self.parts))

    def repeated(self, numbers: Array) -> Vector:
        """A number for each leaf, in shapes that broadcast to the parts."""
        return [
            numbers[part[0] if len(part) == 1 else self._leaf_of_each_entry(part)]
            for part in self.parts
        ]

    def positions(self, x: Vector, start: Any = 0) -> Vector:
        """`start` plus the position of each entry in the whole vector, modulo 2³²."""
        return [
            positions(array, self.starts[part[0]], start)
            if _is_contiguous(part)
            else start + jnp.asarray(self._entry_positions(part).astype(np.uint32))
            for part, array in zip(self.parts, x, strict=True)
        ]

    def unit_vector(self, like: Vector, index: Array) -> Vector:
        """eᵢ, for i = `index`."""
        if sum(self.sizes) > 2**32:
            raise ValueError(
                "Coordinate directions take at most 2**32 parameters. Use rademacher()."
            )
        return [
            (position == index.astype(jnp.uint32)).astype(working_dtype(array))
            for position, array in zip(self.positions(like), like, strict=True)
        ]

    def from_flat(self, flat: Array, like: Vector) -> Vector:
        """n numbers in their positions' order, as parts in the working dtypes of `like`."""

        def piece(part: tuple[int, ...], array: Array) -> Array:
            span = slice(self.starts[part[0]], self.starts[part[0]] + array.size)
            taken = flat[span if _is_contiguous(part) else self._entry_positions(part)]
            return sharded_like(taken.reshape(array.shape).astype(working_dtype(array)), array)

        return list(map(piece, self.parts, like))

    def to_flat(self, x: Vector) -> Array:
        """The reverse of `from_flat`."""
        flat = jnp.concatenate([array.ravel() for array in x])
        if all(map(_is_contiguous, self.parts)):
            return flat
        return flat[np.argsort(np.concatenate(list(map(self._entry_positions, self.parts))))]

    def _leaf_of_each_entry(self, part: tuple[int, ...]) -> np.ndarray:
        return np.repeat(part, [self.sizes[index] for index in part])

    def _entry_positions(self, part: tuple[int, ...]) -> np.ndarray:
        return np.concatenate([self.starts[i] + np.arange(self.sizes[i]) for i in part])


def positions(leaf: Array, offset: int, start: Any = 0) -> Array:
    """`start` plus the position of each entry of a leaf that begins at `offset`, modulo 2³²."""
    # A sum of iotas, unlike a reshaped one, is computed shard by shard with no communication.
    # With `start` in it from the first, no partial sum is worth keeping across a loop over seeds.
    position = filled_like(leaf, 0, jnp.uint32) + (jnp.uint32(offset % 2**32) + start)
    stride = 1
    for axis in reversed(range(leaf.ndim)):
        shape = [length if other == axis else 1 for other, length in enumerate(leaf.shape)]
        position += lax.broadcasted_iota(jnp.uint32, shape, axis) * jnp.uint32(stride % 2**32)
        stride *= leaf.shape[axis]
    return position


def _is_contiguous(part: tuple[int, ...]) -> bool:
    return part[-1] - part[0] == len(part) - 1


@jax.jit
def _joined(leaves: list[Array]) -> Array:
    return jnp.concatenate([unsharded(leaf).ravel() for leaf in leaves])


def _split(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    ends = list(itertools.accumulate(map(math.prod, shapes[:-1])))
    pieces = (np if isinstance(flat, np.ndarray) else jnp).split(flat, ends, axis=-1)
    return [v.reshape(flat.shape[:-1] + shape) for v, shape in zip(pieces, shapes, strict=True)]


@jax.jit
def _unpacked(flat: Array, starts: list[Array], like: list[Array]) -> list[Array]:
    pieces = _sliced(tuple(leaf.shape for leaf in like), flat, starts)
    return list(map(placed_as, pieces, like))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sliced(shapes: tuple[tuple[int, ...], ...], flat: Array, starts: list[Array]) -> list[Array]:
    whole = computed_once(lambda: flat)
    return [
        lax.dynamic_slice(whole, (start,), (math.prod(shape),)).reshape(shape)
        for start, shape in zip(starts, shapes, strict=True)
    ]


@_sliced.defjvp
def _sliced_tangents(shapes: Any, primals: Any, tangents: Any) -> Any:
    # The transpose of each dynamic slice would be as large as the whole.
    return _sliced(shapes, *primals), _split(tangents[0], shapes)
