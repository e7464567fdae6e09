"""The compiled loop behind `minimize` and `multistart`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._arrays.chains import any_chain, only_where
from stp_jax._arrays.vectors import Vector
from stp_jax._drivers.progress import while_with_bar
from stp_jax._drivers.result import History, Result
from stp_jax._drivers.run import Run, objective_key, total_evals
from stp_jax._step.evaluation import Direct
from stp_jax._step.state import State


class Carry(NamedTuple):
    """What the loop carries. Under `vmap`, all chains share `steps`."""

    steps: Array
    x: Vector
    state: State
    history: History | None


def run_chain(run: Run, x0: Any, words: Array, quiet: Any = False) -> Result:
    """One run. Its `params` are a list: the moving leaves, and None in place of the rest."""
    stepper, space = run.stepper, run.stepper.space(x0)
    run = dataclasses.replace(run, limits=run.limits.or_default(space.size))
    traced_step: list[Direct] = []

    def evaluator(count: Any = None) -> Direct:
        key = (objective_key(words, count),) if run.stochastic else ()
        return Direct("fun", run.fun, space, (*key, *run.args))

    @jax.jit
    def step(x: Vector, state: State) -> tuple[Vector, State]:
        traced_step.append(evaluator(state.count))
        return stepper.step(words, space, x, state, traced_step[-1])

    x = space.clip(space.x)
    state = stepper.init(space, evaluator().value(x), fixed=not run.stochastic)
    # Laws and rules may call the objective, so only tracing a step tells what it can cost.
    jax.eval_shape(step, x, state)
    least_cost, most_cost = traced_step[0].min_evals, traced_step[0].max_evals

    def running(carry: Carry) -> Array:
        return run.limits.allow_step(stepper.method, carry.state, most_cost)

    def advance(carry: Carry) -> Carry:
        # With the shared count, chains that still run share their schedule and their phase.
        stepped = step(carry.x, carry.state._replace(count=carry.steps))
        x, state = only_where(running(carry), stepped, (carry.x, carry.state))
        return Carry(carry.steps + 1, x, state, _recorded(carry.history, carry.steps, state))

    def goes_on(carry: Carry) -> Array:
        return any_chain(running(carry))

    length = run.limits.most_steps(least_cost) if run.history else 0
    blank = History(jnp.zeros(length, float), jnp.zeros(length, jnp.int32))
    end = Carry(jnp.int32(0), x, state, blank if length else None)
    if run.progress:
        end = while_with_bar(goes_on, advance, end, run.limits, quiet)
    else:
        end = lax.while_loop(goes_on, advance, end)
    history = padded(end.history or blank, end.steps, end.state) if run.history else None
    return run.result(space.scatter(end.x), end.state, history)


def _recorded(history: History | None, index: Array, state: State) -> History | None:
    if history is None:
        return None
    entry = History(state.value, total_evals(state))
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), history, entry
    )


def padded(history: History, steps: Any, state: State) -> History:
    """The history with the final value and count in every entry from `steps` on."""
    taken = jnp.arange(len(history.value), dtype=jnp.int32) < steps
    final = History(state.value, total_evals(state))
    return jax.tree.map(lambda entries, last: jnp.where(taken, entries, last), history, final)
