"""Stochastic gradient descent on the slopes along random lines, for many parameters on minibatches.

This is what SPSA and the evolution strategy have in common. A step makes one move against its
slopes, and a later step validates that move to learn the rate. The probes' length is tuned toward a
fixed share of the way to their lines' vertices.
"""

import dataclasses
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.points import Point, is_better
from stp_jax._methods.adaptive.line_search import LineSearch
from stp_jax._methods.adaptive.strategies import learning_rate, pursuit, random_lines, roughness
from stp_jax._methods.adaptive.strategies.learning_rate import LINES, LearningRate
from stp_jax._methods.adaptive.strategies.random_lines import Aim, Choices, OnRandomLines
from stp_jax._methods.adaptive.strategy import Context, Feedback, LastMove, Probed
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.parabola import Parabola

# The probes go this share of the way to the vertex, which keeps their slopes sound.
PROBE_SHARE = 0.2
# They have settled while they are within this factor of that length.
SETTLED = 4.0
# The radius first changes at this share of a pursuit's speed. That falls to `PROBE_SHARE`,
_EARLY_SPEED = 0.6
# as the root of the steps over this number.
_EARLY_STEPS = 10
# For at most this many steps, no move is made while the probes are far too long.
_MOST_WAITED = 100
# Once their curvature is this many slopes, longer probes make no longer moves.
_LONG = 2.0
# Every other step validates the last move, until that has been done this many times.
_FIRST_VALIDATIONS = 200
# From then on there is at most one validation for this many lines, as each costs as much as one.
_LINES_A_VALIDATION = 8
# The values' first level is the mean of this many, and their running means remember about as many.
_VALUES = 10
# Probes may rise above the first level by this many mean deviations.
_MARGIN = 2.0


class Trend(TypedDict):
    """What the centre's values have shown."""

    first: Array  # Their level at the start.
    level: Array  # Their running mean.
    deviation: Array  # The running mean of their distance from that.
    count: Array  # How many were finite.


class DescentMemory(pursuit.PursuitMemory):
    """All that descent keeps, beside what the pursuit of the same run does."""

    rate: LearningRate
    trend: Trend
    age: Array  # The steps of descent so far.


