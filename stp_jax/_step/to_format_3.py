"""The upgrade of `adaptive`'s memory from format 2 to format 3."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from stp_jax._arrays.layout import worth_factoring
from stp_jax._step.to_format_2 import Maker

# The most parameters with a limited-memory metric, and the secants that it keeps.
_MAX_SWEPT, _SECANTS = 10**5, 20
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
    new = Maker(chains, age.dtype)
    pursuit["roughness"] = new.zeros("short", "long", "count") | {"wait": new.full(1)}
    pursuit["probes"] = new.full(0)
    if not fixed:
        rate = pursuit.pop("rate")
        strategies["training"] = {"pursuit": strategies.pop("pursuit"), "rate": rate, "age": age}
        strategies["training"]["trend"] = new.zeros("first", "level", "deviation", "count")
        return memory
    # A factor for each entry shows the leaves. With one for each leaf, there are no sweeps.
    shapes = [jnp.shape(factor)[len(chains) :] for factor in factors]
    leaves = [jax.ShapeDtypeStruct(shape, age.dtype) for shape in shapes]
    matrices = sum(leaves[index].size for index in worth_factoring(leaves))
    if pursuit["axes"].shape[-1] == n <= _MAX_SWEPT and (len(leaves) == 1 or 2 * matrices < n):
        _add_sweeps(memory, shapes, new)
    return memory


def _add_sweeps(memory: dict[str, Any], shapes: list[Any], new: Maker) -> None:
    """Adds the sweeps' entries. The run's start is unknown, so they begin at the best point."""
    n = sum(map(math.prod, shapes))

    def rows(*names: str, shape: tuple[int, ...] = (n,)) -> dict[str, Any]:
        return {name: new.full(0, shape=shape) for name in names}

    model = rows("axes", "first_axes", "slopes", "curvatures") | new.zeros("target")
    memory["strategies"]["sweep"] = {
        "model": model | rows("steps", "changes", shape=(_SECANTS, n)),
        "readings": rows("slopes", "curvatures", "moved"),
        "progress": new.stall({"gain": new.full(0), "idle": new.full(0, jnp.int32)}),
        "fit": new.zeros("sweeps", "fits", "latest", "error"),
    }
    memory["pace"] = new.zeros("gain", "last_gain", "periods", "handovers")
    start = {"x": [new.full(0, shape=shape) for shape in shapes], "value": new.full(jnp.inf)}
    memory["iterate"] = start | new.zeros("away", "leaving", dtype=bool)
    memory.setdefault("mirrored", [new.full(False, bool, shape) for shape in shapes])


def _renamed(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    return {
        _NEW_NAMES.get(name, name): v if name == "unfinished" else _renamed(v)
        for name, v in entry.items()
    }
