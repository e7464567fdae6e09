"""The stored formats of a state's memory, and the way from each to the next."""

from typing import Any

import jax.numpy as jnp

FORMAT_VERSION = 2
# What `memory["bounds"]` holds if the state does not say under which bounds it was made.
UNKNOWN_BOUNDS = 0


def label(signature: str, fixed: bool) -> str:
    """The name of the entry that holds the version.

    The mode and the parameters' layout must be known while tracing. As a dict key they are, and
    every checkpoint library can still store the state.
    """
    return f"{'fixed' if fixed else 'changing'}_{signature}"


def label_in(memory: dict[str, Any]) -> str:
    """The `label` among a memory's names, or "" if it has none."""
    return next((name for name in memory if name.startswith(("fixed_n", "changing_n"))), "")


def upgraded(memory: Any, count: Any) -> Any:
    """The memory with the entries that format 1 lacks. `count` shows the axes of the chains."""
    if not isinstance(memory, dict) or "failures" in memory or "bounds" in memory:
        return memory
    mode = label_in(memory).partition("_")[0]
    if mode == "changing":
        return {**memory, "failures": jnp.zeros_like(count, jnp.int32)}
    if mode == "fixed" and "learned" in memory:
        return {**memory, "bounds": jnp.full_like(count, UNKNOWN_BOUNDS, jnp.uint32)}
    return memory
