"""The stored formats of a state's memory, and the way from each to the next."""

from typing import Any

import jax.numpy as jnp

from stp_jax._step import adaptive_format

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


def _size_in(label: str) -> int:
    return int(label.split("_")[1][1:])


def asked_other_points(memory: dict[str, Any]) -> bool:
    """Whether a memory is of format 1, and its next step may have had other points than now."""
    n = _size_in(label_in(memory))
    return "learned" in memory and adaptive_format.asked_other_points(memory, n)


def upgraded(memory: Any, count: Any) -> Any:
    """A memory of format 1 in format 2, and any other as it is. `count` shows the chains' axes."""
    if not isinstance(memory, dict) or "failures" in memory or "bounds" in memory:
        return memory
    name, memory = label_in(memory), dict(memory)
    if name.startswith("changing"):
        memory["failures"] = jnp.zeros_like(count, jnp.int32)
    if name and "learned" in memory:
        memory = adaptive_format.upgraded(memory, _size_in(name), jnp.shape(count))
        if name.startswith("fixed"):
            memory["bounds"] = jnp.full_like(count, UNKNOWN_BOUNDS, jnp.uint32)
    return memory
