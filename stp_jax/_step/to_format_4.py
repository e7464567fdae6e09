"""The upgrade of a memory from format 3 to format 4."""

from typing import Any

import jax.numpy as jnp

from stp_jax._step.to_format_2 import Maker

# In format 3, what the next step of a run on a model of terms was to do.
_BEGINNING, _POPULATION = 1, 2


def is_of_format_3(memory: dict[str, Any], n: int) -> bool:
    """Whether the memory of a run on n parameters is of a layout that format 4 has changed."""
    strategies = memory.get("strategies", {})
    pursues = "pursuit" in strategies and "evolution" not in strategies["pursuit"]
    has_terms = "first" in memory.get("iterate", {})
    is_old = pursues or has_terms or "training" in strategies or _lacks_a_scale_finder(memory)
    return is_old or _lacks_blanks(memory) or _lacks_units(memory, n)


def _lacks_blanks(memory: dict[str, Any]) -> bool:
    """Whether it learns on a changing objective, and yet has no count of blank batches."""
    is_changing = any(name.startswith("changing_n") for name in memory)
    return is_changing and "blanks" not in memory and not {"rule", "noise"}.isdisjoint(memory)


def _lacks_units(memory: dict[str, Any], n: int) -> bool:
    """Whether it is `adaptive`'s on up to 200 parameters, and yet has no units."""
    return "strategies" in memory and "units" not in memory and n <= 200


def _lacks_a_scale_finder(memory: dict[str, Any]) -> bool:
    """Whether it has a population on a changing objective without `Terms`, but no scale finder."""
    strategies, kinds = memory.get("strategies", {}), {name.split("_")[0] for name in memory}
    needs_one = "population" in strategies and "changing" in kinds and "terms" not in kinds
    return needs_one and "scale_finder" not in strategies


def has_another_strategy(memory: dict[str, Any]) -> Any:
    """Whether, in a memory that was upgraded to format 4, the step at hand may have other points.

    That is so on a stepped objective, and in the first steps on one that has no noise.
    """
    if "pursuit" not in memory.get("strategies", {}):
        return False
    readings = memory["strategies"]["pursuit"]["roughness"]
    steady = "noise" not in memory or memory["noise"]["steady_steps"] >= 19
    return _is_stepped(readings) | (steady & (readings["count"] < 4))


def _is_stepped(readings: dict[str, Any]) -> Any:
    return (readings["short"] > 0.25) & (readings["long"] > 0.25)


def upgraded(memory: dict[str, Any], n: int, chains: tuple[int, ...], dtype: Any) -> dict[str, Any]:
    """The memory in format 4, for n parameters. `chains` are the leading axes of its arrays."""
    if _lacks_blanks(memory):
        new = Maker(chains, dtype)
        memory = memory | {
            "blanks": new.zeros("streak", "usual") | new.zeros("skipped", dtype=jnp.uint32)
        }
    if "strategies" not in memory:
        return memory
    strategies = dict(memory["strategies"])
    memory = memory | {"strategies": strategies}
    if _lacks_units(memory, n):
        new = Maker(chains, dtype)
        units = {"start": new.full(0, shape=(n,)), "now": new.full(1, shape=(n,))}
        memory["units"] = units | new.zeros("check", dtype=jnp.int32)
    if "training" in strategies:
        training = dict(strategies.pop("training"))
        strategies["pursuit"] = training.pop("pursuit") | training
    if "pursuit" in strategies:
        strategies["pursuit"] = _with_an_evolution(strategies["pursuit"], n, chains)
        if "iterate" not in memory and "noise" not in memory:
            new = Maker(chains, strategies["pursuit"]["radius"].dtype)
            memory["iterate"] = {"x": [new.full(0, shape=(n,))], "value": new.full(jnp.inf)}
            memory["iterate"] |= new.zeros("away", "leaving", dtype=bool)
    if _lacks_a_scale_finder(memory):
        new = Maker(chains, memory["schedule"]["size"].dtype)
        strategies["scale_finder"] = _idle_scale_finder(new)
    if "first" in memory.get("iterate", {}):
        _with_terms(memory, chains)
    if note := memory.get("unfinished"):  # A note of another step is ignored.
        count = jnp.where(has_another_strategy(memory), -1, note["count"])
        memory["unfinished"] = note | {"count": count}
    return memory


def _idle_scale_finder(new: Maker) -> dict[str, Any]:
    counts = new.zeros("steps", "waited", dtype=jnp.int32) | new.zeros("levels_off", dtype=bool)
    return counts | {"ladder": _no_ladder(new), "radius": new.full(1), "distance": new.full(0)}


def _no_ladder(new: Maker) -> dict[str, Any]:
    return new.zeros("lines", "weight", "top", "moment")


def _with_an_evolution(pursuit: dict[str, Any], n: int, chains: tuple[int, ...]) -> dict[str, Any]:
    new = Maker(chains, pursuit["radius"].dtype)
    # The parameters' size was not stored. On steps, the lines had a known share of it.
    size = pursuit["radius"] * (2 if "age" in pursuit else 10)
    size = jnp.where(_is_stepped(pursuit["roughness"]), size, new.full(n**0.5))
    added: dict[str, Any] = {"size": size, "evolution": new.zeros("age", "boost")}
    added["evolution"] |= new.zeros("climbs", dtype=bool) | {"ladder": _no_ladder(new)}
    added["trend"] = new.zeros("first", "level", "deviation", "count")
    if "age" in pursuit:
        added["evolution"]["age"] = jnp.array(pursuit["age"])
    readings = pursuit["roughness"] | {"flips": jnp.array(pursuit["roughness"]["short"])}
    return added | pursuit | {"roughness": readings}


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
    if "multipliers" in memory:
        old = memory["multipliers"]
        memory["multipliers"] = old | {"units": jnp.ones_like(old["squares"])}


def _with_a_model(memory: dict[str, Any], first: Any, new: Maker) -> None:
    old, model = dict(memory["schedule"]), dict(memory["strategies"]["model"])
    begins, populated = old["active"] == _BEGINNING, old["active"] == _POPULATION
    model["failures"], model["start"] = model.pop("strikes"), old.pop("start")
    model |= {"probes": jnp.where(begins, 0, model["probes"]), "accepted": new.full(False, bool)}
    memory["strategies"]["model"] = model | new.zeros("crawls", dtype=jnp.int32)
    top = jnp.where(first < jnp.inf, first, -jnp.inf)
    evidence = {name: old.pop(name) for name in ("record", "score", "confirmed")} | {"top": top}
    evidence |= new.zeros("first_fall", "fall") | new.zeros("due", "unsteady", dtype=bool)
    memory |= {"evidence": evidence, "schedule": old | {"active": populated.astype(jnp.int32)}}
    if not memory["multipliers"]["values"].size:  # A fit had empty ones.
        del memory["multipliers"]
