"""Runs a jaxpr, and carries low-rank terms as factors for as far as it has rules.

An operation with no rule gets its operands multiplied out, so only speed is at stake.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal

from stp_jax._factors import arithmetic, control, layers, shapes
from stp_jax._factors.factored import (
    Factored,
    Operation,
    Report,
    Term,
    base_of,
    plain,
    plus_low_rank_terms,
)

PrimitiveRule = Callable[..., Any]


def _by_name(rules: dict[PrimitiveRule, str]) -> dict[str, PrimitiveRule]:
    return {name: rule for rule, names in rules.items() for name in names.split()}


# The rules that also take an array whose factors have kept an earlier shape.
_IN_ANY_VIEW = _by_name(
    {
        arithmetic.unchanged: "copy copy_p name stop_gradient sharding_constraint pvary",
        arithmetic.cast: "convert_element_type",
        arithmetic.rounding: "reduce_precision",
        arithmetic.negate: "neg",
        arithmetic.add: "add add_any sub",
        arithmetic.multiply: "mul",
        arithmetic.divide: "div",
        arithmetic.square: "square integer_pow",
        arithmetic.power: "pow",
        arithmetic.reduce_sum: "reduce_sum",
        layers.dot: "dot_general",
        shapes.reshape: "reshape squeeze",
    }
)
_IN_ITS_SHAPE = _by_name(
    {
        layers.convolution: "conv_general_dilated",
        layers.gather: "gather",
        shapes.transpose: "transpose",
        shapes.reverse: "rev",
        shapes.broadcast: "broadcast_in_dim",
        shapes.static_slice: "slice",
        shapes.dynamic_slice: "dynamic_slice",
        shapes.split: "split unstack",
        shapes.concatenate: "concatenate stack",
    }
)
CALLS = ("jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call")
_NESTED = _by_name(
    {
        control.call: " ".join(CALLS),
        control.scan: "scan",
        control.while_loop: "while",
        control.cond: "cond",
    }
)
# The only rules that can handle a plain operand whose type says that it is sharded.
_ON_A_MESH = (layers.dot, layers.convolution)


def adds_a_term(equation: JaxprEqn) -> bool:
    """Whether it is a call of `plus_low_rank_terms`."""
    return equation.params.get("name") == plus_low_rank_terms.__name__  # type: ignore[attr-defined]


def run(report: Report, body: Any, args: list[Any]) -> list[Any]:
    """The results of a jaxpr, open or closed. They and its arguments may be factored."""

    def applied(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        op = Operation(equation, report)
        results = _applied(op, operands)
        results = results if equation.primitive.multiple_results else [results]
        return list(map(op.materialized_if_no_gain, results))

    return walk(applied, body, args)


def walk(apply: Callable[[JaxprEqn, list[Any]], list[Any]], body: Any, args: list[Any]) -> Any:
    """The results of a jaxpr, with `apply` for each equation and its operands."""
    jaxpr = getattr(body, "jaxpr", body)
    values = dict(zip(jaxpr.constvars, getattr(body, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, args, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        source = equation.source_info
        stack = source_info_util.current_name_stack() + source.name_stack
        with (
            source_info_util.user_context(source.traceback, name_stack=stack),
            equation.ctx.manager,
        ):
            results = apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _applied(op: Operation, operands: list[Any]) -> Any:
    factored = [x for x in operands if isinstance(x, Factored)]
    if not factored:
        return _deferred(op, operands) if adds_a_term(op.equation) else op.on_bases(*operands)
    name, result = op.equation.primitive.name, None
    if name in _NESTED:
        result = _NESTED[name](op, functools.partial(run, op.report), *operands)
    elif rule := _IN_ANY_VIEW.get(name) or (
        not any(x.is_reshaped for x in factored) and _IN_ITS_SHAPE.get(name)
    ):
        arrays = [*map(base_of, operands), *(result.aval for result in op.equation.outvars)]
        if rule in _ON_A_MESH or not any(map(is_sharded, arrays)):
            result = rule(op, *operands)
            # A slice is cheaper to compute from its factors than from the whole array.
            goes_on = any(x.recompute and x.base.size <= op.result.size for x in factored)
            if isinstance(result, Factored) and (goes_on or rule.__module__ == arithmetic.__name__):
                result = dataclasses.replace(
                    result, recompute=lambda: op.on_bases(*map(plain, operands))
                )
    if result is None:
        return op.on_bases(*map(op.fallen_back, operands))
    return op.checked_for_sharing(result) if isinstance(result, Factored) else result


def is_sharded(array: Any) -> bool:
    """Whether an array's type says that it is sharded."""
    kind = array if isinstance(array, jax.core.ShapedArray) else jax.typeof(array)
    return any(kind.sharding.spec)


def bases_and_terms(equation: JaxprEqn, operands: list[Any]) -> list[tuple[Any, Term]]:
    """The operands of a call of `plus_low_rank_terms`, leaf by leaf."""
    count = len(equation.outvars)
    factors = iter(operands[count:])
    return [(base, tuple(itertools.islice(factors, 1 + base.ndim))) for base in operands[:count]]


def _deferred(op: Operation, operands: list[Any]) -> list[Any]:
    def point(leaf: int, base: Any, term: Term) -> Any:
        if is_sharded(base):
            op.report.reasons[leaf] = "its sharding on an explicit mesh axis"
            return plus_low_rank_terms([base], [term])[0]
        op.report.sizes[leaf] = base.size
        op.report.skips_a_rounding |= base.dtype != term[0].dtype
        return Factored(jnp.asarray(base), ((term,),), base.shape, frozenset([leaf]))

    return [point(leaf, *pair) for leaf, pair in enumerate(bases_and_terms(op.equation, operands))]
