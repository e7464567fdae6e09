"""The paper's two rivals, with the `init` and `update` of `stp`."""

import dataclasses
from typing import Any, Literal, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._checks import positive
from stp_jax._evaluation.evaluator import Singles
from stp_jax._evaluation.points import Evaluation, Point, is_better, keep_best
from stp_jax._laws.dense import Gaussian, Sphere
from stp_jax._laws.law import DrawContext
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Method, Outcome, Step, safe_stepsize
from stp_jax._step.optimizer import Optimizer, make_optimizer
from stp_jax._transforms.chains import select

__all__ = ["dds", "rgf"]


def dds(
    initial_stepsize: chex.Numeric = 1.0, *, mask: Any = None, lower: Any = None, upper: Any = None
) -> Optimizer:
    """Deterministic direct search: tries x + αe₁, x − αe₁, x + αe₂, … until one is better.

    A step costs from 1 to 2n evaluations. α doubles after a success and halves after a failure.

    Args:
        initial_stepsize: The first α.
        mask: As in `stp`.
        lower: As in `stp`.
        upper: As in `stp`.
    """
    method = _DirectSearch(positive("initial_stepsize", initial_stepsize))
    return make_optimizer(method, mask, lower, upper)


def rgf(
    stepsize: chex.Numeric | None = None,
    smoothing: chex.Numeric = 1e-4,
    *,
    form: Literal["paper", "nesterov"] = "paper",
    mask: Any = None,
    lower: Any = None,
    upper: Any = None,
) -> Optimizer:
    """Random gradient-free descent: x ← x − α·s·(f(x + μs) − f(x))/μ.

    It moves even to a worse point, though never to a NaN. A step costs two evaluations.

    Args:
        stepsize: α. By default 1/(4L(n+4)) with L = 1.
        smoothing: μ. The default needs float64 to give an accurate slope.
        form: `"paper"` draws s on the unit sphere, as the STP paper does. `"nesterov"` draws it
            from N(0, I), for which Nesterov and Spokoiny derived α: steps are n times as long.
        mask: As in `stp`.
        lower: As in `stp`.
        upper: As in `stp`.
    """
    if form not in ("paper", "nesterov"):
        raise ValueError(f'form must be "paper" or "nesterov", but got {form!r}.')
    stepsize = None if stepsize is None else positive("stepsize", stepsize)
    method = _GradientFree(stepsize, positive("smoothing", smoothing), form)
    return make_optimizer(method, mask, lower, upper)


class _Poll(NamedTuple):
    """How many points a poll has tried, and the evaluation of the last."""

    tried: Array
    last: Evaluation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _DirectSearch(Method):
    initial_stepsize: Any

    def init(self, space: Space, like: Memory, *, fixed: bool) -> Memory:
        return {"poll_stepsize": jnp.array(self.initial_stepsize, float)}

    def step(self, step: Step, memory: Memory) -> Outcome:
        centre, stepsize = step.centre, memory["poll_stepsize"]

        def point(index: Array) -> Vector:
            length = jnp.where(index % 2 == 0, stepsize, -stepsize)
            axis = step.space.layout.unit_vector(centre.x, index // 2)
            return step.space.shift(centre.x, Scaled(axis, length))

        search = Singles(
            limit=2 * step.space.size,
            goes_on=lambda poll: ~is_better(poll.last, centre.evaluation),
            point=lambda poll: point(poll.tried),
            tell=lambda poll, found: _Poll(poll.tried + 1, found),
        )
        poll = step.evaluate.singles(search, _Poll(jnp.int32(0), centre.evaluation.failed()))
        best = keep_best(centre, Point(point(poll.tried - 1), poll.last))
        factor = jnp.where(is_better(poll.last, centre.evaluation), 2.0, 0.5)
        return Outcome(best, stepsize, {"poll_stepsize": safe_stepsize(factor * stepsize)})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _GradientFree(Method):
    stepsize: Any
    smoothing: Any
    form: str

    def step(self, step: Step, memory: Memory) -> Outcome:
        centre, n = step.centre, step.space.size
        stepsize = jnp.asarray(1 / (4 * (n + 4)) if self.stepsize is None else self.stepsize, float)
        smoothing = jnp.asarray(self.smoothing, float)
        law, length = (Sphere(), 1.0) if self.form == "paper" else (Gaussian(), n**0.5)
        site = DrawContext(step.space, centre.x, step.count, step.evaluate.objective)
        direction = law._draw(step.seed(0), site).times(length)

        probed = step.evaluate.trial(lambda: step.space.shift(centre.x, direction.times(smoothing)))
        slope = (probed.value - centre.value) / smoothing
        # A centre with no finite value gives no slope, and is left for the probe.
        distance = jnp.where(jnp.isfinite(slope), -stepsize * slope, smoothing)
        distance = jnp.where(step.stale, 0.0, distance)
        x = step.space.shift(centre.x, direction.times(distance))
        moved = Point(x, step.evaluate.trial(lambda: x))
        return Outcome(select(moved.value < jnp.inf, moved, centre), stepsize, {})
