"""Metrics, which stretch directions to fit the objective: full, diagonal and of limited memory.

A metric is a linear map A from directions to displacements, which learns to make AAᵀ resemble the
inverse Hessian. Its columns are its axes. A `Metric` holds no numbers: it says how to work with an
array `axes` that a strategy keeps. The last index of that array runs over the axes, so multiplying
by one factor for each changes their lengths, whatever the metric.
"""

import abc
import dataclasses
import math
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._arrays import random_bits
from stp_jax._arrays.layout import SMALL_LEAF
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Vector
from stp_jax._space.space import Space
from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import unsharded

# The number of secants that a limited memory keeps. Each takes 2n numbers.
_SECANTS = 20
# L-BFGS prefers the measured curvatures to a constant if they fit each secant better by this, on a
# log scale.
_CLEARLY = 0.2


class Quadratic(TypedDict):
    """A quadratic model of the objective. A metric may add entries of its own."""

    axes: Array  # The metric. Distances in the other entries are in units of its axes.
    slopes: Array  # The slope along each axis.
    curvatures: Array  # The curvature along each axis.
    target: Array  # The curvature that the lengths of the axes are chosen to give. At first 0.


@dataclasses.dataclass(frozen=True)
class Metric(abc.ABC):
    """A kind of metric on `size` parameters. Its vectors are flat, and a batch of them is rows."""

    size: int

    @property
    def num_axes(self) -> int:
        """The number of lengths that it can learn."""
        return self.size

    @abc.abstractmethod
    def identity(self) -> Array:
        """The axes that leave each direction as it is."""

    def random(self, seed: Seed) -> Array:
        """Axes of length 1 in a random rotation, if this kind of metric can rotate."""
        return self.identity()

    @abc.abstractmethod
    def scaled(self, axes: Array, factors: Array) -> Array:
        """The axes whose displacements are multiplied, entry by entry, by these factors."""

    @abc.abstractmethod
    def apply(self, axes: Array, directions: Array) -> Array:
        """The displacement for each direction."""

    @abc.abstractmethod
    def columns(self, axes: Array, indices: Array) -> Array:
        """The displacement along each of some axes."""

    @abc.abstractmethod
    def spreads(self, axes: Array) -> Array:
        """How far a standard normal direction moves each entry, as a root mean square."""

    def spreads_by_part(self, axes: Array, space: Space) -> Vector:
        """`spreads`, in shapes that broadcast to the parts of `space`."""
        return space.layout.from_flat(self.spreads(axes), space.x)

    @abc.abstractmethod
    def in_axes(self, axes: Array, space: Space, sizes: Vector) -> Array:
        """For each axis, the multiple of it that moves its entries by about these sizes."""

    @abc.abstractmethod
    def sample(self, seed: Seed, count: int, *, jitter: Array) -> Array:
        """Directions with entries of variance 1. Without `jitter`, lengths need not vary."""

    def first_model(self, axes: Array) -> Quadratic:
        """A model on these axes that knows nothing yet."""
        slopes, curvatures = (jnp.zeros(self.num_axes) for _ in range(2))
        return Quadratic(axes=axes, slopes=slopes, curvatures=curvatures, target=jnp.zeros(()))

    def secant_update(self, model: Quadratic, step: Array, change: Array) -> Quadratic:
        """The model, after a `step` has made this `change` to the slopes. It may turn the axes."""
        return model

    def newton_step(self, model: Quadratic) -> Array:
        """The step to the model's minimum, in units of its axes."""
        return -model["slopes"] / model["curvatures"]


def product(a: Array, b: Array) -> Array:
    """a @ b at full precision, which a GPU or TPU does not give unless asked."""
    return jnp.matmul(a, b, precision="highest")


