"""How much memory a program needs for each row of a `vmap` over its arguments."""

from typing import Any

from jax.extend.core import Var, jaxprs_in_params


def bytes_a_row(jaxpr: Any, own: list[bool] | None = None) -> int:
    """The most bytes that are alive at once and depend on the arguments marked as a row's `own`.

    It assumes that each equation's result is stored. The compiler fuses many, and so needs less.
    """
    last_use = {v: len(jaxpr.eqns) for v in jaxpr.outvars if isinstance(v, Var)}
    needed = []
    for index, eqn in reversed(list(enumerate(jaxpr.eqns))):
        if eqn.effects or any(v in last_use for v in eqn.outvars):
            needed.append((index, eqn))
            last_use |= {v: index for v in eqn.invars if isinstance(v, Var) and v not in last_use}
    # An inner jaxpr takes the last operands of its equation, which the outer one has counted.
    marks = zip(reversed(jaxpr.invars), reversed(own or [True] * len(jaxpr.invars)), strict=False)
    alive, total, peak = {v: 0 for v, is_own in marks if is_own}, 0, 0
    for index, eqn in reversed(needed):
        flags = [isinstance(v, Var) and v in alive for v in eqn.invars]
        if not any(flags):
            continue
        made = {v: _bytes(v.aval) for v in eqn.outvars if v in last_use}
        inside = [bytes_a_row(inner, flags) for inner in jaxprs_in_params(eqn.params)]
        peak = max(peak, total + max([sum(made.values()), *inside]))
        ended = {
            v for v, flag in zip(eqn.invars, flags, strict=True) if flag and last_use[v] == index
        }
        total += sum(made.values()) - sum(map(alive.pop, ended))
        alive |= made
    return peak


def _bytes(kind: Any) -> int:
    return kind.size * kind.dtype.itemsize if hasattr(kind, "dtype") else 0
