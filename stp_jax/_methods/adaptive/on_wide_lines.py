"""The plans that spare calls on many parameters: a step's random lines fill one call.

The centre rides in that call, and SPSA validates its last move on some of the lines. So all that is
left of the single points of `on_lines` is the end of the move, whose value must be known before
the parameters may go there. Dense points put that off until the next call. Low-rank points cannot,
since all points of a call must share the weights that they start from, so they make one call more.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import Displacement, Sum, Vector, widened
from stp_jax._evaluation.evaluator import Rows
from stp_jax._evaluation.points import Evaluation, Point, is_better
from stp_jax._methods.adaptive.fold import Folds
from stp_jax._methods.adaptive.line_search import LineSearch, no_search
from stp_jax._methods.adaptive.on_lines import OnLines, in_order
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.search import StepInputs
from stp_jax._methods.adaptive.strategies import population
from stp_jax._methods.adaptive.strategies.population import Selection
from stp_jax._methods.adaptive.strategy import LOCAL, POPULATION, Feedback, ProbeResult, StepResult
from stp_jax._methods.lines import Lines
from stp_jax._methods.probing import Probes, best_probe
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Named
from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import row


class _Notes(NamedTuple):
    """What the first half of a step hands to the second."""

    proposed: Any  # The lines, as `OnLines` has arranged them.
    choices: Any  # The notes of the local search's proposal.
    cross: Any = None  # Where dense lines cross, as `Folds.shifted` gives it.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _OnWideLines(OnLines):
    """The base of both plans. A call ends with the lines' crossing point and all their ends."""

    points: int  # The number of those points.

    def spare_evals(self, count: Any, memory: Memory) -> Any:
        return 0

    def _lines_and_signs(self) -> tuple[Array, Array]:
        """The line and the sign of each point. A spare point lies halfway along the first line."""
        tau = self.local.tau
        lines = np.array([0, *range(tau), *range(tau), 0], np.int32)
        signs = np.array([0, *[1] * tau, *[-1] * tau, 0.5], jnp.result_type(float))
        return jnp.asarray(lines[: self.points]), jnp.asarray(signs[: self.points])

    def _proposed(self, inputs: StepInputs) -> _Notes:
        arranged = functools.partial(self._arranged, inputs.context)
        proposed, local = inputs.portfolio.propose(inputs.memory["strategies"], arranged)
        return _Notes(proposed, local.notes)

    def _probes(self, inputs: StepInputs, point: Any) -> Probes:
        """What the lines have shown. `point` leads from a line and a sign to the point."""
        batch, tau = inputs.context.step.batch, self.local.tau
        assert batch is not None
        ends = batch.evaluation.at(slice(1 - self.points, None))
        probes = best_probe(ends.at(slice(tau)), ends.at(slice(tau, 2 * tau)), 1.0, point)
        return probes._replace(length=jnp.zeros_like(probes.length))

    @staticmethod
    def _move(
        portfolio: Portfolio, memory: Memory, probed: ProbeResult
    ) -> tuple[LineSearch, Memory]:
        lines: Lines = probed.lines
        return portfolio.move(
            memory["strategies"], probed, lambda own: own.among(lines), lambda: no_search(lines)
        )


class OnLowRankLines(_OnWideLines):
    """The lines cross at the centre, and a second call evaluates the end of the move."""

    def evaluates_the_parameters(self) -> bool:
        return not self.schedule.roams

    def name_points(self, inputs: StepInputs) -> Named:
        notes, (lines, signs) = self._proposed(inputs), self._lines_and_signs()

        def point(index: Array) -> Vector:
            return self._on(inputs, notes.proposed.lines, row(lines, index), row(signs, index))

        return Named(Rows(self.points, point, self.evaluates_the_parameters()), notes)

    def search(self, inputs: StepInputs) -> StepResult:
        context, portfolio, memory, *_ = inputs
        step, (proposed, choices, _) = context.step, context.step.notes
        probes = self._probes(inputs, functools.partial(self._on, inputs, proposed.lines))
        search, learned = self._move(
            portfolio, memory, ProbeResult(proposed.lines, probes, None, choices)
        )

        def moved() -> Vector:
            return self._on(inputs, search.line, 0, 1.0)

        centre, found = step.centre, step.evaluate.after_rows(moved)
        taken = is_better(found, search.to_beat(centre.evaluation)) & search.is_downhill()
        end = select(taken, Point(moved(), found), centre)
        feedback = Feedback.between(centre, end, probes, taken.astype(float), choices)
        new = {"strategies": portfolio.learn(learned, feedback, None)}
        return StepResult(
            new, end, proposed.stepsize, probes.plus, probes.best, others=(probes.minus,)
        )

    @staticmethod
    def _on(inputs: StepInputs, lines: Lines, index: Any, length: Any) -> Vector:
        step = inputs.context.step
        return step.space.shift(step.centre.x, lines.along(index, length))


