"""`jax.jit` for arguments that mix arrays with functions, strings and other Python objects."""

import contextvars
import dataclasses
import functools
import gc
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._checks import is_array
from stp_jax._transforms import fingerprints
from stp_jax._transforms.debugging import own_arithmetic
from stp_jax._transforms.small_programs import quick_compiler

# Sets of static arguments whose programs are kept. The one unused for longest is dropped.
_CACHE_SIZE = 256
# A NumPy array with more entries is sent to the device once, and not with every call.
_SMALL = 4096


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


def closure_as_data(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], Any]:
    """`function` with a new first argument, the arrays that it closes over; and those arrays."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    # From JAX 0.11 on, a jaxpr holds its constants, and would keep tracers alive.
    jaxpr, treedef = (
        traced.jaxpr.replace(constvars=traced.jaxpr.constvars),
        jax.tree.structure(shapes),
    )

    def explicit(closed_over: list[Any], *args: Any) -> Any:
        return jax.tree.unflatten(treedef, jax.core.eval_jaxpr(jaxpr, closed_over, *args))

    return explicit, list(traced.consts)


def _on_device(leaf: Any) -> Any:
    if type(leaf) is not np.ndarray:
        return leaf
    with np.errstate(over="ignore"):  # JAX's own narrow copy could be one of older contents.
        leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
    return jax.device_put(leaf) if leaf.size > _SMALL else leaf


def _node_data(treedef: Any) -> list[Any]:
    """What the nodes of a tree hold besides their leaves, such as static fields."""
    own = treedef.node_data()
    inner = [data for child in treedef.children() for data in _node_data(child)]
    return inner if own is None else [own[1], *inner]


@dataclasses.dataclass
class _Programs:
    """The programs for one set of static arguments.

    Attributes:
        function: A function of their own to `jax.jit`, and so a cache of their own.
        valid_for: The `fingerprints.contents` of those arguments for which its programs hold.
        watches: Weak references that drop all this as soon as one of the arguments is gone.
    """

    function: Callable[..., Any]
    valid_for: list[Any]
    watches: list[Any] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def usual(self) -> Callable[..., Any]:
        return jax.jit(self.function, static_argnums=0)

    @functools.cached_property
    def quick(self) -> Callable[..., Any]:
        return jax.jit(self.function, static_argnums=0, compiler_options=quick_compiler())


_cache: dict[Hashable, _Programs] = {}
# The static arguments reach a trace through this, so that no cache holds them.
_calling: contextvars.ContextVar["Bound"] = contextvars.ContextVar("calling")


def _forget_old_copies(arrays: list[np.ndarray]) -> None:
    """Makes JAX read anew the 64-bit arrays that have changed in place.

    It reuses its 32-bit copy of such an array for as long as any program holds that copy.
    """

    def is_stale(array: np.ndarray) -> bool:
        if type(array) is not np.ndarray or not is_array(array):
            return False
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if dtype == array.dtype:
            return False
        with jax.ensure_compile_time_eval(), own_arithmetic(), np.errstate(all="ignore"):
            return np.asarray(jax.device_put(array)).tobytes() != array.astype(dtype).tobytes()

    for forget in (lambda: None, _cache.clear, jax.clear_caches):
        if not any(map(is_stale, arrays)):
            return
        forget()
        gc.collect()


class Bound:
    """Arguments for compiled functions: `Bound(*args)(f, *arrays)` is `f(*args, *arrays)`.

    Arrays and `loose_floats` are traced, and the other leaves are static. A program is used again
    only while those are the same objects and hold the same. It is dropped with any of them, so a
    loop over fresh closures holds neither their data nor their tracers. A call costs what `jit`'s
    does.
    """

    def __init__(self, *args: Any) -> None:
        self._traced, self._static, self._treedef = partition(args)
        self._traced = list(map(_on_device, self._traced))
        self._objects = [*self._static, *_node_data(self._treedef)]
        self._programs = self._find(structure_key(args))

    def __call__(self, function: Callable[..., Any], *arrays: Any, quick: bool = False) -> Any:
        """`quick` asks for `quick_compiler`, which no call under another `jit` can have."""
        call = self._programs.quick if quick else self._programs.usual
        token = _calling.set(self)
        try:
            with own_arithmetic():
                return call(function, self._traced, *arrays)
        finally:
            _calling.reset(token)

    def _find(self, structure: Hashable) -> _Programs:
        def stp_jax(function: Callable[..., Any], traced: list[Any], *arrays: Any) -> Any:
            return _calling.get()._trace(function, traced, arrays)

        arrays: list[np.ndarray] = []
        held = fingerprints.contents(self._objects, arrays)
        try:
            tokens = [token for leaf in self._static for token in fingerprints.identity(leaf)]
        except TypeError:
            held = None
        if held is None:
            _forget_old_copies(arrays)
            return _Programs(stp_jax, [])
        key = (structure, *tokens)
        programs = _cache.pop(key, None)
        if programs is None or held not in programs.valid_for:
            del programs
            _forget_old_copies(arrays)
            watches = [
                weakref.ref(token(), lambda _, drop=_cache.pop: drop(key, None))  # type: ignore
                for token in tokens
                if isinstance(token, fingerprints.Same)
            ]
            programs = _Programs(stp_jax, [held], watches)
        _cache[key] = programs
        if len(_cache) > _CACHE_SIZE:
            _cache.pop(next(iter(_cache)), None)
        return programs

    def _trace(self, function: Callable[..., Any], traced: list[Any], arrays: Any) -> Any:
        valid_for = self._programs.valid_for
        if valid_for and fingerprints.contents(self._objects) not in valid_for:
            valid_for.clear()  # They changed in the middle of a run.
        result = function(*combine(traced, self._static, self._treedef), *arrays)
        # What a function does to them by being traced, like counting its calls, spoils nothing.
        if valid_for and (held := fingerprints.contents(self._objects)) not in (None, *valid_for):
            valid_for[1:] = [held]
        return result
