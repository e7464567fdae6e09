"""Conversions between half precision and the dtype of arithmetic."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def wide(dtype: Any) -> Any:
    """This dtype, but at least float32."""
    return dtype if jnp.dtype(dtype).itemsize >= 4 else jnp.dtype(jnp.float32)


def rounded_like(value: Array, leaf: Array) -> Array:
    """`value` in the dtype of `leaf`."""
    if value.dtype != leaf.dtype:
        # XLA may skip a cast down that a cast up follows, and the objective would then see a
        # point that the parameters cannot hold. It never skips this.
        info = jnp.finfo(leaf.dtype)
        value = lax.reduce_precision(value, jnp.finfo(value.dtype).nexp, info.nmant)
    return value.astype(leaf.dtype)
