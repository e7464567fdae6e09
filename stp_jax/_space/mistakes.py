"""Warns of a leaf that stays where it is although its user meant it to move."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._checks import as_array, is_real, is_traced, warn
from stp_jax._space.prefix import entries_by_name, path_names


def warn_of_frozen_leaves(params: Any, mask: Callable[[], Any], bounds: dict[str, Any]) -> None:
    """Warns of foreign arrays, and of integers that have bounds or a True of their own."""
    leaves = jax.tree.leaves_with_path(params)
    suspects = [pair for pair in leaves if _is_integer(pair[1]) or _is_foreign(pair[1])]
    if not suspects:
        return
    flags, sides = entries_by_name(mask()), {k: entries_by_name(v) for k, v in bounds.items()}
    for path, leaf in suspects:
        names, where = path_names(path), f"params{jax.tree_util.keystr(path)}"
        if any(flags.get(names[:depth]) is False for depth in range(len(names) + 1)):
            continue
        given = [side for side, entries in sides.items() if _is_bound(entries.get(names))]
        given += ["mask"] * (flags.get(names) is True)
        if _is_foreign(leaf):
            warn(f"{where} is a {type(leaf).__name__}, so it stays fixed. Give jnp.asarray of it.")
        elif given:
            warn(
                f"{where} is an integer, so it stays fixed, although {given[0]} has an entry for "
                "it. Give it as a float and round it in the objective, or freeze it with mask."
            )


def _is_integer(leaf: Any) -> bool:
    # Unsigned arrays are raw keys and their counters.
    return is_real(leaf) and jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.signedinteger)


def _is_foreign(leaf: Any) -> bool:
    return as_array(leaf) is not leaf


def _is_bound(entry: Any) -> bool:
    return entry is not None and (is_traced(entry) or bool(np.isfinite(entry).any()))
