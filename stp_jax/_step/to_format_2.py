"""The upgrade of `adaptive`'s memory from format 1 to format 2.

Sizes and first values are written out, as they belong to the formats and not to today's method.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

# The most parameters with a sweep, with a population, and with a factor for each entry.
_SWEEP, _POPULATION, _BY_ENTRY = 200, 2**13, 10**6
# The steps with no change of the value after which an objective is no longer noisy.
_CALM = 20
# The lines of a move that a stride keeps.
_STRIDE_LINES = 32


def asked_other_points(memory: dict[str, Any], n: int) -> bool:
    """Whether the next step from a memory of format 1 may have had other points than now."""
    return "calm" in memory or n > _BY_ENTRY


def upgraded(memory: dict[str, Any], n: int, chains: tuple[int, ...]) -> dict[str, Any]:
    """The memory in format 2, for n parameters. `chains` are the leading axes of its arrays."""
    memory, fixed = dict(memory), "calm" not in memory
    learned = memory.pop("learned")
    sweep = learned.get("sweep", learned) if n <= _SWEEP else None
    scatter = learned.get("scatter") if n <= _SWEEP else learned
    new = Maker(chains, (sweep or scatter)["stall"]["gain"].dtype)

    strategies = {"sweep": _sweep(sweep, new)} if sweep else {}
    if not sweep:
        strategies["pursuit"] = _pursuit(scatter, n, fixed, new)
    if fixed or n <= _POPULATION:
        memory |= {"schedule": new.schedule(), "evidence": new.evidence()}
    if fixed and sweep:
        strategies["scan"] = {"tried": new.full(0, jnp.int32)}
    if n <= _POPULATION:
        strategies["population"] = new.population(n)
    if sweep and scatter:  # Under noise, a population goes on in place of the random directions.
        noisy = memory["calm"] < _CALM
        strategies["population"]["frame"] = _as_frame(scatter, n, new)
        memory["schedule"] |= {"leader": noisy.astype(jnp.int32), "size": noisy.astype(new.dtype)}
    if not fixed and n <= _POPULATION:
        x = [jnp.zeros(jnp.shape(leaf), new.dtype) for leaf in scatter["factors"]]
        memory["echo"] = {"x": x, "difference": new.full(jnp.inf), "level": new.full(0)}
    if _SWEEP < n <= _POPULATION:
        memory["mirrored"] = [jnp.zeros(jnp.shape(leaf), bool) for leaf in scatter["factors"]]
    return memory | {"strategies": strategies}


@dataclasses.dataclass(frozen=True)
class Maker:
    """Makes the entries that an older format lacks."""

    chains: tuple[int, ...]
    dtype: Any

    def full(self, value: Any, dtype: Any = None, shape: tuple[int, ...] = ()) -> Array:
        return jnp.full((*self.chains, *shape), value, dtype or self.dtype)

    def zeros(self, *names: str, dtype: Any = None) -> dict[str, Any]:
        return {name: self.full(0, dtype) for name in names}

    def stall(self, old: dict[str, Any]) -> dict[str, Any]:
        kept = {"gain": old["gain"], "idle": old["idle"]}
        return kept | self.zeros("peak") | self.zeros("stalled", dtype=bool)

    def schedule(self) -> dict[str, Any]:
        return self.zeros("leader", dtype=jnp.int32) | self.zeros("size", "credit")

    def evidence(self) -> dict[str, Any]:
        ends = {"record": self.full(jnp.inf), "top": self.full(-jnp.inf)}
        flags = self.zeros("confirmed", "due", "unsteady", dtype=bool)
        return ends | flags | self.zeros("first_fall", "fall", "score")

    def stride(self) -> dict[str, Any]:
        return self.zeros("typical", "verdicts") | {
            "share": self.full(0.05),
            "seeds": self.full(0, jnp.uint32, (2, _STRIDE_LINES)),
            "weights": self.full(0, shape=(2, _STRIDE_LINES)),
            "taken": self.full(False, bool),
        }

    def population(self, n: int) -> dict[str, Any]:
        unit = jnp.eye(n) if n <= _SWEEP else jnp.ones(n)
        return self.zeros("slope", "curvature", "lag", "spread", "widest", "idle") | {
            "mean": self.full(0, shape=(n,)),
            "path": self.full(0, shape=(n,)),
            "frame": self.full(unit, shape=unit.shape),
            "size": self.full(1),
            "best": self.full(jnp.inf),
        }


def _sweep(old: dict[str, Any], new: Maker) -> dict[str, Any]:
    return {
        "model": {"reference" if name == "aim" else name: v for name, v in old["model"].items()},
        "readings": old["readings"],
        "stall": new.stall(old["stall"]),
        "roughness": new.zeros("sweeps", "fits", "latest", "grain"),
    }


def _pursuit(old: dict[str, Any], n: int, fixed: bool, new: Maker) -> dict[str, Any]:
    factors = old["factors"]
    if n > _BY_ENTRY or (not fixed and len(factors) > 1):
        # One factor was learned for each leaf, though a small model repeated it for each entry.
        firsts = [jnp.reshape(factor, (*new.chains, -1))[..., 0] for factor in factors]
        factors = [jnp.stack(firsts, axis=-1)]
    stall = new.stall(old["stall"])
    added = {"softest": new.full(jnp.inf)} | ({} if fixed else {"stride": new.stride()})
    return {**old, "factors": factors, "stall": stall, **added}


def _as_frame(scatter: dict[str, Any], n: int, new: Maker) -> Array:
    """The frame whose lines are as long as the random directions were, entry by entry."""
    rows = [jnp.reshape(factor, (*new.chains, -1)) for factor in scatter["factors"]]
    factors = jnp.concatenate(rows, axis=-1).astype(new.dtype)
    factors = jnp.where(factors < 0, jnp.minimum(-factors, 1), factors)  # Negative means flat.
    lengths = factors * jnp.expand_dims(scatter["radius"], -1) / n**0.5
    return lengths[..., None] * new.full(jnp.eye(n), shape=(n, n))
