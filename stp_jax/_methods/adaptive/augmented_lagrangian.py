"""The augmented Lagrangian: a merit under constraints, for strategies that see one number.

This is the method of multipliers, with two differences. Each constraint's penalty is scaled so that
a probe changes it about as much as the Lagrangian, so units play no part. And the multipliers
follow the violations a little on every step, not once for each inner minimization.

An iterate meets the constraints only in the limit. A population leaves the rest to a trust region
method. With too many parameters for that, a *restoration* comes every so often: steps that seek
nothing but feasibility, and so give the run a point that it can return. They minimize the squared
distance to the constraints, each measured in what a probe changes it by.

Reference: Nocedal and Wright, "Numerical optimization", 2006, chapter 17.
"""

import dataclasses
import functools
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import safe_norm
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Evaluation, Point
from stp_jax._methods.adaptive.merit import Merit
from stp_jax._methods.adaptive.strategies.population import Population
from stp_jax._methods.adaptive.strategy import POPULATION, Context, Noise, StepResult
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select, when_or_select

# A probe changes the penalties of the binding constraints by this share of the Lagrangian's change.
_SHARE = 0.7
# The weight of a batch of probes in the running means.
_MEAN_RATE = 0.1
# Whatever the multipliers, a violation settles below this many probes for each binding constraint.
_FAR = 3.0
# A generation moves the multipliers by this share of the classical update.
_GENERATION_RATE = 0.1
# A step on random lines moves the multipliers by this share, if it has a line for each binding
# constraint.
_LINE_RATE = 0.2
# A restoration takes at most this many lines for each parameter, and for each binding constraint.
_MAX_LINES = (2.0, 100.0)
# At least this many steps pass between two restorations.
_MIN_WAIT = 30
# The wait after a restoration is also at least this many times as long as that restoration.
_WAIT_SHARE = 2


class Multipliers(TypedDict):
    """The multipliers, and the sizes that set the stiffness of the penalties."""

    values: Array  # The multiplier of each constraint.
    squares: Array  # The running mean square of each constraint's change over a probe, in its unit.
    units: Array  # A power of two for each constraint, which keeps that square from overflowing.
    effect: Array  # The running mean of the size of the Lagrangian's change over a probe.


class Restoration(TypedDict):
    """Where the restorations stand."""

    active: Array  # Whether a restoration is under way.
    steps: Array  # The steps of the restoration under way, or else the steps left before the next.


@dataclasses.dataclass(frozen=True)
class PopulationPenalty(Merit):
    """The merit of a population's points. It begins anew with each population."""

    form: Form

    def init(self) -> Memory:
        return {"multipliers": _no_multipliers(self.form)}

    def of_point(self, memory: Memory, noise: Noise, found: Evaluation) -> Evaluation:
        penalized = _penalized(self.form, memory["multipliers"], found)
        if self.form.equalities or "smooth" not in memory["schedule"]:
            return penalized
        # Once a point is feasible the others fail, and until then only the violations count.
        off, has_one = self.form.infeasibility(found), self.form.is_feasible(memory[self.form.name])
        barred = jnp.where(has_one, jnp.where(off > 0, jnp.inf, found.value), off)
        is_barrier = _uses_a_barrier(memory["schedule"], has_one) & ~jnp.asarray(noise.present)
        return select(is_barrier, found._replace(value=barred), penalized)

    def after_step(
        self, context: Context, memory: Memory, start: Point, searched: StepResult
    ) -> StepResult:
        """Updates the multipliers, with the generation's mean in place of an iterate."""
        form, found = self.form, searched.batch

        def updated(_: Multipliers) -> Multipliers:
            alive = found.value < jnp.inf
            terms = found.terms.mean(axis=0, where=alive[:, None])
            mean = Evaluation(found.value.mean(where=alive), terms)
            new = _after_probes(form, memory["multipliers"], mean, found)
            rate = _GENERATION_RATE / memory["strategies"][Population.name]["size"]
            return _with_new_values(form, new, form.split(terms)[2], rate)

        populated = memory["schedule"]["active"] == POPULATION
        new = {"multipliers": when_or_select(populated, updated, _no_multipliers(form))}
        return searched._replace(memory=searched.memory | new, end=_unpenalized(form, searched.end))


