"""The heart of every method here: the points x ± αs on each line, and the best of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Displacement, Vector
from stp_jax._evaluation.evaluator import Pairs
from stp_jax._evaluation.points import Evaluation, Point, best_of, is_better
from stp_jax._methods.lines import Lines
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola, fit_parabola
from stp_jax._transforms.chains import select

# Each direction has a seed, a scale and two values in memory, however small the parameters are.
_MAX_DIRECTIONS = 10**7


def check_tau(tau: int) -> None:
    """Refuses more directions a step than memory could hold."""
    if tau > _MAX_DIRECTIONS:
        raise ValueError(
            f"tau is {tau:,}, but a step takes at most {_MAX_DIRECTIONS:,} directions. "
            "Give fewer, and take more steps: no more than n are ever of use."
        )


class Probes(NamedTuple):
    """What a round of trial points found.

    Attributes:
        plus: f(x + αs) for each line.
        minus: f(x − αs) for each line.
        index: The line with the best point.
        length: The best point's signed distance along its line, ±α.
        best: The best point.
    """

    plus: Evaluation
    minus: Evaluation
    index: Any
    length: Array
    best: Point

    def parabola(self, centre: Point) -> Parabola:
        """The line model of each line."""
        return fit_parabola(centre.value, self.plus.value, self.minus.value)


def probe(
    step: Step,
    lines: Lines,
    stepsize: Any,
    shift: Callable[[Displacement], Vector],
    mesh: Any = None,
    *,
    kept: bool = True,
    merit: Callable[..., tuple[Evaluation, Evaluation]] = lambda *ends: ends,
) -> Probes:
    """Evaluates both trial points of every line. `shift` leads from a displacement to its point.

    `merit` may give the two batches of evaluations other values, by which the best is then chosen.
    """

    def point(index: Any, sign: Any) -> Vector:
        return shift(lines.along(index, sign * stepsize))

    plus, minus = merit(
        *step.evaluate.pairs(Pairs(lines.size, point, lines.low_memory, mesh, kept))
    )
    return best_probe(plus, minus, stepsize, lambda *at: shift(lines.along(*at)))


def best_probe(
    plus: Evaluation, minus: Evaluation, stepsize: Any, point: Callable[[Any, Array], Vector]
) -> Probes:
    """What these ends of the lines have found. `point` takes a line and a length along it."""
    behind = is_better(minus, plus)
    better = jax.vmap(select)(behind, minus, plus)
    index = 0 if len(behind) == 1 else best_of(better)
    length = jnp.where(behind[index], -stepsize, stepsize)
    best = Point(point(index, length), better.at(index))
    return Probes(plus, minus, index, length, best)