class Full(Metric):
    """n axes that can point anywhere, as the columns of an n × n matrix.

    Secants turn the axes until they are conjugate, so the model's Hessian is diagonal in them and a
    Newton step needs no solve. This is BFGS in product form, as in Coope's method of conjugate
    directions.
    """

    def identity(self) -> Array:
        return jnp.eye(self.size)

    def random(self, seed: Seed) -> Array:
        return self.sample(seed, self.size, jitter=jnp.bool_(False)).T / self.size**0.5

    def scaled(self, axes: Array, factors: Array) -> Array:
        return factors[:, None] * axes

    def apply(self, axes: Array, directions: Array) -> Array:
        return product(directions, axes.T)

    def columns(self, axes: Array, indices: Array) -> Array:
        return axes.T[indices]

    def spreads(self, axes: Array) -> Array:
        return jnp.linalg.norm(axes, axis=1)

    def in_axes(self, axes: Array, space: Space, sizes: Vector) -> Array:
        largest = jnp.abs(axes).max(axis=0)
        shapes = jnp.abs(axes) / largest[None]  # Their squares cannot underflow.
        # Part by part, so that sharded parameters are not gathered.
        parts = jax.vmap(lambda shape: space.layout.from_flat(shape, space.x), 1)(shapes)
        overlaps = [
            jnp.sum(part * size[None], axis=tuple(range(1, part.ndim))).astype(float)
            for part, size in zip(parts, sizes, strict=True)
        ]
        return sum(overlaps) / (largest * jnp.sum(shapes**2, axis=0))

    def sample(self, seed: Seed, count: int, *, jitter: Array) -> Array:
        """Blocks of n orthogonal directions: cosine rows, with random signs and a reflection."""
        n = self.size
        line, entry = (lax.broadcasted_iota(jnp.uint32, (count, n + 1), axis) for axis in (0, 1))
        position = jnp.where(entry < n, line // n, line + count) * (n + 1) + entry
        words = random_bits.bits(seed, position)
        uniform = random_bits.to_uniform(words).astype(float)
        row = (line[:, :1] + (words[:, :1] >> 1 & 127) * 131) % n
        angles = (row.astype(float) + 0.5) * (entry[:, :n].astype(float) + 0.5) * (math.pi / n)
        rows = jnp.cos(angles) * random_bits.to_sign(words[:, :n] << 31).astype(float) * 2**0.5
        normal = uniform[:, :n]
        along = jnp.sum(rows * normal, 1, keepdims=True) / jnp.sum(normal**2, 1, keepdims=True)
        # With jitter, the lengths vary as much as those of normal vectors do.
        variation = jnp.where(jitter, min((1.5 / n) ** 0.5, 0.9), 0)
        return (rows - 2 * along * normal) * (1 + variation * uniform[:, n:])

    def secant_update(self, model: Quadratic, step: Array, change: Array) -> Quadratic:
        """The BFGS update. The axes turn, but stay about as long as they were."""
        target = model["target"]
        unit = jnp.sqrt(target / model["curvatures"])  # At these lengths, the axes are alike.
        basis = unit[:, None] * bfgs_basis(step / unit, change / target * unit)
        lengths = jnp.linalg.norm(basis, axis=0)
        turn = basis / lengths[None]
        axes, slopes = product(model["axes"], turn), product(model["slopes"], turn)
        return Quadratic(axes=axes, slopes=slopes, curvatures=target / lengths**2, target=target)


def bfgs_basis(step: Array, change: Array) -> Array:
    """The basis, as columns, in which the BFGS update of a unit Hessian is a unit Hessian again.

    One new basis vector lies along `step`. Later sweeps then measure the curvature along the path
    itself, and can stretch that axis without spoiling the others. If the gradient's `change` shows
    no positive curvature, the basis is the identity.
    """
    identity = jnp.eye(len(step), dtype=step.dtype)
    length = jnp.linalg.norm(step)
    along, response = step / length, change / length
    curvature = jnp.sum(along * response)
    basis = identity + jnp.outer(along, along / jnp.sqrt(curvature) - response / curvature)
    # Reflecting the nearest axis onto the step leaves those that took no part in it as they are.
    nearest = jnp.arange(len(step)) == jnp.argmax(jnp.abs(along))
    normal = along + jnp.where(nearest, jnp.sign(along), 0)
    basis -= jnp.outer(product(basis, normal), 2 * normal / jnp.sum(normal**2))
    return jnp.where((curvature > 0) & jnp.isfinite(basis).all(), basis, identity)


class Diagonal(Metric):
    """A metric whose axes stay on the coordinates. `axes` has a length for each entry."""

    @property
    def by_leaf(self) -> bool:
        """Whether an axis stands for many entries."""
        return self.num_axes < self.size

    def shares(self, power: float) -> Any:
        """Each axis' share of the whole, if that goes by this power of the entries that it has."""
        return np.float32(1 / self.size)

    def pooled(self, numbers: Array) -> Array:
        """For each axis, the mean of the numbers of its entries."""
        return numbers

    def spreads(self, axes: Array) -> Array:
        return axes

    def identity(self) -> Array:
        return jnp.ones(self.num_axes)

    def scaled(self, axes: Array, factors: Array) -> Array:
        return axes * self.pooled(factors)

    def apply(self, axes: Array, directions: Array) -> Array:
        return directions * self.spreads(axes)[None]

    def columns(self, axes: Array, indices: Array) -> Array:
        numbers = jnp.arange(self.num_axes, dtype=indices.dtype)
        return jax.vmap(lambda index: self.spreads(jnp.where(numbers == index, axes, 0)))(indices)

    def in_axes(self, axes: Array, space: Space, sizes: Vector) -> Array:
        def whole(size: Array, leaves: tuple[int, ...]) -> Array:
            # A large leaf may be sharded and is never gathered, so its largest size stands for all.
            large = len(leaves) == 1 and size.size > SMALL_LEAF
            return (
                jnp.full(size.shape, size.max(), float) if large else unsharded(size).astype(float)
            )

        flat = space.layout.to_flat(list(map(whole, sizes, space.layout.parts)))
        return self.pooled(flat) / axes

    def sample(self, seed: Seed, count: int, *, jitter: Array) -> Array:
        positions = lax.iota(jnp.uint32, count * self.size).reshape(count, self.size)
        return random_bits.to_normal(random_bits.bits(seed, positions)).astype(float)


@dataclasses.dataclass(frozen=True)
class PerLeaf(Diagonal):
    """A diagonal metric with one length for each leaf, which keeps low-rank directions so."""

    leaf_sizes: tuple[int, ...]

    @property
    def num_axes(self) -> int:
        return len(self.leaf_sizes)

    def shares(self, power: float) -> Any:
        weights = np.array(self.leaf_sizes, np.float64) ** power
        return (weights / weights.sum()).astype(np.float32)

    def pooled(self, numbers: Array) -> Array:
        return jnp.stack([v.mean() for v in jnp.split(numbers, np.cumsum(self.leaf_sizes)[:-1])])

    def spreads(self, axes: Array) -> Array:
        return jnp.repeat(axes, np.array(self.leaf_sizes))

    def spreads_by_part(self, axes: Array, space: Space) -> Vector:
        return space.layout.repeated(axes)


@dataclasses.dataclass(frozen=True)
class Uniform(PerLeaf):
    """A metric with one length for all entries, so that there is nothing to learn."""

    def spreads_by_part(self, axes: Array, space: Space) -> Vector:
        return [axes[0] for _ in space.x]


class LimitedMemory(Diagonal):
    """Nocedal's L-BFGS: the last few secants correct the Newton step of a diagonal metric.

    Its model has three more entries. `first_axes` are those that it began with. `steps` and the
    gradient's `changes` over them are the secants, newest first, in units of those axes. Each pair
    is scaled to a product of 1, so a pair of zeros changes nothing.
    """

    def first_model(self, axes: Array) -> Quadratic:
        own: Any = {name: jnp.zeros((_SECANTS, self.size)) for name in ("steps", "changes")}
        return super().first_model(axes) | own | {"first_axes": axes.copy()}

    def secant_update(self, model: Any, step: Array, change: Array) -> Quadratic:
        """Keeps the pair if it shows positive curvature, and drops the oldest."""
        root, units = jnp.sqrt(jnp.sum(step * change)), model["axes"] / model["first_axes"]
        pair = {"steps": step / root * units, "changes": change / root / units}
        new = {name: jnp.concatenate([row[None], model[name][:-1]]) for name, row in pair.items()}
        return select(jnp.isfinite(pair["steps"] + pair["changes"]).all(), model | new, model)

    def newton_step(self, model: Any) -> Array:
        """The two-loop recursion."""
        units, secants = model["axes"] / model["first_axes"], (model["steps"], model["changes"])

        def remove(slopes: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            weight = jnp.sum(pair[0] * slopes)
            return slopes - weight * pair[1], weight

        def restore(delta: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, None]:
            step, change, weight = entry
            return delta + (weight - jnp.sum(change * delta)) * step, None

        slopes, weights = lax.scan(remove, model["slopes"] / units, secants)
        delta = slopes / _initial_hessian(model["curvatures"] / units**2, *secants)
        return -lax.scan(restore, delta, (*secants, weights), reverse=True)[0] / units


def _initial_hessian(curvatures: Array, steps: Array, changes: Array) -> Array:
    """The diagonal that the secants correct: a constant, or the curvatures that were measured.

    The curvatures undo any scaling of the parameters. But an uneven diagonal also moves them along
    directions that hardly change the value, which spoils an inverse problem. So they are taken only
    if they explain the secants clearly better than a constant does.
    """
    known = steps.any(axis=1)

    def misfit(diagonal: Array) -> Array:
        # By Cauchy and Schwarz the product is at least 1, and is 1 if the diagonal is the Hessian.
        products = (steps**2 * diagonal[None]).sum(1) * (changes**2 / diagonal[None]).sum(1)
        return jnp.mean(jnp.log(products), where=known)

    even = jnp.full_like(curvatures, curvatures.mean())
    diagonal = jnp.where(misfit(curvatures) + _CLEARLY < misfit(even), curvatures, even)
    # As usual, it is scaled to agree with the newest secant.
    return diagonal * jnp.where(known[0], jnp.sum(changes[0] ** 2 / diagonal), 1)
