"""Splits a pytree into the leaves that a program takes as data, and all the rest."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from stp_jax._checks import is_array


def structure_key(tree: Any) -> Hashable:
    """The tree's structure for a cache. Treedefs alone equate dataclasses of different types."""
    kinds: list[type] = []

    def note(node: Any) -> bool:
        if not is_array(node):
            kinds.append(type(node))
        return False

    return jax.tree.structure(tree, is_leaf=note), *kinds


def loose_floats(tree: Any) -> list[bool]:
    """For each leaf, whether it is a Python float that only dicts, lists and tuples hold.

    Such a float is data. One in a field of an object, like a dropout rate, is a setting.
    """
    nodes = jax.tree.leaves(
        tree, is_leaf=lambda node: not isinstance(node, dict | list | tuple | None)
    )
    return [isinstance(node, float) for node in nodes for _ in jax.tree.leaves(node)]


def partition(tree: Any) -> tuple[list[Any], list[Any], Any]:
    """The leaves to trace and those to keep static, each with None for the rest; the treedef."""
    leaves, treedef = jax.tree.flatten(tree)
    traced = [
        leaf if loose or is_array(leaf) or isinstance(leaf, jax.Ref) else None
        for leaf, loose in zip(leaves, loose_floats(tree), strict=True)
    ]
    static = [leaf if other is None else None for leaf, other in zip(leaves, traced, strict=True)]
    return traced, static, treedef


def floats_as_arrays(tree: Any) -> Any:
    """The tree with its `loose_floats` as arrays, so that they stay traced inside an object."""
    traced, static, treedef = partition(tree)
    return combine([jnp.asarray(v) if type(v) is float else v for v in traced], static, treedef)


def combine(first: list[Any], second: list[Any], treedef: Any) -> Any:
    """The tree with the leaves of `first`, and those of `second` where `first` has None."""
    return treedef.unflatten([b if a is None else a for a, b in zip(first, second, strict=True)])
