"""Reading the user's space, and refusing knobs that no search would turn."""

import contextlib
import gc
import types
from typing import Any

import jax
import numpy as np

from stp_jax._tuning.knob import Choice, Knob
from stp_jax._tuning.space import KnobSpace

# How far into an object a knob is looked for. Further off, it is likely another search's.
_DEEPEST, _MOST_OBJECTS = 6, 10**5
_CODE = (type, types.ModuleType, types.FunctionType, types.MethodType, types.FrameType)


def read_space(tree: Any) -> KnobSpace:
    """The space, with containers of its own."""
    space = KnobSpace(jax.tree.map(lambda leaf: leaf, tree))
    for name, leaf in space.leaves.items():
        if isinstance(leaf, Choice) and _nests(leaf, tree):
            raise ValueError(
                f"An option of {name} holds a knob, but choices do not nest. Put that knob beside "
                "the choice, and let the objective ignore it where it does not apply."
            )
        if not isinstance(leaf, Knob) and _hides_a_knob(leaf, tree):
            raise ValueError(
                f"{name} is a {type(leaf).__name__} that holds a knob. It is no pytree, so the "
                "knob would not be tuned. Put the knob in a dict and build the object in fun, or "
                "register a dataclass with jax.tree_util.register_dataclass."
            )
    if _hides_a_knob(_static_fields(jax.tree.structure(tree)), tree):
        raise ValueError(
            "space has a knob in a static field or a key, where it would not be tuned. Make it a "
            "leaf of the pytree, or put it in a dict and build the object in fun."
        )
    if not space.knobs:
        raise ValueError(
            "space has no knobs, so there is nothing to tune. Give at least one, as in "
            '{"rate": stp_jax.knobs.log_uniform(1e-5, 1.0)}. A pair or a list is no range.'
        )
    return space


def _nests(choice: Choice, space: Any) -> bool:
    """Whether an option holds a knob. A pytree is followed to any depth."""
    # JAX cannot flatten a dict whose keys have no order, or a container that holds itself.
    with contextlib.suppress(ValueError, RecursionError):
        if any(isinstance(leaf, Knob) for leaf in jax.tree.leaves(choice.options)):
            return True
    return _hides_a_knob(choice.options, space)


def _static_fields(treedef: Any) -> list[Any]:
    node = treedef.node_data()
    inner = [field for child in treedef.children() for field in _static_fields(child)]
    return inner if node is None else [node[1], *inner]


def _hides_a_knob(value: Any, space: Any) -> bool:
    """Whether an object holds a knob, other than by way of the space itself."""
    level, seen = [value], {id(space)} - {id(value)}
    for _ in range(_DEEPEST):
        new = [part for part in level[:_MOST_OBJECTS] if id(part) not in seen]
        seen.update(map(id, new))
        if any(isinstance(part, Knob) for part in new):
            return True
        level = gc.get_referents(*(part for part in new if not isinstance(part, _CODE)))
        arrays = [part for part in new if isinstance(part, np.ndarray) and part.dtype == object]
        level += [entry for array in arrays for entry in array.flat[:_MOST_OBJECTS]]
    return False
