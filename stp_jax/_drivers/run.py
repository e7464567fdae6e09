"""A run's settings, and the rules for starting and stopping that all drivers share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.vectors import Vector
from stp_jax._checks import INT32_MAX, is_traced, number, warn, whole_number
from stp_jax._drivers.result import Result, status_of
from stp_jax._evaluation.form import Form
from stp_jax._space.space import Space
from stp_jax._step.method import Method, Plan
from stp_jax._step.state import State, is_feasible, saturating_add
from stp_jax._step.stepper import Stepper

# A run on an objective with no minimum comes to rest within this factor of an overflow.
_NEAR_OVERFLOW = 1e3


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StepCost:
    """What tracing a step shows: n, the evaluations that one step can take, and the plan."""

    parameters: int
    least_evals: int
    most_evals: int
    plan: Plan


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Limits:
    """When a run ends. None is no limit. The methods take JAX and NumPy values alike."""

    max_evals: Any
    max_steps: Any
    target: Any
    reserved: int = 0  # The evaluations of `max_evals` that are kept for after the last step.

    def or_default(self, size: int, width: int | None) -> "Limits":
        """These limits, with the default budget for `size` parameters if they set no end."""
        if self.max_evals is not None or self.max_steps is not None:
            return self
        budget = min(1000 * (size + 1), 10**6)
        if width:
            budget = min(max(budget, 1 + 1000 * width + self.reserved), INT32_MAX)
        return dataclasses.replace(self, max_evals=budget)

    def within(self, steps: Any) -> "Limits":
        """These limits, with no more than `steps` steps."""
        most = steps if self.max_steps is None else jnp.minimum(steps, self.max_steps)
        return dataclasses.replace(self, max_steps=most)

    def in_steps(self, state: State, cost: StepCost) -> "Limits":
        """Equivalent limits from `state` on, with one less to check if all steps cost alike."""
        if self.max_evals is None or cost.least_evals != cost.most_evals:
            return self
        steps = jnp.maximum(self.evals_left(state), 0) // cost.most_evals
        return Limits(None, self.max_steps, self.target).within(saturating_add(state.count, steps))

    def on_target(self, value: Any) -> Any:
        """Whether `value` is good enough."""
        return self.target is not None and value <= self.target

    def evals_left(self, state: State) -> Any:
        """What the steps from `state` on may spend, or None."""
        return (
            None if self.max_evals is None else self.max_evals - 1 - self.reserved - state.num_evals
        )

    def allow_step(self, state: State, cost: StepCost) -> Any:
        """Whether the run goes on."""
        stop = cost.plan.converged(state.memory) | (
            self.on_target(state.value) & is_feasible(state)
        )
        if self.max_steps is not None:
            stop |= state.count >= self.max_steps
        if self.max_evals is not None:
            stop |= ~self._has_room(state, cost)
        return stop ^ True

    def _has_room(self, state: State, cost: StepCost) -> Any:
        left = self.evals_left(state)
        spare = cost.plan.spare_evals(state.count, state.memory)
        fits_for_certain = left >= cost.most_evals - spare
        if not cost.plan.may_cut_short():
            return fits_for_certain
        # A search that the budget cuts short leaves the path of a longer run. So a step takes that
        # risk only where the budget would otherwise go largely unused.
        small = (state.count < 2) | (left > self.max_evals // 2)
        return fits_for_certain | (small & (left >= cost.least_evals))

    def warn_if_no_step_fits(self, cost: StepCost) -> None:
        """Warns before a run returns its start for want of evaluations."""
        if self.max_evals is None or is_traced(self.max_evals):
            return
        least = max(cost.least_evals, cost.plan.first_evals()) + self.reserved
        if self.max_evals <= least:
            warn(
                f"No step fits in max_evals={self.max_evals}: the start takes 1 evaluation, and a "
                f"step at least {least}. Raise max_evals, or lower the optimizer's tau or width."
            )


def read_limits(max_evals: Any, max_steps: Any, target: Any, *, static: bool) -> Limits:
    """Checks the limits. Unless `static`, they become arrays, and other values compile nothing."""

    def count(name: str, value: Any, minimum: int) -> Any:
        if value is None:
            return None
        if is_traced(value):
            return number(name, value).astype(jnp.int32)
        value = whole_number(name, value, minimum)
        return value if static else np.int32(value)

    return Limits(
        count("max_evals", max_evals, 1),
        count("max_steps", max_steps, 0),
        None if target is None else number("target", target, finite=False),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """The settings that shape a run's programs. `chains` and `mesh` are those of `multistart`."""

    fun: Callable[..., Any]
    stepper: Stepper
    args: tuple[Any, ...]
    limits: Limits
    stochastic: bool = False
    history: bool = False
    progress: bool = False
    chains: int | None = None
    mesh: Mesh | None = None
    has_aux: bool = False


