"""The schedule of a run: which strategy is active on a step, and where that step starts.

The parameters are the best point so far. But on a ridge, on a plateau or in one minimum of many, no
step from there may succeed, and under constraints the path to the minimum may be infeasible. So a
search may *roam*: it goes on from an iterate of its own, and the parameters change only when it
finds a better point. Under noise the best point is mostly luck, so the parameters follow the
iterate.
"""

import dataclasses
from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import Vector, filled_like
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Point, is_better
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.strategy import LOCAL, Context, LocalSearch, Noise, StepResult
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Step
from stp_jax._transforms.chains import select


class Iterate(TypedDict):
    """The point that the last step ended at."""

    x: Vector  # Its leaves.
    value: Array  # Its value, or its row of terms if the run keeps them.
    away: Array  # Whether the search goes on from there, and not from the best point.
    leaving: Array  # Whether the next step is taken even if it is worse.


class NextStart(NamedTuple):
    """How the next step follows this one."""

    returns: Any = False  # Whether it starts from the best point, wherever this one has ended.
    leaves: Any = False  # Whether it is taken even if it is worse.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """The schedule of a run that never restarts, and so never converges.

    Its methods take the method's whole memory.
    """

    fixed: bool  # Whether the objective stays the same from step to step.
    form: Form = Form()  # noqa: RUF009  # The terms that the run keeps.
    roams: bool = False  # Whether the search has an iterate beside the best point.

    def init(self, space: Space, strategies: Memory) -> Memory:
        """The schedule's entries of the memory at the start, given those of the strategies."""
        return {"iterate": self._no_iterate(space)} if self.roams else {}

    def stored_role(self, memory: Memory) -> Any:
        """The role that was chosen before the step. `Strategy.stand_in` may take over `LOCAL`."""
        return np.int32(LOCAL)

    def start(self, step: Step, memory: Memory, noise: Noise) -> tuple[Point, Any]:
        """The point that a step starts from, and whether the step is taken even if it is worse."""
        if not self.roams:
            return step.centre, False
        iterate, space, best = memory["iterate"], step.space, step.centre
        parts = self._unstored(space, iterate["x"])
        x = [part.astype(like.dtype) for part, like in zip(parts, best.x, strict=True)]
        away = iterate["away"] & ~jnp.asarray(noise.present)
        if space.box is not None:  # The bounds may have changed since the last step.
            away &= space.box.holds(x)
        found = select(away, self.form.evaluation(iterate["value"].astype(float)), best.evaluation)
        return Point(self._either(away, x, best.x), found), iterate["leaving"]

    def negligible(self, memory: Memory, best: Point, end: Point) -> Any:
        """A gain that is of no interest after a step that has ended at `end`."""
        return 0.0

    def after_step(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, found: StepResult
    ) -> tuple[Memory, Point]:
        """The memory and the best point after a step. `best` is the best point before it."""
        end = found.end
        best = self._best(best, found) if self.roams else end
        memory, next_start = self._with_next_strategy(context, portfolio, memory, best, end)
        if not self.roams:
            return memory, best
        best = best if self.fixed else select(context.noise.present, end, best)
        return memory | {
            "iterate": self._iterate_at(context.step.space, best, end, next_start)
        }, best

    def resumed(self, memory: Memory) -> Memory:
        """The stored memory as a driver is to go on with it."""
        return memory

    def converged(self, memory: Memory) -> Any:
        """Whether the run has converged."""
        return False

    def found_noise(self, memory: Memory) -> Any:
        """Whether an objective that was declared fixed has given two values at one point."""
        return False

    def is_at_a_minimum(self, local: LocalSearch[Any], memory: Memory) -> bool:
        """Whether a run that gains next to nothing is known to be at a local minimum."""
        return False

    def _either(self, away: Array, iterate: Vector, best: Vector) -> Vector:
        return select(away, iterate, best)

    def _best(self, best: Point, found: StepResult) -> Point:
        """The best point after a step of a search that roams."""
        return self.form.better(best, found.end)

    def _with_next_strategy(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, end: Point
    ) -> tuple[Memory, NextStart]:
        """The memory in which the strategy of the next step is active, and how that step begins."""
        return memory, NextStart()

    def _keeps_its_iterate(self) -> bool:
        """Whether the iterate stays when it ties with the best point, since it has a model."""
        return bool(self.form)

    def _stored_type(self, leaf: Array) -> Any:
        """The dtype of the stored iterate: float, unless a run on terms has half precision."""
        return leaf.dtype if self.form else float

    def _stored(self, space: Space, x: Vector) -> Vector:
        return space.unpack([part.astype(self._stored_type(part)) for part in x])

    def _unstored(self, space: Space, x: Vector) -> Vector:
        return space.layout.pack(x)

    def _no_iterate(self, space: Space) -> Iterate:
        x = [filled_like(leaf, 0, self._stored_type(leaf)) for leaf in space.leaves]
        value = self.form.unknown().terms if self.form else jnp.full((), jnp.inf, float)
        return Iterate(x=x, value=value, away=jnp.array(False), leaving=jnp.array(False))

    def _iterate_at(self, space: Space, best: Point, end: Point, next_start: NextStart) -> Iterate:
        value = end.evaluation.terms if self.form else end.value
        away = self._keeps_its_iterate() or is_better(best.evaluation, end.evaluation)
        away &= jnp.logical_not(next_start.returns)
        x = self._stored(space, end.x)
        return Iterate(x=x, value=value, away=away, leaving=jnp.asarray(next_start.leaves))
