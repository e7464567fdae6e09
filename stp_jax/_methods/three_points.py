"""The Stochastic Three Points method (STP), and its parallel form PSTP.

A step draws a direction s, and keeps the best of x, x + αs and x − αs. PSTP draws τ directions.
With `combine="mean"` these are the paper's Algorithms 1 and 2. The other ways to combine
directions, and the stepsize rules that learn, are our own.

Reference: Bergou, Gorbunov and Richtárik, "Stochastic Three Points Method for Unconstrained Smooth
Minimization".
"""

import dataclasses
import functools
from typing import Any, Literal, TypeAlias

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh

from stp_jax import directions as laws
from stp_jax import stepsizes
from stp_jax._arrays.layout import worth_factoring
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled
from stp_jax._checks import positive, whole_number
from stp_jax._evaluation.evaluator import needs_low_memory
from stp_jax._evaluation.points import Point, keep_best, nan_as_worst
from stp_jax._laws.law import DrawContext, Law, as_law
from stp_jax._laws.low_rank import LowRank, low_rank_direction
from stp_jax._methods.lines import Lines, dense_lines, low_rank_lines
from stp_jax._methods.probing import Probes, check_tau, probe
from stp_jax._space.space import Space
from stp_jax._step import blank_batches
from stp_jax._step.method import Memory, Method, Outcome, Step, safe_stepsize
from stp_jax._step.optimizer import Optimizer, make_optimizer
from stp_jax._step.parabola import fit_parabola
from stp_jax._step.rule import Formula, Line, Rule, Trial
from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import check_mesh

Stepsize: TypeAlias = chex.Numeric | optax.Schedule | Rule

_INVERSE_SQRT = stepsizes.inverse_sqrt(1.0)
_SPHERE = laws.sphere()


def stp(
    stepsize: Stepsize = _INVERSE_SQRT,
    directions: Any = _SPHERE,
    *,
    mask: Any = None,
    lower: Any = None,
    upper: Any = None,
) -> Optimizer:
    """Stochastic Three Points: draw a direction s, and keep the best of x, x + αs and x − αs.

    This is Algorithm 1 of Bergou, Gorbunov and Richtárik, "Stochastic Three Points Method for
    Unconstrained Smooth Minimization".

    Args:
        stepsize: α: a number, an optax schedule or a rule from `stp_jax.stepsizes`.
        directions: The law of s, from `stp_jax.directions`, or your own.
        mask: A pytree prefix of booleans, or a function from params to one. False freezes.
        lower: Lower bounds: a number, an array or a pytree prefix. None and -inf are open.
        upper: Upper bounds, in the same forms. The objective is never called outside the box.

    Examples:
        >>> loss = lambda x: jnp.sum(x**2)
        >>> opt, x = stp_jax.stp(0.5), jnp.ones(1)
        >>> x, state = opt.update(jax.random.key(0), x, opt.init(x, value=loss(x)), loss)
        >>> round(float(x[0]), 5), int(state.num_evals)
        (0.5, 2)
    """
    return pstp(1, stepsize, directions, mask=mask, lower=lower, upper=upper)


