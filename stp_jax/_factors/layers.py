"""Rules for the layers of a network: x·(W + abᵀ) is x·W + (x·a)bᵀ, and all points share W."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._factors import arithmetic
from stp_jax._factors.factored import (
    Factored,
    Labelled,
    Operation,
    Product,
    Term,
    base_of,
    contracted,
    factors_of,
    labelled,
    plain,
    rank_of,
    spanned,
)
from stp_jax._transforms.rounding import wide

# A window is slid tap by tap, and each tap is code to compile.
_MAX_TAPS = 128


def _precision(op: Operation) -> Any:
    """The operation's precision, in a form that holds with its operands in either order."""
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


def _in_float32_or_wider(op: Operation, *operands: Any) -> Array:
    """The operation on the bases, in at least float32.

    A CPU has those digits anyway. An accelerator would have to write twice the bytes for them, to
    keep corrections so small that weights in half precision could not follow them.
    """
    dtype = wide(op.result.dtype)
    if dtype == op.result.dtype:
        return op.on_bases(*operands)
    return lax.platform_dependent(
        cpu=lambda: op.on_bases(*operands, preferred_element_type=dtype),
        default=lambda: op.on_bases(*operands).astype(dtype),
    )


def dot(op: Operation, left: Any, right: Any) -> Any:
    """A matrix product with any axes, and with the factors on either side."""
    (inner_left, inner_right), (batch_left, batch_right) = op.params["dimension_numbers"]
    bits, factored = _input_bits(op), left if isinstance(left, Factored) else right
    finer_than_factors = bits is not None and bits > 8 * wide(factored.base.dtype).itemsize
    if not jnp.issubdtype(op.result.dtype, jnp.floating) or bits == 8 or finer_than_factors:
        return None
    op.report.skips_a_rounding |= bits == 16
    if op.result.ndim == 0 and list(inner_left) == list(inner_right):
        return _inner_product(op, left, right)

    def labels(side: str, x: Any, inner: Any, batch: Any) -> list[Any]:
        shared = {axis: ("inner", i) for i, axis in enumerate(inner)}
        shared |= {axis: ("batch", i) for i, axis in enumerate(batch)}
        return [shared.get(axis, (side, axis)) for axis in range(jnp.ndim(base_of(x)))]

    sides = (
        labels("left", left, inner_left, batch_left),
        labels("right", right, inner_right, batch_right),
    )
    if isinstance(left, Factored) and isinstance(right, Factored):
        if result := _of_two_leaves(op, left, right, sides):
            return result
        smaller, larger = sorted([left, right], key=lambda x: x.base.size)
        if op.result.size >= larger.base.size:
            op.note(larger, "a product of two leaves")
        materialized = op.fallen_back(smaller, "a product of two leaves")
        left, right = (materialized, right) if smaller is left else (left, materialized)

    order = 1 if isinstance(left, Factored) else -1
    (weights, inputs), (own, others) = (left, right)[::order], sides[::order]
    cut = jax.typeof(inputs).sharding.spec
    if weights.is_reshaped or any(c and v[0] == "inner" for c, v in zip(cut, others, strict=False)):
        return None
    return _Layer(op, weights, own, jnp.asarray(inputs), others, order).outputs()


def _kept(*sides: list[Any]) -> list[Any]:
    """The labels of the axes of a product's result."""
    return sorted({label for side in sides for label in side if label[0] != "inner"})


@dataclasses.dataclass(frozen=True)
class _Layer:
    """A product of factored weights with plain inputs, which have a label for each axis."""

    op: Operation
    weights: Factored
    own: list[Any]
    inputs: Array
    others: list[Any]
    order: int  # 1 if the weights stand on the left, and −1 if not.

    def outputs(self) -> Array | None:
        """The products with the base and with each point's own part, added up in float32."""
        weights = self.weights
        for product in weights.products:
            _, masks, _ = self._factors_by_role(product)
            if masks and any(rank_of(term) > 1 for term in product):
                self.op.note(weights, "a mask, and a direction of a rank above one")
                return None
        parts = list(map(self._times, weights.products))
        base = self._times(weights.scaled) if weights.scaled else self._dot(weights, self.inputs)
        total = functools.reduce(jnp.add, parts).astype(base.dtype)
        return (base + total).astype(self.op.result.dtype)

    def _dot(self, weights: Any, inputs: Array) -> Array:
        return _in_float32_or_wider(self.op, *(weights, inputs)[:: self.order])

    def _factors_by_role(
        self, product: Product
    ) -> tuple[list[Labelled], list[Array], list[Labelled]]:
        """The factors that scale the inputs, the masks, and the factors that scale the outputs."""
        after, rest = _split(labelled(product, self.own), _kept(self.own, self.others))
        before, beyond_both = _split(rest, self.others)
        return before, [factor for factor, _ in beyond_both], after

    def _times(self, product: Product) -> Array:
        """The inputs times one product. With a mask m, x·(m ∘ abᵀ) is ((x ∘ a)·m) ∘ b."""
        kept, dtype = _kept(self.own, self.others), wide(self.weights.base.dtype)
        inputs = self.inputs.astype(dtype), self.others
        before, masks, after = self._factors_by_role(product)
        if not masks:
            return contracted([inputs, *labelled(product, self.own)], kept, _precision(self.op))
        mask = jnp.broadcast_to(functools.reduce(jnp.multiply, masks)[0], self.weights.shape)
        scaled = _times_factors(inputs, before).astype(self.inputs.dtype)
        outputs = self._dot(mask.astype(self.weights.base.dtype), scaled)
        return _times_factors((outputs.astype(dtype), kept), after)


