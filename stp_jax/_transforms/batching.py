"""Running one at a time what `vmap` cannot take, such as an ordered callback."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import jaxprs_in_params

from stp_jax._checks import is_under_jit

T = TypeVar("T")


def batched_if_possible(batched: Callable[[], T], in_turn: Callable[[], T]) -> tuple[T, str | None]:
    """`batched()`, or else `in_turn()` and why that was needed.

    Each primitive refuses `vmap` in its own way, and some only for some axes. So only a try can
    tell. An error that has another cause comes again from `in_turn`.
    """
    try:
        # In a jit of its own, a try that fails leaves no effects behind in the program.
        return (jax.jit(batched, inline=True) if is_under_jit() else batched)(), None
    except Exception as error:
        reason = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
    return in_turn(), reason or "vmap fails on it"


def holds_references(tree: Any) -> bool:
    """Whether a leaf is a `jax.Ref`. A loop under `vmap` cannot share one among its chains."""
    return any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(tree))


def calls_back(jaxpr: Any) -> bool:
    """Whether anyone could notice that a jaxpr runs once more."""
    return bool(jaxpr.effects) or any(
        "callback" in equation.primitive.name
        or any(map(calls_back, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
