"""Rules that go inside calls, loops and branches."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params

from stp_jax._factors import shapes
from stp_jax._factors.factored import Factored, Operation
from stp_jax._transforms.chains import when, zeros_unless

# A function that maps a jaxpr and its arguments to its results.
Interpret = Callable[[Any, list[Any]], list[Any]]


def call(op: Operation, run: Interpret, *args: Any) -> list[Any] | None:
    """A function with a wrapper that its values do not depend on: `jit`, `remat`, a derivative."""
    body = op.params.get("jaxpr") or op.params.get("call_jaxpr")
    return None if body is None else run(body, list(args))


def _plain(op: Operation, values: Any, why: str) -> list[Any]:
    return [op.fallen_back(value, why) for value in values]


def scan(op: Operation, run: Interpret, *args: Any) -> list[Any] | None:
    """A scan that closes over factored arrays, or takes a layer of them in each turn."""
    [body], equation = jaxprs_in_params(op.params), op.equation
    if (len(body.invars), len(body.outvars)) != (len(args), len(equation.outvars)):
        return None

    def unstacked(inner: Any, outer: Any) -> int:
        # JAX's versions record the numbers of constants and carries in different ways.
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(inner, outer, strict=True))

    first_stacked = unstacked(body.invars, equation.invars)
    carries = unstacked(body.outvars, equation.outvars)
    constants, why = list(args[: first_stacked - carries]), "the carry or output of a scan"
    stacks = [
        op.fallen_back(x) if isinstance(x, Factored) and x.is_reshaped else x
        for x in args[first_stacked:]
    ]

    def turn(carry: list[Any], row: Any) -> tuple[list[Any], list[Any]]:
        index, plain = row
        layers = [
            op.materialized_if_no_gain(shapes.layer(x, index)) if isinstance(x, Factored) else taken
            for x, taken in zip(stacks, plain, strict=True)
        ]
        results = _plain(op, run(op.params["jaxpr"], constants + carry + layers), why)
        return results[:carries], results[carries:]

    rows = jnp.arange(op.params["length"]), [None if isinstance(x, Factored) else x for x in stacks]
    start = _plain(op, args[len(constants) : first_stacked], why)
    options = {name: op.params[name] for name in ("reverse", "unroll")}
    last, outputs = lax.scan(turn, start, rows, **options)
    return [*last, *outputs]


def while_loop(op: Operation, run: Interpret, *args: Any) -> list[Any]:
    """A loop that closes over factored arrays."""
    tested = op.params["cond_nconsts"]
    used, why = tested + op.params["body_nconsts"], "the carry of a while loop"
    return lax.while_loop(
        lambda carry: run(op.params["cond_jaxpr"], [*args[:tested], *carry])[0],
        lambda carry: _plain(op, run(op.params["body_jaxpr"], [*args[tested:used], *carry]), why),
        _plain(op, args[used:], why),
    )


def cond(op: Operation, run: Interpret, index: Any, *args: Any) -> list[Any] | None:
    """A branch. Where the points differ in it, `vmap` would give each its own copy of the bases."""
    if op.params.get("branches_platforms") is not None:
        return None

    def branch(body: Any) -> Callable[..., list[Any]]:
        return lambda *_: _plain(op, run(body, list(args)), "the result of a cond")

    first, *others = map(branch, op.params["branches"])
    index = jnp.asarray(index)
    if op.equation.effects:
        return lax.switch(index, [first, *others])
    results = zeros_unless(index == 0, first)
    for number, other in enumerate(others, 1):
        results = when(index == number, other, results)
    return results
