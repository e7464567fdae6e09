"""Keeps XLA's CPU backend from computing an array more than once."""

from collections.abc import Callable, Sized
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

# With more arrays than this, the time to compile matters more than that of a step.
_MANY_PARTS = 32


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


def shared_by(parts: Sized, make: Callable[[], T]) -> T:
    """`make()`, computed once if there are many parts to read it.

    Copied into a kernel for each of hundreds of large leaves, what leads up to it would take
    far longer to compile. `make bench` times that for 100 of them.
    """
    return computed_once(make) if len(parts) > _MANY_PARTS else make()
