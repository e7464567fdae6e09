"""The programs of a compiled run: one that begins it, and one that takes its steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._arrays.vectors import Vector
from stp_jax._checks import INT32_MAX, is_array
from stp_jax._drivers.history import history_length, padded
from stp_jax._drivers.progress import with_bar
from stp_jax._drivers.result import History, Result
from stp_jax._drivers.run import (
    Limits,
    Run,
    StepCost,
    first_state,
    objective_key,
    result_at,
    total_evals,
)
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.direct import Direct, Objective
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.terms import default_tolerance
from stp_jax._step.state import State, evaluation_in, with_evaluation
from stp_jax._transforms import partitions
from stp_jax._transforms.batching import batched_if_possible, holds_references, warn_of_unbatched
from stp_jax._transforms.chains import any_chain, least_of_chains, only_where, when
from stp_jax._transforms.debugging import jit_is_disabled
from stp_jax._transforms.derivatives import without_derivative
from stp_jax._transforms.devices import map_over_mesh, mesh_of_rows
from stp_jax._transforms.shard_types import on_the_set_mesh, while_loop
from stp_jax._transforms.small_programs import FEW_PARAMETERS, SizeVerdict, traced_and_sized

# The entries of history that one chunk has room for, over all chains.
_MAX_HISTORY_A_CHUNK = 2**17
_NEVER = np.int32(INT32_MAX)


class Carry(NamedTuple):
    """What the loop carries: no more than it must, as XLA makes one kernel of a tiny loop."""

    x: Vector
    state: State
    history: History | None


class ChunkEnd(NamedTuple):
    """Where some steps have led. The result's history is that of these steps alone."""

    result: Result
    running: Array
    cost: StepCost