class OnDenseLines(_OnWideLines):
    """The lines cross at the end of the last step's move, or at a population's mean.

    The memory's `pending` has that move. The search goes there once this call has shown its value.
    """

    def init(self, space: Space, scales: Vector) -> Memory:
        # A move may cross a fold, and the lines around its end then have their sides swapped.
        mirrored = [jnp.zeros_like(leaf, bool) for leaf in space.leaves]
        return super().init(space, scales) | {
            "pending": jnp.zeros(space.size),
            "mirrored": mirrored,
        }

    def name_points(self, inputs: StepInputs) -> Named:
        context, _, memory, best, *_ = inputs
        notes, folds = self._proposed(inputs), self._folds(inputs)
        generation, delta = notes.proposed.generation, memory["pending"]
        if generation is not None:
            delta = jnp.where(generation.present, generation.mean, delta)
        centre, ahead = (context.step.centre.x, folds.mirrored), context.as_vector(delta)

        def place(line: Array, sign: Array) -> Any:
            return folds.shifted(centre, Sum(ahead, notes.proposed.lines.along(line, sign)))

        x, mirrored = jax.vmap(place)(*self._lines_and_signs())
        cross = jax.tree.map(lambda rows: rows[0], (x, mirrored))
        if repeat := self.monitor.repeat(context, memory, best, generation and generation.present):
            x = [jnp.concatenate([one[None], rest]) for one, rest in zip(repeat.x, x, strict=True)]
        return Named(x, notes._replace(cross=cross))

    def search(self, inputs: StepInputs) -> StepResult:
        context, portfolio, memory, *_ = inputs
        step, tau = context.step, self.local.tau
        (proposed, choices, (x, mirrored)), centre = step.notes, step.centre
        assert step.batch is not None
        own = jax.tree.map(lambda field: field[-self.points :], step.batch)
        cross = Point(x, own.evaluation.at(0))

        def point(line: Array, sign: Array) -> Vector:
            return [row(part, 1 + line + jnp.where(sign < 0, tau, 0)) for part in own.x]

        probes = self._probes(inputs, point)
        there = portfolio.seen_from(cross)
        search, learned = self._move(
            there, memory, ProbeResult(proposed.lines, probes, None, choices)
        )
        # Only a pursuit's values are exact enough to judge a move.
        to_beat = select(portfolio.has_role(LOCAL), centre.evaluation, centre.evaluation.failed())
        taken, selection = is_better(cross.evaluation, to_beat), None
        if (generation := proposed.generation) is not None:
            members = _in_a_generation(cross.evaluation, probes)
            clear = population.choose(generation, members, centre.evaluation, noisy=True) == 0
            taken = jnp.where(generation.present, clear, taken)
            chosen = jnp.where(taken, 0, jnp.int32(-1))
            selection = Selection(generation, members.value, chosen, select(taken, x, centre.x))
        end, had_moved = select(taken, cross, centre), memory["pending"].any()

        feedback = Feedback.between(
            centre, end, probes, (taken | ~had_moved).astype(float), choices
        )
        move = context.as_flat(_entries(search.line.along(0, 1.0), x))
        # Slopes that belong to a point which the search has refused are of no use.
        stands = (taken | ~had_moved) & search.is_downhill()
        new = {
            "strategies": there.learn(learned, feedback, selection),
            "pending": jnp.where(stands, move, 0.0),
        }
        if mirrored is not None:
            new["mirrored"] = select(taken, step.space.unpack(mirrored), memory["mirrored"])
        repeats = step.batch.value[: -self.points]
        return StepResult(new, end, proposed.stepsize, own.evaluation, probes.best, repeats)

    def _may_move_on_ties(self) -> bool:
        return True  # The pending move comes from an earlier batch.

    def _folds(self, inputs: StepInputs) -> Folds:
        context, memory = inputs.context, inputs.memory
        averaging = context.noise.present & (self.schedule.stored_role(memory) == POPULATION)
        return Folds.of(context.step, context.scales, memory["mirrored"], averaging=averaging)


def _entries(displacement: Displacement, like: Vector) -> Vector:
    return displacement.added_to(list(map(jnp.zeros_like, widened(like))))


def _in_a_generation(mean: Evaluation, probes: Probes) -> Evaluation:
    """The evaluations in a generation's order."""
    return jax.tree.map(
        lambda one, *ends: in_order(one[None], *ends), mean, probes.plus, probes.minus
    )
