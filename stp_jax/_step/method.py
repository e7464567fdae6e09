"""What an optimization method is given, and what it must provide."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.evaluator import Evaluator, Rows
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Point
from stp_jax._space.space import Space

Memory = dict[str, Any]


class Step(NamedTuple):
    """Everything about the step at hand.

    Attributes:
        space: The moving leaves and their box.
        centre: The current point, with its value on this step's objective.
        count: The steps before this one.
        overflow: The steps that `count` could not hold, modulo 2³².
        seed: Maps the number of a stream of random numbers to its seed on this step.
        evaluate: The evaluator, through which alone a method reaches the objective.
        last_value: The centre's value on the last step. None if the objective is fixed.
        stale: Whether the centre failed on this step, so that its value is an earlier step's.
        batch: If the method has a `width`, the centre and the points that it has named, evaluated.
            Of low-rank points it has only the evaluations.
        notes: What the method has noted as it named those points.
    """

    space: Space
    centre: Point
    count: Array  # type: ignore[assignment]  # It hides tuple.count.
    overflow: Array
    seed: Callable[[Any], Seed]
    evaluate: Evaluator
    last_value: Array | None
    stale: Array | bool
    batch: Point | None = None
    notes: Any = None

    def phase(self, period: Any) -> Array:
        """The step's place in a cycle of `period` steps, also after `count` has stopped."""
        return (self.count.astype(jnp.uint32) + self.overflow) % period

    def ends(self, period: Any) -> Array:
        """Whether this step is the last of such a cycle."""
        return self.phase(period) == period - 1


class Named(NamedTuple):
    """The points that a method wants beside the centre, and what it will need to know of them."""

    points: Vector | Rows  # As `Rows`, the points begin with the centre. As a vector they do not.
    notes: Any


class Outcome(NamedTuple):
    """Where a step ends, the stepsize that it used, and the method's new memory."""

    point: Point
    stepsize: Any
    memory: Memory


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a method has decided for a run before its first step, and what a driver may ask of it.

    It holds no arrays. Its methods take JAX and NumPy values alike.
    """

    def first_evals(self) -> int:
        """The evaluations that the first step needs, if that is more than any step's least."""
        return 0

    def evaluates_the_parameters(self) -> bool:
        """Whether a wide step's call includes the parameters, so that their `aux` is free."""
        return True

    def may_cut_short(self) -> bool:
        """Whether the budget can end a step anywhere after its least number of evaluations."""
        return True

    def resumed(self, memory: Memory) -> Memory:
        """A stored memory as a driver is to go on with it."""
        return memory

    def spare_evals(self, count: Any, memory: Memory) -> Any:
        """How many of the evaluations that a step may take, step `count` is sure to leave."""
        return 0

    def converged(self, memory: Memory) -> Any:
        """Whether the run has converged, so that going on is useless."""
        return False

    def is_at_a_minimum(self, memory: Memory) -> bool:
        """Whether a run that gains next to nothing is known to be at a minimum, if a local one."""
        return False

    def found_noise(self, memory: Memory) -> Any:
        """Whether an objective that was declared fixed has given two values at one point."""
        return False


class Method(abc.ABC):
    """An algorithm. Subclasses are registered dataclasses, so their settings can be traced."""

    # Whether its plan's `converged` can ever be true.
    can_converge: ClassVar[bool] = False
    # The devices that share out a round, if any.
    mesh: Any = None
    # If it is set, a step is one call on so many points: the centre, and those of `name_points`.
    width: int | None = None

    def runs_users_code(self) -> bool:
        """Whether a step takes more from the user's code than the objective's values."""
        return False

    def check_size(self, size: int) -> None:  # noqa: B027
        """Warns, at the start of a run, of settings that do not suit so many parameters."""

    def sums_its_slopes(self) -> bool:
        """Whether it moves along a sum of its lines, as suits minibatches.

        The value of such a move is not carried on a changing objective, and making its low-rank
        point twice would take a third of the step's time. So there the factors' value will do.
        """
        return False

    def factored(self, leaves: list[Array]) -> frozenset[int]:
        """The moving leaves on which its directions may be kept as low-rank factors."""
        return frozenset()

    def kept_terms(self, space: Space, given: Form) -> Form:
        """The terms that it keeps, of those that the objective gives."""
        if given.constraints:
            raise ValueError(
                f"The objective has {given}, but this optimizer takes no constraints other than "
                "bounds. Use stp_jax.adaptive()."
            )
        return Form()

    def plan(self, space: Space, stored: Memory, *, fixed: bool) -> Plan:
        """The plan for a run on a `fixed` or changing objective. `stored` is its memory, if any."""
        return Plan()

    def init(self, space: Space, like: Memory, *, fixed: bool) -> Memory:
        """The arrays that it keeps between steps, in the layout of `like` if several fit."""
        return {}

    def name_points(self, step: Step, memory: Memory) -> Named:
        """For a method with a `width`, the first half of a step. The centre has its last value."""
        raise NotImplementedError

    @abc.abstractmethod
    def step(self, step: Step, memory: Memory) -> Outcome:
        """Takes one step."""

    def largest_start(self, memory: Memory) -> Any:
        """The start's largest entry, in units of `first_lengths`, if that is known and above 1."""
        return 1.0

    def first_lengths(self, params: Any, moving: Sequence[int]) -> list[Any]:
        """About how far the first steps go in each moving leaf: a number or an array."""
        return [1.0] * len(moving)


def safe_stepsize(stepsize: Any) -> Array:
    """A stepsize that is positive and finite. Its sign means nothing to a three-point step."""
    info = jnp.finfo(jnp.float32)
    stepsize = jnp.abs(jnp.asarray(stepsize, jnp.result_type(float)))
    return jnp.where(
        jnp.isnan(stepsize), 1.0, jnp.clip(stepsize, float(info.tiny), float(info.max))
    )
