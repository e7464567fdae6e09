"""For many parameters and exact values: line searches along random directions.

This is the Random Pursuit of Stich, Müller and Gärtner, with a diagonal metric. With several lines
a step, it searches along the sum of the ways to their vertices.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._methods.adaptive import progress
from stp_jax._methods.adaptive.line_search import LineSearch, tries_at
from stp_jax._methods.adaptive.strategies.random_lines import Draw, RandomLines
from stp_jax._methods.adaptive.strategy import Context, Feedback, LocalSearch, Proposal, Restart
from stp_jax._methods.lines import Lines
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola, is_flat
from stp_jax._transforms.chains import select, when

# One step in this many probes axes of the metric.
AXES_PERIOD = 2
# Such a probe changes the length of its axis by at most this factor.
_MOST_CHANGE = 30.0
# The most that the radius changes in a step, on a log scale, is twice this.
_RADIUS_RATE = 0.3
# The radius stays within this factor of the initial stepsize.
_RADIUS_RANGE = 1e18
# The weight of a step in the running means of the slope and the curvature.
_MEAN_RATE = 0.1
# On a kink or at a wall the radius collapses and the gradient stays, so their ratio grows by this.
_MOST_STIFFENING = 1e4


class PursuitMemory(TypedDict):
    """All that a pursuit keeps."""

    axes: Array  # The metric.
    block: Array  # The axes to probe next.
    radius: Array  # The length of a line, before the metric and the initial stepsizes.
    slope: Array  # The running mean of |slope| along lines that move all axes.
    curvature: Array  # That of the curvature.
    softest: Array  # The logarithm of the least ratio of gradient to radius at a check.
    progress: progress.Progress


class Aim(NamedTuple):
    """How the radius is tuned."""

    share: Any = 1.0  # The share of the way to the vertex that a probe should go.
    speed: Any = 1.0  # The share of the usual rate at which the radius changes.
    least_push: Any = -2.0  # A lower limit on that change, from −2 for none to 1 for full growth.


@dataclasses.dataclass(frozen=True)
class Pursuit(LocalSearch[PursuitMemory]):
    """Random pursuit. If it `gives_way`, it is done once its radius collapses."""

    lines: RandomLines
    gives_way: bool
    name = "pursuit"

    def init(self, space: Space, scales: vectors.Vector) -> PursuitMemory:
        axes = self.lines.metric.identity().astype(jnp.float32)
        return _first_radius() | {
            "axes": axes,
            "block": jnp.int32(0),
            "progress": progress.no_progress(),
        }

    def probes_axes(self, step: Step, period: Any = AXES_PERIOD) -> Array:
        """Whether this step's lines lie along single axes."""
        return step.ends(period) & (self.lines.metric.num_axes > 1)

    def propose(
        self, context: Context, memory: PursuitMemory, draw: Draw | None = None
    ) -> Proposal:
        step, shares = context.step, self.lines.metric.shares(1.0)
        draw = draw or Draw(step.seed, self.tau, self.probes_axes(step), shares)
        largest = vectors.stacked([scale.max() for scale in context.scales]).max()
        return Proposal(self.lines.drawn(context, memory, draw), memory["radius"] * largest)

    def line_search(
        self, context: Context, memory: PursuitMemory, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, PursuitMemory]:
        weights, slope = to_the_vertices(probes.parabola(context.step.centre))
        return LineSearch(lines.combined(weights), slope, tries_at(context.step.count)), memory

    def learn(self, context: Context, memory: PursuitMemory, feedback: Feedback) -> PursuitMemory:
        """Lines along single axes tune the metric, and the others tune the radius."""
        step, on_axes = context.step, self.probes_axes(context.step)
        changes = _to_the_mean_curvature(step, memory, feedback.probes)
        new: Any = select(
            on_axes,
            self.with_rescaled_axes(memory, changes),
            with_tuned_radius(context, memory, feedback, Aim()),
        )
        new["progress"] = progress.credited(memory["progress"], feedback.gain)
        # Long enough to probe every entry, and for the radius to cross ten decades.
        period = min(math.ceil(AXES_PERIOD * step.space.size / self.tau) + 200, 2**31)
        axes = new.pop("axes")  # A branch would copy them.
        checked = when(step.ends(period), lambda old: self._checked(old, feedback.end.value), new)
        return checked | {"axes": axes}

    def with_rescaled_axes(self, memory: PursuitMemory, changes: Array) -> PursuitMemory:
        """The memory after a step whose lines have asked for these changes to their axes."""
        axes = self.lines.rescaled(memory["axes"], memory["block"], changes)
        return {**memory, "axes": axes, "block": self.lines.next_block(memory["block"])}

    def is_done(self, context: Context, memory: PursuitMemory, record: Array) -> Array:
        return memory["progress"]["stalled"]

    def restarted(self, context: Context, memory: PursuitMemory, restart: Restart) -> PursuitMemory:
        """The stall has reset the radius already, and the metric is worth keeping."""
        return {**memory, "progress": progress.no_progress()}

    def _checked(self, memory: Any, value: Array) -> Any:
        """Ends a period. After a stall, the radius starts over."""
        stiffness = jnp.log(memory["slope"]) - 2 * jnp.log(memory["radius"])
        stiffness = jnp.where(memory["slope"] > 0, stiffness, memory["softest"])
        collapsed = (stiffness > memory["softest"] + math.log(_MOST_STIFFENING)) & self.gives_way
        checked = progress.checked(memory["progress"], value, 1, jnp.where(collapsed, jnp.inf, 0.0))
        memory = memory | {"softest": jnp.minimum(memory["softest"], stiffness)}
        return select(checked["stalled"], memory | _first_radius(), memory) | {"progress": checked}