def pstp(
    tau: int,
    stepsize: Stepsize = _INVERSE_SQRT,
    directions: Any = _SPHERE,
    *,
    combine: Literal["mean", "best", "weighted"] = "mean",
    mask: Any = None,
    lower: Any = None,
    upper: Any = None,
    mesh: Mesh | None = None,
) -> Optimizer:
    """Parallel STP: draw τ directions a step.

    Args:
        tau: τ, the number of directions.
        stepsize: As in `stp`.
        directions: As in `stp`.
        combine: `"mean"` is the paper's Algorithm 2: one three-point step along the mean of the
            directions, for 2 evaluations. It gains nothing from τ. `"best"` keeps the best of
            all 2τ trial points. `"weighted"` adds a three-point step along the slope-weighted
            sum of the directions, for 2τ + 2 evaluations, and gains the most.
        mask: As in `stp`.
        lower: As in `stp`.
        upper: As in `stp`.
        mesh: Devices that share out the 2τ evaluations. Only their values travel.

    Examples:
        >>> opt = stp_jax.pstp(32, stepsizes.curvature(), combine="weighted")
    """
    tau = whole_number("tau", tau)
    check_tau(tau)
    if combine not in ("mean", "best", "weighted"):
        raise ValueError(f'combine must be "mean", "best" or "weighted", but got {combine!r}.')
    check_mesh(mesh)
    if mesh is not None and combine == "mean":
        raise ValueError(
            'combine="mean" evaluates two points a step, so mesh has nothing to share out. '
            'Use combine="weighted" or "best".'
        )
    method = ThreePoints(_as_rule(stepsize), as_law(directions), tau, combine, mesh)
    return make_optimizer(method, mask, lower, upper)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ThreePoints(Method):
    """The step of `stp` and `pstp`."""

    rule: Rule
    law: Law
    tau: int
    combine: str
    mesh: Mesh | None

    def runs_users_code(self) -> bool:
        is_ours = type(self.rule).__module__.startswith("stp_jax.")
        scheduled = isinstance(self.rule, Formula) and self.rule.function is _scheduled
        return scheduled or not is_ours or not self.law._redrawable

    def sums_its_slopes(self) -> bool:
        return self.combine == "weighted"

    def factored(self, leaves: list[Array]) -> frozenset[int]:
        return worth_factoring(leaves) if isinstance(self.law, LowRank) else frozenset()

    def init(self, space: Space, like: Memory, *, fixed: bool) -> Memory:
        self.law._check(space.size)
        memory = jax.tree.map(lambda v: jnp.array(v, jnp.result_type(v)), self.rule.init())
        return {} if memory is None else {"rule": memory} | blank_batches.first_entries(fixed=fixed)

    def step(self, step: Step, memory: Memory) -> Outcome:
        shift = functools.partial(step.space.shift, step.centre.x)
        lines = self._lines(step)
        if self.combine == "mean" and self.tau > 1:
            lines = lines.combined(jnp.full(self.tau, 1 / self.tau))

        stepsize = safe_stepsize(self.rule.stepsize(memory.get("rule"), _first_line(step, lines)))
        probes = probe(step, lines, stepsize, shift, self.mesh)
        trial = Trial(
            stepsize, nan_as_worst(step.centre.value), probes.plus.value, probes.minus.value
        )
        candidates, ends = [probes.best], (probes.plus, probes.minus)
        if self.combine == "weighted":
            lines = lines.combined(_slope_weights(trial))
            probes = probe(step, lines, stepsize, shift)
            candidates.append(probes.best)
        if self.rule._tries_vertex:
            candidates.append(_vertex(step, lines, probes, stepsize))

        learned: Memory = {}
        if "rule" in memory:
            skips, learned = blank_batches.after_step(step, memory, *ends)
            new = self.rule.update(memory["rule"], trial)
            learned["rule"] = new if skips is False else select(skips, memory["rule"], new)
        return Outcome(keep_best(step.centre, *candidates), stepsize, learned)

    def _lines(self, step: Step) -> Lines:
        if isinstance(law := self.law, LowRank) and (layout := step.space.layout).factored:
            return low_rank_lines(
                lambda line: low_rank_direction(step.seed(line), step.centre.x, layout, law.rank),
                self.tau,
                step.space.size,
            )
        low_memory = self.law._redrawable and needs_low_memory(step.space.size, self.tau)
        evaluate = step.evaluate
        context = DrawContext(
            step.space, step.centre.x, step.count, evaluate.objective, evaluate.args, low_memory
        )

        def draw(index: Array, seed: Seed) -> Scaled:
            return self.law._draw(
                seed, context._replace(share=jnp.asarray(index, float) / self.tau)
            )

        return dense_lines(draw, step.seed, self.tau, low_memory=low_memory)


def _first_line(step: Step, lines: Lines) -> Line:
    """What the rule may know. With τ lines, its probe goes along the first."""
    return Line(
        count=step.count,
        value=step.centre.value,
        probe=lambda t: (
            step.evaluate.trial(lambda: step.space.shift(step.centre.x, lines.along(0, t))).value
        ),
        resolution=max(float(jnp.finfo(leaf.dtype).eps) for leaf in step.centre.x),
    )


def _slope_weights(trial: Trial) -> Array:
    """Downhill slopes, scaled to a mean square of 1: their sum of directions is about √τ long.

    That is how much further the minimum lies along it than along one random direction.
    """
    slopes = fit_parabola(trial.centre, trial.plus, trial.minus).slope
    largest = jnp.abs(slopes).max()
    slopes = jnp.where(largest > 0, slopes / jnp.where(largest > 0, largest, 1.0), 1.0)
    return -slopes / jnp.sqrt(jnp.mean(slopes**2))


def _vertex(step: Step, lines: Lines, probes: Probes, stepsize: Array) -> Point:
    """The vertex of the parabola on the best line."""
    index = probes.index
    length = stepsize * probes.parabola(step.centre).vertex()[index]

    def point() -> Any:
        return step.space.shift(step.centre.x, lines.along(index, length))

    found = step.evaluate.trial(point)
    return Point(point(), found)


def _scheduled(line: Line, schedule: optax.Schedule) -> chex.Numeric:
    with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix the count with floats.
        return schedule(line.count)


def _as_rule(stepsize: Any) -> Rule:
    if isinstance(stepsize, Rule):
        return stepsize
    if isinstance(stepsize, type) or getattr(stepsize, "__module__", None) == stepsizes.__name__:
        raise TypeError(
            f"stepsize got {stepsize.__name__} itself. Call it, as in stepsizes.inverse_sqrt(1.0)."
        )
    if callable(stepsize):
        return Formula(_scheduled, (stepsize,))
    return stepsizes.constant(positive("stepsize", stepsize))
