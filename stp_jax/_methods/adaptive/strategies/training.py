"""For many parameters on minibatches: stochastic gradient descent on slopes along random lines.

This is Spall's SPSA, and on a network the MeZO of Malladi and others with low-rank directions.
Unlike them, it learns the length of its probes, its learning rate and a scale for each leaf, and
whether the objective is stepped, so that only long probes see its slope, as in an evolution
strategy. It draws the lines of a pursuit, and leaves the step to that while the objective holds
still.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Displacement, Vector
from stp_jax._evaluation.points import is_better
from stp_jax._methods.adaptive.line_search import LineSearch
from stp_jax._methods.adaptive.progress import least_clear
from stp_jax._methods.adaptive.strategies import descent, learning_rate, radius, roughness, trend
from stp_jax._methods.adaptive.strategies.learning_rate import LINES, LearningRate
from stp_jax._methods.adaptive.strategies.pursuit import AIM, Pursuit, PursuitMemory, Way, furthest
from stp_jax._methods.adaptive.strategies.random_lines import Draw
from stp_jax._methods.adaptive.strategy import (
    Context,
    Feedback,
    LastMove,
    LocalSearch,
    Proposal,
    Restart,
)
from stp_jax._methods.lines import Lines
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola
from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import row

# The probes go this share of the way to the vertex, which keeps their slopes sound.
_PROBE_SHARE = 0.2
# They have settled while they are within this factor of that length.
_SETTLED = 4.0
# The radius first changes at this share of a pursuit's speed. That falls to `_PROBE_SHARE`,
_EARLY_SPEED = 0.6
# as the root of the steps over this number.
_EARLY_STEPS = 10
# For at most this many steps, no move is made while the probes are far too long.
_MOST_WAITED = 100
# After this many steps, the axes of the metric are probed seldom.
_YOUNG = 30
# One such probe changes the length of its axis by about this factor,
_AXIS_CHANGE = 1.2
# and counts as at most this many when the axis is far too long, or several lines have probed it.
_MOST_PUSH = 3
# On a stepped objective the metric fades: a step keeps this share of it, on a log scale.
_KEPT = 0.9
# One step in this many has straight lines, which show the curvature.
_STRAIGHT_PERIOD = 5
# Every other step validates the last move, until that has been done this many times.
_FIRST_VALIDATIONS = 200
# From then on there is at most one validation for this many lines, as each costs as much as one.
_LINES_A_VALIDATION = 8
# On a stepped objective, probes and moves are limited by falling gains, as in SPSA. A gain is its
# first number times (1 + lines / `_GAIN_LINES`) to the power of its second.
_GAIN_LINES = 1600
# The longest line, as a share of the parameters' length. Their growth makes up for its fall.
_PROBE_GAIN = (0.75, -0.2)
# The highest learning rate.
_RATE_GAIN = (0.055, -0.7)


class TrainingMemory(TypedDict):
    """The radius and the metric, the learning rate, the values' trend and the noisy steps."""

    pursuit: PursuitMemory
    rate: LearningRate
    trend: trend.Trend
    age: Array


