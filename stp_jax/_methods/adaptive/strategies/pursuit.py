"""For many parameters and exact values: line searches along random directions.

This is the Random Pursuit of Stich, Müller and Gärtner, with a diagonal metric. With several lines
a step, it searches along the sum of the ways to their vertices.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import vectors
from stp_jax._methods.adaptive import progress
from stp_jax._methods.adaptive.line_search import LineSearch, tries_at
from stp_jax._methods.adaptive.strategies import radius, roughness
from stp_jax._methods.adaptive.strategies.random_lines import Draw, RandomLines
from stp_jax._methods.adaptive.strategy import Context, Feedback, LocalSearch, Proposal, Restart
from stp_jax._methods.lines import Lines
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola, is_flat
from stp_jax._transforms.chains import select, when

# One step in this many probes axes of the metric,
AXES_PERIOD = 2
# and later one in this many, where such a step gains little in itself.
SELDOM = 10
# With a length for each leaf, that is after this many probes of each.
_FIRST_PROBES = 5
# One of them has at least this weight in the leaf's length.
_LEAST_WEIGHT = 0.05
# Such a probe changes the length of its axis by at most this factor.
_MOST_CHANGE = 30.0
# The probes go all the way to the vertex.
_AIM = radius.Aim(share=1.0, speed=1.0, longest=0.2)
# Above this roughness, a line search has one try.
_ROUGH = 0.25
# On a kink or at a wall the radius collapses and the gradient stays, so their ratio grows by this.
_MOST_STIFFENING = 1e4


class PursuitMemory(radius.Radius):
    """All that a pursuit keeps."""

    axes: Array  # The metric.
    block: Array  # The axes to probe next.
    probes: Array  # How often each axis has been probed.
    softest: Array  # The logarithm of the least ratio of gradient to radius at a check.
    progress: progress.Progress


@dataclasses.dataclass(frozen=True)
class Pursuit(LocalSearch[PursuitMemory]):
    """Random pursuit. If it `gives_way`, it is done once its radius collapses."""

    lines: RandomLines
    gives_way: bool
    name = "pursuit"

    def init(self, space: Space, scales: vectors.Vector) -> PursuitMemory:
        axes = self.lines.metric.identity().astype(jnp.float32)
        return radius.first_radius() | {
            "roughness": roughness.no_readings(),
            "axes": axes,
            "block": jnp.int32(0),
            "probes": jnp.zeros(()),
            "softest": jnp.full((), jnp.inf, float),
            "progress": progress.no_progress(),
        }

    def probes_axes(self, step: Step, memory: PursuitMemory, seldom: Any = None) -> Array:
        """Whether this step's lines lie along single axes."""
        if seldom is None:
            seldom = (memory["probes"] >= _FIRST_PROBES) & self._by_leaf
        period = jnp.where(seldom, SELDOM, AXES_PERIOD).astype(jnp.uint32)
        return step.ends(period) & (self.lines.metric.num_axes > 1)

    def propose(
        self, context: Context, memory: PursuitMemory, draw: Draw | None = None
    ) -> Proposal:
        step, shares = context.step, self.lines.metric.shares(1.0)
        on_axes, short = self.probes_axes(step, memory), roughness.is_due(memory["roughness"])
        draw = draw or Draw(step.seed, self.tau, on_axes, shares, short=short & ~on_axes)
        largest = vectors.stacked([scale.max() for scale in context.scales]).max()
        return Proposal(self.lines.drawn(context, memory, draw), memory["radius"] * largest)

    def line_search(
        self, context: Context, memory: PursuitMemory, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, PursuitMemory]:
        weights, slope = to_the_vertices(probes.parabola(context.step.centre))
        tries = self.tries(context, memory)
        return LineSearch(lines.combined(weights), slope, tries, jnp.zeros(())), memory

    def tries(self, context: Context, memory: PursuitMemory) -> Array:
        """The points of a line search. Among rough values, it could not find a vertex."""
        rough = roughness.roughness(memory["roughness"]) > _ROUGH
        return jnp.where(rough, 1, tries_at(context.step.count))

    def learn(self, context: Context, memory: PursuitMemory, feedback: Feedback) -> PursuitMemory:
        """Lines along single axes tune the metric, and the others tune the radius."""
        step, on_axes = context.step, self.probes_axes(context.step, memory)
        changes = _to_the_mean_curvature(step, memory, feedback.probes)
        if self._by_leaf:  # One line shows a leaf's curvature only roughly, so take a mean of many.
            weight = jnp.maximum(1 / (1 + memory["probes"]), _LEAST_WEIGHT)
            weight = jnp.where((memory["axes"] < 0).any(), 1, weight)  # Back from a plateau.
            changes = jnp.where(changes > 0, jnp.abs(changes) ** weight, changes)
        # Entries may drift together, which lets their lengths span all of their range.
        shares = self.lines.metric.shares(1.0) * self._by_leaf
        new: Any = select(
            on_axes,
            self.with_rescaled_axes(memory, changes, shares),
            self.with_tuned_radius(context, memory, feedback, _AIM),
        )
        new["progress"] = progress.credited(memory["progress"], feedback.gain)
        # Long enough to probe every entry, and for the radius to cross ten decades.
        period = min(math.ceil(AXES_PERIOD * step.space.size / self.tau) + 200, 2**31)
        axes = new.pop("axes")  # A branch would copy them.
        checked = when(step.ends(period), lambda old: self._checked(old, feedback.end.value), new)
        return checked | {"axes": axes}

    def with_tuned_radius(
        self, context: Context, memory: PursuitMemory, feedback: Feedback, aim: radius.Aim
    ) -> PursuitMemory:
        """The memory after a step whose lines were straight, and moved all axes."""
        new: Any = radius.tuned(context, memory, feedback, aim, self.lines.length(memory["axes"]))
        return memory | new

    def with_rescaled_axes(
        self, memory: PursuitMemory, changes: Array, shares: Any
    ) -> PursuitMemory:
        """The memory after a step whose lines have asked for these changes to their axes."""
        lines, block = self.lines, memory["block"]
        axes = lines.rescaled(memory["axes"], block, changes, shares)
        probes = memory["probes"] + min(self.tau / len(axes), 1)
        return {**memory, "axes": axes, "block": lines.next_block(block), "probes": probes}

    def is_done(self, context: Context, memory: PursuitMemory, record: Array) -> Array:
        return memory["progress"]["stalled"]

    def restarted(self, context: Context, memory: PursuitMemory, restart: Restart) -> PursuitMemory:
        """The stall has reset the radius already, and the metric is worth keeping."""
        return {**memory, "progress": progress.no_progress()}

    @property
    def _by_leaf(self) -> bool:
        return self.lines.metric.num_axes < self.lines.metric.size

    def _checked(self, memory: Any, value: Array) -> Any:
        """Ends a period. After a stall, the radius starts over."""
        stiffness = jnp.log(memory["slope"]) - 2 * jnp.log(memory["radius"])
        stiffness = jnp.where(memory["slope"] > 0, stiffness, memory["softest"])
        collapsed = (stiffness > memory["softest"] + math.log(_MOST_STIFFENING)) & self.gives_way
        checked = progress.checked(memory["progress"], value, 1, jnp.where(collapsed, jnp.inf, 0.0))
        memory = memory | {"softest": jnp.minimum(memory["softest"], stiffness)}
        anew = memory | radius.first_radius() | {"softest": jnp.full((), jnp.inf, float)}
        return select(checked["stalled"], anew, memory) | {"progress": checked}


def to_the_vertices(parabola: Parabola) -> tuple[Array, Array]:
    """The weight of each line in the way to all their vertices, and the slope along that way."""
    weights = parabola.vertex()
    return weights, jnp.sum(weights * parabola.slope)


def _to_the_mean_curvature(step: Step, memory: PursuitMemory, probes: Probes) -> Array:
    """For each line, the change of length that would bring its curvature to the running mean."""
    parabola, floor = probes.parabola(step.centre), progress.least_clear(step.centre.value)
    ratios = jnp.maximum(memory["curvature"], floor) / jnp.maximum(abs(parabola.curvature), floor)
    changes = jnp.clip(jnp.sqrt(ratios), 1 / _MOST_CHANGE, _MOST_CHANGE)
    changes = jnp.where(is_flat(parabola.slope, parabola.curvature), -_MOST_CHANGE, changes)
    return jnp.where(parabola.known, changes, 1 / _MOST_CHANGE)
