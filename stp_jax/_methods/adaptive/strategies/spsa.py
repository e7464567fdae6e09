"""For a smooth loss on minibatches: SPSA, which on a network is MeZO with low-rank directions.

A step makes one move against its slopes, and a later step validates that move. Unlike SPSA and
MeZO, it learns the length of its probes, its learning rate and a scale for each leaf. While the
curvature is slight it also drops mirrored sampling: its lines are then *unpaired*, so that each
probe has a direction of its own.

References: Spall, "Multivariate stochastic approximation using a simultaneous perturbation gradient
approximation", 1992. Malladi and others, "Fine-tuning language models with just forward passes",
2023.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.points import Point, is_better
from stp_jax._methods.adaptive.line_search import LineSearch
from stp_jax._methods.adaptive.progress import least_clear
from stp_jax._methods.adaptive.strategies import (
    learning_rate,
    pursuit,
    random_lines,
    roughness,
    trend,
)
from stp_jax._methods.adaptive.strategies.learning_rate import LINES, LearningRate
from stp_jax._methods.adaptive.strategies.random_lines import LineOptions, OnRandomLines, RadiusRule
from stp_jax._methods.adaptive.strategy import (
    SMOOTH_DESCENT,
    Context,
    Feedback,
    LastMove,
    ProbeResult,
    Proposal,
)
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola
from stp_jax._transforms.chains import select

# The probes go this share of the distance to the vertex, which keeps their slopes sound.
_PROBE_SHARE = 0.2
# The probes have settled while their length is within this factor of the wanted one.
_SETTLED = 4.0
# At first the radius changes at this share of a pursuit's speed. Later that falls to
# `_PROBE_SHARE`.
_EARLY_SPEED = 0.6
# The radius' speed falls with the square root of the steps over this number.
_EARLY_STEPS = 10
# For at most this many steps, no move is made while the probes are far too long.
_MAX_WAITED = 100
# Once the probes' curvature is this many slopes, longer probes make no longer moves.
_LONG = 2.0
# Every other step validates the last move, until that has been done this many times.
_FIRST_VALIDATIONS = 200
# Later there is at most one validation for this many lines, as each costs as much as a line.
_LINES_A_VALIDATION = 8
# A wide step has no room for a validation. It repeats one line in this many, to get their slopes on
# its own batch.
_LINES_A_REPEAT = 4
# After this many steps, the axes of the metric are probed seldom.
_YOUNG = 30
# A probe of an axis changes that axis' length by about this factor.
_AXIS_CHANGE = 1.2
# When an axis is far too long, or several lines have probed it, the change counts at most this many
# times.
_MAX_PUSH = 3
# One step in this many has mirrored lines, which show the curvature.
_STRAIGHT_PERIOD = 5


class SpsaMemory(pursuit.PursuitMemory):
    """All that SPSA keeps, beside what the pursuit of the same run does."""

    rate: LearningRate
    age: Array  # Its steps so far.


def first_memory() -> Any:
    """SPSA's own entries of the memory at the start."""
    return {"rate": learning_rate.first_rate(), "age": jnp.zeros(())}


def guarded(share: Any, context: Context, memory: pursuit.PursuitMemory) -> Array:
    """Limits a target ratio of curvature to slope, so that probes stay below the first values."""
    room = trend.headroom(trend.after_value(memory["trend"], context.step.centre.value))
    return jnp.fmin(share, _PROBE_SHARE + 2 * room / memory["slope"])