def first_state(
    stepper: Stepper, space: Space, state: State | None, given: Form, *, fixed: bool
) -> tuple[Vector, State, Array]:
    """The first centre, the state there, and whether the centre's value is still to be found.

    `given` is the form of the objective's terms. A run that goes on keeps the form that it had.
    """
    x = space.clip(space.x)
    if state is None:
        form = stepper.method.kept_terms(space, given)
        return x, stepper.init(space, form, fixed=fixed), jnp.bool_(True)
    state = stepper.resumed(space, state, fixed=fixed)
    # The evaluation at the start is counted already. One at a centre that has moved in is not.
    unevaluated, moved = (state.count == 0) & (state.value == jnp.inf), space.is_outside()
    num_evals = saturating_add(state.num_evals, (moved & ~unevaluated).astype(jnp.int32))
    return x, state._replace(num_evals=num_evals), moved | unevaluated


def result_at(stepper: Stepper, limits: Limits, space: Space, x: Vector, state: State) -> Result:
    """The result of a run that ends here. Its `params` are a list, with None for fixed leaves."""
    method, converged = stepper.method, stepper.plan(space, state).converged(state.memory)
    far_out = method.can_converge and _is_far_out(method, space, x, state)
    status = status_of(
        state.value, limits.on_target(state.value), converged, far_out, is_feasible(state)
    )
    counts = state.count, total_evals(state)
    return Result(space.among_fixed(x), state.value, *counts, status, state, None)


def _is_far_out(method: Method, space: Space, x: Vector, state: State) -> Array:
    """Whether the value is about to overflow, or a parameter or its square in its unit."""
    value, start = state.value, method.largest_start(state.memory)
    flags = [value < float(jnp.finfo(value.dtype).min) / _NEAR_OVERFLOW]
    lengths = space.spread("initial_stepsize", method.first_lengths(space.params, space.moving))
    for leaf, wide, length in zip(x, vectors.widened(x), lengths, strict=True):
        unit = jnp.maximum((length.max() * start).astype(wide.dtype), 1)
        far = unit * (float(jnp.finfo(wide.dtype).max) ** 0.5 / _NEAR_OVERFLOW)
        flags.append(jnp.abs(wide).max() > jnp.minimum(far, float(jnp.finfo(leaf.dtype).max) / 2))
    return vectors.stacked(flags).any()


def warn_of_noise(plan: Plan, state: State) -> bool:
    """Warns if an objective that was declared fixed has proved noisy. Returns whether."""
    found = bool(np.asarray(plan.found_noise(state.memory)).any())
    if found:
        warn(
            "The objective is noisy: its value at the best point changed when it was evaluated "
            "again. So the best value is partly luck, and the run cannot converge. Give "
            "stochastic=True to minimize (fun then gets a key), to AskTell, or in the options of "
            "scipy_method."
        )
    return found


def warn_of_no_finite_value(result: Result) -> None:
    """Warns of what has failed, if no chain of the run has found a finite value."""
    if is_traced(result.value) or not result.value.is_fully_addressable:
        return
    form, values, culprits = Form.kept_in(result.state.memory), np.asarray(result.value), ""
    failed = ~(values < np.inf) if form else np.isnan(values)
    if not (failed.all() and np.asarray(result.num_steps).any()):
        return
    if form:
        rows = np.reshape(result.state.memory[form.name], (-1, form.size + 1))
        culprits = f" At the start, it failed in {form.named(~np.isfinite(rows).any(axis=0))}."
    warn(
        f"The objective was not finite at any point that the run tried.{culprits} One NaN in any "
        "term fails a point. If the data have gaps, leave those out, as in "
        "jnp.where(jnp.isnan(y), 0, model - y). Otherwise start where the objective is defined."
    )


def total_evals(state: State) -> Array:
    """The evaluations of a run: those of its steps, and the one at the start."""
    return saturating_add(state.num_evals, 1)


def objective_key(key_data: Array, count: Any = None) -> Array:
    """The key that a stochastic objective gets on step `count`, or at the start."""
    if count is None:
        return random_bits.as_key(random_bits.step_seed(key_data, 0, random_bits.START_STREAM))
    return random_bits.as_key(random_bits.step_seed(key_data, count, random_bits.OBJECTIVE_STREAM))
