"""The diagonal metric: a factor for each entry, or for each leaf once the entries are too many.

A dense direction shows only the mean curvature. So some steps probe a single group, an entry or a
leaf, and its factor moves to where its curvature would equal that mean.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import vectors
from stp_jax._arrays.layout import Layout
from stp_jax._arrays.vectors import Vector
from stp_jax._space.space import Space

# A factor stays within this of 1, either way, which stops one that the objective ignores.
_RANGE = 1e6
# A factor for each entry is one more copy of the parameters. Above this size, it also could not
# be learned within any budget.
MOST_ENTRIES = 10**6


@dataclasses.dataclass(frozen=True)
class Groups:
    """The groups of a space, entries or whole leaves, visited in blocks of `tau`."""

    space: Space
    tau: int
    by_entry: bool

    @property
    def _keeps_entries(self) -> bool:
        """Whether there is a factor for each entry, even if those of a leaf change together."""
        return self.space.size <= MOST_ENTRIES

    @property
    def size(self) -> int:
        """The number of groups."""
        return self.space.size if self.by_entry else len(self.space.leaves)

    @property
    def layout(self) -> Layout:
        """That of the factors."""
        return self.space.layout if self._keeps_entries else self.space.layout.one_for_each_leaf()

    def ones(self) -> list[Array]:
        """The factors at the start, as they are stored."""
        if self._keeps_entries:
            return [vectors.filled_like(leaf, 1, jnp.float32) for leaf in self.space.leaves]
        return [jnp.ones((), jnp.float32) for _ in self.space.leaves]

    def stored(self, factors: Vector) -> list[Array]:
        """The factors leaf by leaf, so that a state does not depend on how leaves are packed."""
        return self.space.unpack(factors) if self._keeps_entries else self.layout.unpack(factors)

    def of_entries(self, numbers: Vector) -> Vector:
        """A number for each factor, in shapes that broadcast to the space's vector."""
        return numbers if self._keeps_entries else self.space.layout.repeated(numbers)

    def next_block(self, block: Array) -> Array:
        """Visits every block in turn, in strides that spread the first visits over all leaves."""
        blocks = math.ceil(self.size / self.tau)
        stride = max(1, round(0.618 * blocks))
        while math.gcd(stride, blocks) > 1:
            stride += 1
        return (block + stride) % blocks

    def places(self, block: Array) -> Vector:
        """For each factor, which of the block's lines probes its group: `tau` or more for none."""
        if self.by_entry:
            numbers = [v.astype(jnp.int32) for v in self.layout.positions(self.space.x)]
        else:
            numbers = self._for_each_leaf(np.arange(self.size, dtype=np.int32))
        ahead = [number - block * self.tau for number in numbers]
        return [jnp.where(place < 0, place + self.size, place) for place in ahead]

    def focus(self, block: Array, line: Array) -> Vector:
        """Weights that confine a dense direction to the line's group, at the same length."""
        n, places = self.space.size, self.places(block)
        if self.by_entry:
            return [jnp.where(place == line % self.size, math.sqrt(n), 0) for place in places]
        lengths = self._for_each_leaf(
            np.sqrt(n / np.array(self.space.layout.sizes)).astype(np.float32)
        )
        return [
            jnp.where(place == line % self.size, length, 0)
            for place, length in zip(places, lengths, strict=True)
        ]

    def _for_each_leaf(self, numbers: np.ndarray) -> list[Any]:
        packed: list[Any] = [numbers[list(part)].squeeze() for part in self.layout.parts]
        return self.space.layout.repeated(packed) if self._keeps_entries else packed

    def rescaled(self, factors: Vector, block: Array, changes: Array) -> Vector:
        """The factors, with those of the block multiplied by their lines' `changes`.

        A factor takes the sign of its change. A negative one marks a group that looked flat.
        """

        def changed(factor: Array, place: Array) -> Array:
            change = changes[0] if self.tau == 1 else _gathered(changes, place)
            change = change.astype(jnp.float32) * vectors.filled_like(factor, 1, jnp.float32)
            size = jnp.clip(jnp.abs(factor * change), 1 / _RANGE, _RANGE)
            return jnp.where(place < self.tau, jnp.copysign(size, change), factor)

        return list(map(changed, factors, self.places(block)))


def _gathered(values: Array, index: Array) -> Array:
    """`values[index]`, sharded like `index`."""
    sharding = jax.typeof(index).sharding
    return values.at[index].get(mode="clip", out_sharding=sharding if any(sharding.spec) else None)


def dense_share(factor: Array) -> Array:
    """A group's factor in a dense direction.

    A flat group is probed ever further in case it matters at a larger scale. Dense steps must not
    follow, or they would throw a parameter that the objective ignores far away.
    """
    return jnp.where(factor < 0, jnp.minimum(-factor, 1), factor)
