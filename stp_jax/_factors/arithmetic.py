"""Rules for sums, scalings and casts, which also keep weight decay of low rank.

(W + D)² is W² + 2W∘D + D∘D, so its sum takes one pass over W for all the points of a round.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from stp_jax._factors.factored import (
    Factored,
    Operation,
    Product,
    base_of,
    contracted,
    factors_of,
    labelled,
    spanned,
)
from stp_jax._transforms.rounding import wide

# Sums that cancel to within this many roundings add up to 0, so a sum of squares has a root.
_CANCELLED = 64
# The most products in a factored array, since each is code to compile.
_MAX_PRODUCTS = 32
# The most terms in one product, since each is code to compile.
_MAX_TERMS = 6


def unchanged(op: Operation, x: Factored) -> Factored:
    """The rule for operations that leave the values as they are."""
    return dataclasses.replace(x, base=op.on_bases(x))


def cast(op: Operation, x: Factored) -> Factored | None:
    """Casts the base. The factors keep at least float32's digits."""
    old, new = x.base.dtype, op.result.dtype
    if not jnp.issubdtype(new, jnp.floating) or jnp.dtype(new).itemsize < 2:
        return None
    op.report.skips_a_rounding |= old != new and jnp.dtype(new).itemsize <= old.itemsize
    wider = x.mapped(op.on_bases(x), lambda factor: factor.astype(wide(new)))
    return dataclasses.replace(wider, view=x.view)


def rounding(op: Operation, x: Factored) -> Factored | None:
    """Rounds the base alone, as a device does. Below half precision, rounding is the point."""
    least_digits, least_range = jnp.finfo(jnp.bfloat16).nmant, jnp.finfo(jnp.float16).nexp
    if op.params["mantissa_bits"] < least_digits or op.params["exponent_bits"] < least_range:
        return None
    op.report.skips_a_rounding = True
    return x.rebased(op.on_bases(x))


def _as_factor(array: Any, like: Factored) -> Array | None:
    """An operand that broadcasts to `like`, as one of its factors."""
    array = jnp.asarray(array).astype(wide(like.base.dtype))
    if array.size == 1:
        return array.reshape((1,) * (len(like.view) + 1))
    if like.is_reshaped:
        return array.reshape(1, *like.view) if array.shape == like.shape else None
    return array[None]


def _finite(factor: Array) -> Array:
    """Sets entries that are not finite to 0. The base has them too, and ∞ − ∞ would be NaN."""
    return jnp.where(jnp.isfinite(factor), factor, 0)


def _times(products: tuple[Product, ...], factor: Any) -> tuple[Product, ...]:
    if jnp.size(factor) > 1:
        return tuple((*product, (factor,)) for product in products)
    return tuple(((first[0] * factor, *first[1:]), *rest) for first, *rest in products)


def _combined(base: Array, products: tuple[Product, ...], *operands: Any) -> Factored | None:
    factored = [x for x in operands if isinstance(x, Factored)]
    too_many = len(products) > _MAX_PRODUCTS or max(map(len, products)) > _MAX_TERMS
    if too_many or len({x.view for x in factored}) > 1:
        return None
    leaves = frozenset().union(*(x.leaves for x in factored))
    return Factored(base, products, factored[0].view, leaves)


def _if_broadcast(op: Operation, *operands: Any) -> Array | None:
    """The plain result if it is larger than a factored operand, which then costs little to make."""
    if all(x.shape == op.result.shape for x in operands if isinstance(x, Factored)):
        return None
    return op.on_bases(*map(op.materialized, operands))


def negate(op: Operation, x: Factored) -> Factored:
    """−x."""
    scaled = x.scaled and (*x.scaled, (-jnp.ones((1,) * x.scaled[0][0].ndim, wide(x.base.dtype)),))
    products = _times(x.products, -1)
    return dataclasses.replace(x, base=op.on_bases(x), products=products, scaled=scaled)


