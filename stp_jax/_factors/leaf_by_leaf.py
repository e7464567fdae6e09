"""Runs a jaxpr on a low-rank point that is materialized, but one leaf at a time.

The result is the function's own, to the last rounding. Left alone, XLA would make all leaves before
the first is used, and keep them for the update: a second copy of the weights.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from stp_jax._factors import interpreter
from stp_jax._factors.factored import Term, plus_low_rank_terms


class _Deferred:
    """An array that is computed when it is first needed."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.force = functools.cache(make)


def _forced(value: Any) -> Any:
    return value.force() if isinstance(value, _Deferred) else value


def run(body: Any, args: list[Any]) -> list[Any]:
    """The results of a jaxpr."""
    latest = [jnp.zeros(())]  # The last result of a product with a leaf.

    def leaf(base: Any, term: Term) -> Array:
        # A zero that the compiler cannot know to be one makes this leaf wait for that result.
        wait = 0 * jnp.isnan(latest[0].ravel()[0]).astype(term[0].dtype)
        [point] = plus_low_rank_terms([base], [(term[0] + wait, *term[1:])])
        return lax.optimization_barrier(point)  # So that no cast that follows undoes the rounding.

    def applied(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        primitive, waiting = equation.primitive, [isinstance(v, _Deferred) for v in operands]

        def results() -> list[Any]:
            found = primitive.bind(
                *map(_forced, operands), **primitive.get_bind_params(equation.params)
            )
            return found if primitive.multiple_results else [found]

        if interpreter.adds_a_term(equation):
            pairs = interpreter.bases_and_terms(equation, list(map(_forced, operands)))
            return [_Deferred(functools.partial(leaf, *pair)) for pair in pairs]
        if any(waiting) and primitive.name in interpreter.CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            return interpreter.walk(applied, inner, operands)
        if waiting == [True] and len(equation.outvars) == 1 and not equation.effects:
            return [_Deferred(lambda: results()[0])]  # A cast or a transpose waits with its leaf.
        found = results()
        if any(waiting) and primitive.name in ("dot_general", "conv_general_dilated"):
            readable = [v for v in found if v.size and not interpreter.is_sharded(v)]
            latest[:] = readable[-1:] or latest
        return found

    return list(map(_forced, interpreter.walk(applied, body, args)))
