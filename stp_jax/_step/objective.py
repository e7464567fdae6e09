"""Calling the user's objective, and reading what it returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.checks import is_array

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def check_callable(name: str, function: Any) -> None:
    """Refuses what cannot be an objective."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of the parameters, but got {type(function).__name__}. "
            "Pass the function itself, not its result."
        )


def check_value(source: str, value: Any) -> None:
    """Refuses all but one real number. `source` begins the message: "fun returned"."""
    if not (is_array(value) or isinstance(value, int | float | complex)):
        came = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(
            f"{source} {came}, but it must be one number. Return the value alone, as a scalar."
        )
    if np.shape(value) not in ((), (1,)):
        raise ValueError(
            f"{source} shape {np.shape(value)}, but it must be one number. "
            "Reduce it to a scalar, for example with .mean()."
        )
    if isinstance(value, complex) or (is_array(value) and value.dtype.kind == "c"):
        raise TypeError(
            f"{source} a complex number, but it must be real. Take abs() or .real of it."
        )


def read_value(source: str, value: Any) -> Array:
    """One real number as a scalar of the widest float."""
    check_value(source, value)
    return jnp.asarray(value, jnp.result_type(float)).reshape(())


def call_objective(name: str, function: Callable[..., Any], params: Any, *args: Any) -> Array:
    """`function(params, *args)` as a scalar. `name` is what the user knows the function by."""
    try:
        value = function(params, *args)
    except (*_NEEDS_VALUES, ValueError) as error:
        # NumPy reports a tracer that is written into an array as a ValueError of its own.
        if not isinstance(error, _NEEDS_VALUES) and not isinstance(error.__cause__, _NEEDS_VALUES):
            raise
        raise TypeError(
            f"{name} needs concrete values (it uses NumPy, float() or `if` on an array), so JAX "
            "cannot trace it. Write it with jax.numpy, or run it in Python with "
            "stp_jax.minimize(stp_jax.host(fun), ...)."
        ) from error
    return read_value(f"{name} returned", value)
