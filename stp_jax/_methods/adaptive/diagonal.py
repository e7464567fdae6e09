"""The diagonal metric: a factor for each entry, or for each leaf once the entries are too many.

A dense direction shows only the mean curvature. So some steps probe a single group, an entry or a
leaf, and its factor moves to where its curvature would equal that mean.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import vectors
from stp_jax._arrays.vectors import Vector
from stp_jax._space.space import Space
from stp_jax._step.parabola import Parabola, is_flat

# A factor stays within this of 1, either way, which stops one that the objective ignores.
_RANGE = 1e6
# A factor for each entry is one more copy of the parameters. Above this size, it also could not
# be learned within any budget.
MOST_ENTRIES = 10**6
# A probe changes its group's factor by at most this: on a steady objective, and under noise.
_MOST_CHANGE = (30.0, 1.2)
# Under noise, a leaf's probes count as at most this many when it is far too long, or they are many.
_MOST_PUSH = 3


class Lesson(NamedTuple):
    """What a grouped step found, the means along dense directions, and what rounding may hide."""

    parabola: Parabola
    slope: Array
    curvature: Array
    floor: Array


@dataclasses.dataclass(frozen=True)
class Groups:
    """The groups of a space, entries or whole leaves, visited in blocks of `tau`."""

    space: Space
    tau: int
    by_entry: bool

    @staticmethod
    def of(space: Space, tau: int, stored: list[Array]) -> "Groups":
        """The groups that stored factors belong to."""
        return Groups(space, tau, [v.shape for v in stored] == list(space.layout.shapes))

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

    def focus(self, block: Array, line: Array, noisy: Any) -> Vector:
        """Weights that confine a dense direction to the line's group.

        They keep its effect if each leaf's share of that goes by its size, or under noise by the
        root of its size, which trains networks faster.
        """
        n, places = self.space.size, self.places(block)
        if self.by_entry:
            return [jnp.where(place == line % self.size, math.sqrt(n), 0) for place in places]
        sizes = np.array(self.space.layout.sizes)
        by_root, by_size = (np.sqrt(v.sum() / v).astype(np.float32) for v in (sizes**0.5, sizes))
        lengths = jnp.where(noisy, by_root, by_size)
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

    def taught(self, factors: Vector, block: Array, lesson: Lesson, noisy: Any) -> Vector:
        """The factors after a step that has probed the block's groups."""
        changes = _to_the_mean_curvature(lesson, jnp.where(noisy, _MOST_CHANGE[1], _MOST_CHANGE[0]))
        if noisy is False or self.by_entry:
            return self.rescaled(factors, block, changes)
        changes = jnp.where(noisy, _to_the_mean_effect(lesson, self.size), changes)
        [old], [new] = factors, self.rescaled(factors, block, changes)
        # What all leaves change by is the radius's job. Left here, the two would drift apart.
        shares = jnp.where(new > 0, np.sqrt(self.space.layout.sizes, dtype=np.float32), 0)
        common = jnp.sum(shares * jnp.log(jnp.abs(new / old))) / jnp.maximum(shares.sum(), 1)
        return [jnp.where(noisy, new * jnp.exp(-common), new)]


def _to_the_mean_curvature(lesson: Lesson, most: Array) -> Array:
    """For each line, the change of length that would bring its curvature to the mean.

    It is negative where the line was flat, as `Groups.rescaled` wants.
    """
    parabola, _, mean, floor = lesson
    changes = jnp.sqrt(jnp.maximum(mean, floor) / jnp.maximum(jnp.abs(parabola.curvature), floor))
    changes = jnp.where(
        is_flat(parabola.slope, parabola.curvature), -most, jnp.clip(changes, 1 / most, most)
    )
    return jnp.where(parabola.known, changes, 1 / most)


def _to_the_mean_effect(lesson: Lesson, leaves: int) -> Array:
    """The same for a leaf's effect on the value, pooled over the lines that probed it.

    On a minibatch a slope says far more than a curvature. The curvature counts too, or a leaf at
    its minimum would grow without end.
    """
    parabola, slope, curvature, floor = lesson
    effects = jnp.abs(parabola.slope) + jnp.abs(parabola.curvature)
    pushes = jnp.maximum(1 - effects / (slope + jnp.abs(curvature) + floor), -_MOST_PUSH)
    owners = np.arange(len(effects)) % leaves
    counts = np.bincount(owners)

    def pooled(values: Array) -> Array:
        sums = jax.ops.segment_sum(values, owners, len(counts))
        return (sums / counts.astype(values.dtype))[owners]

    rate = math.log(_MOST_CHANGE[1]) * min(math.sqrt(counts.min()), _MOST_PUSH)
    changes = jnp.exp(rate * pooled(jnp.where(parabola.known, pushes, -1)))
    return jnp.where((pooled(effects) < floor) & parabola.known, -changes, changes)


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
