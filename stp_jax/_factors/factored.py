"""An array as a base plus outer products, and the operations that are applied to one."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn

from stp_jax._transforms.devices import sharded_like
from stp_jax._transforms.rounding import rounded_like

# The array Σᵣ Πₖ term[k][r]. Each factor has the axis r and then the array's axes, of which it
# spans some. It has length 1 on the others, and may have on r.
Term = tuple[Array, ...]
# The entrywise product of some terms, each with its own r.
Product = tuple[Term, ...]
Shape = tuple[int, ...]
Labelled = tuple[Array, Sequence[Hashable]]


@jax.jit
def plus_low_rank_terms(bases: list[Array], terms: list[Term]) -> list[Array]:
    """Each base plus its term, which has a number and then a factor for each axis.

    The sums are rounded to the bases' dtypes. The interpreter knows this call by its name, and
    defers it.
    """
    return lax.platform_dependent(bases, terms, cpu=_added_in_turn, default=_added_as_made)


def _added_in_turn(bases: list[Array], terms: list[Term]) -> list[Array]:
    sums, last = [], jnp.zeros(())
    for base, term in zip(bases, terms, strict=True):
        # Each product waits for the last, or XLA would make them all before it adds the first.
        whole = entries((term[0] + 0 * last.astype(term[0].dtype), *term[1:]))
        last = whole[(0,) * whole.ndim] if rank_of(term) > 1 else last
        sums.append(rounded_like(base.astype(whole.dtype) + _spread(whole, base), base))
    return sums


def _added_as_made(bases: list[Array], terms: list[Term]) -> list[Array]:
    """Adds each term in the kernel of its product, as an accelerator can unless it must widen.

    The product has JAX's default precision. That rounds only the move.
    """
    wholes = [entries(term, precision=None) for term in terms]
    return [b + _spread(whole, b).astype(b.dtype) for b, whole in zip(bases, wholes, strict=True)]


def _spread(whole: Array, base: Array) -> Array:
    return sharded_like(jnp.broadcast_to(whole, base.shape), base)


def entries(term: Term, precision: Any = "highest") -> Array:
    """The term multiplied out, with length 1 on the axes that no factor spans."""
    if rank_of(term) == 1:
        return functools.reduce(jnp.multiply, sorted(term, key=jnp.size))[0]
    axes = range(term[0].ndim - 1)
    return contracted(labelled((term,), axes), axes, precision)


def rank_of(term: Term) -> int:
    """The number of outer products in it."""
    return max(map(len, term))


def spanned(factor: Array) -> set[int]:
    """The axes of the array along which a factor varies."""
    return {axis for axis, length in enumerate(factor.shape[1:]) if length != 1}


def factors_of(product: Product) -> list[Array]:
    """The factors of all the terms of a product."""
    return [factor for term in product for factor in term]


def map_factors(product: Product, change: Callable[[Array], Array]) -> Product:
    """The product with each factor changed."""
    return tuple(tuple(map(change, term)) for term in product)


def labelled(product: Product, labels: Sequence[Hashable]) -> list[Labelled]:
    """The factors for `contracted`, given a label for each axis of the array."""
    return [(v, (("rank", r), *labels)) for r, term in enumerate(product) for v in term]


def contracted(
    arrays: Sequence[Labelled], kept: Sequence[Hashable], precision: Any = "highest"
) -> Array:
    """An einsum in the cheapest order, in which axes of length 1 broadcast."""
    numbers: dict[Hashable, int] = {}
    operands: list[Any] = []
    # With the largest first, fewer products come out transposed, which a CPU runs slowly.
    for array, labels in sorted(arrays, key=lambda pair: -pair[0].size):
        real = [label for label, length in zip(labels, array.shape, strict=True) if length != 1]
        operands += [array.squeeze(), [numbers.setdefault(label, len(numbers)) for label in real]]
    output = [numbers[label] for label in kept if label in numbers]
    result = jnp.einsum(*operands, output, precision=precision)
    return jnp.expand_dims(result, [i for i, label in enumerate(kept) if label not in numbers])


@dataclasses.dataclass(frozen=True)
class Factored:
    """The array `base` plus the sum of `products`.

    Attributes:
        base: What all points of a round share.
        products: The part that differs from point to point.
        view: The shape that their factors have, which a reshape keeps if it would merge them.
        leaves: The numbers of the leaves that it comes from.
        recompute: Computes the array as the function itself does, if arithmetic has led to it.
            Factors would skip its roundings, and cannot hold a division by 0.
        scaled: The base as an earlier array times thin factors, if a scaling has led to it. The
            points may share that array even if the scales, and so the base, differ between them.
    """

    base: Array
    products: tuple[Product, ...]
    view: Shape
    leaves: frozenset[int]
    recompute: Callable[[], Array] | None = None
    scaled: Product = ()

    @property
    def shape(self) -> Shape:
        """The shape of the array."""
        return self.base.shape

    @property
    def is_reshaped(self) -> bool:
        """Whether the factors have another shape than the array."""
        return self.view != self.shape

    def is_compact(self) -> bool:
        """Whether it is made of outer products that take less room than the array would."""
        size = math.prod(self.view)

        def thin(term: Sequence[Array]) -> list[int]:
            return [factor.size for factor in term if 1 < factor.size // len(factor) < size]

        return all(
            len(thin(factors_of(product))) > 1 and all(sum(thin(term)) < size for term in product)
            for product in self.products
        )

    def mapped(self, base: Array, change: Callable[[Array], Array]) -> "Factored":
        """The array with a new base, and each factor changed to match."""
        products = tuple(map_factors(product, change) for product in self.products)
        return Factored(
            base, products, base.shape, self.leaves, None, map_factors(self.scaled, change)
        )

    def rebased(self, base: Array) -> "Factored":
        """The array with another base, of which nothing more is known."""
        return dataclasses.replace(self, base=base, scaled=())

    def multiplied_out(self) -> Array:
        """The array, materialized."""
        if self.recompute is not None:
            return self.recompute()
        each = (functools.reduce(jnp.multiply, map(entries, product)) for product in self.products)
        total = jnp.broadcast_to(functools.reduce(jnp.add, each), self.view)
        return (self.base.astype(total.dtype) + total.reshape(self.shape)).astype(self.base.dtype)


def base_of(value: Any) -> Any:
    """The base of a factored array, and any other as it is."""
    return value.base if isinstance(value, Factored) else value


def plain(value: Any) -> Any:
    """A factored array multiplied out, and any other as it is."""
    return value.multiplied_out() if isinstance(value, Factored) else value


@dataclasses.dataclass
class Report:
    """What the interpreter had to do.

    Attributes:
        reasons: For each leaf that costs a point an array of full size, the first cause.
        skips_a_rounding: Whether it carried factors past a rounding to fewer digits.
        for_the_user: Whether `reasons` is for the user, and so must also have the causes that only
            `vmap` shows, and the leaves that were made because factors would have saved nothing.
        sizes: The entries of each leaf.
    """

    reasons: dict[int, str] = dataclasses.field(default_factory=dict)
    skips_a_rounding: bool = False
    for_the_user: bool = False
    sizes: dict[int, int] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Operation:
    """An equation of the function, as a rule sees it.

    A rule takes this and the operands, and returns the result, or None if it cannot serve.
    """

    equation: JaxprEqn
    report: Report

    @property
    def params(self) -> dict[str, Any]:
        """The primitive's parameters."""
        return self.equation.params

    @property
    def result(self) -> Any:
        """The type of its first result."""
        return self.equation.outvars[0].aval

    def on_bases(self, *operands: Any, **changes: Any) -> Any:
        """The operation on the operands' bases, with some parameters changed."""
        primitive = self.equation.primitive
        params = primitive.get_bind_params(self.params | changes)
        return primitive.bind(*map(base_of, operands), **params)

    def fallen_back(self, value: Any, why: str = "") -> Any:
        """The value as a plain array, with a note in the report if it was none."""
        if not isinstance(value, Factored):
            return value
        self.note(
            value, why or self.equation.primitive.name + " after a reshape" * value.is_reshaped
        )
        return value.multiplied_out()

    def materialized(self, value: Any) -> Any:
        """The value as a plain array, where that costs no more than keeping its factors."""
        if self.report.for_the_user and isinstance(value, Factored):
            sizes = self.report.sizes
            whole = frozenset(leaf for leaf in value.leaves if value.base.size >= sizes[leaf])
            self.note(dataclasses.replace(value, leaves=whole), self.equation.primitive.name)
        return plain(value)

    def materialized_if_no_gain(self, value: Any) -> Any:
        """The value, multiplied out if it has shrunk so far that factors would save nothing."""
        return (
            self.materialized(value)
            if isinstance(value, Factored) and not value.is_compact()
            else value
        )

    def note(self, value: Factored, why: str) -> None:
        """Reports that the value costs each point an array of full size."""
        place = source_info_util.summarize(self.equation.source_info)
        for leaf in value.leaves:
            self.report.reasons.setdefault(leaf, f"{why} at {place}" if place else why)

    def checked_for_sharing(self, value: Factored) -> Factored:
        """The value, with a note if `vmap` finds that the points do not share its base."""
        if not self.report.for_the_user:
            return value
        watch = custom_vmap(lambda base: base)

        @watch.def_vmap
        def differs(size: int, batched: list[bool], base: Array) -> tuple[Array, bool]:
            if batched[0]:
                name = self.equation.primitive.name
                self.note(value, f"{name} with an array that differs between the points")
            return base, batched[0]

        if not value.scaled:
            return value.rebased(watch(value.base))
        [shared], *scales = value.scaled
        return dataclasses.replace(value, scaled=((watch(shared),), *scales))
