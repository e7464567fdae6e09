"""A displacement that is a sum of outer products on the large leaves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector, weighted_sum
from stp_jax._factors.factored import Term, plus_low_rank_terms

# In a shorter factor, the mean is too large a part of all that it can do.
_MIN_CENTRED = 9


class OuterSum(NamedTuple):
    """The vector `scale * parts`. A part is an array, or a term whose first factor is a number."""

    parts: list[Array | Term]
    scale: Any

    def times(self, factor: Any) -> "OuterSum":
        """This vector times `factor`."""
        return OuterSum(self.parts, self.scale * jnp.asarray(factor, float))

    def weighted(self, weights: Vector) -> "OuterSum":
        """Each part times its weight, which for a term is one number."""
        return OuterSum(list(map(_part_times, self.parts, weights)), self.scale)

    def mixed(self, other: "OuterSum", own: Array, backward: Array) -> "OuterSum":
        """This vector times `own`, plus its backward direction times `backward`.

        The backward direction takes its longest factors from `other`. The two are uncorrelated, and
        yet their sum has the rank of one.
        """

        def mix(one: Array, two: Array) -> Array:
            return own.astype(one.dtype) * one + backward.astype(two.dtype) * two

        def of_part(one: Any, two: Any) -> Array | Term:
            if not isinstance(one, tuple):
                return mix(one, two)
            longest = max(range(len(one)), key=lambda index: one[index].size)
            return (*one[:longest], mix(one[longest], two[longest]), *one[longest + 1 :])

        return OuterSum(list(map(of_part, self.parts, other.parts)), self.scale)

    def centred(self, share: Array) -> "OuterSum":
        """The vector whose long factors have lost this share of their mean."""

        def of_factor(factor: Array) -> Array:
            is_long = factor.size >= _MIN_CENTRED
            return factor - share.astype(factor.dtype) * factor.mean() if is_long else factor

        parts = [tuple(map(of_factor, v)) if isinstance(v, tuple) else v for v in self.parts]
        return OuterSum(parts, self.scale)

    def added_to(self, x: Vector) -> Vector:
        """`x` plus this vector. A part of `x` in half precision stays so if a term is added."""
        pairs = [
            (leaf, _part_times(part, self.scale)) for leaf, part in zip(x, self.parts, strict=True)
        ]
        factored = [pair for pair in pairs if isinstance(pair[1], tuple)]
        sums = iter(plus_low_rank_terms([v[0] for v in factored], [v[1] for v in factored]))
        return [
            next(sums) if isinstance(part, tuple) else leaf.astype(part.dtype) + part
            for leaf, part in pairs
        ]

    def summed(self, weights: Array) -> "OuterSum":
        """Σ wᵢsᵢ, of vectors that are stacked along a leading axis. Their ranks add up."""
        weights = weights * self.scale

        def of_part(part: Array | Term) -> Array | Term:
            if not isinstance(part, tuple):
                return weighted_sum(weights, part)
            numbers = jnp.expand_dims(weights.astype(part[0].dtype), range(1, part[0].ndim))
            return tuple(v.reshape(-1, *v.shape[2:]) for v in (numbers * part[0], *part[1:]))

        return OuterSum(list(map(of_part, self.parts)), jnp.ones(()))


def _part_times(part: Array | Term, factor: Array) -> Array | Term:
    if isinstance(part, tuple):
        return part[0] * factor.astype(part[0].dtype).reshape(()), *part[1:]
    return part * factor.astype(part.dtype)
