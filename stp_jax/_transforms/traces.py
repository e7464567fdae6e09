"""Traces a user's function anew, so that a cached program computes what it computes now."""

import contextlib
import contextvars
import dataclasses
import enum
import numbers
import pathlib
import threading
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec, Sharding

from stp_jax._checks import is_under_jit
from stp_jax._transforms.debugging import jit_is_disabled, own_arithmetic
from stp_jax._transforms.jaxpr_keys import describe, detached
from stp_jax._transforms.partitions import combine, partition

# The types that a cache key can hold by value, and that therefore need no owner.
SETTINGS = (
    *(types.NoneType, numbers.Number, str, bytes, range, enum.Enum, pathlib.PurePath, np.dtype),
    *(Mesh, PartitionSpec, Sharding),
)


class Slots:
    """Where a kept program finds the Python functions of the call at hand.

    Attributes:
        lock: Held by a call whose functions run with the program, on threads of JAX's own.
        callbacks: The functions of that call.
        fit: Whether the program has taken all its data and functions from the call.
    """

    def __init__(self) -> None:
        self.lock, self.callbacks, self.fit = threading.Lock(), list[Any](), True


# The slots and the functions of the kept program that this thread is calling, if it is.
calling: contextvars.ContextVar[tuple[Slots, list[Any]] | None]
calling = contextvars.ContextVar("calling", default=None)


class _StandIn:
    """Passes everything on to the function in one slot."""

    def __init__(self, slots: Slots, index: int) -> None:
        self._slots, self._index = slots, index

    def _function(self) -> Any:
        return (self._slots.callbacks or (calling.get() or (None, []))[1])[self._index]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function()(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._function(), name)


class Trace:
    """One trace of a function. The arrays and floats among its arguments are its inputs.

    Attributes:
        key: Equal for traces that compute the same from the same inputs, constants and functions.
        description: The description of its jaxpr.
        consts: The arrays that it closes over.
        structure: The tree that it returns.
        function: The function.
        owners: The user's objects that it comes from: `sources`, and those among the arguments.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        example: Any,
        sources: list[Any],
        *,
        differentiable: bool = False,
    ) -> None:
        self.function, self._differentiable = function, differentiable
        self.owners: list[Any] = [
            owner
            for source in (*sources, *partition(example)[1])
            for owner in (source.owners if isinstance(source, Trace) else [source])
            if not isinstance(owner, SETTINGS)
        ]
        closed, self.structure = self._traced(example)
        self.consts, self.description = list(closed.consts), describe(closed.jaxpr)
        self.key = self.description.key, *_first_uses(self.description.functions)
        self._context = _context(example)
        self._jaxprs = {self._context: closed}
        self._detached: dict[tuple[Hashable, Slots], Any] = {}

    def results(self, consts: list[Any], args: tuple[Any, ...]) -> list[Any]:
        """The function's flat results, with `consts` in place of its own."""
        # On a mesh, types and equations say how arrays lie on the devices. That may differ here.
        if (context := _context(args)) not in self._jaxprs:
            self._jaxprs[context] = self._traced(args)[0]
        closed, call = self._jaxprs[context], calling.get()
        if _types(closed.consts) != _types(self.consts):
            consts = closed.consts
        if call is None:
            return jax.core.eval_jaxpr(closed.jaxpr, consts, *_inputs(args))
        slots, expected = call
        if (context, slots) not in self._detached:
            described = self.description if context == self._context else describe(closed.jaxpr)
            functions = described.functions
            slots.fit &= consts is not closed.consts and len(functions) == len(expected)
            indices = dict(zip(map(id, functions), _first_uses(functions), strict=True))
            self._detached[context, slots] = detached(
                closed.jaxpr, lambda f: _StandIn(slots, indices[id(f)]) if slots.fit else f
            )
        return jax.core.eval_jaxpr(self._detached[context, slots], consts, *_inputs(args))

    def _traced(self, args: tuple[Any, ...]) -> tuple[Any, Any]:
        inputs, static, treedef = partition(args)
        with own_arithmetic(), contextlib.ExitStack() as stack:
            stack.callback(calling.reset, calling.set(None))
            # This must be a new function each time, or JAX would answer from its own cache.
            closed, shapes = jax.make_jaxpr(
                lambda inputs: self.function(*combine(inputs, static, treedef)), return_shape=True
            )(inputs)
            closed = closed if self._differentiable else in_basic_primitives(closed)
        return closed, jax.tree.structure(shapes)


def _inputs(args: tuple[Any, ...]) -> list[Any]:
    return [leaf for leaf in partition(args)[0] if leaf is not None]


def _context(args: tuple[Any, ...]) -> Hashable:
    return jax.sharding.get_abstract_mesh(), *map(jax.typeof, _inputs(args))


def _types(arrays: list[Any]) -> list[Any]:
    return [(array.shape, array.dtype) for array in arrays]


def _first_uses(functions: list[Any]) -> list[int]:
    first: dict[int, int] = {}
    return [first.setdefault(id(function), index) for index, function in enumerate(functions)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """Stands in for a function, as a pytree whose arrays are those that it closes over."""

    trace: Trace
    consts: list[Any]

    def __call__(self, *args: Any) -> Any:
        if jit_is_disabled():
            return self.trace.function(*args)
        return self.trace.structure.unflatten(self.trace.results(self.consts, args))


def traced(
    function: Callable[..., Any],
    example: tuple[Any, ...],
    source: Any,
    run: contextlib.ExitStack,
    *,
    differentiable: bool = False,
) -> Callable[..., Any]:
    """`function` as it is now, for arguments like `example`, until `run` is closed.

    `source` is the user's object that it comes from. Under `jit` and without `jit` no program is
    kept, and so the function itself will do. Unless it is to be `differentiable`, it may lose its
    custom derivatives.
    """
    if is_under_jit() or jit_is_disabled():
        return function
    # A bound method is made anew by each look-up.
    owner = source.__self__ if isinstance(source, types.MethodType) else source
    trace = Trace(function, example, [owner], differentiable=differentiable)
    # Its arrays go at once, and not when garbage is next collected: see `detached`.
    run.callback(vars(trace).clear)
    run.callback(trace.consts.clear)
    return Traced(trace, trace.consts)


def in_basic_primitives(closed: Any) -> Any:
    """A closed jaxpr with JAX's high-level primitives expanded, as the compiler will get them.

    With flags such as `jax_custom_vjp3`, a function's body hides in an object that is new in each
    trace. What is expanded has the same values, but no custom derivatives.
    """
    if not closed.is_high:
        return closed
    explicit, consts = closure_as_data(jaxpr_as_fun(closed), *closed.in_avals)
    basic = jaxpr_as_fun(jax.jit(explicit).trace(consts, *closed.in_avals).lojax.jaxpr)
    return jax.make_jaxpr(lambda *args: basic(*consts, *args))(*closed.in_avals)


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
