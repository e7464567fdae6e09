"""Flax NNX objects, which pass for pytrees but can share their parts and change in place."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from stp_jax._checks import warn

_RECIPE = (
    "Optimize the parameters alone: graph, params, rest = nnx.split(model, nnx.Param, ...), and "
    "call nnx.merge(graph, params, rest, copy=True) in the objective. See docs/training.md."
)


def _variables(tree: Any) -> list[Any]:
    """For each leaf of the tree, the `nnx.Variable` that holds it, or None. Empty if none does."""
    nnx = sys.modules.get("flax.nnx")  # There can be no such object before its import.
    if nnx is None:
        return []
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, nnx.Variable))
    if not any(isinstance(node, nnx.Variable) for node in nodes):
        return []
    return [
        node if isinstance(node, nnx.Variable) else None
        for node in nodes
        for _ in jax.tree.leaves(node)
    ]


def holds_variables(tree: Any) -> bool:
    """Whether the tree has NNX objects in it."""
    return bool(_variables(tree))


def check_not_tied(params: Any, moving: Sequence[int]) -> None:
    """Refuses a moving variable that stands in two places, where it would move two ways."""
    variables, leaves = _variables(params), jax.tree.leaves_with_path(params)
    first: dict[tuple[int, int], int] = {}
    for index, variable in enumerate(variables):
        if variable is None:
            continue
        earliest = first.setdefault((id(variable), id(leaves[index][1])), index)
        if earliest != index and (index in moving or earliest in moving):
            one, other = (jax.tree_util.keystr(leaves[i][0][:-1]) for i in (earliest, index))
            raise ValueError(
                f"params{one} and params{other} are tied, but as leaves of a pytree they would "
                f"drift apart. {_RECIPE}"
            )


def copied(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments, with copies of those that hold NNX objects. What they share stays shared."""
    stateful = {index: arg for index, arg in enumerate(args) if holds_variables(arg)}
    if not stateful:
        return args
    copies = sys.modules["flax.nnx"].clone(stateful)
    return tuple(copies.get(index, arg) for index, arg in enumerate(args))


def changes(before: Any, after: Any) -> dict[int, Any]:
    """By their places, the leaves that have been replaced in the NNX objects of a `copied` tree."""
    triples = zip(_variables(after), jax.tree.leaves(before), jax.tree.leaves(after), strict=False)
    return {
        i: new for i, (own, old, new) in enumerate(triples) if own is not None and new is not old
    }


def make_changes(tree: Any, changed: dict[int, Any]) -> None:
    """Makes the `changes` of a copy in the tree itself."""
    variables = _variables(tree)
    for place, leaf in changed.items():
        variables[place].set_value(leaf)


@contextlib.contextmanager
def changes_lost(name: str, tree: Any) -> Iterator[None]:
    """Warns if the objective changes NNX objects in a tree that is then thrown away."""
    variables = _variables(tree)

    def held() -> list[Any]:
        pairs = zip(variables, jax.tree.leaves(tree) if variables else (), strict=False)
        return [leaf for variable, leaf in pairs if variable is not None]

    # A NumPy array changes in place, and all others by being replaced.
    before = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in held()]
    yield
    if not all(map(_is_same, before, held())):
        warn(
            f"The objective changes an NNX object in {name}, and the change is lost: dropout keeps "
            f"one mask, and batch norm gathers no statistics. {_RECIPE}"
        )


def _is_same(old: Any, new: Any) -> bool:
    both_numpy = isinstance(old, np.ndarray) and isinstance(new, np.ndarray)
    return old.tobytes() == new.tobytes() if both_numpy else old is new
