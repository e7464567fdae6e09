"""`jax.jit` for arguments that mix arrays with functions, strings and other Python objects."""

import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from stp_jax._arrays.checks import is_array

# Programs kept for each function. Beyond these, the one unused for longest is dropped.
_CACHE_SIZE = 256


class _ByIdentity:
    """Makes an object without a hash usable in a cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def cache_key(leaf: Any) -> Any:
    """What stands for a leaf that is no array in a cache. It keeps no closure alive."""
    if isinstance(leaf, types.FunctionType | functools.partial):
        return weakref.ref(leaf)
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return type(leaf), leaf  # The type keeps 1, 1.0 and True apart.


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
        leaf if loose or is_array(leaf) else None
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


class Compiled:
    """Compiles a function once for each set of static leaves among its arguments.

    A program is dropped with any function that it was compiled for, so a loop over fresh
    closures holds neither their data nor their tracers.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._programs: dict[Hashable, Callable[..., Any]] = {}

    def __call__(self, *args: Any) -> Any:
        return self.bind(*args)()

    def bind(self, *args: Any) -> Callable[..., Any]:
        """Fixes the first arguments. The rest must be arrays, and cost only what `jit` does."""
        traced, static, treedef = partition(args)
        key = (structure_key(args), *map(cache_key, static))
        program = self._programs.pop(key, None) or self._build(key, static, treedef)
        self._programs[key] = program
        if len(self._programs) > _CACHE_SIZE:
            self._programs.pop(next(iter(self._programs)), None)
        # The default argument keeps the static leaves alive for as long as they may be traced.
        return lambda *arrays, _alive=static: program(traced, *arrays)

    def _build(self, key: Hashable, static: list[Any], treedef: Any) -> Callable[..., Any]:
        def hold(leaf: Any) -> Callable[[], Any]:
            if isinstance(cache_key(leaf), weakref.ref):
                return weakref.ref(leaf, lambda _: self._programs.pop(key, None))
            return lambda: leaf

        held = list(map(hold, static))

        def program(traced: list[Any], *arrays: Any) -> Any:
            return self._function(*combine(traced, [leaf() for leaf in held], treedef), *arrays)

        program.__name__ = self._function.__name__
        return jax.jit(program)
