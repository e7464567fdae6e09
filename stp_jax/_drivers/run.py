"""A run's settings, and the rules for starting and stopping that all drivers share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._arrays.checks import is_traced, number, whole_number
from stp_jax._drivers.result import History, Result, status_of
from stp_jax._step.method import Method
from stp_jax._step.optimizer import Stepper
from stp_jax._step.state import State, saturating_add


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Limits:
    """When a run ends. None is no limit. The methods take JAX and NumPy values alike."""

    max_evals: Any
    max_steps: Any
    target: Any

    def or_default(self, size: int) -> "Limits":
        """These limits, with the default budget for `size` parameters if they have no end."""
        if self.max_evals is not None or self.max_steps is not None:
            return self
        return Limits(min(1000 * (size + 1), 10**6), None, self.target)

    def on_target(self, value: Any) -> Any:
        """Whether `value` is good enough."""
        return self.target is not None and value <= self.target

    def allow_step(self, method: Method, state: State, cost: int) -> Any:
        """Whether the run goes on, if a step can take up to `cost` evaluations."""
        stop = method.converged(state.memory) | self.on_target(state.value)
        if self.max_steps is not None:
            stop |= state.count >= self.max_steps
        if self.max_evals is not None:
            stop |= state.num_evals > self.max_evals - 1 - cost + method.spare_evals(state.count)
        return stop ^ True

    def most_steps(self, cost: int) -> int:
        """The most steps that a run can take, if each takes at least `cost` evaluations."""
        if is_traced(self.max_evals) or is_traced(self.max_steps):
            raise TypeError(
                "history=True needs max_steps and max_evals as Python integers, since they set "
                "its length. Make them static, or leave history out."
            )
        by_evals = None if self.max_evals is None else (self.max_evals - 1) // max(cost, 1)
        return min(limit for limit in (self.max_steps, by_evals) if limit is not None)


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
    """All that `minimize` was given but the start and the key."""

    fun: Callable[..., Any]
    stepper: Stepper
    args: tuple[Any, ...]
    limits: Limits
    stochastic: bool
    history: bool
    progress: bool

    def result(self, params: Any, state: State, history: History | None) -> Result:
        """The result of a run that ended in `state`."""
        converged = self.stepper.method.converged(state.memory)
        status = status_of(state.value, self.limits.on_target(state.value), converged)
        return Result(params, state.value, state.count, total_evals(state), status, state, history)


def total_evals(state: State) -> Array:
    """The evaluations of a run: those of its steps, and the one at the start."""
    return saturating_add(state.num_evals, 1)


def objective_key(words: Array, count: Any = None) -> Array:
    """The key that a stochastic objective gets on step `count`, or at the start."""
    if count is None:
        return random_bits.as_key(random_bits.step_seed(words, 0, random_bits.START_STREAM))
    return random_bits.as_key(random_bits.step_seed(words, count, random_bits.OBJECTIVE_STREAM))
