"""The plan that spares evaluations: a step is a batch of lines, and then single points.

The single points are repeats of an earlier point, the rest of a population's generation, and a line
search. They share one loop, so that the objective is compiled once for all of them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Displacement, Vector
from stp_jax._evaluation.evaluator import Singles, in_turn
from stp_jax._evaluation.points import Evaluation, Point, is_better, nan_as_worst
from stp_jax._methods.adaptive.fold import Folds
from stp_jax._methods.adaptive.line_search import (
    MAX_TRIALS,
    LineSearch,
    max_trials_at,
    no_search,
    searching,
)
from stp_jax._methods.adaptive.merit import Merit
from stp_jax._methods.adaptive.noise import MAX_REPEATS, Repeat
from stp_jax._methods.adaptive.search import AdaptivePlan, StepInputs
from stp_jax._methods.adaptive.strategies import population
from stp_jax._methods.adaptive.strategies.population import Generation, Selection
from stp_jax._methods.adaptive.strategy import (
    GENERATIONS,
    POPULATION,
    SMOOTH_DESCENT,
    Context,
    Feedback,
    LastMove,
    LineRecipe,
    LocalSearch,
    ProbeResult,
    Proposal,
    StepResult,
    Strategy,
)
from stp_jax._methods.lines import Lines, Stored
from stp_jax._methods.probing import Probes, probe
from stp_jax._space.space import Space
from stp_jax._step.method import Memory
from stp_jax._step.parabola import Parabola, fit_parabola
from stp_jax._transforms.chains import select


@dataclasses.dataclass(frozen=True)
class OnLines(AdaptivePlan):
    """Evaluates a batch of the first strategy's τ lines, and then single points."""

    # Whether a step may end at a probe at all. One of low rank would have to be made in full.
    keeps_probes: bool = True

    def init(self, space: Space, scales: Vector) -> Memory:
        memory = super().init(space, scales)
        if len(memory["strategies"]) > 1:  # Random lines alone do not care for a fold's side.
            memory["mirrored"] = [jnp.zeros_like(leaf, bool) for leaf in space.leaves]
        return memory

    def search(self, inputs: StepInputs) -> StepResult:
        context, portfolio, memory, best, *_ = inputs
        learned = memory["strategies"]
        proposed, local = portfolio.propose(learned, functools.partial(self._arranged, context))
        averaging = context.noise.present & (self.schedule.stored_role(memory) == POPULATION)
        folds = Folds.of(context.step, context.scales, memory.get("mirrored"), averaging=averaging)
        trials = _LineEvaluator(inputs, folds, self.merit, proposed)
        batch = trials.batch(portfolio.keeps_probes(learned) if self.keeps_probes else None)

        last_move = (move := portfolio.last_move(learned)) and trials.along(move)
        probed = ProbeResult(proposed.lines, batch.probes, last_move, local.notes)
        search, learned = portfolio.move(
            learned, probed, lambda own: own.among(probed.lines), lambda: no_search(probed.lines)
        )
        populated = proposed.generation and proposed.generation.present
        repeat = self.monitor.repeat(context, memory, best, populated)
        finish = trials.finish(batch, search, repeat, from_best=self.local.moves_from_best)

        end, negligible = finish.end, self.schedule.negligible(memory, best, finish.end)
        feedback = Feedback.between(
            context.step.centre, end, batch.probes, finish.length, local.notes
        )
        feedback = feedback._replace(negligible=negligible)
        new: Memory = {"strategies": portfolio.learn(learned, feedback, finish.selection)}
        if finish.mirrored is not None:
            new["mirrored"] = context.step.space.unpack(finish.mirrored)
        return StepResult(
            memory=new,
            end=end,
            stepsize=proposed.stepsize,
            batch=jax.tree.map(
                lambda *ends: jnp.concatenate(ends), batch.probes.plus, batch.probes.minus
            ),
            best=batch.probes.best,
            repeats=finish.repeats,
            others=finish.others,
        )

    def spare_evals(self, count: Any, memory: Memory) -> Any:
        role = self.schedule.stored_role(memory)
        most = self.monitor.most_repeats(memory) + sum(
            (role == s.role).astype(jnp.int32) * self._most_singles(s, count, memory)
            for s in self.strategies
        )
        # The last move is probed only on steps whose search has as many points to spare.
        last_move = 2 * any(s.role == SMOOTH_DESCENT for s in self.strategies)
        return MAX_TRIALS + last_move - most.clip(max=MAX_TRIALS)

    def _most_singles(self, strategy: Strategy[Any], count: Any, memory: Memory) -> Any:
        if isinstance(strategy, LocalSearch):
            own_steps = count - self._uncounted_steps(memory)
            return max_trials_at(count) * strategy.moves_on(own_steps)
        return _outside_the_batch(strategy.tau, self.local.tau) * (strategy.role in GENERATIONS)

    def _arranged(
        self, context: Context, points: Proposal | Generation, first: Any
    ) -> "_ProposedLines":
        """Converts any strategy's points to one type, which must match the `first` strategy's."""
        tau = self.local.tau
        if isinstance(points, Generation):
            lines = context.as_lines(points.steps[-tau:], jnp.ones(tau))
            # These lines are mirrored, so each backward direction is the forward one.
            if len(first.lines.stack.scale) > tau:
                lines = Stored(jax.tree.map(lambda v: jnp.concatenate([v, v]), lines.stack), tau)
            return _ProposedLines(lines, points.stepsize(), points)
        n = context.step.space.size
        none = (Generation.none(n, s.tau) for s in self.strategies if s.role == POPULATION)
        drawn = (
            points.lines.lines(context) if isinstance(points.lines, LineRecipe) else points.lines
        )
        return _ProposedLines(drawn, points.stepsize, next(none, None))


