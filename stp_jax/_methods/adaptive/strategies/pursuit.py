"""For many parameters and exact values: line searches along random directions.

This is Random Pursuit, with two differences. It learns a diagonal metric. And with several lines a
step, it searches along the sum of the steps to their parabolas' vertices.

Reference: Stich, Müller and Gärtner, "Optimization of convex functions with Random Pursuit", 2013.
"""

import dataclasses
import math
from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive import progress
from stp_jax._methods.adaptive.line_search import MAX_TRIALS, LineSearch
from stp_jax._methods.adaptive.strategies import ladder, random_lines, roughness, trend
from stp_jax._methods.adaptive.strategies.random_lines import (
    LineOptions,
    LinesMemory,
    OnRandomLines,
    RadiusRule,
)
from stp_jax._methods.adaptive.strategy import (
    LOCAL,
    SMOOTH_DESCENT,
    STEPPED_DESCENT,
    Context,
    Feedback,
    Noise,
    ProbeResult,
    Proposal,
    Restart,
)
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Step
from stp_jax._step.parabola import is_flat
from stp_jax._transforms.chains import select, when_or_select

# A run sees its first short line within this many steps. An upgraded one may have seen none.
_FIRST_STEPS = 6
# With a length for each leaf, the axes are probed seldom after this many probes of each.
_FIRST_PROBES = 5
# A probe of a leaf's axis has at least this weight in the leaf's length.
_MIN_WEIGHT = 0.05
# A probe of an axis changes its length by at most this factor.
_MAX_CHANGE = 30.0
# Above this roughness, a line search has one trial point.
_ROUGH = 0.25
# Long moves would fit single jumps of the value, and spoil a trained model. So while the objective
# may yet turn out to be stepped, a move goes at most this share of the distance to each probe.
_DOUBTFUL = 0.1
# On a kink or at a wall the radius collapses while the gradient stays. A pursuit has stalled once
# their ratio has grown by this factor.
_MAX_STIFFENING = 1e4
# Without a line search, a move's length grows while more than this share of the moves gains.
_SUCCESSES = 0.85
# The rate, on a log scale, at which that success rule changes the length of a pursuit's moves.
_BOOST_RATE = 1.5


class Evolution(TypedDict):
    """What the evolution strategy keeps, which may take the place of any pursuit."""

    age: Array  # The steps that it has taken.
    boost: Array  # The logarithm of the factor by which success has changed the moves.
    climbs: Array  # Whether its next lines are those of the ladder.
    ladder: ladder.Ladder


class PursuitMemory(LinesMemory):
    """All that a pursuit keeps."""

    softest: Array  # The logarithm of the least ratio of gradient to radius at a check.
    progress: progress.Progress
    evolution: Evolution


def first_memory(lines: random_lines.RandomLines, space: Space, scales: Vector) -> PursuitMemory:
    """The memory of a pursuit at the start."""
    boost = -math.log(lines.tau) / 2 if lines.wide else 0  # A first move as long as one line's.
    return random_lines.first_radius() | {
        "roughness": roughness.no_readings(wait=int(lines.trains or lines.tau == 1)),
        "axes": lines.metric.identity().astype(jnp.float32),
        "block": jnp.int32(0),
        "probes": jnp.zeros(()),
        "size": lines.size_of(space.x, scales),
        "softest": jnp.full((), jnp.inf, float),
        "progress": progress.no_progress(),
        "evolution": {
            "age": jnp.zeros(()),
            "boost": jnp.full((), boost, float),
            "climbs": jnp.array(False),
            "ladder": ladder.no_ladder(),
        },
        "trend": trend.no_trend(),
    }


