"""The way from `adaptive`'s memory of format 2 to that of format 3."""

from typing import Any

import jax.numpy as jnp

_NEW_NAMES = {
    **{"leader": "active", "excursion": "iterate", "stall": "progress", "roughness": "fit"},
    **{"frame": "axes", "expected": "curvatures", "reference": "target", "last_slopes": "slopes"},
    **{"grain": "error", "stride": "rate", "share": "value", "verdicts": "validations"},
}


def is_of_format_2(memory: dict[str, Any]) -> bool:
    """Whether a memory is `adaptive`'s, and of that format."""
    return "calm" in memory or "leader" in memory.get("schedule", {})


def upgraded(memory: dict[str, Any], n: int, chains: tuple[int, ...]) -> dict[str, Any]:
    """The memory in format 3, for n parameters. `chains` are the leading axes of its arrays."""
    memory = _renamed(memory)
    strategies, fixed = memory["strategies"], "calm" not in memory
    if not fixed:
        memory["noise"] = {"steady_steps": memory.pop("calm"), **memory.pop("echo", {})}
    if "sweep" in strategies:
        leaves = memory["iterate" if fixed else "noise"]["x"]
        memory.setdefault("mirrored", [jnp.zeros(jnp.shape(leaf), bool) for leaf in leaves])
        return memory
    pursuit = strategies["pursuit"]
    factors, age = pursuit.pop("factors"), pursuit.pop("age")
    pursuit["axes"] = jnp.concatenate([jnp.reshape(v, (*chains, -1)) for v in factors], axis=-1)
    if not fixed:
        rate = pursuit.pop("rate")
        strategies["training"] = {"pursuit": strategies.pop("pursuit"), "rate": rate, "age": age}
    return memory


def _renamed(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    return {
        _NEW_NAMES.get(name, name): v if name == "unfinished" else _renamed(v)
        for name, v in entry.items()
    }
