"""The paper's laws that use a gradient: NGD, SignGD, NRCD and NSGD."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._evaluation.objective import check_callable
from stp_jax._laws.law import DrawContext, Law, read_direction
from stp_jax._space.prefix import spread_prefix


@dataclasses.dataclass(frozen=True)
class FirstOrder(Law):
    """A law that differentiates the objective, or calls `grad_fn` if there is one."""

    grad_fn: Any
    _redrawable = False

    def _gradient(self, context: DrawContext, *extra: Any) -> Vector:
        if self.grad_fn is None:
            gradient = vectors.widened(jax.grad(context.objective)(context.x))
        else:
            check_callable("grad_fn", self.grad_fn)
            tree = self.grad_fn(context.space.merge(context.x), *extra, *context.args())
            leaves = spread_prefix(
                "grad_fn's result", tree, context.space.params, context.space.moving
            )
            gradient = read_direction("grad_fn", leaves, context.space)
        # One NaN entry should not take the others with it.
        return list(map(jnp.nan_to_num, gradient))


def _normalized(gradient: Vector) -> Scaled:
    """g/‖g‖, or 0 if g is. Dividing by the largest entry first keeps the squares in range."""
    largest = jnp.stack([jnp.abs(leaf).max().astype(float) for leaf in gradient]).max()
    largest = jnp.clip(largest, float(jnp.finfo(largest.dtype).tiny), None)
    root = jax.lax.rsqrt(largest)  # 1/largest itself can be flushed to zero.
    leaves = [leaf * root.astype(leaf.dtype) * root.astype(leaf.dtype) for leaf in gradient]
    leaves = list(map(jnp.nan_to_num, leaves))
    squared = vectors.squared_norm(leaves)
    return Scaled(leaves, jax.lax.rsqrt(jnp.where(squared > 0, squared, 1.0)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NormalizedGradient(FirstOrder):
    """g/‖g‖."""

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        return _normalized(self._gradient(context))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SignGradient(FirstOrder):
    """sign(g)."""

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        return Scaled(list(map(jnp.sign, self._gradient(context))), 1.0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GradientCoordinate(FirstOrder):
    """sign(gᵢ)·eᵢ, for a uniform i."""

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        _, index = random_bits.signed_index(seed, context.space.size)
        signs = map(jnp.sign, self._gradient(context))
        return Scaled(
            list(map(jnp.multiply, signs, context.space.layout.unit_vector(context.x, index))), 1.0
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StochasticGradient(FirstOrder):
    """A random estimate of g/‖g‖."""

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        gradient = self._gradient(context, random_bits.as_key(seed))
        return _normalized(gradient) if self.grad_fn is None else Scaled(gradient, 1.0)
