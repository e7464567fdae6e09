"""The plan for a model of all terms: a step is a few whole batches, each of which it may skip.

A trust region method has up to two batches of n probes and then one trial point. A population has
its generation as one batch.
"""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._evaluation.evaluator import Batch
from stp_jax._evaluation.points import Evaluation, Point
from stp_jax._methods.adaptive import fold
from stp_jax._methods.adaptive.search import AdaptivePlan, StepInputs
from stp_jax._methods.adaptive.strategies.population import Generation, Selection
from stp_jax._methods.adaptive.strategies.trust_region import (
    Differences,
    Stencil,
    TrialStep,
    TrustRegion,
)
from stp_jax._methods.adaptive.strategy import LOCAL, POPULATION, Context, StepResult
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select, when


@dataclasses.dataclass(frozen=True)
class InBatches(AdaptivePlan):
    """Alternates a `TrustRegion` and a population. With a τ of 1, no batch is vmapped."""

    @property
    def local(self) -> TrustRegion:
        return cast(TrustRegion, self.strategies[0])

    def first_evals(self) -> int:
        return 2 * self.local.n + 1 + (not self.schedule.fixed)

    def may_cut_short(self) -> bool:
        return False

    def spare_evals(self, count: Any, memory: Memory) -> Any:
        local, members = self.local, 2 * self.strategies[1].tau
        role, model = self.schedule.stored_role(memory), memory["strategies"][local.name]
        on_the_model = (role == LOCAL).astype(jnp.int32) * (model["probes"] * local.n + 1)
        spent = on_the_model + (role == POPULATION).astype(jnp.int32) * members
        return 2 * local.n + 1 + members - spent

    def search(self, inputs: StepInputs) -> StepResult:
        context, portfolio, memory, best, *_ = inputs
        local, centre, learned = self.local, context.step.centre, dict(memory["strategies"])
        (stencil, generation), _ = portfolio.propose(learned, self._arranged)

        shifted = functools.partial(_shifted, context)
        probes = [
            self._evaluated(inputs, jax.vmap(shifted)(jnp.diag(delta)), wanted)
            for delta, wanted in zip(
                stencil.deltas, [stencil.rows > 0, stencil.rows > 1], strict=True
            )
        ]
        # Not `Portfolio.move`, which an accelerator would run in vain. This move has loops.
        trial, learned[local.name] = when(
            portfolio.is_active(local),
            lambda old: local.move(context, old[1], _differences(context, stencil, probes)),
            (TrialStep.blind(local.form, jnp.zeros(local.n)), learned[local.name]),
        )
        x = shifted(trial.delta)
        tried = self._evaluated(inputs, [part[None] for part in x], portfolio.is_active(local))
        trial, moved = trial._replace(delta=_delta_to(context, x)), Point(x, tried.evaluation.at(0))

        members = self._members(inputs, generation)
        merit = functools.partial(self.merit.of_point, memory, context.noise)
        # Without noise, a population has no use for the value at its mean.
        values = jnp.append(jnp.inf, jax.vmap(merit)(members.evaluation).value)
        # Its merit changes from step to step, so no point is chosen, and only its mean moves.
        selection = Selection(generation, values, jnp.int32(-1), centre.x)
        learned = portfolio.learn(learned, (trial, moved.evaluation), selection)
        accepted = portfolio.is_active(local) & learned[local.name]["accepted"]
        return StepResult(
            memory={"strategies": learned},
            end=select(accepted, moved, centre),
            stepsize=jnp.where(
                generation.present, generation.stepsize(), jnp.linalg.norm(trial.delta)
            ),
            batch=members.evaluation,
            best=functools.reduce(local.form.best, [*probes, tried, members], best),
            others=tuple(points.evaluation for points in (*probes, tried)),
        )

    def _arranged(self, points: Stencil | Generation, first: Any) -> tuple[Stencil, Generation]:
        """One strategy's points, paired with an empty set of the other's."""
        if isinstance(points, Stencil):
            return points, Generation.none(self.local.n, self.strategies[1].tau)
        return first[0]._replace(rows=jnp.int32(0)), points

    def _members(self, inputs: StepInputs, generation: Generation) -> Point:
        """The ends of a generation's lines, with their evaluations."""
        context, steps = inputs.context, generation.steps
        ends = jnp.stack([steps, -steps], axis=1).reshape(-1, self.local.n)
        points = jax.vmap(functools.partial(fold.moved, context, context.step.centre.x))
        return self._evaluated(inputs, points(generation.mean[None] + ends), generation.present)

    def _evaluated(self, inputs: StepInputs, points: Vector, wanted: Array) -> Point:
        """A batch of points with their evaluations, which have all failed unless `wanted`."""
        batch = Batch(points, wanted, self.local.tau == 1, inputs.mesh)
        return Point(points, inputs.context.step.evaluate.batch(batch))


def _shifted(context: Context, delta: Array) -> Vector:
    """The centre plus a displacement, clipped to the box."""
    return context.step.space.shift(context.step.centre.x, Scaled(context.as_vector(delta), 1.0))


def _delta_to(context: Context, x: Vector) -> Array:
    """The displacement from the centre to a point, as the parameters have rounded it."""
    return context.as_flat(x) - context.as_flat(context.step.centre.x)


def _differences(context: Context, stencil: Stencil, probes: list[Point]) -> Differences:
    def changes(found: Evaluation) -> Array:
        change = found.terms - context.step.centre.evaluation.terms
        return jnp.where(found.value < jnp.inf, change, jnp.nan)[:-1]

    deltas = [
        jnp.diag(jax.vmap(functools.partial(_delta_to, context))(batch.x)) for batch in probes
    ]
    columns = [jax.vmap(changes, out_axes=1)(batch.evaluation) for batch in probes]
    return Differences(stencil._replace(deltas=jnp.stack(deltas)), jnp.stack(columns))
