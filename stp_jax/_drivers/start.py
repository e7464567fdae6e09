"""Reads a start in the forms in which people type it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._checks import as_array, is_array, is_real, is_traced


def _is_number(value: Any) -> bool:
    return is_real(value) and np.shape(value) == ()


def _is_list(value: Any) -> bool:
    return type(value) in (list, tuple) and len(value) > 0


def _holds(leaf: Any, kind: Any) -> bool:
    return is_real(leaf) and jnp.issubdtype(leaf.dtype if is_array(leaf) else type(leaf), kind)


def _as_float(leaf: Any) -> Any:
    return leaf.astype(float) if isinstance(leaf, jax.Array) else np.asarray(leaf, float)


def _as_array(numbers: Any) -> Any:
    typed = any(is_traced(leaf) or is_array(leaf) for leaf in jax.tree.leaves(numbers))
    return jnp.asarray(numbers) if typed else np.asarray(numbers, float)


def read_start(x0: Any) -> Any:
    """A flat list of numbers and a pandas Series become arrays. All integers become floats."""
    if any(as_array(leaf) is not leaf for leaf in jax.tree.leaves(x0)):
        x0 = jax.tree.map(as_array, x0)
    if _is_list(x0) and all(map(_is_number, x0)):
        x0 = _as_array(x0)
    if any(_holds(leaf, jnp.floating) for leaf in jax.tree.leaves(x0)):
        return x0
    return jax.tree.map(lambda leaf: _as_float(leaf) if _holds(leaf, jnp.integer) else leaf, x0)


def read_starts(starts: Any) -> tuple[Any, int]:
    """The starts of several chains, and their number. Rows of numbers become one array too."""
    if _is_list(starts) and all(_is_list(row) and all(map(_is_number, row)) for row in starts):
        if len({len(row) for row in starts}) > 1:
            raise ValueError("starts has rows of different lengths. Give each chain the same size.")
        starts = _as_array(starts)
    starts = read_start(starts)
    shapes = [leaf.shape for leaf in jax.tree.leaves(starts) if is_array(leaf)]
    sizes = {shape[0] if shape else 0 for shape in shapes}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"starts must have one leading axis of chains on every array, but has shapes {shapes}. "
            "Stack them: jax.tree.map(lambda *leaves: jnp.stack(leaves), *list_of_starts)."
        )
    return starts, sizes.pop()
