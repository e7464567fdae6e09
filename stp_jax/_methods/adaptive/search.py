"""What a run of `adaptive` consists of, and the order of things within any of its steps."""

import abc
import dataclasses
from typing import Any, NamedTuple, cast

import jax.numpy as jnp

from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.points import Evaluation, Point
from stp_jax._methods.adaptive.merit import Merit
from stp_jax._methods.adaptive.noise import Monitor
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.prelude import Prelude
from stp_jax._methods.adaptive.schedule import Schedule
from stp_jax._methods.adaptive.strategy import (
    LOCAL,
    Context,
    LocalSearch,
    StepResult,
    Strategy,
)
from stp_jax._space.space import Space
from stp_jax._step import blank_batches
from stp_jax._step.method import Memory, Named, Outcome, Plan, Step, safe_stepsize
from stp_jax._transforms.chains import select


class StepInputs(NamedTuple):
    """Everything that a plan needs to evaluate the points of one step."""

    context: Context
    portfolio: Portfolio
    memory: Memory  # The method's whole memory before the step.
    best: Point  # The best point before the step.
    start: Point  # The step's centre, with the objective's value in place of the merit.
    to_beat: Evaluation  # What a probe must beat to be taken.
    mesh: Any


@dataclasses.dataclass(frozen=True)
class AdaptivePlan(Plan, abc.ABC):
    """The parts of a run. A subclass says in which calls the points of a step are evaluated."""

    # The strategies that can be active, with a local search first.
    strategies: tuple[Strategy[Any], ...]
    monitor: Monitor  # What watches for noise.
    schedule: Schedule  # What decides which strategy is active.
    merit: Merit = Merit()  # noqa: RUF009  # What the strategies minimize.
    # Strategies that this τ leaves no room for. They have a memory all the same, so that a state
    # suits any τ.
    resting: tuple[Strategy[Any], ...] = ()
    prelude: Prelude = Prelude()  # noqa: RUF009  # The steps before the schedule is in charge.

    @property
    def local(self) -> LocalSearch[Any]:
        """The strategy that goes first."""
        return cast(LocalSearch[Any], self.strategies[0])

    def _uncounted_steps(self, memory: Memory) -> Any:
        """The steps that no cycle counts: those of the prelude, and those on blank batches."""
        return self.prelude.num_steps(memory) + blank_batches.num_skipped(memory)

    def init(self, space: Space, scales: Vector) -> Memory:
        """The memory at the start."""
        # Of the strategies that share a name, the last has all the entries.
        learned = {s.name: s.init(space, scales) for s in (*self.strategies, *self.resting)}
        memory = {"strategies": learned} | self.monitor.init(space) | self.merit.init()
        memory |= self.schedule.init(space, learned)
        memory |= blank_batches.first_entries(fixed=self.schedule.fixed)
        return self.prelude.init(space, memory)

    @abc.abstractmethod
    def search(self, inputs: StepInputs) -> StepResult:
        """Evaluates the points of the active strategy, and lets it learn from their values."""

    def name_points(self, inputs: StepInputs) -> Named:
        """For a plan with a width, the points of the step's one call."""
        raise NotImplementedError

    def inputs(
        self, step: Step, memory: Memory, scales: Vector, is_guess: bool, mesh: Any
    ) -> StepInputs:
        """Gathers the inputs of a step: the noise, the iterate and the active strategy."""
        if not self.schedule.fixed:
            uncounted = self._uncounted_steps(memory).astype(jnp.uint32)
            step = step._replace(overflow=step.overflow - uncounted)
        noise = self.monitor.sense(step, memory)
        role, local = self.schedule.stored_role(memory), self.local
        stand_in = local.stand_in(step, memory["strategies"][local.name], noise)
        active = role if stand_in is None else jnp.where(role == LOCAL, stand_in, role)
        start, leaving = self.schedule.start(step, memory, noise)
        centre = Point(start.x, self.merit.of_point(memory, noise, start.evaluation))
        context = Context(step._replace(centre=centre), scales, noise, step.seed(0), is_guess)
        if "units" in memory:
            context = context.in_units(memory["units"]["now"])
        portfolio = Portfolio(self.strategies, context, active)
        to_beat = select(leaving, centre.evaluation.failed(), centre.evaluation)
        return StepInputs(context, portfolio, memory, step.centre, start, to_beat, mesh)

    def step(self, inputs: StepInputs) -> Outcome:
        """Takes a step from where the search stands, and keeps the best point."""
        context, portfolio, memory, best, start, *_ = inputs
        searched = self.merit.after_step(context, memory, start, self.search(inputs))
        searched = self.prelude.after_search(portfolio, searched)
        new = memory | searched.memory | self.monitor.learn(context, memory, best, searched)
        # If the strategy is done, the schedule chooses the next.
        new, best = self.schedule.after_step(context, portfolio, new, best, searched)
        new = self.prelude.after_step(context, new)
        if not self.schedule.fixed:
            new, best = self._unless_blank(inputs, searched, new, best)
        return Outcome(best, safe_stepsize(searched.stepsize), new)

    def _unless_blank(
        self, inputs: StepInputs, searched: StepResult, memory: Memory, best: Point
    ) -> tuple[Memory, Point]:
        """The memory and the best point after a step, or as they were if its batch was blank."""
        step = inputs.context.step._replace(centre=inputs.start)
        skips, own = blank_batches.after_step(step, inputs.memory, searched.batch, *searched.others)
        if self._may_move_on_ties():  # Otherwise this spares a pass over a network's weights.
            best = select(skips, inputs.best, best)
        return select(skips, inputs.memory, memory) | own, best

    def _may_move_on_ties(self) -> bool:
        """Whether the best point may change on a step whose values all tie."""
        return self.local.moves_on_ties or self.schedule.roams

    def resumed(self, memory: Memory) -> Memory:
        return self.schedule.resumed(memory)

    def converged(self, memory: Memory) -> Any:
        return self.schedule.converged(memory)

    def found_noise(self, memory: Memory) -> Any:
        return self.schedule.found_noise(memory)

    def is_at_a_minimum(self, memory: Memory) -> bool:
        return self.schedule.is_at_a_minimum(self.local, memory)