class Spsa(OnRandomLines[SpsaMemory]):
    """Descent with short probes, whose slopes are those of the objective itself."""

    role = SMOOTH_DESCENT

    def init(self, space: Space, scales: Vector) -> SpsaMemory:
        return pursuit.first_memory(self.lines, space, scales) | first_memory()

    def propose(self, context: Context, memory: SpsaMemory) -> Proposal:
        on_axes = self.probes_axes(context.step, seldom=memory["age"] >= _YOUNG)
        wanted, found = _PROBE_SHARE * memory["slope"], memory["curvature"]
        settled = (found > wanted / _SETTLED) & (found < wanted * _SETTLED)
        unpaired = settled & ~context.step.ends(_STRAIGHT_PERIOD) & ~on_axes & self.lines.can_unpair
        short = roughness.is_due(memory["roughness"]) & ~on_axes & ~unpaired
        speed = jnp.maximum(_PROBE_SHARE, _EARLY_SPEED * (1 + memory["age"] / _EARLY_STEPS) ** -0.5)
        share = guarded(random_lines.target_ratio(memory, _PROBE_SHARE), context, memory)
        choices = LineOptions(RadiusRule(share, speed), on_axes, short, unpaired)
        # A leaf's share of a line's effect goes by the root of its size, which trains faster.
        return self.proposal(context, memory, choices, self.lines.metric.shares(0.5))

    def keeps_probes(self, memory: SpsaMemory) -> Any:
        """Never, since under noise the best probe is mostly luck."""
        return False

    def last_move(self, context: Context, memory: SpsaMemory) -> LastMove:
        """The last move, whose lines are drawn again from their seeds."""
        step, rate, size = context.step, memory["rate"], min(self.tau, LINES)
        weights = rate["weights"][:, :size] / memory["radius"]
        seldom = max(2, _LINES_A_VALIDATION // self.tau)
        period = jnp.where(rate["validations"] < _FIRST_VALIDATIONS, 2, seldom).astype(jnp.uint32)
        due = step.ends(period) & ~jnp.asarray(step.stale) & weights.any()
        draw = dataclasses.replace(self.draw(memory), size=size, unpaired=True, seeds=rate["seeds"])
        return LastMove(due, draw, weights)

    def move(
        self, context: Context, memory: SpsaMemory, probed: ProbeResult
    ) -> tuple[LineSearch, SpsaMemory]:
        """Adapts the rate to the last move, and tries one move against the slopes."""
        step, probes, choices = context.step, probed.probes, probed.notes
        parabola, slopes = (
            probes.parabola(step.centre),
            _slopes(step.centre, probes, choices.unpaired),
        )
        last_move = probed.last_move or self._along_the_repeats(step, memory, slopes, choices)
        rate = learning_rate.validated(memory["rate"], last_move, self.tau)
        move = self._against({**memory, "rate": rate}, slopes, parabola, choices)
        # Where the centre or a probe has failed on every line, the best probe shows the way.
        escapes = ~parabola.known.any() & ~slopes.any()
        escapes &= is_better(probes.best.evaluation, step.centre.evaluation)
        weights = jnp.where(escapes, random_lines.to_the_best_probe(probes, choices.unpaired), move)
        # A step along axes changes the metric, so its lines could not be drawn again.
        made = jnp.where(escapes | choices.on_axes, 0.0, move * memory["radius"])
        lines = jnp.arange(LINES, dtype=jnp.int32)
        # The lines with the largest weights are worth repeating, but only once.
        if self.lines.wide:
            _, lines = jax.lax.top_k(jnp.sum(made[:, : -self._repeats] ** 2, axis=0), self._repeats)
            made, lines = made[:, lines], jnp.pad(lines, (0, LINES - self._repeats))
        rate = learning_rate.with_move(rate, jax.vmap(step.seed)(lines), made)
        return random_lines.to_the_end_of(weights), {**memory, "rate": rate}

    @property
    def _repeats(self) -> int:
        """How many lines of the last move a wide step probes again. They come last."""
        return min(max(self.tau // _LINES_A_REPEAT, 1), LINES)

    def seeds(self, context: Context, memory: SpsaMemory) -> Array | None:
        fresh = super().seeds(context, memory)
        if fresh is None:
            return None
        rate, count = memory["rate"], self._repeats
        last = jnp.where(rate["weights"].any(), rate["seeds"][:, :count], fresh[:, -count:])
        return jnp.concatenate([fresh[:, :-count], last], axis=1)

    def _along_the_repeats(
        self, step: Step, memory: SpsaMemory, slopes: Array, choices: LineOptions
    ) -> Parabola:
        """The parabola along the part of the last move whose lines this step has repeated."""
        weights = memory["rate"]["weights"][:, : self._repeats] / memory["radius"]
        slope = jnp.sum(weights * slopes[:, -self._repeats :])
        known = (slope != 0) & ~choices.on_axes & ~jnp.asarray(step.stale)
        return Parabola(slope, memory["curvature"] * jnp.sum(weights**2), known)

    def _against(
        self, memory: SpsaMemory, slopes: Array, parabola: Parabola, choices: LineOptions
    ) -> Array:
        """The weights of a move against the slopes. 0 while the first probes are far too long.

        Such probes may reach where the objective levels off, and a move that far is never undone.
        """
        slopes = jnp.where(roughness.long_lines(choices.short, self.tau)[None], slopes, 0)
        own = jnp.abs(slopes).mean() * jnp.where(choices.unpaired, 1.0, 2.0)
        typical = jnp.maximum(memory["slope"], own)
        curvature = jnp.where(memory["slope"] > 0, memory["curvature"], parabola.curvature.mean())
        too_long = curvature > _SETTLED * random_lines.target_ratio(memory, _PROBE_SHARE) * typical
        waits = (typical == 0) | (too_long & (memory["age"] < _MAX_WAITED))
        typical = jnp.where(waits, 1, typical)
        rate = memory["rate"]["value"] / _damping(memory, parabola, typical)
        return jnp.where(waits, 0.0, -rate * (slopes / typical))

    def learn(self, context: Context, memory: SpsaMemory, feedback: Any) -> SpsaMemory:
        """Mirrored lines tune the radius, and lines along single axes tune the metric."""
        (found, tuned), step = feedback, context.step
        new = select(found.notes.unpaired, memory, tuned)
        new = select(found.notes.on_axes, self._with_even_effects(step, memory, found), new)
        rate: LearningRate = {**new["rate"], "taken": found.length > 0}
        return {**new, "rate": rate, "trend": tuned["trend"], "age": memory["age"] + 1}

    def _with_even_effects(self, step: Step, memory: SpsaMemory, feedback: Feedback) -> SpsaMemory:
        """Moves each probed axis toward the length at which it changes the value as a line does.

        On a minibatch a slope says far more than a curvature. The curvature counts too, or a leaf
        at its minimum would grow without end.
        """
        parabola, floor = feedback.probes.parabola(step.centre), least_clear(step.centre.value)
        lines, effects = self.lines, jnp.abs(parabola.slope) + jnp.abs(parabola.curvature)
        usual = memory["slope"] + jnp.abs(memory["curvature"]) + floor
        pushes = jnp.where(parabola.known, jnp.maximum(1 - effects / usual, -_MAX_PUSH), -1)
        owners = np.arange(self.tau) % lines.metric.num_axes
        counts = np.bincount(owners)

        def pooled(numbers: Array) -> Array:
            # Not a segment sum, whose terms a GPU adds in another order on each call.
            rows = jnp.pad(numbers, (0, -self.tau % len(counts))).reshape(-1, len(counts))
            sums = rows.sum(axis=0)
            return (sums / counts.astype(numbers.dtype))[owners]

        logs = math.log(_AXIS_CHANGE) * min(math.sqrt(counts.min()), _MAX_PUSH) * pooled(pushes)
        flat = (pooled(effects) < floor) & parabola.known
        changes = jnp.where(flat, -1, 1.0) * jnp.exp(logs)
        return self.with_rescaled_axes(memory, changes, lines.metric.shares(0.5))


def _slopes(centre: Point, probes: Probes, unpaired: Any) -> Array:
    """The slope along each forward direction, and in a second row along each backward one."""
    rises = jnp.concatenate([probes.plus.value[None], probes.minus.value[None]]) - centre.value
    known, straight = jnp.isfinite(rises), random_lines.forward_only(probes.parabola(centre).slope)
    # Against the mean of all values, in which the curvature cancels, each end has a slope.
    mean = jnp.sum(rises, where=known) / (1 + known.astype(float).sum())
    return jnp.where(
        unpaired, jnp.where(known, rises - mean, 0) * jnp.array([[1.0], [-1.0]]), straight
    )


def _damping(means: SpsaMemory, lines: Parabola, typical: Array) -> Array:
    """What to divide a move by, where roughness has made the probes long for a `typical` slope."""
    bend = jnp.maximum(jnp.abs(means["curvature"]), jnp.abs(lines.curvature).mean())
    is_rough = roughness.roughness(means["roughness"]) > 0
    return jnp.where(is_rough, jnp.maximum(bend / typical / _LONG, 1), 1)
