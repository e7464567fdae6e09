"""The evaluation after a run that gives the `aux` of its result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._arrays import random_bits
from stp_jax._checks import is_array
from stp_jax._drivers.python.host import Host, as_numpy
from stp_jax._drivers.python.host_run import row_of
from stp_jax._drivers.result import Result
from stp_jax._drivers.run import Run, objective_key
from stp_jax._drivers.supervision import attach
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.objective import call_objective
from stp_jax._evaluation.terms import split_aux
from stp_jax._step.state import saturating_add
from stp_jax._transforms import partitions
from stp_jax._transforms.batching import batched_if_possible, holds_references
from stp_jax._transforms.debugging import own_arithmetic
from stp_jax._transforms.devices import on_mesh_of


def with_aux(run: Run, key_data: Array, result: Result) -> tuple[Result, Any]:
    """The result with that evaluation counted, and its `aux`."""
    try:
        ends = result.params, key_data, result.num_steps
        aux = _in_python(run, ends) if isinstance(run.fun, Host) else _traced(run, ends)
    except BaseException as error:
        attach(error, result, "Only its aux is missing.")
        raise
    state = result.state._replace(num_evals=saturating_add(result.state.num_evals, 1))
    return result._replace(num_evals=saturating_add(result.num_evals, 1), state=state), aux


def _last_key(key_data: Array, steps: Array) -> Array:
    """The key on which the result's value was found, as raw words."""
    last, first = objective_key(key_data, steps - 1), objective_key(key_data)
    return jnp.where(steps > 0, jax.random.key_data(last), jax.random.key_data(first))


def _aux_in(output: Any) -> Any:
    return split_aux("fun returned", output, True)[1]


def _traced(run: Run, ends: tuple[Any, Array, Array]) -> Any:
    def aux(params: Any, key_data: Array, steps: Array) -> Any:
        key = jax.random.wrap_key_data(_last_key(key_data, steps), impl="threefry2x32")
        args = *[key] * run.stochastic, *nnx_objects.copied(run.args)
        return _aux_in(call_objective("fun", run.fun, params, *args))

    if run.chains is None:
        return aux(*ends)
    leaves, treedef = jax.tree.flatten(ends)
    rows = [leaf if is_array(leaf) and leaf.ndim else None for leaf in leaves]

    def of_a_chain(row: list[Any]) -> Any:
        return aux(*partitions.combine(row, leaves, treedef))

    with on_mesh_of(ends):
        if holds_references(run):
            return lax.map(of_a_chain, rows)
        return batched_if_possible(
            lambda: jax.vmap(of_a_chain)(rows), lambda: lax.map(of_a_chain, rows)
        )[0]


def _in_python(run: Run, ends: tuple[Any, Array, Array]) -> Any:
    def call(params: Any, key_data: Array, steps: Array) -> tuple[Any, ...]:
        with own_arithmetic():
            key = random_bits.raw_key(np.asarray(_last_key(key_data, steps)))
        return as_numpy(params), *[key] * run.stochastic, *nnx_objects.copied(run.args)

    chains = [ends] if run.chains is None else [row_of(ends, i) for i in range(run.chains)]
    found: dict[int, Any] = {}
    run.fun.evaluate(enumerate(call(*chain) for chain in chains), found, read=_aux_in)  # type: ignore[attr-defined]
    if run.chains is None:
        return found[0]
    return jax.tree.map(lambda *rows: np.stack(rows), *(found[i] for i in range(run.chains)))
