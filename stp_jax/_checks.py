"""Checks of arguments. Tracers pass unchecked, since they have no value to check."""

import importlib
import numbers
import os
import sys
import warnings
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

INT32_MAX = 2**31 - 1
_PACKAGES = ("stp_jax", "jax", "scipy")


def is_under_jit() -> bool:
    """Whether a program is being traced. Then even naming a constant gives a tracer."""
    return is_traced(checkpoint_name(np.float32(0), "constant"))


def is_traced(value: Any) -> bool:
    """Whether `value` is known only at run time."""
    return isinstance(value, jax.core.Tracer)


def has_tracer(tree: Any) -> bool:
    """Whether any leaf of `tree` is known only at run time."""
    return any(map(is_traced, jax.tree.leaves(tree)))


def is_transformed(*inputs: Any) -> bool:
    """Whether a call with these pytrees is under `jit`, `vmap` or `grad`."""
    return is_under_jit() or has_tracer(inputs)


def is_array(value: Any) -> bool:
    """Whether `value` is a JAX array or a NumPy array or scalar of numbers."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind not in "OSUMm"
    return isinstance(value, jax.Array)


def is_key(value: Any) -> bool:
    """Whether `value` is a typed PRNG key, or an array of them."""
    return is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_array(value: Any) -> Any:
    """Converts another library's array, like a pandas Series, to NumPy. All else passes."""
    if isinstance(value, jax.Array | np.ndarray | np.generic | type):
        return value
    if not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    return array if array.dtype.kind in "iuf" else value


def is_real(value: Any) -> bool:
    """Whether `value` is an integer or a float, or an array of them."""
    if is_array(value):
        return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.integer, jnp.floating))
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def number(name: str, value: Any, *, finite: bool = True) -> Any:
    """One real number as an array, so that a change of its value compiles nothing anew."""
    if not is_real(value):
        raise TypeError(f"{name} must be a real number, but got {value!r}.")
    if np.shape(value) != ():
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}. "
            "To try several values, jax.vmap over them."
        )
    if is_traced(value):
        return value
    value = np.float64(value)
    if np.isnan(value) or (finite and np.isinf(value)):
        raise ValueError(f"{name} must be a finite number, but got {value}.")
    return value


def positive(name: str, value: Any) -> Any:
    """One finite number above zero, as an array."""
    value = number(name, value)
    if not is_traced(value) and value <= 0:
        raise ValueError(f"{name} must be positive, but got {value}. Give a number above 0.")
    return value


def lengths(name: str, value: Any) -> Any:
    """A positive number or an array of them. Tracers pass unchecked."""
    value = as_array(value)
    if not is_real(value):
        raise TypeError(f"{name} must hold numbers or arrays, but holds {value!r}.")
    if is_traced(value):
        return value
    if not np.all((np.asarray(value) > 0) & np.isfinite(value)):
        raise ValueError(f"{name} must be positive and finite, but holds {value}.")
    return np.asarray(value, np.float64)


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """A Python integer from `minimum` up to what int32 holds. A float like 1e4 will do."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the shape of arrays, so it cannot be traced. "
            "Give a Python integer, for example through static_argnums."
        )
    if not is_real(value) or np.shape(value) != () or not float(value).is_integer():
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}.")
    if int(value) > INT32_MAX:
        raise ValueError(f"{name} is {value}, but counts are int32. Give at most {INT32_MAX}.")
    return int(value)


def warn(message: str) -> None:
    """A warning that points at the user's call, past the frames of this package, JAX and SciPy."""
    loaded = [sys.modules[name] for name in _PACKAGES if name in sys.modules]
    inner = tuple(os.path.dirname(module.__file__ or "") + os.sep for module in loaded)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inner):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def add_notes(error: BaseException, notes: list[str]) -> None:
    """Adds those notes that an exception does not have yet."""
    # This goes through the dict, since an exception that is a frozen dataclass refuses attributes.
    vars(error)["__notes__"] = list(dict.fromkeys([*getattr(error, "__notes__", ()), *notes]))


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a clone of stp_jax.'
        ) from error