class Chain:
    """One chain of a run, while it is traced."""

    def __init__(self, run: Run, x0: Any, key_data: Array) -> None:
        self._run, self._key_data, self._space = run, key_data, run.stepper.space(x0)
        self._limits = run.limits.or_default(self._space.size, run.stepper.method.width)

    def begin(self, state: State | None) -> tuple[Result, SizeVerdict]:
        """The run before its first step, or its first since `state`, and whether it is small."""
        run, space = self._run, self._space
        call, small = traced_and_sized(
            lambda: run.fun(space.merge(space.clip(space.x)), *self._args())
        )
        small &= run.chains is None and space.size <= FEW_PARAMETERS
        # A new run needs the start's terms for the form of its state.
        output = call() if state is None else None
        x, first, unknown = first_state(
            run.stepper, space, state, Form.of(output), fixed=not run.stochastic
        )

        def evaluated(_: Any) -> Any:
            form, found = Form.kept_in(first.memory), call() if output is None else output
            return form.evaluation(form.packed("fun returned", found, default_tolerance(space.x)))

        found = when(state is None or unknown, evaluated, evaluation_in(first))
        return self._result(x, with_evaluation(first, found)), SizeVerdict(small)

    def take_steps(self, at: tuple[Vector, State], span: tuple[Array, Array] | None) -> ChunkEnd:
        """Takes the steps whose numbers lie in the span, or with None all that are left."""
        run, x, state = self._run, self._space.layout.pack(at[0]), at[1]
        step, cost = self._traced_step(x, state)
        first = 0 if span is None else span[0]

        def running(state: State, limits: Limits = self._limits) -> Array:
            return limits.allow_step(state, cost)

        def run_until(carry: Carry, until: Any) -> Carry:
            limits = self._limits.in_steps(carry.state, cost)
            limits = limits if until is None else limits.within(until)

            return _in_lockstep(step, lambda state: running(state, limits), carry, first)

        length = history_length(self._limits, cost.least_evals, run.chains) if run.history else 0
        if span is not None:
            length = min(length, max(_MAX_HISTORY_A_CHUNK // (run.chains or 1), 16))
        placeholder = jax.tree.map(lambda entry: jnp.full(length, entry), _entry(state))
        end = Carry(x, state, placeholder if length else None)
        if span is None and run.progress:
            # Devices do not talk to each other, so the bar follows the chains of the first.
            axes = jax.sharding.get_abstract_mesh().manual_axes
            quiet = bool(axes) and lax.axis_index(axes) > 0
            end = with_bar(run_until, running, end, self._limits, quiet)
        else:
            end = run_until(end, None if span is None else span[1])
        result = self._result(end.x, end.state)
        if run.history:
            history = padded(end.history or placeholder, end.state.count - first, _entry(end.state))
            result = result._replace(history=history)
        return ChunkEnd(result, jnp.asarray(running(end.state)), cost)

    def _traced_step(self, x: Vector, state: State) -> tuple[Callable[..., Any], StepCost]:
        """The step and its cost. Laws and rules may call the objective, so only a trace tells."""
        costs, form = [0, 0], Form.kept_in(state.memory)

        def step_on(fun: Callable[..., Any]) -> Callable[..., Any]:
            def step(x: Vector, state: State) -> tuple[Vector, State]:
                here = dataclasses.replace(self._space, x=x)
                objective = Objective("fun", fun, form)
                evaluate = Direct(objective, here, self._args(state.count))
                evaluate.budget = self._limits.evals_left(state)
                stepped = self._run.stepper.step(self._key_data, self._space, x, state, evaluate)
                costs[:] = evaluate.least_evals, evaluate.most_evals
                return stepped

            return jax.jit(step)

        plan = self._run.stepper.plan(self._space, state)
        step = step_on(self._run.fun)
        # Those who disable jit expect their objective to see no tracer.
        placeholder = form.unpacked(np.zeros(form.size + 1 if form else ()))
        jax.eval_shape(step_on(lambda *_: placeholder) if jit_is_disabled() else step, x, state)
        return step, StepCost(self._space.size, costs[0], costs[1], plan)

    def _args(self, count: Any = None) -> tuple[Any, ...]:
        key = (objective_key(self._key_data, count),) if self._run.stochastic else ()
        return *key, *nnx_objects.copied(self._run.args)

    def _result(self, x: Vector, state: State) -> Result:
        return result_at(self._run.stepper, self._limits, self._space, x, state)


def begin(run: Run, x0: Any, key_data: Array, state: State | None) -> tuple[Result, SizeVerdict]:
    """`Chain.begin` for each chain."""
    return _for_each_chain(run, x0, key_data, Chain.begin, state)


def take_steps(run: Run, x0: Any, key_data: Array, x: Vector, state: State, span: Any) -> ChunkEnd:
    """`Chain.take_steps` for each chain."""
    span = on_the_set_mesh(span)
    return _for_each_chain(
        run, x0, key_data, lambda chain, at: chain.take_steps(at, span), (x, state)
    )


def _for_each_chain(
    run: Run, x0: Any, key_data: Array, task: Callable[[Chain, Any], Any], own: Any
) -> Any:
    run, x0, key_data, own = on_the_set_mesh((run, x0, key_data, own))
    if run.chains is None:
        return without_derivative(lambda: task(Chain(run, x0, key_data), own))
    leaves, treedef = jax.tree.flatten(x0)
    # A Python float has become a traced scalar by now. All chains start from it.
    rows = [jnp.asarray(leaf) if is_array(leaf) and leaf.ndim else None for leaf in leaves]

    def chain(entry: tuple[list[Any], Array, Any]) -> Any:
        row, key, own = entry
        return task(Chain(run, partitions.combine(row, leaves, treedef), key), own)

    def chains(batch: tuple[list[Any], Array, Any]) -> Any:
        if holds_references(run):
            return lax.map(chain, batch)
        found, reason = batched_if_possible(
            lambda: jax.vmap(chain)(batch), lambda: lax.map(chain, batch)
        )
        warn_of_unbatched(reason)
        return found

    batch, mesh = (rows, key_data, own), run.mesh or mesh_of_rows(rows)
    if mesh is None:
        return without_derivative(lambda: chains(batch))
    return without_derivative(lambda: map_over_mesh(chains, batch, mesh, gather=False))


def _in_lockstep(
    step: Callable[..., Any], running: Callable[[State], Array], carry: Carry, first: Any
) -> Carry:
    """Steps for as long as any chain is running. `first` is the step at which the history begins.

    With one clock, chains share their schedule and their phase. Those that have ended, or that went
    on from a later step, are put back only when the set changes: a select on each step would cost a
    pass over the whole state.
    """

    def same_chains(start: Carry) -> Carry:
        due = only_where(running(start.state), start.state.count, _NEVER)
        clock = least_of_chains(due)
        active = due == clock
        joining = least_of_chains(jnp.where(active, _NEVER, due))

        def unchanged(carry: Carry) -> Array:
            return ~any_chain(active & ~running(carry.state)) & (carry.state.count < joining)

        def advance(carry: Carry) -> Carry:
            x, state = step(carry.x, carry.state)
            entry = only_where(active, _entry(state), _entry(start.state))
            return Carry(x, state, _recorded(carry.history, carry.state.count - first, entry))

        end = while_loop(
            unchanged, advance, start._replace(state=start.state._replace(count=clock))
        )
        x, state = only_where(active, end[:2], start[:2])
        return Carry(x, state, end.history)

    return while_loop(lambda carry: any_chain(running(carry.state)), same_chains, carry)


def _entry(state: State) -> History:
    return History(state.value, total_evals(state))


def _recorded(history: History | None, index: Array, entry: History) -> History | None:
    if history is None:
        return None
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), history, entry
    )