@dataclasses.dataclass(frozen=True)
class LinePenalty(Merit):
    """The merit of a search along `tau` random lines a step, with its restorations."""

    form: Form
    tau: int

    def init(self) -> Memory:
        # A start that is infeasible is restored after one step.
        restoration = Restoration(active=jnp.array(False), steps=jnp.ones(()))
        return {"multipliers": _no_multipliers(self.form), "restoration": restoration}

    def of_point(self, memory: Memory, noise: Noise, found: Evaluation) -> Evaluation:
        known = memory["multipliers"]
        usual = _penalized(self.form, known, found, self._margin(known, noise))
        return select(_is_restoring(memory, noise), _distance(self.form, known, found), usual)

    def of_lines(
        self, context: Context, memory: Memory, plus: Evaluation, minus: Evaluation
    ) -> tuple[Evaluation, Evaluation]:
        known, noise = memory["multipliers"], context.noise
        usual = functools.partial(_penalized, self.form, known, margin=self._margin(known, noise))

        def of_line(*ends: Evaluation) -> Any:
            distances = _distances_on_a_line(
                self.form, known, context.step.centre.evaluation, *ends
            )
            return tuple(select(_is_restoring(memory, noise), distances, list(map(usual, ends))))

        return jax.vmap(of_line)(plus, minus)

    def after_step(
        self, context: Context, memory: Memory, start: Point, searched: StepResult
    ) -> StepResult:
        """Updates the multipliers. A restoration teaches neither them nor the strategies."""
        form, step, noise, old = self.form, context.step, context.noise, memory["multipliers"]
        restoring, binding = _is_restoring(memory, noise), _num_active(form, old)
        end = _unpenalized(form, searched.end)
        # The first probes only show how stiff the penalties must be.
        begun = old["squares"].any() | (step.count > 0)
        further = restoring & (_distance(form, old, end.evaluation).value > step.centre.value)
        end = select(begun & ~further & (end.value < jnp.inf), end, start)

        probes, terms = jax.vmap(form.evaluation)(searched.batch.terms), end.evaluation.terms
        new = _after_probes(form, old, start.evaluation, probes)
        rate = jnp.where(begun & ~restoring, _LINE_RATE * jnp.minimum(self.tau / binding, 1), 0)
        constraints = form.split(terms)[2] + self._margin(old, noise)
        sizes = step.space.size, binding, self.tau
        kept = {
            "multipliers": _with_new_values(form, new, constraints, rate),
            "strategies": select(restoring, memory["strategies"], searched.memory["strategies"]),
            "restoration": _next_restoration(
                memory["restoration"], form.is_feasible(terms), *sizes
            ),
        }
        return searched._replace(memory=kept, end=end)

    def _margin(self, known: Multipliers, noise: Noise) -> Array:
        """How far to stay inside the inequalities. Under noise it is one move, and otherwise 0."""
        margin = (1 + self.tau**0.5) * _sizes(known)
        return jnp.where(jnp.asarray(noise.present) & ~self.form.is_equality, margin, 0)


def _uses_a_barrier(restart_state: Memory, is_feasible: Array) -> Array:
    """Whether a population takes inequalities for walls. Every other does, if no model fits.

    The multipliers of a constraint with kinks or steps never settle.
    """
    its_turn = jnp.round(jnp.log2(restart_state["size"])) % 4 == 0
    return (
        (restart_state["active"] == POPULATION)
        & ~restart_state["smooth"]
        & (its_turn | ~is_feasible)
    )


def _is_restoring(memory: Memory, noise: Noise) -> Array:
    return memory["restoration"]["active"] & ~jnp.asarray(noise.present)


def _unpenalized(form: Form, point: Point) -> Point:
    """A point with the objective's value in place of its merit."""
    found = form.evaluation(point.evaluation.terms)
    return point._replace(evaluation=select(point.value < jnp.inf, found, point.evaluation))


def _no_multipliers(form: Form) -> Multipliers:
    """The multipliers before the first probes."""
    values, squares, units = (jnp.full(form.constraints, v, float) for v in (0, 0, 1))
    return Multipliers(values=values, squares=squares, units=units, effect=jnp.zeros(()))


def _num_active(form: Form, memory: Multipliers) -> Array:
    """The number of binding constraints, but at least 1."""
    return jnp.sum((memory["values"] > 0) | form.is_equality).astype(float).clip(min=1)


def _sizes(memory: Multipliers) -> Array:
    """What a probe changes each constraint by."""
    return memory["units"] * jnp.sqrt(memory["squares"])


def _in_probes(memory: Multipliers, numbers: Array) -> Array:
    """Divides a number for each constraint by what a probe changes it by, with no overflow."""
    return numbers * jnp.where(_sizes(memory) > 0, 1 / _sizes(memory), 0)


def _stiffness(form: Form, memory: Multipliers) -> Array:
    """The curvature of each penalty, with its constraint measured in probes."""
    return _SHARE * jnp.where(memory["effect"] > 0, memory["effect"], 1) / _num_active(form, memory)


def _pull(form: Form, memory: Multipliers, constraints: Array) -> Array:
    """The slope of each penalty."""
    return _in_probes(memory, _stiffness(form, memory) * _in_probes(memory, constraints))


