"""Telling whether Python objects are still those for which a program was traced.

A program has the objects that it read baked in. `identity` says which objects they were, and
`contents` what they held. Neither keeps an object alive.
"""

import dataclasses
import datetime
import dis
import enum
import functools
import hashlib
import numbers
import os
import pathlib
import site
import sys
import sysconfig
import types
import weakref
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, PartitionSpec, Sharding

_CONSTANTS = (
    *(types.NoneType, types.EllipsisType, numbers.Number, str, bytes, range, enum.Enum),
    *(pathlib.PurePath, datetime.date, datetime.timedelta, np.dtype, np.bool_),
    *(Mesh, AbstractMesh, PartitionSpec, Sharding, jax.Device),
)
_CODE = (types.FunctionType, type, types.ModuleType)
_JITTED = (type(jax.jit(abs)), jax.numpy.ufunc)
# Reading more than this would take about as long as compiling again.
_MOST_OBJECTS, _MOST_BYTES = 300_000, 2**30
_LIBRARY_FOLDERS = (
    *site.getsitepackages(),
    site.getusersitepackages(),
    sysconfig.get_path("stdlib"),
    f"{pathlib.Path(__file__).parent.parent}{os.sep}",
)


class Same(weakref.ref):
    """A weak reference that is equal only to one to the very same object."""

    def __init__(self, value: Any) -> None:
        self._id = id(value)

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self() is other() is not None


def identity(value: Any) -> list[Hashable]:
    """Constants by their value, and all else as the `Same` object.

    Raises:
        TypeError: If the object's end cannot be noticed, since it takes no weak reference.
    """
    if isinstance(value, types.MethodType):  # Made anew by each look-up.
        return [*identity(value.__func__), *identity(value.__self__)]
    return _by_value(value) or [Same(value)]


def _by_value(value: Any) -> list[Hashable]:
    """The identity of what is built from constants and code alone. Empty for anything else."""
    if isinstance(value, _CONSTANTS):
        return [_constant(value)]
    if isinstance(value, _CODE):
        return [Same(value)]
    if isinstance(value, tuple | frozenset):
        parts = list(map(_by_value, value))
    elif dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore
        parts = [_by_value(getattr(value, f.name, None)) for f in dataclasses.fields(value)]
    else:
        return []
    tokens = (token for part in parts for token in part)
    return [Same(type(value)), len(parts), *tokens] if all(parts) else []


def _constant(value: Any) -> Any:
    # 1, 1.0 and True are equal, as are 0.0 and -0.0, and NaN is not equal to itself.
    return type(value), repr(value) if isinstance(value, float | complex) else value


def contents(values: Iterable[Any], arrays: list[np.ndarray] | None = None) -> list[Any] | None:
    """All that the objects hold, as a list to compare. None if some of it cannot be read.

    Users' code counts as holding what it closes over and the globals that it names. Where such a
    thing cannot be read, like a lock or a file, it is taken to stay the same, as under `jax.jit`.
    The NumPy arrays that are met on the way are added to `arrays`.
    """
    tokens: list[Any] = []
    seen: dict[int, tuple[int, Any]] = {}  # Holds each object, so that no id is used twice.
    pending, size, readable = [(value, False) for value in values], 0, True
    while pending:
        value, in_code = pending.pop()
        if isinstance(value, _CONSTANTS):
            tokens.append(_constant(value))
            continue
        if id(value) in seen:
            tokens.append(seen[id(value)][0])
            continue
        if type(value) is not tuple:
            seen[id(value)] = len(seen), value
        if isinstance(value, np.ndarray):
            size += value.nbytes
            if arrays is not None:
                arrays.append(value)
        if size > _MOST_BYTES or len(tokens) + len(pending) > _MOST_OBJECTS:
            return None
        try:
            token, parts = _opened(value)
        except Exception:  # Whatever an object's own __reduce__ may raise.
            readable &= in_code
            token, parts = id(value), []
        tokens += token, len(parts)
        pending += [(part, in_code or isinstance(value, _CODE)) for part in parts]
    return tokens if readable else None


def _opened(value: Any) -> tuple[Any, list[Any]]:
    """What stands for the object itself, and the objects inside it."""
    if isinstance(value, jax.Array):
        return Same(value), []
    if isinstance(value, _CODE):
        return Same(value), _read_by(value)
    if type(value) in (tuple, list, set, frozenset):
        return type(value), list(value)
    if type(value) in (dict, types.MappingProxyType):
        return dict, [*value, *value.values()]
    if isinstance(value, types.MethodType):
        return types.MethodType, [value.__func__, value.__self__]
    if isinstance(value, property):
        return property, [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return staticmethod, [value.__func__]
    if isinstance(value, weakref.ref):
        return weakref.ref, [value()]
    if isinstance(value, _JITTED):
        return Same(value), []  # A jitted function has a cache of its own.
    if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
        digest = hashlib.sha256(np.ravel(value).view(np.uint8).data).digest()
        return (value.shape, value.dtype, digest), []
    # What pickle would store, and the attributes, of which a class may have pickle omit some.
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return reduced, []
    items = [list(iterator or ()) for iterator in reduced[3:5]]
    return None, [type(value), *reduced[1:3], *items, getattr(value, "__dict__", None)]


def _read_by(code: Any) -> list[Any]:
    """What a function, a class or a module can read, unless it is part of an installed library."""
    if isinstance(code, types.FunctionType):
        if code.__code__.co_filename.startswith(_LIBRARY_FOLDERS):
            return [getattr(code, "__wrapped__", None)]
        return [
            *(_held_by(cell) for cell in code.__closure__ or ()),
            *(code.__globals__.get(name) for name in _globals_named(code.__code__)),
            *(code.__defaults__, code.__kwdefaults__, vars(code)),
        ]
    if _is_library(code.__module__ if isinstance(code, type) else code.__name__):
        return []
    own = [v for name, v in vars(code).items() if name == "__call__" or name[:2] != "__"]
    return [*own, *getattr(code, "__bases__", ())]


def _is_library(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return file.startswith(_LIBRARY_FOLDERS) if file else module in sys.stdlib_module_names


def _held_by(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The name is not bound yet.
        return None


@functools.lru_cache(maxsize=1024)
def _globals_named(code: types.CodeType) -> tuple[str, ...]:
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = [_globals_named(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return tuple(dict.fromkeys([*names, *(name for group in inner for name in group)]))
