"""What a jaxpr computes, as the key of a cache, and a copy of it that such a cache may keep.

Two traces of one function differ in their variables, and in the Python functions that some
equations carry. Those functions are numbered, and a kept copy reaches them by their numbers. So it
calls the newest ones, and keeps none of them alive.
"""

import dataclasses
import enum
import hashlib
import numbers
import operator
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from stp_jax._checks import is_key

# The parameters that hold a function for run time, or for a transformation of the jaxpr. Neither
# kind has a say in the code that is compiled.
_CALLBACKS = dict.fromkeys(("pure_callback", "io_callback", "debug_callback"), ("callback",))
_FUNCTIONS = _CALLBACKS | {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
    "remat2": ("policy",),
}
_PLAIN = (types.NoneType, numbers.Number, str, enum.Enum, type, np.dtype, np.generic)
# A NumPy array of up to this many entries is copied into a program, and is then nobody's data.
_SMALL = 4096


class Same:
    """A weak reference that is equal only to one to the very same object."""

    def __init__(self, value: Any) -> None:
        self._id, self._reference = id(value), weakref.ref(value)

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self._reference() is other._reference() is not None


class Key:
    """A long tuple that is hashed only once."""

    def __init__(self, *tokens: Hashable) -> None:
        self._tokens, self._hash = tokens, hash(tokens)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self._tokens == other._tokens


@dataclasses.dataclass
class Description:
    """What a jaxpr computes from its arguments and its own constants.

    Attributes:
        key: Equal for two jaxprs that compute the same, given the same `functions`.
        functions: The Python functions that its equations carry, at any depth.
        calls_back: Whether some of them run when the program does.
        held: The parts of `key` that stand for data or objects which a program would keep alive.
    """

    key: Hashable = None
    functions: list[Any] = dataclasses.field(default_factory=list)
    calls_back: bool = False
    held: list[Hashable] = dataclasses.field(default_factory=list)


# A jitted function gives the same jaxpr each time, at next to no cost. This cache makes its
# description as cheap.
_described: weakref.WeakKeyDictionary[Any, Description] = weakref.WeakKeyDictionary()


def describe(jaxpr: Jaxpr) -> Description:
    """The description of a jaxpr. The values of its own constants are no part of it."""
    found, tokens = Description(), list[Hashable]()
    places: dict[Any, int] = {}

    def read(atom: Any) -> Hashable:
        return (atom.aval, _token(atom.val, found)) if isinstance(atom, Literal) else places[atom]

    for variable in (*jaxpr.constvars, *jaxpr.invars):
        places[variable] = len(tokens)
        tokens.append(variable.aval)
    for equation in jaxpr.eqns:
        tokens.append((*_operation(equation, found), *map(read, equation.invars)))
        for variable in equation.outvars:
            places[variable] = len(tokens)
            tokens.append(None)
    found.key = Key(*tokens, tuple(map(read, jaxpr.outvars)))
    return found


def _operation(equation: JaxprEqn, found: Description) -> list[Hashable]:
    """What an equation does to its operands."""
    if _has_readable_settings(equation):
        carried = _carried(equation)
        found.functions += [equation.params[name] for name in carried]
        found.calls_back |= equation.primitive.name in _CALLBACKS
        tokens = [
            (name, _token(value, found))
            for name, value in equation.params.items()
            if name not in carried
        ]
        return [equation.primitive, equation.ctx, *carried, *tokens]
    # A primitive of another library, such as a solver, can hold anything. But its code tells all.
    found.held.append(_code_of(equation) or object())
    return [equation.primitive, found.held[-1]]


def _has_readable_settings(equation: JaxprEqn) -> bool:
    carried = _carried(equation)
    return all(name in carried or _is_readable(v) for name, v in equation.params.items())


