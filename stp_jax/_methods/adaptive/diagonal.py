"""The diagonal metric: a factor for each entry, or for each leaf once the entries are too many.

A dense direction shows only the mean curvature. So some steps probe a single group, an entry or a
leaf, and its factor moves to where its curvature would equal that mean.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import vectors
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
    def size(self) -> int:
        """The number of groups."""
        return self.space.size if self.by_entry else len(self.space.leaves)

    def ones(self) -> list[Array]:
        """The factors at the start, as they are stored: like the leaves, or as one array."""
        if self.by_entry:
            return [vectors.filled_like(leaf, 1, jnp.float32) for leaf in self.space.leaves]
        return [jnp.ones(self.size, jnp.float32)]

    def packed(self, stored: list[Array]) -> Vector:
        """The stored factors as a step works on them."""
        return self.space.layout.pack(stored) if self.by_entry else stored

    def stored(self, factors: Vector) -> list[Array]:
        """The reverse of `packed`, so that a state does not depend on how leaves are packed."""
        return self.space.unpack(factors) if self.by_entry else factors

    def of_entries(self, numbers: Vector) -> Vector:
        """A number for each factor, in shapes that broadcast to the space's vector."""
        return numbers if self.by_entry else self.space.layout.repeated(numbers[0])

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
            numbers = [v.astype(jnp.int32) for v in self.space.layout.positions(self.space.x)]
        else:
            numbers = [jnp.arange(self.size, dtype=jnp.int32)]
        ahead = [number - block * self.tau for number in numbers]
        return [jnp.where(place < 0, place + self.size, place) for place in ahead]

    def focus(self, block: Array, line: Array) -> Vector:
        """Weights that confine a dense direction to the line's group, at the same length."""
        n, places = self.space.size, self.places(block)
        if self.by_entry:
            return [jnp.where(place == line % self.size, math.sqrt(n), 0) for place in places]
        lengths = np.sqrt(n / np.array(self.space.layout.sizes)).astype(np.float32)
        return [jnp.where(places[0] == line % self.size, lengths, 0)]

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