class Descent(OnRandomLines[DescentMemory]):
    """A subclass chooses the lines of a step, and says what else they teach."""

    def init(self, space: Space, scales: Vector) -> DescentMemory:
        rate, trend = learning_rate.first_rate(), no_trend()
        return {
            **pursuit.first_memory(self.lines),
            "rate": rate,
            "trend": trend,
            "age": jnp.zeros(()),
        }

    def keeps_probes(self, memory: DescentMemory) -> Any:
        """Under noise the best probe is mostly luck."""
        return False

    def last_move(self, context: Context, memory: DescentMemory) -> LastMove:
        """The lines of the last move are drawn again from their seeds."""
        step, rate, size = context.step, memory["rate"], min(self.tau, LINES)
        weights = rate["weights"][:, :size] / memory["radius"]
        seldom = max(2, _LINES_A_VALIDATION // self.tau)
        period = jnp.where(rate["validations"] < _FIRST_VALIDATIONS, 2, seldom).astype(jnp.uint32)
        due = step.ends(period) & ~jnp.asarray(step.stale) & weights.any()
        draw = dataclasses.replace(self.draw(memory), size=size, bent=True, seeds=rate["seeds"])
        return LastMove(due, draw, weights)

    def move(
        self, context: Context, memory: DescentMemory, probed: Probed
    ) -> tuple[LineSearch, DescentMemory]:
        """Adapts the rate to the last move, and makes one try at a move against the slopes."""
        assert probed.last_move is not None
        step, probes, choices = context.step, probed.probes, probed.notes
        rate = learning_rate.validated(memory["rate"], probed.last_move, self.tau)
        parabola, slopes = probes.parabola(step.centre), _slopes(step.centre, probes, choices.bent)
        move = self._against({**memory, "rate": rate}, slopes, parabola, choices)
        # Where the centre or a probe has failed on every line, the best probe shows the way.
        escapes = ~parabola.known.any() & ~slopes.any()
        escapes &= is_better(probes.best.evaluation, step.centre.evaluation)
        weights = jnp.where(escapes, random_lines.to_the_best_probe(probes, choices.bent), move)
        # A step along axes changes the metric, so its lines could not be drawn again.
        made = jnp.where(escapes | choices.on_axes, 0.0, move * memory["radius"])
        seeds = jax.vmap(step.seed)(jnp.arange(LINES, dtype=jnp.int32))
        rate = learning_rate.with_move(rate, seeds, made)
        return random_lines.to_the_end_of(weights), {**memory, "rate": rate}

    def aged(self, context: Context, memory: DescentMemory, feedback: Feedback) -> DescentMemory:
        """The memory with one more step's value, and with whether that step has made its move."""
        return {
            **memory,
            "rate": {**memory["rate"], "taken": feedback.length > 0},
            "trend": after_value(memory["trend"], context.step.centre.value),
            "age": memory["age"] + 1,
        }

    def aim(self, context: Context, memory: DescentMemory) -> Aim:
        """How this step tunes the radius."""
        speed = jnp.maximum(PROBE_SHARE, _EARLY_SPEED * (1 + memory["age"] / _EARLY_STEPS) ** -0.5)
        trend = after_value(memory["trend"], context.step.centre.value)
        return Aim(PROBE_SHARE, speed, headroom=headroom(trend))

    def _against(
        self, memory: DescentMemory, slopes: Array, parabola: Parabola, choices: Choices
    ) -> Array:
        """The weights of a move against the slopes. 0 while the first probes are far too long.

        Such probes may reach where the objective levels off, and a move that far is never undone.
        """
        slopes = jnp.where(roughness.long_lines(choices.short, self.tau)[None], slopes, 0)
        own = jnp.abs(slopes).mean() * jnp.where(choices.bent, 1.0, 2.0)
        typical = jnp.maximum(memory["slope"], own)
        curvature = jnp.where(memory["slope"] > 0, memory["curvature"], parabola.curvature.mean())
        too_long = curvature > SETTLED * random_lines.aimed_share(memory, PROBE_SHARE) * typical
        waits = (typical == 0) | (too_long & (memory["age"] < _MOST_WAITED))
        typical = jnp.where(waits, 1, typical)
        rate = memory["rate"]["value"] / _damping(memory, parabola, typical)
        return jnp.where(waits, 0.0, -jnp.minimum(rate, choices.most_rate) * (slopes / typical))


def _slopes(centre: Point, probes: Probes, bent: Any) -> Array:
    """The slope along each line and each twin."""
    rises = jnp.concatenate([probes.plus.value[None], probes.minus.value[None]]) - centre.value
    known, straight = jnp.isfinite(rises), random_lines.without_twins(probes.parabola(centre).slope)
    # Against the mean of all values, in which the curvature cancels, each end has a slope.
    mean = jnp.sum(rises, where=known) / (1 + known.astype(float).sum())
    return jnp.where(bent, jnp.where(known, rises - mean, 0) * jnp.array([[1.0], [-1.0]]), straight)


def _damping(means: DescentMemory, lines: Parabola, typical: Array) -> Array:
    """What to divide a move by, where roughness has made the probes long for a `typical` slope."""
    bend = jnp.maximum(jnp.abs(means["curvature"]), jnp.abs(lines.curvature).mean())
    is_rough = roughness.roughness(means["roughness"]) > 0
    return jnp.where(is_rough, jnp.maximum(bend / typical / _LONG, 1), 1)


def no_trend() -> Trend:
    """No value seen yet."""
    first, level, deviation, count = (jnp.zeros(()) for _ in range(4))
    return Trend(first=first, level=level, deviation=deviation, count=count)


def after_value(trend: Trend, value: Array) -> Trend:
    """The trend with one more value."""
    count, known = trend["count"], jnp.isfinite(value)
    rate = jnp.where(known, 1 / jnp.minimum(count + 1, _VALUES), 0)
    change = jnp.where(known, value - trend["level"], 0)
    level = trend["level"] + rate * change
    distance = jnp.where(count > 0, jnp.abs(change), 0)
    return Trend(
        first=jnp.where(count < _VALUES, level, trend["first"]),
        level=level,
        deviation=trend["deviation"] + rate * (distance - trend["deviation"]),
        count=count + known.astype(float),
    )


def headroom(trend: Trend) -> Array:
    """How far above the centre probes may be, and yet be no worse than the start.

    Long probes train the weights to do well when they are disturbed, and not as they are. From
    scratch that costs little, but it would undo a trained model.
    """
    return jnp.maximum(trend["first"] - trend["level"] + _MARGIN * trend["deviation"], 0)
