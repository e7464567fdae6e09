"""The evaluations of one step: its batch of lines, the visits, and then the line search."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Displacement, Vector
from stp_jax._evaluation.evaluator import Search, in_turn
from stp_jax._evaluation.points import Point, is_better, keep_best
from stp_jax._methods.adaptive import visits
from stp_jax._methods.adaptive.fold import shifted
from stp_jax._methods.adaptive.line_search import LineSearch, searching
from stp_jax._methods.adaptive.stall import fall
from stp_jax._methods.adaptive.strategy import Ending, Proposal, Review
from stp_jax._methods.probing import Probes, probe
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola, fit_parabola
from stp_jax._transforms.chains import select


class Probed(NamedTuple):
    """What the batch found, with a length of 0 unless its best point was taken, and where to."""

    probes: Probes
    best: Point


class Finished(NamedTuple):
    """How a step ended, on which side of each fold, and the values of the repeated point."""

    ending: Ending
    mirrored: Vector | None
    again: Array | None


@dataclasses.dataclass(frozen=True)
class Trials:
    """Evaluates a proposal. Within it a point's `x` is a place, as `shifted` takes them.

    Attributes:
        step: The step.
        widths: Those of the folds at the bounds.
        mirrored: The centre's side of each fold, if that is kept.
        proposal: What the strategy in charge wants.
        from_best: Whether a line search starts from the best of the batch.
    """

    step: Step
    widths: Vector
    mirrored: Vector | None
    proposal: Proposal
    from_best: bool

    def probed(self, to_beat: Array, kept: Any, mesh: Any) -> Probed:
        """Evaluates the batch. Its best point is taken if it may be `kept`, and beats `to_beat`."""
        lines, _, generation = self.proposal

        def place(way: Displacement) -> Any:
            way = way if generation is None else generation.from_mean(self.step.space, way)
            return self._shifted(self._centre(), way)

        probes = probe(
            self.step, lines, 1.0, lambda way: place(way)[0], mesh, kept=kept is not False
        )
        if kept is False:
            return Probed(probes._replace(length=jnp.zeros_like(probes.length)), self._centre())
        tried = Point(place(lines.along(probes.index, probes.length)), probes.best.value)
        taken = is_better(tried.value, to_beat) & kept
        probes = probes._replace(length=jnp.where(taken, probes.length, 0.0))
        return Probed(probes, select(taken, tried, self._centre()))

    def parabola_of(self, review: Review) -> Parabola:
        """Probes a review's line both ways, if it is due."""
        centre = self._centre()

        def point(carry: tuple[Array, Array, Array]) -> Vector:
            return self._shifted(centre, review.way(jnp.where(carry[0] == 2, 1.0, -1.0)))[0]

        probes = Search(2, lambda c: c[0] > 0, point, lambda c, value: (c[0] - 1, c[2], value))
        unknown, left = centre.value + jnp.nan, 2 * review.due.astype(jnp.int32)
        _, plus, minus = self.step.evaluate.search(probes, (left, unknown, unknown))
        return fit_parabola(centre.value, plus, minus)

    def finished(
        self, probed: Probed, search: LineSearch, repeat: visits.Repeat | None, noisy: Any
    ) -> Finished:
        """Evaluates the rest, one point at a time, and chooses where the step ends."""
        (probes, best), centre, generation = probed, self._centre(), self.proposal.generation
        origin = best if self.from_best else centre

        def on_the_line(length: Array) -> Any:
            return self._shifted(origin, search.line.along(0, length))

        def in_the_generation(point: Array) -> Any:
            assert generation is not None
            return self._shifted(centre, generation.way_to(self.step.space, point))

        rounds, bracket = searching(search, origin.value, lambda length: on_the_line(length)[0])
        again = ranked = None
        if repeat is None:
            bracket = self.step.evaluate.search(rounds, bracket)
        else:
            first, visited = visits.visiting(
                repeat,
                generation,
                len(probes.plus),
                centre.value,
                lambda p: in_the_generation(p)[0],
            )
            both = in_turn(first, rounds)
            if self.step.space.layout.factored:
                # The repeated point is the centre, and a choice between points has no low rank.
                def point(pair: Any) -> Vector:
                    return on_the_line(jnp.where(first.goes_on(pair[0]), 0, pair[1].length))[0]

                both = both._replace(point=point)
            visited, bracket = self.step.evaluate.search(both, (visited, bracket))
            again = visited.values[: visits.MOST_REPEATS]
        end = keep_best(best, Point(on_the_line(bracket.best.length), bracket.best.value))
        if generation is not None:
            ranked = visits.ranked(generation, visited, probes, centre.value, noisy)
            chosen = Point(in_the_generation(ranked.chosen), ranked.value())
            end = select(generation.present, select(ranked.chosen < 0, centre, chosen), end)
        (x, mirrored), value = end
        gain = fall(centre.value, value)
        ending = Ending(probes, Point(x, value), bracket.best.length, gain, ranked)
        return Finished(ending, mirrored, again)

    def _centre(self) -> Point:
        return Point((self.step.centre.x, self.mirrored), self.step.centre.value)

    def _shifted(self, start: Point, way: Displacement) -> Any:
        return shifted(self.step.space, self.widths, start.x, way)