@dataclasses.dataclass(frozen=True)
class Pursuit(OnRandomLines[PursuitMemory]):
    """Random pursuit. If it `gives_way`, it is done once its radius collapses."""

    gives_way: bool
    moves_on_ties = False

    def init(self, space: Space, scales: Vector) -> PursuitMemory:
        return first_memory(self.lines, space, scales)

    def stand_in(self, step: Step, memory: PursuitMemory, noise: Noise) -> Array:
        """The evolution strategy on a stepped objective, and otherwise SPSA on a noisy one."""
        readings, has_evolved = memory["roughness"], memory["evolution"]["age"] > 0
        # At first it is too early to tell, and a leap on one minibatch would spoil a trained model.
        is_early = (readings["count"] == 0) & (step.count < _FIRST_STEPS)
        noisy = self.lines.trains and noise.present | is_early
        # Exact values that only become stepped late are mostly rounded ones. The pursuit then goes
        # on, since its values are still sound enough to judge a move.
        evolves = noisy | roughness.is_new(readings) | has_evolved
        evolves &= roughness.is_stepped(readings, has_evolved)
        return jnp.where(evolves, STEPPED_DESCENT, jnp.where(noisy, SMOOTH_DESCENT, LOCAL))

    def keeps_probes(self, memory: PursuitMemory) -> Any:
        """True unless the objective is stepped, where the best probe is mostly luck."""
        return ~roughness.is_stepped(memory["roughness"])

    def propose(self, context: Context, memory: PursuitMemory) -> Proposal:
        known = (memory["probes"] >= _FIRST_PROBES) & self.lines.metric.by_leaf
        on_axes, readings = self.probes_axes(context.step, seldom=known), memory["roughness"]
        radius_rule = RadiusRule(
            random_lines.target_ratio(memory, 1.0), speed=1.0
        )  # The probes reach the vertex.
        choices = LineOptions(radius_rule, on_axes, short=roughness.is_due(readings) & ~on_axes)
        return self.proposal(context, memory, choices, self.lines.metric.shares(1.0))

    def move(
        self, context: Context, memory: PursuitMemory, probed: ProbeResult
    ) -> tuple[LineSearch, PursuitMemory]:
        """Moves to the vertices of all lines, or at a wall, saddle or plateau to a better probe."""
        centre, probes, readings = context.step.centre, probed.probes, memory["roughness"]
        parabola = probes.parabola(centre)
        # Among stepped values one line's curvature is mostly noise, so all get their mean.
        own = parabola.curvature
        curvature = jnp.where(roughness.is_stepped(readings), own.mean(), own)
        weights = parabola._replace(curvature=curvature).vertex()
        doubts = roughness.may_be_stepped(
            readings, parabola, memory["curvature"], probed.notes.short
        )
        weights = jnp.where(doubts, weights.clip(-_DOUBTFUL, _DOUBTFUL), weights)
        if self.lines.wide:  # With one trial point, it must remember how far such sums can go.
            weights *= jnp.exp(memory["evolution"]["boost"].clip(max=0))
        # Among rough values, a line search could not find a vertex.
        trials = jnp.where((roughness.roughness(readings) > _ROUGH) | doubts, 1, MAX_TRIALS).astype(
            jnp.int32
        )
        search = random_lines.to_the_end_of(random_lines.forward_only(weights))
        search = search._replace(slope=jnp.sum(weights * parabola.slope), trials=trials)
        return random_lines.unless_stuck(search, centre, probes), memory

    def learn(self, context: Context, memory: PursuitMemory, feedback: Any) -> PursuitMemory:
        """Lines along single axes tune the metric, and the others tune the radius."""
        (found, tuned), step = feedback, context.step
        new = select(found.notes.on_axes, self._with_even_curvatures(step, memory, found), tuned)
        new |= {"trend": tuned["trend"]}
        if self.lines.wide:
            # On a convex objective, the mean of the steps to the vertices is never too long.
            boost = boosted(memory, found, _BOOST_RATE).clip(-math.log(self.tau), 0)
            new |= {"evolution": memory["evolution"] | {"boost": boost}}
        return self._with_progress(step, new, found)

    def is_done(self, context: Context, memory: PursuitMemory, record: Array) -> Array:
        return memory["progress"]["stalled"]

    def restarted(self, context: Context, memory: PursuitMemory, restart: Restart) -> PursuitMemory:
        """Keeps the metric. The stall has reset the radius already."""
        return {**memory, "progress": progress.no_progress()}

    def _with_even_curvatures(
        self, step: Step, memory: PursuitMemory, feedback: Feedback
    ) -> PursuitMemory:
        """The memory after a step along single axes."""
        metric, changes = self.lines.metric, _to_the_mean_curvature(step, memory, feedback.probes)
        if metric.by_leaf:  # One line shows a leaf's curvature only roughly, so take a mean.
            weight = jnp.maximum(1 / (1 + memory["probes"]), _MIN_WEIGHT)
            weight = jnp.where((memory["axes"] < 0).any(), 1, weight)  # Back from a plateau.
            changes = jnp.where(changes > 0, jnp.abs(changes) ** weight, changes)
        # Entries may drift together, which lets their lengths span all of their range.
        return self.with_rescaled_axes(memory, changes, metric.shares(1.0) * metric.by_leaf)

    def _with_progress(
        self, step: Step, memory: PursuitMemory, feedback: Feedback
    ) -> PursuitMemory:
        """The memory with the step's gain counted, and now and then checked for a stall."""
        new: Any = {**memory, "progress": progress.credited(memory["progress"], feedback.gain)}
        # Long enough to probe every entry, and for the radius to cross ten decades.
        period = min(math.ceil(random_lines.AXES_PERIOD * step.space.size / self.tau) + 200, 2**31)
        # A branch would copy the rest.
        checked = {
            name: new[name] for name in (*random_lines.first_radius(), "softest", "progress")
        }
        return new | when_or_select(
            step.ends(period), lambda old: self._checked(old, feedback.end.value), checked
        )

    def _least_gain(self, memory: Any) -> Any:
        """What a period must gain, beyond rounding."""
        return 0.0

    def _checked(self, memory: Any, value: Array) -> Any:
        """Ends a period. After a stall, the radius starts over."""
        stiffness = jnp.log(memory["slope"]) - 2 * jnp.log(memory["radius"])
        stiffness = jnp.where(memory["slope"] > 0, stiffness, memory["softest"])
        collapsed = (stiffness > memory["softest"] + math.log(_MAX_STIFFENING)) & self.gives_way
        least = jnp.where(collapsed, jnp.inf, self._least_gain(memory))
        checked = progress.checked(memory["progress"], value, 1, least)
        memory = memory | {"softest": jnp.minimum(memory["softest"], stiffness)}
        anew = memory | random_lines.first_radius() | {"softest": jnp.full((), jnp.inf, float)}
        return select(checked["stalled"], anew, memory) | {"progress": checked}


def boosted(memory: PursuitMemory, feedback: Feedback, rate: float) -> Array:
    """The `boost` after a step, by a success rule. A move to an equal value counts as neither."""
    ties = (feedback.rise == 0) & (feedback.length > 0)
    change = rate * ((feedback.gain > 0).astype(float) - _SUCCESSES)
    return memory["evolution"]["boost"] + jnp.where(ties, 0, change)


def _to_the_mean_curvature(step: Step, memory: PursuitMemory, probes: Probes) -> Array:
    """For each line, the change of length that would bring its curvature to the running mean."""
    parabola, floor = probes.parabola(step.centre), progress.least_clear(step.centre.value)
    ratios = jnp.maximum(memory["curvature"], floor) / jnp.maximum(abs(parabola.curvature), floor)
    changes = jnp.clip(jnp.sqrt(ratios), 1 / _MAX_CHANGE, _MAX_CHANGE)
    changes = jnp.where(is_flat(parabola.slope, parabola.curvature), -_MAX_CHANGE, changes)
    return jnp.where(parabola.known, changes, 1 / _MAX_CHANGE)
