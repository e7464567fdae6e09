"""Keeps autodiff out of a run, and explains that to users who need its derivative.

Whether they need it is unknown while the run is traced, since a `stop_gradient` comes only after
it. So the tangents pass through an operation that complains if it survives to be used.
"""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from stp_jax._checks import is_array, warn
from stp_jax._transforms.debugging import jit_is_disabled
from stp_jax._transforms.traces import closure_as_data

T = TypeVar("T")

_MESSAGE = (
    "A run of stp_jax cannot be differentiated: it moves by comparing values. Wrap its result in "
    "jax.lax.stop_gradient. The minimum's derivative is then that of fun at the stopped params."
)


def _refuse(*_: Any) -> NoReturn:
    raise TypeError(_MESSAGE)


def _not_a_number(tangent: Any) -> Any:
    # Forward mode computes a tangent before any stop_gradient, so an error would be too early.
    warn(f"{_MESSAGE} Without that, its tangents are NaN.")
    return tangent * jnp.nan


_undefined = Primitive("undefined_derivative")
_undefined.def_impl(_not_a_number)
_undefined.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_undefined, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_undefined)
ad.deflinear2(_undefined, _refuse)


def without_derivative(compute: Callable[[], T]) -> T:
    """`compute()`, which autodiff does not enter, whatever traced values it closes over."""
    if jit_is_disabled():
        return compute()
    function, closed_over = closure_as_data(compute)
    # The run stays outside the custom derivative, which could not hold a `jax.Ref`.
    values = function([lax.stop_gradient(v) if _is_inexact(v) else v for v in closed_over])
    return _undefined_in(list(filter(_is_inexact, closed_over)), values)


def _is_inexact(value: Any) -> bool:
    return is_array(value) and jnp.issubdtype(value.dtype, jnp.inexact)


@jax.custom_jvp
def _undefined_in(inputs: list[Any], values: T) -> T:
    """The values, with no derivative in these inputs."""
    return values


@_undefined_in.defjvp
def _undefined_tangents(primals: Any, tangents: Any) -> Any:
    undefined = _undefined.bind(sum(jnp.sum(t).real.astype(float) for t in tangents[0]))

    def tangent(value: Any) -> Any:
        if jnp.issubdtype(value.dtype, jnp.floating):
            return jnp.zeros_like(value) + undefined.astype(value.dtype)
        return np.zeros(value.shape, jax.dtypes.float0)

    return _undefined_in(*primals), jax.tree.map(tangent, primals[1])
