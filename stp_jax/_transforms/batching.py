"""Runs point by point what `vmap` cannot take, such as an ordered callback."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import jaxprs_in_params

from stp_jax._checks import is_under_jit, warn

T = TypeVar("T")

# The reasons that a run has warned of. A run may trace its objective in several ways.
_warned: contextvars.ContextVar[list[str]] = contextvars.ContextVar("warned")


def batched_if_possible(batched: Callable[[], T], in_turn: Callable[[], T]) -> tuple[T, str | None]:
    """`batched()`, or else `in_turn()` and why that was needed.

    Each primitive refuses `vmap` in its own way, and some only for some axes. So only an attempt
    can tell. An error that has another cause comes again from `in_turn`.
    """
    try:
        # In a jit of its own, an attempt that fails leaves no effects behind in the program.
        return (jax.jit(batched, inline=True) if is_under_jit() else batched)(), None
    except Exception as error:
        reason = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
    return in_turn(), reason or "vmap fails on it"


def one_warning() -> contextlib.ExitStack:
    """A context in which only the first call of `warn_of_unbatched` warns."""
    stack = contextlib.ExitStack()  # A generator would fail on an exception that is frozen.
    stack.callback(_warned.reset, _warned.set([]))
    return stack


def warn_of_unbatched(reason: str | None) -> None:
    """Warns that a batch runs one point at a time, if `batched_if_possible` gave a reason."""
    if reason is not None and not (earlier := _warned.get([])):
        earlier.append(reason)
        warn(
            f"The objective is evaluated one point at a time, since jax.vmap refuses it: {reason}. "
            "To evaluate a batch at once, rewrite that part, or use stp_jax.host with an executor."
        )


def holds_references(tree: Any) -> bool:
    """Whether a leaf is a `jax.Ref`. A loop under `vmap` cannot share one among its chains."""
    return any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(tree))


def calls_back(jaxpr: Any) -> bool:
    """Whether a jaxpr has effects or callbacks, by which one more run could be noticed."""
    return bool(jaxpr.effects) or any(
        "callback" in equation.primitive.name
        or any(map(calls_back, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