@dataclasses.dataclass(frozen=True)
class Training(LocalSearch[TrainingMemory]):
    """Descent under noise. If it `bends`, twins come cheap enough to give a probe its own line."""

    pursuit: Pursuit
    bends: bool
    name = "training"
    validation_evals = 2

    def init(self, space: Space, scales: Vector) -> TrainingMemory:
        pursuit, rate = self.pursuit.init(space, scales), learning_rate.first_rate()
        return TrainingMemory(pursuit=pursuit, rate=rate, trend=trend.no_trend(), age=jnp.zeros(()))

    def propose(self, context: Context, memory: TrainingMemory) -> Proposal:
        # A leaf's share of a line's effect goes by the root of its size, which trains faster.
        shares = jnp.where(context.noise.present, *map(self.pursuit.lines.metric.shares, (0.5, 1)))
        on_axes, bent = self._probes_axes(context, memory), self._is_bent(context, memory)
        short, centred = self._has_short_line(context, memory), _is_stepped(context, memory)
        draw = Draw(context.step.seed, self.tau, on_axes, shares, bent, short, centred)
        return self.pursuit.proposal(context, memory["pursuit"], draw)

    def keeps_probes(self, context: Context, memory: TrainingMemory) -> Any:
        """Under noise the best probe is mostly luck."""
        keeps = self.pursuit.keeps_probes(context, memory["pursuit"])
        return keeps is not False and keeps & ~context.noise.present

    def validated(
        self, context: Context, memory: TrainingMemory, probe: Callable[[LastMove], Parabola]
    ) -> TrainingMemory:
        """Probes the last move, which it draws again from its seeds, and adapts the rate."""
        step, rate, size = context.step, memory["rate"], min(self.tau, LINES)
        stepped = _is_stepped(context, memory)
        weights = rate["weights"][:, :size] / memory["pursuit"]["radius"]
        # Where short lines show only noise, the move is stretched to the length of a probe.
        stretch = jnp.where(stepped & weights.any(), 1 / jnp.linalg.norm(weights).clip(max=1), 1)

        def seed(line: Any) -> Seed:
            return row(rate["seeds"][0], line), row(rate["seeds"][1], line)

        def way(sign: Array) -> Displacement:
            draw = Draw(seed, size, on_axes=False, shares=1.0, bent=self.bends, centred=stepped)
            lines = self.pursuit.lines.drawn(context, memory["pursuit"], draw)
            return lines.with_twins(*(stretch * weights)).along(0, sign)

        seldom = max(2, _LINES_A_VALIDATION // self.tau)
        period = jnp.where(rate["validations"] < _FIRST_VALIDATIONS, 2, seldom).astype(jnp.uint32)
        due = context.noise.present & step.ends(period) & ~jnp.asarray(step.stale)
        slope, curvature, known = probe(LastMove(due & weights.any(), way))
        parabola = Parabola(slope / stretch, curvature / stretch**2, known)
        return {**memory, "rate": learning_rate.validated(rate, parabola, self.tau)}

    def line_search(
        self, context: Context, memory: TrainingMemory, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, TrainingMemory]:
        """One try, at a move against the slopes. A steady objective gets a pursuit's search."""
        step, means, bent = context.step, memory["pursuit"], self._is_bent(context, memory)
        # The first step cannot tell yet, and a leap on one minibatch would spoil a trained model.
        noisy = context.noise.present | (step.count == 0)
        parabola, slopes = probes.parabola(step.centre), descent.slopes(step.centre, probes, bent)
        move = self._move(context, memory, slopes, parabola)
        # Where the centre or a probe has failed on every line, the best probe shows the way.
        escapes = ~parabola.known.any() & ~slopes.any()
        escapes &= is_better(probes.best.evaluation, step.centre.evaluation)
        taken = jnp.where(escapes, descent.to_the_best_probe(probes, bent), move)
        steady = self.pursuit.way_down(step, means, probes)
        steady = steady._replace(weights=descent.without_twins(steady.weights))
        weights, slope, tries = select(noisy, Way.once(taken), steady)
        # A step along axes changes the metric, so its lines could not be drawn again.
        kept = noisy & ~escapes & ~self._probes_axes(context, memory)
        seeds = jax.vmap(step.seed)(jnp.arange(LINES, dtype=jnp.int32))
        made = jnp.where(kept, move * means["radius"], 0.0)
        rate = learning_rate.with_move(memory["rate"], seeds, made)
        slack = jnp.where(_is_stepped(context, memory), descent.slack(means, parabola), 0.0)
        search = LineSearch(lines.with_twins(*weights), slope, tries, slack, furthest(weights))
        return search, {**memory, "rate": rate}

    def learn(self, context: Context, memory: TrainingMemory, feedback: Feedback) -> TrainingMemory:
        """Straight lines tune the radius, and those along single axes tune the metric."""
        step, old, noisy = context.step, memory["pursuit"], context.noise.present
        speed = jnp.maximum(_PROBE_SHARE, _EARLY_SPEED * (1 + memory["age"] / _EARLY_STEPS) ** -0.5)
        values = trend.after_step(memory["trend"], step.centre.value)
        longest = self._gain(memory, *_PROBE_GAIN)
        aim = radius.Aim(_PROBE_SHARE, speed, longest, trend.headroom(values))
        aim, short = select(noisy, aim, AIM), self._has_short_line(context, memory)
        new = self.pursuit.with_tuned_radius(context, old, feedback, aim, short)
        new = select(self._is_bent(context, memory), old, new)
        rescaled = select(
            noisy,
            self._with_even_effects(step, old, feedback),
            self.pursuit.with_even_curvatures(step, old, feedback),
        )
        new = select(self._probes_axes(context, memory), rescaled, new)
        # What single axes showed before the objective was known to be stepped was mostly noise.
        faded = jnp.abs(new["axes"]) ** _KEPT
        new["axes"] = jnp.where(_is_stepped(context, memory), faded, new["axes"])
        return TrainingMemory(
            pursuit=select(noisy, new, self.pursuit.with_progress(step, new, feedback)),
            rate={**memory["rate"], "taken": feedback.length > 0},
            trend=values,
            age=memory["age"] + noisy.astype(float),
        )

    def is_done(self, context: Context, memory: TrainingMemory, record: Array) -> Array:
        return self.pursuit.is_done(context, memory["pursuit"], record)

    def restarted(
        self, context: Context, memory: TrainingMemory, restart: Restart
    ) -> TrainingMemory:
        return {**memory, "pursuit": self.pursuit.restarted(context, memory["pursuit"], restart)}

    def _probes_axes(self, context: Context, memory: TrainingMemory) -> Array:
        known = self.pursuit.knows_its_axes(memory["pursuit"])
        seldom = jnp.where(context.noise.present, memory["age"] >= _YOUNG, known)
        # Lines that are long enough for a stepped objective change it about as much on any axis.
        return self.pursuit.probes_axes(context.step, seldom) & ~_is_stepped(context, memory)

    def _has_short_line(self, context: Context, memory: TrainingMemory) -> Array:
        other = self._probes_axes(context, memory) | self._is_bent(context, memory)
        return roughness.is_due(memory["pursuit"]["roughness"]) & ~other

    def _gain(self, memory: TrainingMemory, first: float, power: float) -> Array:
        return first * (1 + memory["age"] * self.tau / _GAIN_LINES) ** power

    def _move(
        self, context: Context, memory: TrainingMemory, slopes: Array, parabola: Parabola
    ) -> Array:
        """The weights of a move against the slopes. 0 while the first probes are far too long.

        Such probes may reach where the objective levels off, and a move that far is never undone.
        """
        means, stepped = memory["pursuit"], _is_stepped(context, memory)
        long = roughness.long_lines(self._has_short_line(context, memory), self.tau)
        slopes = jnp.where(long[None], slopes, 0)
        own = jnp.abs(slopes).mean() * jnp.where(self._is_bent(context, memory), 1.0, 2.0)
        typical = jnp.maximum(means["slope"], own)
        curvature = jnp.where(means["slope"] > 0, means["curvature"], parabola.curvature.mean())
        too_long = curvature > _SETTLED * radius.aimed_share(means, _PROBE_SHARE) * typical
        waits = (typical == 0) | (too_long & (memory["age"] < _MOST_WAITED))
        typical = jnp.where(waits, 1, typical)
        rate = memory["rate"]["value"] / descent.damping(means, parabola, typical)
        rate = jnp.minimum(rate, jnp.where(stepped, self._gain(memory, *_RATE_GAIN), jnp.inf))
        return jnp.where(waits, 0.0, -rate * (slopes / typical))

    def _is_bent(self, context: Context, memory: TrainingMemory) -> Any:
        """Once the curvature is known to be slight, each probe can have a direction of its own."""
        if not self.bends:
            return False
        wanted, found = _PROBE_SHARE * memory["pursuit"]["slope"], memory["pursuit"]["curvature"]
        settled = (found > wanted / _SETTLED) & (found < wanted * _SETTLED)
        straight = context.step.ends(_STRAIGHT_PERIOD) | self._probes_axes(context, memory)
        return context.noise.present & settled & ~straight & ~_is_stepped(context, memory)

    def _with_even_effects(
        self, step: Step, memory: PursuitMemory, feedback: Feedback
    ) -> PursuitMemory:
        """Moves each probed axis toward the length at which it changes the value as a line does.

        On a minibatch a slope says far more than a curvature. The curvature counts too, or a leaf
        at its minimum would grow without end.
        """
        parabola, floor = feedback.probes.parabola(step.centre), least_clear(step.centre.value)
        lines, effects = self.pursuit.lines, jnp.abs(parabola.slope) + jnp.abs(parabola.curvature)
        usual = memory["slope"] + jnp.abs(memory["curvature"]) + floor
        pushes = jnp.where(parabola.known, jnp.maximum(1 - effects / usual, -_MOST_PUSH), -1)
        owners = np.arange(self.tau) % lines.metric.num_axes
        counts = np.bincount(owners)

        def pooled(numbers: Array) -> Array:
            # Not a segment sum, whose terms a GPU adds in another order on each call.
            rows = jnp.pad(numbers, (0, -self.tau % len(counts))).reshape(-1, len(counts))
            sums = rows.sum(axis=0)
            return (sums / counts.astype(numbers.dtype))[owners]

        logs = math.log(_AXIS_CHANGE) * min(math.sqrt(counts.min()), _MOST_PUSH) * pooled(pushes)
        flat = (pooled(effects) < floor) & parabola.known
        changes = jnp.where(flat, -1, 1.0) * jnp.exp(logs)
        return self.pursuit.with_rescaled_axes(memory, changes, lines.metric.shares(0.5))


def _is_stepped(context: Context, memory: TrainingMemory) -> Array:
    return context.noise.present & roughness.is_stepped(memory["pursuit"]["roughness"])
