"""Calls the user's objective, and reads what it returns."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, SupportsFloat, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._checks import as_array, is_array
from stp_jax._evaluation import nnx_objects
from stp_jax._transforms.debugging import users_code

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_SEVERAL = " Add several objectives up with weights, or use stp_jax.tune with objectives=."


def check_callable(name: str, function: Any) -> None:
    """Refuses an objective that cannot be called."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of the parameters, but got {type(function).__name__}. "
            "Pass the function itself, not its result."
        )


def check_args(args: Any) -> None:
    """Refuses what cannot be an objective's other arguments."""
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, but got {type(args).__name__}. Write args=(data,).")


def as_float(source: str, value: Any) -> float:
    """One real number, of any type that `float` takes but text. A masked one is NaN."""
    if isinstance(value, float):
        return value
    if np.ma.isMaskedArray(value) and value.size == 1 and np.ma.is_masked(value):
        return math.nan
    if not is_array(value) and hasattr(value, "__array__"):
        # A tensor that needs a gradient converts to a float but no array, and a Series the reverse.
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            return float(value)
        value = as_array(value)
    _check_value(source, value)
    try:
        return float(np.asarray(value).item() if is_array(value) else value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _check_value(source: str, value: Any) -> None:
    """Refuses all but one real number. `source` begins the message: "fun returned"."""
    if isinstance(value, complex) or (is_array(value) and jnp.iscomplexobj(value)):
        raise TypeError(
            f"{source} a complex number, but it must be real. Take abs() or .real of it."
        )
    if isinstance(value, str | bytes) or not issubclass(type(value), SupportsFloat | SupportsIndex):
        came = "None" if value is None else f"a {type(value).__name__}"
        more = " For (value, aux), give has_aux=True." * isinstance(value, tuple)
        more += _SEVERAL * isinstance(value, tuple | list | dict)
        raise TypeError(
            f"{source} {came}, but it must be one number. Return the value alone, as a scalar."
            + more
        )
    if is_array(value) and value.size != 1:
        raise ValueError(
            f"{source} shape {value.shape}, but it must be one number. "
            "Reduce it to a scalar, for example with .mean(). The errors of a fit go in "
            f"stp_jax.Terms(residuals=...).{_SEVERAL}"
        )


def read_value(source: str, value: Any) -> Array:
    """One real number as a scalar of the widest float."""
    if isinstance(value, jax.Array):
        _check_value(source, value)
    else:
        value = as_float(source, value)
    return jnp.asarray(value, jnp.result_type(float)).reshape(())


def needs_values(error: Exception) -> bool:
    """Whether `error` comes from a tracer that was used as a concrete value."""
    # NumPy reports a tracer that is written into an array as a ValueError of its own.
    cause = error.__cause__ if isinstance(error, ValueError) else None
    return isinstance(error, _NEEDS_VALUES) or isinstance(cause, _NEEDS_VALUES)


def call_objective(name: str, function: Callable[..., Any], params: Any, *args: Any) -> Any:
    """`function(params, *args)`, as it came. `name` is what the user knows the function by."""
    try:
        with users_code(), nnx_objects.changes_lost("params", params):
            return function(params, *args)
    except Exception as error:
        if not needs_values(error):
            raise
        raise TypeError(
            f"{name} needs concrete values (it uses NumPy, float() or `if` on an array), so JAX "
            "cannot trace it. Write it with jax.numpy, or run it in Python with "
            "stp_jax.minimize(stp_jax.host(fun), ...)."
        ) from error
