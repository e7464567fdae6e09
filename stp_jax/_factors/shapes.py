"""Rules for operations that move entries about: they do the same to each factor."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._factors.factored import (
    Factored,
    Operation,
    Product,
    Shape,
    base_of,
    factors_of,
    map_factors,
    spanned,
)


def transpose(op: Operation, x: Factored) -> Factored:
    """Permutes the axes."""
    order = (0, *(axis + 1 for axis in op.params["permutation"]))
    return x.mapped(op.on_bases(x), lambda factor: factor.transpose(order))


def reverse(op: Operation, x: Factored) -> Factored:
    """Flips some axes."""
    axes = [axis + 1 for axis in op.params["dimensions"]]
    return x.mapped(op.on_bases(x), lambda factor: lax.rev(factor, axes))


def broadcast(op: Operation, x: Factored, *lengths: Any) -> Factored | None:
    """Adds axes, which no factor spans. The old ones may change their order."""
    places = op.params["broadcast_dimensions"]
    order = [0, *(1 + np.argsort(places)).tolist()]
    new = [axis + 1 for axis in range(op.result.ndim) if axis not in places]
    return x.mapped(op.on_bases(x, *lengths), lambda v: jnp.expand_dims(v.transpose(order), new))


def reshape(op: Operation, x: Factored) -> Factored | None:
    """Splits and merges axes. If that would merge the factors, they keep their old shape."""
    if op.equation.primitive.name == "reshape" and op.params["dimensions"] is not None:
        return None
    base = op.on_bases(x)
    groups = _matching_axes(x.view, base.shape)

    def shapes(factor: Array) -> tuple[list[int], list[int]]:
        """A factor's shape before and after. If it spans one axis of a group, it spans them all."""
        old, new = [1] * len(x.view), [1] * base.ndim
        for before, after in groups:
            if spanned(factor) & set(before):
                old = [x.view[i] if i in before else length for i, length in enumerate(old)]
                new = [base.shape[i] if i in after else length for i, length in enumerate(new)]
        return [len(factor), *old], [len(factor), *new]

    def reshaped(factor: Array) -> Array:
        old, new = shapes(factor)
        return jnp.broadcast_to(factor, old).reshape(new)

    moved = x.mapped(base, reshaped)
    return moved if moved.is_compact() else dataclasses.replace(x, base=base)


def _matching_axes(old: Shape, new: Shape) -> list[tuple[list[int], list[int]]]:
    """The least groups of old and of new axes that hold the same entries."""

    def before(shape: Shape) -> list[int]:
        return [math.prod(shape[:axis]) for axis in range(len(shape))]

    cuts = [*sorted(set(before(old)) & set(before(new))), math.inf]

    def between(shape: Shape, low: float, high: float) -> list[int]:
        return [axis for axis, count in enumerate(before(shape)) if low <= count < high]

    return [(between(old, *ends), between(new, *ends)) for ends in itertools.pairwise(cuts)]


def _sliced(factor: Array, axis: int, start: int, stop: int, stride: int = 1) -> Array:
    is_spanned = axis in spanned(factor)
    return lax.slice_in_dim(factor, start, stop, stride, axis + 1) if is_spanned else factor


def static_slice(op: Operation, x: Factored) -> Factored:
    """Takes a block."""
    strides = op.params["strides"] or [1] * len(x.shape)
    ranges = list(zip(op.params["start_indices"], op.params["limit_indices"], strides, strict=True))

    def sliced(factor: Array) -> Array:
        for axis, limits in enumerate(ranges):
            factor = _sliced(factor, axis, *limits)
        return factor

    return x.mapped(op.on_bases(x), sliced)


def dynamic_slice(op: Operation, x: Factored, *starts: Array) -> Factored:
    """Takes a block from a traced place, which is clamped to 0 on axes of length 1."""

    def sliced(row: Array) -> Array:
        sizes = tuple(map(min, op.params["slice_sizes"], row.shape))
        return op.on_bases(row, *starts, slice_sizes=sizes)

    return x.mapped(op.on_bases(x, *starts), jax.vmap(sliced))


def layer(x: Factored, index: Array) -> Factored:
    """`x[index]`, as a scan takes it."""

    def taken(array: Array, axis: int = 1) -> Array:
        return lax.dynamic_index_in_dim(array, index, axis, keepdims=False)

    return x.mapped(taken(x.base, 0), taken)


def split(op: Operation, x: Factored) -> list[Factored]:
    """Cuts along an axis, which `unstack` also drops."""
    axis, pieces = op.params["axis"], op.on_bases(x)
    sizes = op.params.get("sizes", [1] * len(pieces))

    def piece(base: Array, start: int, size: int) -> Factored:
        dropped = (axis + 1,) * (len(x.shape) - base.ndim)
        return x.mapped(base, lambda v: _sliced(v, axis, start, start + size).squeeze(dropped))

    return list(map(piece, pieces, itertools.accumulate(sizes, initial=0), sizes))


def concatenate(op: Operation, *pieces: Any) -> Factored:
    """Joins along an axis, which `stack` also makes. A piece's products are 0 outside it."""
    base, stacks = op.on_bases(*pieces), op.equation.primitive.name == "stack"
    axis = op.params["axis" if stacks else "dimension"]
    sizes = [1 if stacks else base_of(piece).shape[axis] for piece in pieces]

    def placed(product: Product, start: int, size: int) -> Product:
        widths = [(0, 0)] * (base.ndim + 1)
        widths[axis + 1] = (start, base.shape[axis] - start - size)
        product = map_factors(product, lambda v: jnp.expand_dims(v, axis + 1) if stacks else v)
        if any(axis in spanned(factor) for factor in factors_of(product)):
            return map_factors(product, lambda v: jnp.pad(v, widths) if axis in spanned(v) else v)
        inside = np.ones([size if i == axis + 1 else 1 for i in range(base.ndim + 1)])
        return (*product, (jnp.asarray(np.pad(inside, widths), product[0][0].dtype),))

    places = zip(pieces, itertools.accumulate(sizes, initial=0), sizes, strict=False)
    factored = [place for place in places if isinstance(place[0], Factored)]
    products = [
        placed(one, start, size) for piece, start, size in factored for one in piece.products
    ]
    leaves = frozenset().union(*(piece.leaves for piece, _, _ in factored))
    return Factored(base, tuple(products), base.shape, leaves)
