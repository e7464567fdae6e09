"""The way from `adaptive`'s memory of format 3 to that of format 4."""

from typing import Any

import jax.numpy as jnp

from stp_jax._step.to_format_2 import Maker

# In format 3, what the next step of a run on a model of terms was to do.
_BEGINNING, _POPULATION = 1, 2


def is_of_format_3(memory: dict[str, Any]) -> bool:
    """Whether a memory is `adaptive`'s, and of a layout that format 4 has changed."""
    return "training" in memory.get("strategies", {}) or "first" in memory.get("iterate", {})


def upgraded(memory: dict[str, Any], chains: tuple[int, ...]) -> dict[str, Any]:
    """The memory in format 4. `chains` are the leading axes of its arrays."""
    strategies = dict(memory["strategies"])
    memory = memory | {"strategies": strategies}
    if "training" in strategies:
        training = dict(strategies.pop("training"))
        strategies["pursuit"] = training.pop("pursuit") | training
    if "first" in memory.get("iterate", {}):
        _with_terms(memory, chains)
    return memory


def _with_terms(memory: dict[str, Any], chains: tuple[int, ...]) -> None:
    x, terms, first = (memory["iterate"][name] for name in ("x", "terms", "first"))
    new, model = Maker(chains, first.dtype), memory["strategies"].get("model")
    away, leaving = first < jnp.inf, new.full(False, bool)
    memory["iterate"] = {"x": x, "value": terms, "away": away, "leaving": leaving}
    if "noise" in memory:
        errors = jnp.zeros_like(terms[..., 1:]) if model is None else model["known"]["errors"]
        memory["noise"] = memory["noise"] | {"first": first, "errors": jnp.array(errors)}
    if model is not None:
        _with_a_model(memory, first, new)


def _with_a_model(memory: dict[str, Any], first: Any, new: Maker) -> None:
    old, model = dict(memory["schedule"]), dict(memory["strategies"]["model"])
    begins, populated = old["active"] == _BEGINNING, old["active"] == _POPULATION
    model["failures"], model["start"] = model.pop("strikes"), old.pop("start")
    model |= {"probes": jnp.where(begins, 0, model["probes"]), "accepted": new.full(False, bool)}
    memory["strategies"]["model"] = model
    top = jnp.where(first < jnp.inf, first, -jnp.inf)
    evidence = {name: old.pop(name) for name in ("record", "score", "confirmed")} | {"top": top}
    evidence |= new.zeros("first_fall", "fall") | new.zeros("due", "unsteady", dtype=bool)
    memory |= {"evidence": evidence, "schedule": old | {"active": populated.astype(jnp.int32)}}
    if not memory["multipliers"]["values"].size:  # A fit had empty ones.
        del memory["multipliers"]