def _is_readable(value: Any, depth: int = 0) -> bool:
    """Whether `_token` can tell all that a parameter means."""
    if isinstance(value, _PLAIN):
        return True
    if isinstance(value, tuple | list | frozenset):
        return all(_is_readable(entry, depth) for entry in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return depth == 0
    if depth > 0 and not dataclasses.is_dataclass(value):
        return not isinstance(value, dict) or _is_readable(list(value.values()), depth)
    # JAX's own settings, such as shardings, compare by their values unless they hold a jaxpr.
    module = getattr(value, "__module__", None) or ""
    is_of_jax = module.partition(".")[0] in ("jax", "jaxlib") and isinstance(value, Hashable)
    return is_of_jax and _is_readable(list(getattr(value, "__dict__", {}).values()), depth + 1)


def _code_of(equation: JaxprEqn) -> bytes | None:
    """A digest of what an equation is lowered to. None if that fails, or leads on to Python."""
    kinds = [atom.aval for atom in equation.invars]
    params = equation.primitive.get_bind_params(equation.params)
    try:
        with equation.ctx.manager:
            lowered = jax.jit(lambda *v: equation.primitive.bind(*v, **params)).lower(*kinds)
    except Exception:
        return None
    text = lowered.as_text()
    return None if "callback" in text else hashlib.sha256(text.encode()).digest()


def _carried(equation: JaxprEqn) -> list[str]:
    """The parameters of an equation that hold one of the `functions`."""
    names = _FUNCTIONS.get(equation.primitive.name, ())
    return [name for name in names if equation.params.get(name) is not None]


def _token(value: Any, found: Description) -> Any:
    """What stands for a parameter or a constant in a key. What it holds is added to `found`."""
    if isinstance(value, _PLAIN):
        return plain_token(value)
    if isinstance(value, tuple | list):
        return type(value), *(_token(entry, found) for entry in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _inner_token(value, found)
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256(np.ravel(value).view(np.uint8).data).digest()
        found.held += [digest] * (value.size > _SMALL)
        return value.shape, value.dtype, digest
    if isinstance(value, jax.Array | jax.Ref):
        # Libraries make small constants anew in each trace.
        is_local = isinstance(value, jax.Array) and value.is_fully_addressable
        by_value = is_local and value.size <= _SMALL and not is_key(value)
        found.held.append(_token(np.asarray(value), found) if by_value else Same(value))
        return found.held[-1]
    return type(value), value


def _inner_token(body: Any, found: Description) -> Hashable:
    if (inner := _described.get(body)) is None:
        inner = describe(getattr(body, "jaxpr", body))
        inner.key = Key(inner.key, _token(list(getattr(body, "consts", ())), inner))
        _described[body] = inner
    found.functions += inner.functions
    found.calls_back |= inner.calls_back
    found.held += inner.held
    return inner.key


def plain_token(value: Any) -> tuple[type, Any]:
    """A number, text or the like. 1, 1.0 and True differ, as do 0.0 and -0.0, and NaN is NaN."""
    return type(value), repr(value) if isinstance(value, float | complex | np.generic) else value


def detached(jaxpr: Jaxpr, stand_in: Callable[[Any], Any]) -> Jaxpr:
    """The jaxpr with `stand_in` of each Python function, and NumPy arrays of its own.

    JAX makes one float32 copy of a float64 array, and uses it for as long as anything holds it. A
    program that did would hide from all later traces that the array has changed in place.
    """
    done: dict[int, Any] = {}

    def of_array(value: Any) -> Any:
        return value.copy() if isinstance(value, np.ndarray) else value

    def of_atom(atom: Any) -> Any:
        return Literal(of_array(atom.val), atom.aval) if isinstance(atom, Literal) else atom

    def of_equation(equation: JaxprEqn) -> JaxprEqn:
        if not _has_readable_settings(equation):
            return equation.replace(invars=list(map(of_atom, equation.invars)))
        carried = _carried(equation)
        params = {k: stand_in(v) if k in carried else of(v) for k, v in equation.params.items()}
        return equation.replace(invars=list(map(of_atom, equation.invars)), params=params)

    def of_jaxpr(body: Any) -> Any:
        equations, results = list(map(of_equation, body.eqns)), list(map(of_atom, body.outvars))
        return body.replace(eqns=equations, outvars=results, debug_info=body.debug_info)

    def of(value: Any) -> Any:
        if isinstance(value, tuple | list):
            new = list(map(of, value))
            if all(map(operator.is_, new, value)):
                return value
            return getattr(value, "_make", type(value))(new)
        if isinstance(value, ClosedJaxpr) and id(value) not in done:
            consts = list(map(of_array, value.consts))
            done[id(value)] = value.replace(jaxpr=of_jaxpr(value.jaxpr), consts=consts)
        elif isinstance(value, Jaxpr) and id(value) not in done:
            done[id(value)] = of_jaxpr(value)
        return done.get(id(value), value)

    return of_jaxpr(jaxpr)
