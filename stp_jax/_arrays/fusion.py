"""A way to keep XLA's CPU backend from computing an array more than once."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def computed_once(make: Callable[[], T]) -> T:
    """Returns `make()`, written to memory before anything reads it.

    On a CPU, XLA copies cheap producers into each of their consumers, and drops an
    `optimization_barrier` before it does so. A direction would be drawn again, key mixing
    included, for every read of it in the objective. No fusion crosses a conditional, so we hide
    from the compiler that this one is always taken. On other platforms the predicate is a plain
    constant and the conditional folds away.

    The "unfenced" column of `make bench` shows the cost of leaving this out.
    """
    make = jax.jit(make)  # Traced once, for both branches.
    always = lax.platform_dependent(
        cpu=lambda: lax.optimization_barrier(jnp.bool_(True)), default=lambda: jnp.bool_(True)
    )
    return lax.cond(always, make, lambda: jax.tree.map(jnp.zeros_like, make()))
