"""`jax.jit` for arguments that mix arrays with functions, strings and other Python objects.

A program is kept under what it computes, and never under the objects that it was traced from. No
look at an object can tell all that its code will read, but a new trace can.
"""

import contextlib
import contextvars
import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._checks import is_traced, is_under_jit
from stp_jax._transforms import traces
from stp_jax._transforms.debugging import jit_is_disabled, own_arithmetic
from stp_jax._transforms.jaxpr_keys import Description, Key, plain_token
from stp_jax._transforms.partitions import combine, partition
from stp_jax._transforms.small_programs import quick_compiler
from stp_jax._transforms.traces import SETTINGS, Slots, Trace, Traced

# The programs of so many keys are kept, and those unused for longest are dropped. One can take
# hundreds of memory maps, of which Linux allows a process 65,530.
_CACHE_SIZE = 32
# A NumPy array with more entries is sent to the device once, and not with every call.
_SMALL = 4096


@dataclasses.dataclass
class _Programs:
    """The programs for one key.

    Attributes:
        watches: If they hold the user's data, weak references that drop them with its owners.
        family: If they hold such data, a key that is shared by all programs that differ only in the
            trace.
        held: The tokens that stand for that data.
    """

    slots: Slots = dataclasses.field(default_factory=Slots)
    watches: list[Any] = dataclasses.field(default_factory=list)
    family: Hashable = None
    held: list[Hashable] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def usual(self) -> Callable[..., Any]:
        return _jitted({})

    @functools.cached_property
    def quick(self) -> Callable[..., Any]:
        return _jitted(quick_compiler())


_cache: dict[Hashable, _Programs] = {}
# The static arguments reach a trace through this, so that no cache holds them.
_bound: contextvars.ContextVar["Bound"] = contextvars.ContextVar("bound")


def _jitted(options: dict[str, Any]) -> Callable[..., Any]:
    """A new jitted function, which has a compilation cache of its own."""

    def stp_jax(function: Callable[..., Any], data: list[Any], *arrays: Any) -> Any:
        return _bound.get().results(function, data, arrays)

    return jax.jit(stp_jax, static_argnums=0, compiler_options=options or None)


class Bound:
    """Arguments for compiled functions: `Bound(*args)(f, *arrays)` is `f(*args, *arrays)`.

    Arrays and `loose_floats` are traced. Of the other leaves, `f` may read numbers and texts, and
    call one `Traced` function. Anything else that it reads must be summed up in `key`.
    """

    def __init__(self, *args: Any, key: Hashable = ()) -> None:
        self._data, self._static, self._treedef = partition(args)
        self._data = list(map(_on_device, self._data))
        self._trace = next((leaf for leaf in self._static if isinstance(leaf, Trace)), None)
        self._description = Description() if self._trace is None else self._trace.description
        # Under jit, the program around this one is what is kept.
        self._is_kept = not is_under_jit() and not jit_is_disabled()
        self._programs = self._find(args, key) if self._is_kept else _Programs()

    def __call__(self, function: Callable[..., Any], *arrays: Any, quick: bool = False) -> Any:
        """Calls `function`. `quick` asks for `quick_compiler`, which fails under another `jit`."""
        functions, calls_back = self._description.functions, self._description.calls_back
        if calls_back and not self._programs.slots.lock.acquire(blocking=False):
            self._programs = _Programs()  # Another thread's callbacks are in the slots.
            self._programs.slots.lock.acquire()
        programs = self._programs
        with contextlib.ExitStack() as stack:
            if calls_back:
                stack.callback(programs.slots.lock.release)
                stack.callback(programs.slots.callbacks.clear)
                programs.slots.callbacks += functions
            stack.callback(_bound.reset, _bound.set(self))
            call = (programs.slots, functions) if self._is_kept else None
            stack.callback(traces.calling.reset, traces.calling.set(call))
            with own_arithmetic():
                compiled = programs.quick if quick else programs.usual
                results, end = compiled(function, self._data, *arrays)
            if end is not None and not is_traced(end):
                end.block_until_ready()
        return results

    def results(self, function: Callable[..., Any], data: list[Any], arrays: Any) -> Any:
        """The call while it is traced, and if it calls back, an array to wait for under `vmap`."""
        results = function(*combine(data, self._static, self._treedef), *arrays)
        return results, jnp.zeros(()) if self._description.calls_back else None

    def _find(self, args: Any, rest: Hashable) -> _Programs:
        paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(args))
        outline = Key(rest, _outline(self._treedef), _setting(self._static), *paths)
        key, held = (outline, self._trace and self._trace.key), self._description.held
        programs = _cache.pop(key, None)
        if programs is None or not programs.slots.fit:
            programs = _Programs(held=held)
        if self._trace is not None and held and not programs.watches:
            owners = self._trace.owners
            try:
                drop = functools.partial(_drop, _cache, key)
                programs.watches = [weakref.ref(owner, drop) for owner in owners]
            except TypeError:  # The end of such an object cannot be noticed.
                return programs
            programs.family = outline, *map(id, owners)
            for other, older in list(_cache.items()):
                if older.family == programs.family and older.held != held:
                    _cache.pop(other, None)
        _cache[key] = programs
        if len(_cache) > _CACHE_SIZE:
            _cache.pop(next(iter(_cache)), None)
        return programs


