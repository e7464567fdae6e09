"""Keeps JAX's debugging flags for the user's code, and out of our own arithmetic."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

# The user's `debug_nans` and `debug_infs`, for as long as `own_arithmetic` has them off.
_set_aside = contextvars.ContextVar("set_aside", default=(False, False))


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Turns `debug_nans` and `debug_infs` off.

    We use infinity as the worst value, and compute NaNs that we then select away.
    """
    flags = jax.debug_nans.value, jax.debug_infs.value
    if not any(flags):
        yield
        return
    token = _set_aside.set(flags)
    try:
        with jax.debug_nans(False), jax.debug_infs(False):
            yield
    finally:
        _set_aside.reset(token)


@contextlib.contextmanager
def users_code() -> Iterator[None]:
    """Within `own_arithmetic`, turns back on what that turned off."""
    nans, infs = _set_aside.get()
    with jax.debug_nans(nans or jax.debug_nans.value), jax.debug_infs(infs or jax.debug_infs.value):
        yield


def jit_is_disabled() -> bool:
    """Whether the user wants to see values where there would be tracers."""
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]