def _binding(form: Form, memory: Multipliers, constraints: Array) -> Array:
    """The constraints, with each inequality no lower than where it stops to matter."""
    values, sizes = memory["values"].clip(min=0), _sizes(memory)
    least = -values * sizes / _stiffness(form, memory) * sizes
    return jnp.where(form.is_equality, constraints, jnp.maximum(constraints, least))


def _penalized(form: Form, memory: Multipliers, found: Evaluation, margin: Any = 0.0) -> Evaluation:
    """The evaluation with the augmented Lagrangian as its value."""
    off = _binding(form, memory, form.split(found.terms)[2] + margin)
    penalty = jnp.sum(off * (memory["values"] + _pull(form, memory, off) / 2))
    return found._replace(
        value=jnp.where(found.value < jnp.inf, found.value + penalty, found.value)
    )


def _after_probes(
    form: Form, memory: Multipliers, centre: Evaluation, probes: Evaluation
) -> Multipliers:
    """The memory with what a batch of probes has shown of the terms' sizes."""
    changes = jax.vmap(lambda terms: form.split(terms - centre.terms)[2])(probes.terms)
    rises = probes.value - centre.value
    effects = rises + jnp.sum(changes * memory["values"][None], axis=1)
    known = jnp.isfinite(effects)
    # No more than the value's own, or multipliers that are too large would feed on themselves.
    effect = jnp.minimum(*(jnp.abs(v).mean(where=known) for v in (effects, rises)))
    sizes = safe_norm(jnp.where(known[:, None], changes, 0), 0) / known.astype(float).sum() ** 0.5

    def running(old: Array, new: Array, mean: Array) -> Array:
        return jnp.where(new > 0, jnp.where(old > 0, mean, new), old)

    mean = memory["effect"] + _MEAN_RATE * (effect - memory["effect"])
    root = jnp.hypot((1 - _MEAN_RATE) ** 0.5 * _sizes(memory), _MEAN_RATE**0.5 * sizes)
    effect, sizes = running(memory["effect"], effect, mean), running(_sizes(memory), sizes, root)
    mantissas, exponents = jnp.frexp(sizes)
    units = jnp.ldexp(jnp.ones_like(sizes), exponents)
    return Multipliers(values=memory["values"], squares=mantissas**2, units=units, effect=effect)


def _with_new_values(
    form: Form, memory: Multipliers, constraints: Array, rate: Array
) -> Multipliers:
    """The memory after a step to these constraints. A `rate` of 1 is the classical update."""
    # A violation that is many probes large is on its way down, and says nothing of the multiplier.
    far = (_in_probes(memory, constraints) / (_FAR * _num_active(form, memory))) ** 2
    constraints /= 1 + jnp.where(form.violations(constraints) != 0, far, 0)
    values = memory["values"] + rate * _pull(form, memory, constraints)
    values = jnp.where(form.is_equality, values, jnp.maximum(values, 0))
    return {**memory, "values": jnp.where(jnp.isfinite(values), values, memory["values"])}


def _distance(form: Form, known: Multipliers, found: Evaluation) -> Evaluation:
    """The evaluation with its squared distance to the constraints as its value."""
    return _summed(found, _in_probes(known, form.violations(form.split(found.terms)[2])) ** 2)


def _distances_on_a_line(
    form: Form, known: Multipliers, centre: Evaluation, *ends: Evaluation
) -> list[Evaluation]:
    """The squared distances at a line's ends, from a parabola, as probes overshoot a violation."""
    middle, ahead, behind = (_in_probes(known, form.split(v.terms)[2]) for v in (centre, *ends))
    off = form.violations(middle)
    slopes = jnp.where((off != 0) | form.is_equality, ahead - behind, 0) / 2
    bends = jnp.abs(off * (ahead + behind - 2 * middle))
    pairs = zip(ends, (off + slopes, off - slopes), strict=True)
    modelled = [_summed(end, straight**2 + bends) for end, straight in pairs]
    return select(jnp.isfinite(slopes).all(), modelled, [_distance(form, known, v) for v in ends])


def _summed(found: Evaluation, squares: Array) -> Evaluation:
    return found._replace(value=jnp.where(found.value < jnp.inf, squares.sum(), found.value))


def _next_restoration(
    old: Restoration, feasible: Array, n: int, binding: Array, tau: int
) -> Restoration:
    """The restoration after a step of `tau` lines among n parameters and `binding` constraints."""
    steps = old["steps"] + jnp.where(old["active"], 1.0, -1.0)
    most = _MIN_WAIT + (_MAX_LINES[0] * n + _MAX_LINES[1] * binding) / tau
    wait = jnp.where(old["active"], _WAIT_SHARE * steps, steps)
    wait = jnp.where(old["active"] | feasible, jnp.maximum(wait, _MIN_WAIT), wait)
    active = jnp.where(old["active"], ~feasible & (steps < most), wait <= 0)
    return Restoration(active=active, steps=jnp.where(active, jnp.maximum(steps, 0), wait))
