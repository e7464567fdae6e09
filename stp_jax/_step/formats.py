"""The stored formats of a state's memory, and the upgrade from each to the next."""

from typing import Any

import jax.numpy as jnp

from stp_jax._step import to_format_2, to_format_3, to_format_4

FORMAT_VERSION = 4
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
    """Whether a memory is of an earlier format, whose next step may have had other points."""
    name = label_in(memory)
    if "learned" in memory:
        return to_format_2.asked_other_points(memory, _size_in(name))
    return memory[name] < 4 and to_format_4.has_another_strategy(
        upgraded(memory, memory[name], 0.0)
    )


def asked_another_trial(memory: dict[str, Any]) -> bool:
    """Whether a memory is of format 3, and its next trust region step may have been another."""
    return "strikes" in memory.get("strategies", {}).get("model", {})


def upgraded(memory: Any, count: Any, value: Any) -> Any:
    """Upgrades a memory of a released format to the current one. Anything else passes.

    `count` shows the chains' axes, and `value` the precision. The version may be traced, so the
    names must tell the format.
    """
    if not isinstance(memory, dict) or not (name := label_in(memory)):
        return memory
    if name.startswith("changing") and "failures" not in memory:
        memory = memory | {"failures": jnp.zeros_like(count, jnp.int32)}
    if "learned" in memory:
        memory = to_format_2.upgraded(memory, _size_in(name), jnp.shape(count))
        if name.startswith("fixed"):
            memory["bounds"] = jnp.full_like(count, UNKNOWN_BOUNDS, jnp.uint32)
    if to_format_3.is_of_format_2(memory):
        memory = to_format_3.upgraded(memory, _size_in(name), jnp.shape(count))
    if to_format_4.is_of_format_3(memory, _size_in(name)):
        memory = to_format_4.upgraded(
            memory, _size_in(name), jnp.shape(count), jnp.result_type(value)
        )
    return memory
