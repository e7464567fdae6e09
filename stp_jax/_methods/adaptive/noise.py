"""Monitors, which find out whether the objective is noisy, and how much.

A step compares points on one key, so noise that they share cannot mislead it. What counts is how
much the difference of two values varies. That is 0 for a common offset, small for close points on a
minibatch, and the whole noise where each evaluation has its own.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector, filled_like
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive.convergence import after_check, fallen_to
from stp_jax._methods.adaptive.progress import is_a_change, least_clear, mean_of_roots
from stp_jax._methods.adaptive.strategy import Context, Noise, StepResult
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Step
from stp_jax._transforms.chains import select

# An earlier point is evaluated again at most this often, which is enough to compare two values.
MAX_REPEATS = 2
# An objective counts as noisy until the centre's value has held still for this many steps.
_STEADY_STEPS = 20
# The weight of one measurement in the noise level.
_LEVEL_RATE = 0.3
# A population measures the level on one step in this many.
_POPULATION_PERIOD = 4
# A constraint that changes by less than this share of its tolerance shows no noise.
_STEADY_SHARE = 0.25
# Another compilation of the objective may change a value by this share of the value.
_RECOMPILED_SHARE = 1e-3
# It may also change a value by this share of the largest decrease within a restart.
_RECOMPILED_FALL = 1e-6


class Repeat(NamedTuple):
    """An earlier point, and how often to evaluate it again."""

    x: Vector
    times: Array


@dataclasses.dataclass(frozen=True)
class Monitor:
    """For an objective that was declared fixed: believes that claim.

    Its methods take the method's whole memory, and return the entries that they change.
    """

    def init(self, space: Space) -> Memory:
        """The monitor's entries of the memory at the start."""
        return {}

    def sense(self, step: Step, memory: Memory) -> Noise:
        """The noise on this step."""
        return Noise()

    def repeat(
        self, context: Context, memory: Memory, best: Point, populated: Any
    ) -> Repeat | None:
        """The earlier point to evaluate again on this step, if it ever wants one.

        `populated` says whether the step is a population's, and is None if no step can be.
        """
        return None

    def most_repeats(self, memory: Memory) -> Any:
        """The most evaluations that this may take on the next step. Takes NumPy too."""
        return 0

    def learn(self, context: Context, memory: Memory, best: Point, found: StepResult) -> Memory:
        """The monitor's entries after a step that began with `best` as the best point."""
        return {}


class ChangeMonitor(Monitor):
    """For a changing objective: notices whether the centre's value changes from step to step."""

    def init(self, space: Space) -> Memory:
        return {"noise": {"steady_steps": jnp.int32(_STEADY_STEPS)}}

    def sense(self, step: Step, memory: Memory) -> Noise:
        before = memory["noise"]["steady_steps"]
        steps = jnp.where(
            self._has_changed(step, memory), 0, jnp.minimum(before + 1, _STEADY_STEPS)
        )
        present = steps < _STEADY_STEPS
        return Noise(present, 0.0, present & (before == _STEADY_STEPS), steps)

    def learn(self, context: Context, memory: Memory, best: Point, found: StepResult) -> Memory:
        return {"noise": memory["noise"] | {"steady_steps": context.noise.steady_steps}}

    def _has_changed(self, step: Step, memory: Memory) -> Array:
        assert step.last_value is not None
        return is_a_change(step.last_value, step.centre.value, self._fallen(step, memory))

    def _fallen(self, step: Step, memory: Memory) -> Any:
        """How far the value has fallen, as `is_a_change` takes it."""
        return 0.0


@dataclasses.dataclass(frozen=True)
class TermsMonitor(ChangeMonitor):
    """Watches the value and the constraints, and measures each term's change between steps."""

    form: Form

    def init(self, space: Space) -> Memory:
        own = {"first": jnp.full((), jnp.inf, float), "errors": jnp.zeros(self.form.size)}
        return {"noise": super().init(space)["noise"] | own}

    def sense(self, step: Step, memory: Memory) -> Noise:
        noise, changes = super().sense(step, memory), self._changes(step, memory)[:-1]
        old = jnp.where(noise.present, memory["noise"]["errors"], 0.0)
        errors = mean_of_roots(old, changes, jnp.where(noise.began, 1.0, _LEVEL_RATE))
        measured = noise.present & jnp.isfinite(changes).all() & ~jnp.asarray(step.stale)
        return noise._replace(errors=jnp.where(measured, errors, old))

    def learn(self, context: Context, memory: Memory, best: Point, found: StepResult) -> Memory:
        new, first = super().learn(context, memory, best, found)["noise"], memory["noise"]["first"]
        first = jnp.where(first < jnp.inf, first, jnp.fmin(best.value, jnp.inf))
        return {"noise": new | {"first": first, "errors": context.noise.errors}}

    def _changes(self, step: Step, memory: Memory) -> Array:
        return jnp.abs(step.centre.evaluation.terms - memory[self.form.name].astype(float))

    def _has_changed(self, step: Step, memory: Memory) -> Array:
        terms, gaps = step.centre.evaluation.terms, self.form.split(self._changes(step, memory))[2]
        least = _STEADY_SHARE * terms[-1] + least_clear(self.form.split(terms)[2])
        return super()._has_changed(step, memory) | (jnp.isfinite(gaps) & (gaps > least)).any()

    def _fallen(self, step: Step, memory: Memory) -> Any:
        """How far the value has moved either way. Under constraints it may have risen."""
        moved = jnp.abs(memory["noise"]["first"] - step.centre.value)
        return jnp.nan_to_num(moved, nan=0.0, posinf=0.0)