def add(op: Operation, x: Any, y: Any) -> Any:
    """x + y, or x − y."""
    if (result := _if_broadcast(op, x, y)) is not None:
        return result
    second = _times(_products(y), -1) if op.equation.primitive.name == "sub" else _products(y)
    return _combined(op.on_bases(x, y), _products(x) + second, x, y)


def multiply(op: Operation, x: Any, y: Any) -> Any:
    """x∘y."""
    if (result := _if_broadcast(op, x, y)) is not None:
        return result
    product = entrywise(op.on_bases(x, y), x, y)
    x, y = (x, y) if isinstance(x, Factored) else (y, x)
    if product is None or isinstance(y, Factored):
        return product
    return _with_its_scale(op, product, x, _as_factor(y, x))


def divide(op: Operation, x: Any, y: Any) -> Any:
    """x/y, for a plain y."""
    if (result := _if_broadcast(op, x, y)) is not None:
        return result
    factor = None if isinstance(y, Factored) else _as_factor(y, x)
    if factor is None:
        return None
    quotient = _combined(op.on_bases(x, y), _times(x.products, _finite(1 / factor)), x)
    return quotient and _with_its_scale(op, quotient, x, 1 / factor)


def _with_its_scale(op: Operation, result: Factored, x: Factored, scale: Any) -> Factored:
    """`result`, which is `x` times `scale`, with its base also as a product."""
    is_constant = any(isinstance(operand, Literal) for operand in op.equation.invars)
    if scale.size == x.base.size or (is_constant and not x.scaled):
        return result
    shared = x.scaled or ((x.base.astype(scale.dtype).reshape(1, *x.view),),)
    return dataclasses.replace(result, scaled=(*shared, (scale,)))


def square(op: Operation, x: Factored) -> Factored | None:
    """x², however it is written."""
    return entrywise(op.on_bases(x), x, x) if op.params.get("y", 2) == 2 else None


def power(op: Operation, x: Any, exponent: Any) -> Factored | None:
    """x ** 2.0."""
    literal = getattr(op.equation.invars[1], "val", None)
    is_two = literal is not None and jnp.size(literal) == 1 and literal == 2
    return entrywise(op.on_bases(x, exponent), x, x) if is_two else None


def entrywise(base: Array, x: Any, y: Any) -> Factored | None:
    """x∘y, given the product of their bases."""
    if any(base.dtype != v.base.dtype for v in (x, y) if isinstance(v, Factored)):
        return None
    products = tuple(one + other for one in _products(x) for other in _products(y))
    for one, other in [(x, y)] if x is y else [(x, y), (y, x)]:
        if isinstance(one, Factored):
            if (factor := _as_factor(base_of(other), one)) is None:
                return None
            factor = factor if isinstance(other, Factored) else _finite(factor)
            products += _times(_times(one.products, 1 + (x is y)), factor)
    return _combined(base, products, x, y)


def _products(x: Any) -> tuple[Product, ...]:
    return x.products if isinstance(x, Factored) else ()


def reduce_sum(op: Operation, x: Factored) -> Array | None:
    """The sum over some axes."""
    if x.is_reshaped and op.result.size > 1:
        return None
    axes = range(len(x.view)) if x.is_reshaped else op.params["axes"]
    return summed(op.on_bases(x), x, set(axes))


def summed(of_base: Array, x: Factored, axes: set[int]) -> Array:
    """The sum over `axes` of the view, given that of the base."""
    everything = range(len(x.view))

    def of_product(product: Product) -> Array:
        unspanned = axes.difference(*map(spanned, factors_of(product)))
        kept = [axis for axis in everything if axis not in axes]
        repeats = float(math.prod(x.view[axis] for axis in unspanned))
        return repeats * contracted(labelled(product, everything), kept)

    sums = [of_base.astype(wide(x.base.dtype))]
    sums += [v if v.ndim else v.reshape((1,) * of_base.ndim) for v in map(of_product, x.products)]
    total, size = (functools.reduce(jnp.add, v) for v in (sums, map(jnp.abs, sums)))
    cancelled = jnp.abs(total) < _CANCELLED * float(jnp.finfo(total.dtype).eps) * size
    return jnp.where(cancelled, 0, total).astype(of_base.dtype)
