"""Reads the user's space and first settings, and refuses knobs that no search would turn."""

import contextlib
import gc
import types
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from stp_jax._tuning.knob import Choice, Knob
from stp_jax._tuning.labels import is_same, label
from stp_jax._tuning.space import KnobSpace, Setting

# How deep into an object a knob is looked for. Further off, it is likely another search's.
_MAX_DEPTH = 6
# The most objects that are searched for a knob.
_MAX_OBJECTS = 10**5
_CODE = (type, types.ModuleType, types.FunctionType, types.MethodType, types.FrameType)


def read_space(tree: Any) -> KnobSpace:
    """The space, with containers of its own."""
    space = KnobSpace(jax.tree.map(lambda leaf: leaf, tree))
    _check_for_hidden_knobs(space, tree)
    for flat in space.flat_knobs:
        if flat.parent is not None and flat.name in space.leaves:
            raise ValueError(
                f"{flat.name} names both a leaf of the space and a knob in a choice. Rename one."
            )
    if not space.flat_knobs:
        raise ValueError(
            "space has no knobs, so there is nothing to tune. Give at least one, as in "
            '{"rate": stp_jax.knobs.log_uniform(1e-5, 1.0)}. A pair or a list is no range.'
        )
    return space


def _check_for_hidden_knobs(space: KnobSpace, whole: Any) -> None:
    for name, leaf in space.leaves.items():
        if isinstance(leaf, Choice):
            others = [option for i, option in enumerate(leaf.options) if i not in leaf.holders]
            if _hides_a_knob(others, whole):
                raise _hidden(f"An option of {name} is an object")
            for branch in space.branches[name].values():
                _check_for_hidden_knobs(branch, whole)
        elif not isinstance(leaf, Knob) and _hides_a_knob(leaf, whole):
            raise _hidden(f"{name} is a {type(leaf).__name__}")
    if _hides_a_knob(_static_fields(jax.tree.structure(space.tree)), whole):
        raise ValueError(
            "space has a knob in a static field or a key, where it would not be tuned. Make it a "
            "leaf of the pytree, or put it in a dict and build the object in fun."
        )


def _hidden(what: str) -> ValueError:
    return ValueError(
        f"{what} that holds a knob. It is no pytree, so the knob would not be tuned. Put the knob "
        "in a dict and build the object in fun, or register a dataclass with "
        "jax.tree_util.register_dataclass."
    )


def _static_fields(treedef: Any) -> list[Any]:
    node = treedef.node_data()
    inner = [field for child in treedef.children() for field in _static_fields(child)]
    return inner if node is None else [node[1], *inner]


def _hides_a_knob(value: Any, space: Any) -> bool:
    """Whether an object holds a knob, other than by way of the space itself."""
    level, seen = [value], {id(space)} - {id(value)}
    for _ in range(_MAX_DEPTH):
        new = [part for part in level[:_MAX_OBJECTS] if id(part) not in seen]
        seen.update(map(id, new))
        if any(isinstance(part, Knob) for part in new):
            return True
        level = gc.get_referents(*(part for part in new if not isinstance(part, _CODE)))
        arrays = [part for part in new if isinstance(part, np.ndarray) and part.dtype == object]
        level += [entry for array in arrays for entry in array.flat[:_MAX_OBJECTS]]
    return False


def read_starts(space: KnobSpace, start: Any) -> list[Setting]:
    """Reads `start`, which is one setting or a list of them."""
    if start is None:
        return []
    if not isinstance(start, list | tuple) or _is_one_setting(space, start):
        return [_setting(space, "start", start)]
    return [_setting(space, f"start[{index}]", each) for index, each in enumerate(start)]


def _is_one_setting(space: KnobSpace, start: Sequence[Any]) -> bool:
    if not isinstance(space.tree, list | tuple):
        return False
    try:
        _setting(space, "start", start)
    except ValueError:
        return not all(isinstance(each, list | tuple) for each in start)
    return True


def _setting(space: KnobSpace, where: str, given: Any) -> Setting:
    """Reads one setting. Leaves that are no knobs may be left out of it."""
    found = {}
    for path, value in jax.tree.leaves_with_path(
        given, is_leaf=lambda path, _: tuple(path) in space.paths, is_leaf_takes_path=True
    ):
        if path not in space.paths:
            raise ValueError(
                f"{where}{jax.tree_util.keystr(path)} is not in the space. Give a value for "
                f"each of {', '.join(space.knobs)}, in the structure of the space."
            )
        found[space.paths[path]] = value
    setting: Setting = ()
    for name, leaf in space.leaves.items():
        if name in space.knobs:
            setting += _part(space, where, name, found)
        elif name in found and not is_same(label(found[name]), label(leaf)):
            raise ValueError(
                f"{where} has {name}={found[name]!r}, but the space holds it at {leaf!r}. "
                "Leave it out of start, or make it a knob."
            )
    return setting


def _part(space: KnobSpace, where: str, name: str, found: dict[str, Any]) -> Setting:
    knob, branches = space.knobs[name], space.branches[name]
    if name not in found:
        raise ValueError(f"{where} has no value for {name}. Give one from {knob}.")
    if (code := knob.code_of(found[name])) is not None and code not in branches:
        return space.part(name, code)
    for option, branch in branches.items():
        with contextlib.suppress(ValueError):
            return space.part(name, option, _setting(branch, where, found[name]))
    raise ValueError(
        f"{where} has {name}={found[name]!r}, which is outside {knob}. "
        "Change that value, or widen the knob."
    )