def _first_radius() -> Any:
    """The entries that start over after a stall."""
    return {
        "radius": jnp.ones(()),
        "slope": jnp.zeros(()),
        "curvature": jnp.zeros(()),
        "softest": jnp.full((), jnp.inf, float),
    }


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


def with_tuned_radius(
    context: Context, memory: PursuitMemory, feedback: Feedback, aim: Aim
) -> PursuitMemory:
    """Moves the radius toward a share of the mean distance to the vertex, and updates the means.

    There the mean curvature is that share of the mean |slope|. The curvature keeps its sign, so
    noise in the values cancels and cannot shrink the radius. It is held above the rounding of the
    values, which widens the radius on a plateau.
    """
    centre = context.step.centre
    parabola, floor = feedback.probes.parabola(centre), progress.least_clear(centre.value)
    slope, curvature = jnp.abs(parabola.slope).mean(), parabola.curvature.mean()
    rate = jnp.where(memory["slope"] + jnp.abs(memory["curvature"]) > 0, _MEAN_RATE, 1.0)
    mean_slope = memory["slope"] + rate * (slope - memory["slope"])
    mean_curvature = memory["curvature"] + rate * (curvature - memory["curvature"])

    size = aim.share * mean_slope + jnp.abs(mean_curvature) + floor
    push = jnp.clip((aim.share * slope + floor - curvature) / size, -2, 2)
    known = parabola.known.astype(float).mean()
    push = jnp.where(is_flat(slope, curvature), 1.0, push) * known - 2 * (1 - known)
    radius = memory["radius"] * jnp.exp(
        _RADIUS_RATE * aim.speed * jnp.maximum(push, aim.least_push)
    )
    radius = jnp.clip(radius, 1 / _RADIUS_RANGE, _RADIUS_RANGE)
    change = radius / memory["radius"]
    # With no finite value yet, the way out may be near or far.
    anywhere = 10 ** (3 * random_bits.to_uniform(context.seed[0] ^ context.seed[1]).astype(float))
    radius = jnp.where(feedback.end.value < jnp.inf, radius, anywhere)
    means: Any = {"slope": mean_slope * change, "curvature": mean_curvature * change**2}
    return {**memory, "radius": radius} | means
