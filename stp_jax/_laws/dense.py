"""Laws that move every entry: sphere, Gaussian and Rademacher."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.layout import Layout
from stp_jax._arrays.random_bits import Seed, to_normal, to_sign
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._laws.law import DrawContext, Law
from stp_jax._transforms.fusion import computed_once

# A CPU vectorizes the last axis, which so few entries do not fill. Under `vmap` they are drawn
# with the chains last. The 1024 × 10 row of `make bench` shows the gain.
_FEW_ENTRIES = 15


def _draw_few(seed: Seed, n: int, convert: Callable[[Array], Array]) -> Array:
    """The n numbers of a direction as one array."""

    def draw(seed: Seed, *shape: int) -> Array:
        def numbers() -> Array:
            positions = lax.broadcasted_iota(jnp.uint32, (n, *shape), 0)
            return convert(random_bits.bits((seed[0][None], seed[1][None]), positions))

        return computed_once(numbers)

    few = custom_vmap(draw)

    @few.def_vmap
    def chains_last(size: int, batched: Any, seed: Seed) -> tuple[Array, bool]:
        return draw(seed, 1).T, True

    return few(seed)


@functools.partial(jax.jit, static_argnames=("convert", "unit", "low_memory"))
def dense_direction(
    seed: Seed,
    like: Vector,
    layout: Layout,
    convert: Callable[[Array], Array],
    *,
    unit: bool,
    low_memory: bool,
) -> Scaled:
    """Independent entries of variance 1/n, or scaled to length 1 exactly if `unit`."""
    n = vectors.size(like)
    if low_memory:
        parts = pieces = random_bits.draw(seed, like, convert, layout)
    elif n > _FEW_ENTRIES:
        parts = pieces = computed_once(lambda: random_bits.draw(seed, like, convert, layout))
    else:
        widest = max(map(vectors.working_dtype, like), key=lambda dtype: dtype.itemsize)
        pieces = [_draw_few(seed, n, convert).astype(widest)]
        parts = layout.from_flat(pieces[0], like)
    return Scaled(parts, lax.rsqrt(vectors.squared_norm(pieces)) if unit else n**-0.5)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sphere(Law):
    """Uniform on the unit sphere."""

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        return dense_direction(
            seed,
            context.x,
            context.space.layout,
            to_normal,
            unit=True,
            low_memory=context.low_memory,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gaussian(Law):
    """N(0, I/n)."""

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        return dense_direction(
            seed,
            context.x,
            context.space.layout,
            to_normal,
            unit=False,
            low_memory=context.low_memory,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rademacher(Law):
    """±1/√n in each entry."""

    def _draw(self, seed: Seed, context: DrawContext) -> Scaled:
        return dense_direction(
            seed,
            context.x,
            context.space.layout,
            to_sign,
            unit=False,
            low_memory=context.low_memory,
        )
