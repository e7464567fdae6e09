"""Rules for the layers of a network: x·(W + abᵀ) is x·W + (x·a)bᵀ, and all points share W."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._factors import arithmetic
from stp_jax._factors.factored import (
    Factored,
    Operation,
    Term,
    base_of,
    contracted,
    factors_of,
    labelled,
    rank_of,
    spanned,
    wide,
)

# A window is slid tap by tap, and each tap is code to compile.
_MOST_TAPS = 128


def _precision(op: Operation) -> Any:
    """That of the operation. In the corrections, either operand may stand on either side."""
    precision = op.params["precision"]
    if type(precision) is tuple:
        return max(precision, key=list(lax.Precision).index)
    if precision in (None, lax.DotAlgorithmPreset.DEFAULT, lax.DotAlgorithmPreset.F32_F32_F32):
        return precision or "default"
    # A compiler has the other algorithms only for some shapes, and none is finer than this.
    return "highest"


def _input_bits(op: Operation) -> int | None:
    """The bits that the user's algorithm for a product keeps of its inputs, if one is named."""
    algorithm = op.params["precision"]
    if isinstance(algorithm, lax.DotAlgorithm):
        return 8 * jnp.dtype(algorithm.lhs_precision_type).itemsize
    if isinstance(algorithm, lax.DotAlgorithmPreset) and algorithm.supported_lhs_types:
        return 8 * min(jnp.dtype(dtype).itemsize for dtype in algorithm.supported_lhs_types)
    return None


def _corrected(op: Operation, operands: tuple[Any, Any], corrections: list[Array]) -> Array:
    """The product of the bases plus the corrections, which half precision would round away."""
    dtype = wide(op.result.dtype)
    changes = {} if dtype == op.result.dtype else {"preferred_element_type": dtype}
    total = functools.reduce(jnp.add, corrections).astype(dtype)
    return (op.on_bases(*operands, **changes) + total).astype(op.result.dtype)


def dot(op: Operation, left: Any, right: Any) -> Array | None:
    """A matrix product with any axes, and with the factors on either side."""
    (inner_left, inner_right), (batch_left, batch_right) = op.params["dimension_numbers"]
    bits, factored = _input_bits(op), left if isinstance(left, Factored) else right
    finer_than_factors = bits is not None and bits > 8 * wide(factored.base.dtype).itemsize
    if not jnp.issubdtype(op.result.dtype, jnp.floating) or bits == 8 or finer_than_factors:
        return None
    op.report.unrounded |= bits == 16
    if op.result.ndim == 0 and list(inner_left) == list(inner_right):
        return _inner_product(op, left, right)
    if isinstance(left, Factored) and isinstance(right, Factored):
        smaller, larger = sorted([left, right], key=lambda x: x.base.size)
        if op.result.size >= larger.base.size:
            op.note(larger, "a product of two leaves")
        plain = op.given_up(smaller, "a product of two leaves")
        left, right = (plain, right) if smaller is left else (left, plain)

    def labels(side: str, x: Any, inner: Any, batch: Any) -> list[Any]:
        shared = {axis: ("inner", i) for i, axis in enumerate(inner)}
        shared |= {axis: ("batch", i) for i, axis in enumerate(batch)}
        return [shared.get(axis, (side, axis)) for axis in range(jnp.ndim(base_of(x)))]

    sides = [
        (left, labels("left", left, inner_left, batch_left)),
        (right, labels("right", right, inner_right, batch_right)),
    ]
    (weights, own), (inputs, others) = sides if isinstance(left, Factored) else sides[::-1]
    cut = jax.typeof(inputs).sharding.spec
    if weights.is_folded or any(c and v[0] == "inner" for c, v in zip(cut, others, strict=False)):
        return None
    factors = [factor for product in weights.products for factor in factors_of(product)]
    if any(math.prod(factor.shape[1:]) == weights.base.size for factor in factors):
        op.note(weights, "a product with a mask or a scale for each entry")
    kept = sorted(label for label in {*own, *others} if label[0] != "inner")
    inputs = jnp.asarray(inputs).astype(wide(weights.base.dtype))
    corrections = [
        contracted([(inputs, others), *labelled(product, own)], kept, _precision(op))
        for product in weights.products
    ]
    return _corrected(op, (left, right), corrections)


def _inner_product(op: Operation, left: Any, right: Any) -> Array | None:
    if base_of(left).dtype != base_of(right).dtype:
        return None
    both = arithmetic.entrywise(base_of(left) * base_of(right), left, right)
    if both is None:
        return None
    return arithmetic.summed(op.on_bases(left, right), both, set(range(len(both.view))))


