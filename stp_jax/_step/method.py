"""What an optimization method is given, and what it must provide."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.random_bits import Seed
from stp_jax._step.evaluation import Evaluator
from stp_jax._step.points import Point
from stp_jax._step.space import Space

Memory = dict[str, Any]


class Step(NamedTuple):
    """Everything about the step at hand.

    Attributes:
        space: The moving leaves and their box.
        centre: The current point, with its value on this step's objective.
        count: The steps before this one.
        overflow: The steps that `count` could not hold, modulo 2³².
        seed: From a stream's number to its seed on this step.
        evaluate: The only way to the objective.
        changed: Whether the centre's value differs from the last step's. None if it is carried.
    """

    space: Space
    centre: Point
    count: Array  # type: ignore[assignment]  # It hides tuple.count.
    overflow: Array
    seed: Callable[[Any], Seed]
    evaluate: Evaluator
    changed: Array | None


class Outcome(NamedTuple):
    """Where a step ends, the stepsize that it used, and the method's new memory."""

    point: Point
    stepsize: Any
    memory: Memory


class Method(abc.ABC):
    """An algorithm. Subclasses are registered dataclasses, so their settings can be traced."""

    def init(self, space: Space, *, fixed: bool) -> Memory:
        """The arrays that the method keeps between steps. `fixed` says if the objective is."""
        return {}

    @abc.abstractmethod
    def step(self, step: Step, memory: Memory) -> Outcome:
        """Takes one step."""

    def spare_evals(self, count: Any) -> Any:
        """How many of the evaluations that its searches allow, step `count` is sure to leave."""
        return 0

    def converged(self, memory: Memory) -> Array | bool:
        """Whether going on is useless."""
        return False


def safe_stepsize(stepsize: Any) -> Array:
    """A stepsize that is positive and finite. Its sign means nothing to a three-point step."""
    info = jnp.finfo(jnp.float32)
    stepsize = jnp.abs(jnp.asarray(stepsize, jnp.result_type(float)))
    return jnp.where(
        jnp.isnan(stepsize), 1.0, jnp.clip(stepsize, float(info.tiny), float(info.max))
    )