def _split(factors: list[Labelled], labels: list[Any]) -> tuple[list[Labelled], list[Labelled]]:
    """The factors that vary only along axes with these labels, and the others."""
    within: list[Labelled] = []
    beyond: list[Labelled] = []
    for factor, own in factors:
        fits = all(own[1 + axis] in labels for axis in spanned(factor))
        (within if fits else beyond).append((factor, own))
    return within, beyond


def _times_factors(array: Labelled, factors: list[Labelled]) -> Array:
    """An array times factors of rank one. An einsum would transpose it, and slow its products."""
    total, labels = array
    for factor in factors:
        total *= contracted([factor], labels)
    return total


def _of_two_leaves(op: Operation, left: Factored, right: Factored, sides: Any) -> Factored | None:
    """A·B for thin matrices, as in a LoRA adapter: (A + D)(B + E) is AB + D(B + E) + AE."""
    terms = [product[0] for x in (left, right) for product in x.products if len(product) == 1]
    simple = len(terms) == len(left.products) + len(right.products)
    if not simple or any(len(spanned(factor)) > 1 for term in terms for factor in term):
        return None
    if left.is_reshaped or right.is_reshaped or left.base.size + right.base.size > op.result.size:
        return None
    kept, dtype = _kept(*sides), wide(op.result.dtype)

    def times(term: Term, own: list[Any], other: Array, others: list[Any]) -> Product:
        """The term's factors on the inner axes go into the other matrix, and the rest stay."""
        outer, inner = _split([(factor.astype(dtype), ["rank", *own]) for factor in term], kept)
        groups = [*([v] for v in outer), [(other.astype(dtype), others), *inner]]
        return (tuple(contracted(group, ["rank", *kept]) for group in groups),)

    products = [times(term, sides[0], right.multiplied_out(), sides[1]) for [term] in left.products]
    products += [times(term, sides[1], left.base, sides[0]) for [term] in right.products]
    base, leaves = op.on_bases(left, right), left.leaves | right.leaves
    whole = lambda: op.on_bases(plain(left), plain(right))  # noqa: E731
    return Factored(base, tuple(products), base.shape, leaves, whole)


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
    if not separable or any(kernel.shape[axis] > _MAX_TAPS for axis in of_kernel[2:]):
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
            y = _convolved_along(op, y, along(term, axis), place)
        rows = along(term, of_kernel[0]).reshape(rank_of(term), groups, -1)
        pair = [(y, [*places, "rank"]), (rows, ["rank", "group", "out"])]
        y = contracted(pair, [*places, "out"], _precision(op))
        order = (of_result[0], *of_result[2:], of_result[1])
        return jnp.moveaxis(y.reshape(*y.shape[:-2], -1), range(len(order)), order)

    scales = tuple(factors_of(kernel.scaled[1:]))
    if scales and all(spanned(scale) <= {of_kernel[0]} for scale in scales):
        base = _in_float32_or_wider(op, x, kernel.scaled[0][0][0].astype(kernel.base.dtype))
        others = [axis for axis in range(base.ndim) if axis != of_result[1]]
        base *= jnp.expand_dims(along(scales, of_kernel[0])[0], others).astype(base.dtype)
    else:
        base = _in_float32_or_wider(op, x, op.checked_for_sharing(kernel.rebased(kernel.base)))
    total = functools.reduce(jnp.add, map(correction, terms))
    return (base + total.astype(base.dtype)).astype(op.result.dtype)


def _convolved_along(op: Operation, y: Array, window: Array, place: int) -> Array:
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
    """The rule for a look-up. Rows become plain activations, and whole matrices stay factored."""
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
        found = dataclasses.replace(found, products=products, scaled=())
    return found if sum(size > 1 for size in sizes) > 1 else found.multiplied_out()
