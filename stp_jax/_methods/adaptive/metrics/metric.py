"""What a metric is, and what it must provide.

A metric is a linear map A from directions to displacements, which learns to make AAᵀ resemble the
inverse Hessian. Its columns are its axes. A `Metric` holds no numbers: it says how to work with an
array `axes` that a strategy keeps. The last index of that array runs over the axes, so multiplying
by one factor for each changes their lengths, whatever the metric.
"""

import abc
import dataclasses
from typing import NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Vector
from stp_jax._space.space import Space


class Quadratic(TypedDict):
    """A quadratic model of the objective. A metric may add entries of its own."""

    axes: Array  # The metric. Distances in the other entries are in units of its axes.
    slopes: Array  # The slope along each axis.
    curvatures: Array  # The curvature along each axis.
    target: Array  # The curvature that the lengths of the axes are chosen to give. At first 0.


class Ranking(NamedTuple):
    """What a generation of a population teaches a metric, as in CMA-ES."""

    directions: Array  # The direction of each line, as `Metric.sample` drew it.
    weights: Array  # Each line's weight in the rank-μ update: positive if its points ranked well.
    path: Array  # The evolution path.
    path_weight: Array  # Its weight in the rank-one update.
    size: Array  # The number of steps over which the population averages.


@dataclasses.dataclass(frozen=True)
class Metric(abc.ABC):
    """A kind of metric on `size` parameters. Its vectors are flat, and a batch of them is rows."""

    size: int

    @property
    def num_axes(self) -> int:
        """The number of lengths that it can learn."""
        return self.size

    @property
    def speedup(self) -> float:
        """How many times faster than a full covariance matrix it may learn from ranks."""
        return 1.0

    @abc.abstractmethod
    def identity(self) -> Array:
        """The axes that leave each direction as it is."""

    def random(self, seed: Seed) -> Array:
        """The same, turned at random if this kind of metric can turn."""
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
        """The same, in shapes that broadcast to the parts of `space`."""
        return space.layout.from_flat(self.spreads(axes), space.x)

    @abc.abstractmethod
    def in_axes(self, axes: Array, space: Space, sizes: Vector) -> Array:
        """For each axis, the multiple of it that moves its entries by about these sizes."""

    @abc.abstractmethod
    def sample(self, seed: Seed, count: int, *, jitter: Array) -> Array:
        """Directions with entries of variance 1. Without `jitter`, lengths need not vary."""

    @abc.abstractmethod
    def covariance_update(self, axes: Array, ranking: Ranking) -> Array:
        """The axes after a generation of a population."""

    def first_model(self, axes: Array) -> Quadratic:
        """A model on these axes that knows nothing yet."""
        slopes, curvatures = (jnp.zeros(self.num_axes) for _ in range(2))
        return Quadratic(axes=axes, slopes=slopes, curvatures=curvatures, target=jnp.zeros(()))

    def secant_update(self, model: Quadratic, step: Array, change: Array) -> Quadratic:
        """The model, after a `step` has made this `change` to the slopes. It may turn the axes."""
        return model

    def newton_step(self, model: Quadratic) -> Array:
        """The way to the model's minimum, in units of its axes."""
        return -model["slopes"] / model["curvatures"]


def product(a: Array, b: Array) -> Array:
    """a @ b at full precision, which a GPU or TPU does not give unless asked."""
    return jnp.matmul(a, b, precision="highest")