@dataclasses.dataclass(frozen=True)
class LevelMonitor(ChangeMonitor):
    """Notices noise and measures its level, by re-evaluation as in Hansen's UH-CMA-ES.

    It evaluates a point of the last step again beside the centre, and sees how far the difference
    of their values has changed.
    """

    # Whether the local search needs the level too, and not only the population.
    for_local_search: bool

    def init(self, space: Space) -> Memory:
        x = [filled_like(leaf, 0, float) for leaf in space.leaves]
        own = {"x": x, "difference": jnp.full((), jnp.inf, float), "level": jnp.zeros(())}
        return {"noise": super().init(space)["noise"] | own}

    def sense(self, step: Step, memory: Memory) -> Noise:
        noise = super().sense(step, memory)
        return noise._replace(level=jnp.where(noise.present, memory["noise"]["level"], 0.0))

    def _fallen(self, step: Step, memory: Memory) -> Any:
        """How far the value has fallen, or 0 once noise has shown, which is never rounding."""
        assert step.last_value is not None
        evidence = memory["evidence"]
        return jnp.where(evidence["unsteady"], 0.0, fallen_to(evidence, step.last_value))

    def repeat(
        self, context: Context, memory: Memory, best: Point, populated: Any
    ) -> Repeat | None:
        if populated is None:  # This τ leaves no room for the population that needs it.
            return None
        step, last = context.step, memory["noise"]
        due = jnp.where(populated, step.ends(_POPULATION_PERIOD), self.for_local_search)
        due &= context.noise.present & jnp.isfinite(last["difference"])
        return Repeat(step.space.settle(step.space.layout.pack(last["x"])), due.astype(jnp.int32))

    def most_repeats(self, memory: Memory) -> Any:
        return 1

    def learn(self, context: Context, memory: Memory, best: Point, found: StepResult) -> Memory:
        if found.repeats is None:
            return super().learn(context, memory, best, found)
        step, noise, end = context.step, context.noise, found.end
        error = found.repeats[-1] - step.centre.value - memory["noise"]["difference"]
        rate = jnp.where(noise.level > 0, _LEVEL_RATE, 1.0)
        level = mean_of_roots(noise.level, jnp.abs(error), rate)
        other = select(found.best.value == end.value, step.centre, found.best)
        own = {
            "steady_steps": noise.steady_steps,
            "x": step.space.unpack([part.astype(float) for part in other.x]),
            "difference": other.value - end.value,
            "level": jnp.where(jnp.isfinite(error), level, noise.level),
        }
        evidence = after_check(memory["evidence"], noise.present | step.stale)
        return {"noise": own, "evidence": evidence}


class FixedMonitor(Monitor):
    """For an objective that was declared fixed: checks that claim after each restart."""

    def repeat(
        self, context: Context, memory: Memory, best: Point, populated: Any
    ) -> Repeat | None:
        return Repeat(best.x, self.most_repeats(memory))

    def most_repeats(self, memory: Memory) -> Any:
        return MAX_REPEATS * memory["evidence"]["due"].astype(jnp.int32)

    def learn(self, context: Context, memory: Memory, best: Point, found: StepResult) -> Memory:
        """Compares the two repeats strictly, as one piece of a program has computed both."""
        assert found.repeats is not None
        evidence, (one, other) = memory["evidence"], found.repeats
        changed = is_a_change(one, other, fallen_to(evidence, best.value))
        changed |= _differs(one, best.value, evidence["fall"])
        changed &= evidence["due"] & jnp.isfinite(one - other)
        return {"evidence": after_check(evidence, changed)}


class BatchMonitor(Monitor):
    """For an objective that was declared fixed: checks that claim on the centre of each call."""

    def learn(self, context: Context, memory: Memory, best: Point, found: StepResult) -> Memory:
        assert found.repeats is not None
        evidence, again = memory["evidence"], found.repeats[0]
        changed = _differs(again, best.value, fallen_to(evidence, best.value))
        return {"evidence": after_check(evidence, changed & jnp.isfinite(again))}


def _differs(again: Array, value: Array, fall: Array) -> Array:
    """Whether a value has changed by more than another compilation of the objective explains."""
    allowed = _RECOMPILED_SHARE * jnp.abs(value) + _RECOMPILED_FALL * fall
    return (jnp.abs(again - value) > allowed) & (fall > 0)