def convolution(op: Operation, x: Any, kernel: Any) -> Array | None:
    """A convolution with a factored kernel: mix the channels, slide the window, spread them."""
    if isinstance(x, Factored) or op.params["batch_group_count"] > 1:
        return None
    of_x, of_kernel, of_result = op.params["dimension_numbers"]
    terms = [tuple(factors_of(product)) for product in kernel.products]
    one_rank = all(sum(rank_of(term) > 1 for term in product) <= 1 for product in kernel.products)
    separable = one_rank and all(len(spanned(factor)) <= 1 for term in terms for factor in term)
    if not separable or any(kernel.shape[axis] > _MOST_TAPS for axis in of_kernel[2:]):
        return None
    if op.result.size == 0 or any(jax.typeof(x).sharding.spec[axis] for axis in of_x[1:]):
        return None
    groups, dtype = op.params["feature_group_count"], wide(kernel.base.dtype)
    inputs = jnp.asarray(x).astype(dtype).transpose(of_x[0], *of_x[2:], of_x[1])
    inputs = inputs.reshape(*inputs.shape[:-1], groups, -1)
    places = [*range(inputs.ndim - 2), "group"]

    def along(term: Term, axis: int) -> Array:
        """The product of the factors on an axis, with a row for each rank."""
        own = [v for v in term if spanned(v) == {axis} or (axis == of_kernel[0] and not spanned(v))]
        rows = jnp.ones((rank_of(term), kernel.shape[axis]), dtype)
        return functools.reduce(jnp.multiply, [v.reshape(len(v), -1) for v in own], rows)

    def correction(term: Term) -> Array:
        mixing = (along(term, of_kernel[1]), ["rank", "in"])
        y = contracted([(inputs, [*places, "in"]), mixing], [*places, "rank"], _precision(op))
        for place, axis in enumerate(of_kernel[2:]):
            y = _slid(op, y, along(term, axis), place)
        rows = along(term, of_kernel[0]).reshape(rank_of(term), groups, -1)
        pair = [(y, [*places, "rank"]), (rows, ["rank", "group", "out"])]
        y = contracted(pair, [*places, "out"], _precision(op))
        order = (of_result[0], *of_result[2:], of_result[1])
        return jnp.moveaxis(y.reshape(*y.shape[:-2], -1), range(len(order)), order)

    return _corrected(op, (x, kernel), list(map(correction, terms)))


def _slid(op: Operation, y: Array, window: Array, place: int) -> Array:
    """`y`, convolved along one spatial axis with a window for each rank, which is its last axis.

    Under `vmap` a convolution proper would be a grouped one, which a CPU runs slowly.
    """
    stride, dilation = op.params["window_strides"][place], op.params["rhs_dilation"][place]
    length = op.result.shape[op.params["dimension_numbers"].out_spec[2 + place]]
    padding = [(0, 0, 0)] * y.ndim
    padding[place + 1] = (*op.params["padding"][place], op.params["lhs_dilation"][place] - 1)
    y = lax.pad(y, jnp.zeros((), y.dtype), padding)

    def tap(index: int) -> Array:
        start = index * dilation
        taken = lax.slice_in_dim(y, start, start + (length - 1) * stride + 1, stride, place + 1)
        return taken * jnp.expand_dims(window[:, index], range(y.ndim - 1))

    return functools.reduce(jnp.add, map(tap, range(window.shape[1])))


def gather(op: Operation, table: Factored, indices: Array) -> Any:
    """A look-up. Rows are activations from here on, and whole matrices stay factored."""
    numbers, sizes, modes = (
        op.params["dimension_numbers"],
        op.params["slice_sizes"],
        lax.GatherScatterMode,
    )
    if op.params["mode"] not in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS):
        return None

    def looked_up(row: Array) -> Array:
        batched = numbers.operand_batching_dims
        shape = [table.shape[i] if i in batched else length for i, length in enumerate(row.shape)]
        own = tuple(map(min, sizes, shape))
        return lax.gather(jnp.broadcast_to(row, shape), indices, numbers, own, mode=modes.CLIP)

    found = table.mapped(op.on_bases(table, indices), jax.vmap(looked_up))
    if op.params["mode"] == modes.FILL_OR_DROP:
        last = [table.shape[axis] - sizes[axis] for axis in numbers.start_index_map]
        starts = jnp.asarray(indices).astype(int)
        limits = jnp.expand_dims(jnp.array(last, int), range(starts.ndim - 1))
        inside = ((starts >= 0) & (starts <= limits)).all(axis=-1)
        inside = jnp.expand_dims(inside, numbers.offset_dims)[None].astype(wide(op.result.dtype))
        products = tuple((*product, (inside,)) for product in found.products)
        found = dataclasses.replace(found, products=products)
    return found if sum(size > 1 for size in sizes) > 1 else found.multiplied_out()
