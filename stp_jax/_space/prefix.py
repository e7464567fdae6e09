"""Pytree prefixes: one entry that stands for a whole subtree of the parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from stp_jax._arrays.layout import Layout
from stp_jax._arrays.vectors import Vector

Path = tuple[Any, ...]


def path_names(path: Path) -> tuple[str, ...]:
    """A path as plain names, the same whether it leads through dicts, lists or objects."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def entries_by_name(prefix: Any) -> dict[tuple[str, ...], Any]:
    """The leaves of a prefix, None among them, by their `path_names`."""
    given = jax.tree.leaves_with_path(prefix, is_leaf=lambda node: node is None)
    return {path_names(path): entry for path, entry in given}


def spread_prefix(name: str, prefix: Any, params: Any, wanted: Sequence[int]) -> list[Any]:
    """The entry of `prefix` for each wanted leaf of `params`, by its index among the leaves.

    Where `prefix` has a list and `params` one array, the entry is that list.
    """
    given = jax.tree.leaves_with_path(prefix, is_leaf=lambda node: node is None)
    entries = entries_by_name(prefix)
    paths = [path for path, _ in jax.tree.leaves_with_path(params)]
    names = [path_names(path) for path in paths]
    nodes = {leaf[:depth] for leaf in names for depth in range(len(leaf) + 1)}
    leaf_names = set(names)

    lists: dict[tuple[str, ...], list[Any]] = {}
    for path, entry in given:
        if entry is None or path_names(path) in nodes:
            continue
        parent = path_names(path[:-1])
        if parent not in leaf_names or not isinstance(path[-1], jax.tree_util.SequenceKey):
            raise ValueError(
                f"{name} has an entry at {jax.tree_util.keystr(path)}, but params has nothing "
                f"there. Give {name} the structure of params, or of its upper levels."
            )
        lists.setdefault(parent, []).append(entry)
    entries |= lists

    def entry_for(index: int) -> Any:
        for depth in reversed(range(len(names[index]) + 1)):
            if names[index][:depth] in entries:
                return entries[names[index][:depth]]
        raise ValueError(
            f"{name} has no entry for params{jax.tree_util.keystr(paths[index])}. "
            "Give one for it, or for a subtree above it."
        )

    return [entry_for(index) for index in wanted]


def spread_entries(name: str, entries: Sequence[Any], layout: Layout) -> Vector:
    """An entry for each leaf, as float arrays that broadcast to the parts of the layout."""
    arrays = {key: jnp.asarray(v, float) for key, v in {id(v): v for v in entries}.items()}
    for entry, shape in zip(entries, layout.shapes, strict=True):
        given = arrays[id(entry)].shape
        sizes = zip(reversed(given), reversed(shape), strict=False)
        if len(given) > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"{name} has shape {given} for a parameter of shape {shape}. "
                "Give one number, or an array of the parameter's shape."
            )
    return layout.spread([arrays[id(entry)] for entry in entries])
