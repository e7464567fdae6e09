"""The plan that spares calls: a step is one batch of `width` points.

The first point is the best one so far, which the stepper has put there. If the monitor measures
noise, the point that it repeats comes second. The active strategy names all the others.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._evaluation.points import Evaluation, Point, best_point
from stp_jax._methods.adaptive.fold import Folds
from stp_jax._methods.adaptive.search import AdaptivePlan, StepInputs
from stp_jax._methods.adaptive.strategies import population
from stp_jax._methods.adaptive.strategies.population import Generation, Selection
from stp_jax._methods.adaptive.strategies.stencils import (
    EvaluatedPoints,
    ProposedPoints,
    StencilSearch,
)
from stp_jax._methods.adaptive.strategy import Context, StepResult
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Named
from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import row


class _Notes(NamedTuple):
    """What the active strategy has named, and where that has led."""

    points: ProposedPoints
    generation: Generation
    mirrored: Vector | None = None  # For each point, on which side of each fold it lies.


@dataclasses.dataclass(frozen=True, kw_only=True)
class InOneCall(AdaptivePlan):
    """Evaluates a step in one call. Its strategies are a population and often a `StencilSearch`."""

    points: int  # The number of points that a strategy names.

    def init(self, space: Space, scales: Vector) -> Memory:
        mirrored = [jnp.zeros_like(leaf, bool) for leaf in space.leaves]
        return super().init(space, scales) | {"mirrored": mirrored}

    def name_points(self, inputs: StepInputs) -> Named:
        context, portfolio, memory, best, *_ = inputs
        (points, generation), _ = portfolio.propose(memory["strategies"], self._arranged)
        space, centre = context.step.space, context.step.centre
        averaging = context.noise.present & generation.present
        folds = Folds.of(context.step, context.scales, memory["mirrored"], averaging=averaging)

        def place(flat: Array) -> Any:
            delta = Scaled(context.as_vector(flat), 1.0)
            folded = folds.shifted((centre.x, folds.mirrored), delta)
            if space.box is None or not self._clips:
                return folded
            return select(
                generation.present, folded, (space.shift(centre.x, delta), folds.mirrored)
            )

        x, mirrored = jax.vmap(place)(points.deltas)
        if repeat := self.monitor.repeat(context, memory, best, generation.present):
            x = [jnp.concatenate([one[None], rest]) for one, rest in zip(repeat.x, x, strict=True)]
        return Named(x, _Notes(points, generation, mirrored))

    def search(self, inputs: StepInputs) -> StepResult:
        context, portfolio, memory, best, *_ = inputs
        step, form = context.step, self.schedule.form
        assert step.batch is not None
        (points, generation, mirrored), batch = step.notes, step.batch
        own = jax.tree.map(lambda field: field[-self.points :], batch)

        merits = jax.vmap(lambda v: self.merit.of_point(memory, context.noise, v))(own.evaluation)
        members = merits.at(slice(1 + 2 * len(generation.steps)))
        chosen = self._chosen(context, generation, members)
        mean = select(chosen < 0, step.centre.x, [part[0] for part in own.x])
        deltas = points.deltas
        if self._clips:
            deltas = jax.vmap(context.as_flat)(own.x) - context.as_flat(step.centre.x)[None]
        feedback = EvaluatedPoints(deltas, own.evaluation), points.notes
        selection = Selection(generation, members.value, chosen, mean)
        learned = portfolio.learn(memory["strategies"], feedback, selection)

        if isinstance(self.local, StencilSearch):
            taken = learned[self.local.name]["cycle"]["taken"]
            chosen = jnp.where(generation.present, chosen, taken)
        end, sides = jax.tree.map(lambda v: row(v, chosen.clip(min=0)), (own, mirrored))
        new: Memory = {"strategies": learned}
        if sides is not None:
            new["mirrored"] = select(chosen < 0, memory["mirrored"], step.space.unpack(sides))
        length = jnp.linalg.norm(points.deltas[chosen.clip(min=0)])
        return StepResult(
            memory=new,
            end=select(chosen < 0, step.centre, end),
            stepsize=jnp.where(generation.present, generation.stepsize(), length),
            batch=own.evaluation,
            best=form.best(best, own) if form else _best(best, own, context.noise.present),
            repeats=batch.value[: -self.points],
        )

    @property
    def _clips(self) -> bool:
        return isinstance(self.local, StencilSearch) and not self.local.folds

    def _arranged(
        self, points: ProposedPoints | Generation, first: Any
    ) -> tuple[ProposedPoints, Generation]:
        """Converts either strategy's points to one type."""
        if isinstance(points, ProposedPoints):
            return points, Generation.none(points.deltas.shape[1], self.strategies[-1].tau)
        ends = jnp.stack([points.steps, -points.steps], axis=1).reshape(-1, len(points.mean))
        # A point that is left over lies halfway along a line.
        deltas = jnp.concatenate([jnp.zeros_like(ends[:1]), ends, ends[:1] / 2])[: self.points]
        return ProposedPoints(points.mean[None] + deltas, first and first[0].notes), points

    def _chosen(self, context: Context, generation: Generation, members: Evaluation) -> Array:
        """0 if the iterate moves to a generation's mean, and −1 if it stays."""
        follows = jnp.where(members.value[0] < jnp.inf, 0, jnp.int32(-1))
        if self.schedule.fixed or self.schedule.form.constraints:
            return follows
        # Under noise the parameters are the iterate, so a mean that lags far behind must wait.
        clear = population.choose(generation, members, context.step.centre.evaluation, noisy=True)
        return jnp.where(context.noise.present, clear, follows)


def _best(best: Point, points: Point, noisy: Any) -> Point:
    """The best of a point and a batch. Under noise, the best of the batch."""
    least = best_point(points)
    return select(~(best.value <= least.value) & (least.value < jnp.inf) | noisy, least, best)
