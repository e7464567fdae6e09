"""Laws that move every entry: sphere, Gaussian and Rademacher."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.fusion import computed_once
from stp_jax._arrays.random_bits import Seed, to_normal, to_sign
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._laws.law import Law, Site

# A tree with more leaves draws all its numbers as one array: a generator for each leaf would take
# most of the time to compile. The numbers are the same either way.
_MANY_LEAVES = 32


@functools.partial(jax.jit, static_argnames=("convert", "unit", "lean"))
def dense_direction(
    seed: Seed, like: Vector, convert: Callable[[Array], Array], *, unit: bool, lean: bool
) -> Scaled:
    """Independent entries of variance 1/n, or scaled to length 1 exactly if `unit`."""
    n = vectors.size(like)
    if lean:
        leaves = pieces = random_bits.draw(seed, like, convert)
    elif len(like) <= _MANY_LEAVES:
        leaves = pieces = computed_once(lambda: random_bits.draw(seed, like, convert))
    else:
        widest = max(map(vectors.working_dtype, like), key=lambda dtype: dtype.itemsize)
        pieces = computed_once(lambda: random_bits.draw(seed, [jnp.zeros(n, widest)], convert))
        leaves = vectors.split_like(pieces[0], like)
    return Scaled(leaves, lax.rsqrt(vectors.squared_norm(pieces)) if unit else n**-0.5)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sphere(Law):
    """Uniform on the unit sphere."""

    def _draw(self, seed: Seed, site: Site) -> Scaled:
        return dense_direction(seed, site.x, to_normal, unit=True, lean=site.lean)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gaussian(Law):
    """N(0, I/n)."""

    def _draw(self, seed: Seed, site: Site) -> Scaled:
        return dense_direction(seed, site.x, to_normal, unit=False, lean=site.lean)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rademacher(Law):
    """±1/√n in each entry."""

    def _draw(self, seed: Seed, site: Site) -> Scaled:
        return dense_direction(seed, site.x, to_sign, unit=False, lean=site.lean)