class Retraced:
    """Like `Bound`, for functions that may read anything. Each is traced whole, once a run."""

    def __init__(self, *args: Any) -> None:
        self._data, self._static, self._treedef = partition(args)
        self._data = list(map(_on_device, self._data))
        self._calls: dict[Hashable, tuple[Bound, Any]] = {}

    def __call__(self, function: Callable[..., Any], *arrays: Any, quick: bool = False) -> Any:
        static, treedef = self._static, self._treedef
        if is_under_jit() or jit_is_disabled():
            return Bound(*combine(self._data, static, treedef))(function, *arrays)

        def whole(data: list[Any], arrays: Any) -> Any:
            return function(*combine(data, static, treedef), *arrays)

        arrays = jax.tree.map(lambda v: np.int32(v) if type(v) is int else v, arrays)
        leaves, structure = jax.tree.flatten(arrays)
        signature = function, structure, *map(jax.typeof, leaves)
        if signature not in self._calls:
            trace = Trace(whole, (self._data, arrays), static)
            self._calls[signature] = Bound(Traced(trace, trace.consts), self._data), trace.structure
        bound, structure = self._calls[signature]
        return structure.unflatten(bound(_flat_results, arrays, quick=quick))


def bind(*args: Any, key: Hashable) -> Bound | Retraced:
    """`Bound`, or `Retraced` if `key` is None because nothing sums up what is read."""
    return Retraced(*args) if key is None else Bound(*args, key=key)


def _flat_results(whole: Traced, *args: Any) -> list[Any]:
    return whole.trace.results(whole.consts, args)


def _drop(cache: dict[Hashable, _Programs], key: Hashable, _: Any) -> None:
    cache.pop(key, None)


def _on_device(leaf: Any) -> Any:
    if type(leaf) is np.ndarray:
        with np.errstate(over="ignore"):  # JAX's own narrow copy could be one of older contents.
            leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size > _SMALL else leaf


def _outline(treedef: Any) -> Hashable:
    """A tree's structure, without the user's objects that its nodes may hold."""
    node = treedef.node_data()
    return node and (node[0], _setting(node[1]), *map(_outline, treedef.children()))


def _setting(value: Any) -> Any:
    """Numbers, texts and our own functions by their value, and all else by its type."""
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if isinstance(value, types.FunctionType) and str(value.__module__).startswith("stp_jax."):
        return value.__code__
    return plain_token(value) if isinstance(value, SETTINGS) else type(value)
