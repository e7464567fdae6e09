"""A law for plans of controls: smooth changes over time, of many sizes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._laws.law import DrawContext, Law
from stp_jax._space.prefix import spread_prefix
from stp_jax._space.space import Space
from stp_jax._transforms.devices import sharded_like

# The least size of a step's directions, as a share of the greatest.
_MIN_SIZE = 1 / 16
# Cosines with up to this many half waves over the horizon have about the same weight.
_CUTOFF = 4.0
# The most cosines. Those beyond would hold under a millionth of the variance.
_MAX_COSINES = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smooth(Law):
    """Sums of cosines along each leaf's first axis. The k-th has a normal weight over 1 + (k/4)⁴.

    The root mean squares of a step's directions fall from `scale` to a sixteenth of it. Half of
    them are above half of `scale`, since a plant in motion gains the most from large changes.
    """

    scale: Any  # A pytree prefix, or None for half the width of the box.

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        space = context.space
        shapes = [leaf.shape or (1,) for leaf in space.leaves]
        like = [jnp.zeros((min(shape[0], _MAX_COSINES), *shape[1:])) for shape in shapes]
        weights = random_bits.draw(seed, like, random_bits.to_normal)
        leaves = [
            sharded_like(_over_time(own, shape[0]).reshape(leaf.shape), leaf)
            for own, shape, leaf in zip(weights, shapes, space.leaves, strict=True)
        ]
        leaves = [
            v.astype(vectors.working_dtype(x)) for v, x in zip(leaves, space.leaves, strict=True)
        ]
        pairs = zip(space.layout.pack(leaves), self.sizes(space), strict=True)
        parts = [v * jnp.broadcast_to(size, v.shape).astype(v.dtype) for v, size in pairs]
        return Scaled(parts, _MIN_SIZE ** (context.share**2))

    def sizes(self, space: Space) -> Vector:
        """The scale of each part of the space."""
        if self.scale is not None:
            return space.spread(
                "scale", spread_prefix("scale", self.scale, space.params, space.moving)
            )
        assert space.box is not None
        return [
            high.astype(float) / 2 - low.astype(float) / 2
            for low, high in zip(*space.box, strict=True)
        ]


def _over_time(weights: Array, horizon: int) -> Array:
    """The sum of cosines with these weights. If they are standard normal, its mean square is 1."""
    orders = np.arange(len(weights))
    cosines = np.cos(np.pi * np.outer((np.arange(horizon) + 0.5) / horizon, orders))
    cosines /= 1 + (orders / _CUTOFF) ** 4
    cosines /= np.sqrt(np.mean(np.sum(cosines**2, axis=1)))
    return jnp.tensordot(jnp.asarray(cosines, weights.dtype), weights, 1, precision="highest")