def _outside_the_batch(lines: int, tau: int) -> int:
    """The points of a generation that a batch of `tau` lines leaves over, with the mean."""
    return 1 + 2 * (lines - tau)


class _ProposedLines(NamedTuple):
    """The lines of the batch. If a generation is present, they are its last ones."""

    lines: Lines
    stepsize: Array
    generation: Generation | None


class _AfterBatch(NamedTuple):
    """The probes of the batch, and the point after it. Their length is 0 unless one was taken."""

    probes: Probes
    best: Point


class _AfterSingles(NamedTuple):
    """What the single points have led to."""

    end: Point
    mirrored: Vector | None
    length: Array
    selection: Selection | None
    repeats: Array | None
    # The evaluations of a generation's points outside the batch.
    others: tuple[Evaluation, ...] = ()


class _Visits(NamedTuple):
    """The evaluations of the repeats and then of a generation's points, and the next one's slot."""

    found: Evaluation
    slot: Array


class _LineEvaluator:
    """Evaluates the points of a step. Here a point's `x` is a place as `Folds.shifted` takes it."""

    def __init__(
        self, inputs: StepInputs, folds: Folds, merit: Merit, proposed: _ProposedLines
    ) -> None:
        self._inputs, self._folds, self._merit, self._proposed = inputs, folds, merit, proposed
        self._context, self._step = inputs.context, inputs.context.step
        self._centre = self._step.centre._replace(x=(self._step.centre.x, folds.mirrored))

    def batch(self, keeps: Any) -> _AfterBatch:
        """Evaluates the lines, and takes a better probe where `keeps` holds. None means never."""
        step, centre, (lines, _, generation) = self._step, self._centre, self._proposed

        def place(delta: Displacement) -> Any:
            delta = delta if generation is None else generation.from_mean(step.space, delta)
            return self._folds.shifted(centre.x, delta)

        probes = probe(
            step,
            lines,
            1.0,
            lambda delta: place(delta)[0],
            self._inputs.mesh,
            kept=keeps is not None,
            merit=functools.partial(self._merit.of_lines, self._context, self._inputs.memory),
        )
        if keeps is None:
            return _AfterBatch(probes._replace(length=jnp.zeros_like(probes.length)), centre)
        best = probes.best._replace(x=place(lines.along(probes.index, probes.length)))
        taken = is_better(best.evaluation, self._inputs.to_beat) & keeps
        probes = probes._replace(length=jnp.where(taken, probes.length, 0.0))
        return _AfterBatch(probes, select(taken, best, centre))

    def along(self, move: LastMove) -> Parabola:
        """Probes a move both ways, if that is due. If not, the parabola is not `known`."""

        def point(carry: tuple[Array, Array, Array]) -> Vector:
            line = move.recipe.lines(self._context).combined_unpaired(*move.weights)
            delta = line.along(0, jnp.where(carry[0] == 2, 1.0, -1.0))
            return self._folds.shifted(self._centre.x, delta)[0]

        def tell(carry: tuple[Array, Array, Array], found: Evaluation) -> Any:
            return carry[0] - 1, carry[2], found.value

        ends = Singles(2, lambda carry: carry[0] > 0, point, tell, kept=False)
        unknown, left = self._centre.value + jnp.nan, 2 * move.due.astype(jnp.int32)
        _, plus, minus = self._singles(ends, (left, unknown, unknown))
        return fit_parabola(self._centre.value, plus, minus)

    def finish(
        self, batch: _AfterBatch, search: LineSearch, repeat: Repeat | None, *, from_best: bool
    ) -> _AfterSingles:
        """Evaluates the single points, and chooses where the step ends."""
        step, centre, generation = self._step, self._centre, self._proposed.generation
        origin = batch.best if from_best else centre

        def on_the_line(length: Array) -> Any:
            return self._folds.shifted(origin.x, search.line.along(0, length))

        search = search._replace(trials=jnp.minimum(search.trials, max_trials_at(step.count)))
        singles, bracket = searching(search, origin.evaluation, lambda t: on_the_line(t)[0])
        repeats = None
        if repeat is None:
            bracket = self._singles(singles, bracket)
        else:
            first, visits = self._visiting(repeat)
            both = in_turn(first, singles)
            if step.space.layout.factored:
                # A choice between two points has no low rank. But here only the centre is repeated,
                # and that lies on the line.
                both = both._replace(
                    point=lambda c: on_the_line(jnp.where(first.goes_on(c[0]), 0, c[1].length))[0]
                )
            visits, bracket = self._singles(both, (visits, bracket))
            repeats = visits.found.value[:MAX_REPEATS]
        length, so_far = bracket.best.length, batch.best.evaluation
        taken = (length > 0) & is_better(bracket.best.evaluation, search.to_beat(so_far))
        end = select(taken, Point(on_the_line(length), bracket.best.evaluation), batch.best)
        if generation is None:
            return _AfterSingles(end._replace(x=end.x[0]), end.x[1], length, None, repeats)

        outside = visits.found.at(slice(MAX_REPEATS, None))
        found = jax.tree.map(in_order, outside, batch.probes.plus, batch.probes.minus)
        chosen = population.choose(
            generation, found, centre.evaluation, self._context.noise.present
        )
        index = jnp.maximum(chosen, 0)
        member = Point(self._in_the_generation(index), found.at(index))
        end = select(generation.present, select(chosen < 0, centre, member), end)
        selection = Selection(generation, found.value, chosen, end.x[0])
        ends = outside.at(slice(1, None))  # The mean's evaluation may be a copy of the centre's.
        return _AfterSingles(
            end._replace(x=end.x[0]), end.x[1], length, selection, repeats, (ends,)
        )

    def _singles(self, singles: Singles, carry: Any) -> Any:
        def tell(carry: Any, found: Evaluation) -> Any:
            merit = self._merit.of_point(self._inputs.memory, self._context.noise, found)
            return singles.tell(carry, merit)

        return self._step.evaluate.singles(singles._replace(tell=tell), carry)

    def _visiting(self, repeat: Repeat) -> tuple[Singles, _Visits]:
        """The repeats and the generation's single points, and the first carry of their loop."""
        (lines, _, generation), centre = self._proposed, self._centre.evaluation
        count = 0 if generation is None else _outside_the_batch(len(generation.steps), lines.size)
        slots = jnp.arange(MAX_REPEATS + count, dtype=jnp.int32)
        end = MAX_REPEATS + (0 if generation is None else jnp.where(generation.present, count, 0))
        # A mean that lies at the centre has its evaluation already.
        known = generation is not None and ~generation.mean.any()

        def next_unknown(slot: Array) -> Array:
            return slot + ((slot == MAX_REPEATS) & known).astype(jnp.int32)

        def tell(visits: _Visits, found: Evaluation) -> _Visits:
            found = jax.vmap(select, (0, None, 0))(slots == visits.slot, found, visits.found)
            return _Visits(found, next_unknown(visits.slot + 1))

        def point(visits: _Visits) -> Vector:
            if generation is None:
                return repeat.x
            place = self._in_the_generation(visits.slot - MAX_REPEATS)
            return select(visits.slot < MAX_REPEATS, repeat.x, place[0])

        ends = centre._replace(value=nan_as_worst(centre.value)), centre.failed()
        found = jax.vmap(select, (0, None, None))((slots == MAX_REPEATS) & known, *ends)
        singles = Singles(MAX_TRIALS, lambda visits: visits.slot < end, point, tell)
        return singles, _Visits(found, next_unknown(MAX_REPEATS - repeat.times))

    def _in_the_generation(self, point: Array) -> Any:
        assert self._proposed.generation is not None
        delta = self._proposed.generation.delta_to(self._step.space, point)
        return self._folds.shifted(self._centre.x, delta)


def in_order(first: Array, plus: Array, minus: Array) -> Array:
    """A generation's points outside the batch, and then both ends of each line of the batch."""
    ends = jnp.concatenate([plus[:, None], minus[:, None]], axis=1)
    return jnp.concatenate([first, ends.reshape(-1, *first.shape[1:])])
