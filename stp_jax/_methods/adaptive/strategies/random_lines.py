"""What all strategies for many parameters share: random lines, their radius, and their metric.

A direction has ±1 entries, or is an outer product of them on a network. It shows only the mean
curvature. So some steps probe single axes of a diagonal metric instead, to learn their lengths. An
axis is an entry or a leaf. The other steps tune the radius, which must be short for a true slope,
and long to see past steps and rounding.

An axis along which the objective looked flat is probed ever further, in case it matters at a larger
scale. Other steps must not follow, or they would throw a parameter that the objective ignores far
away. Such an axis is marked by a negative length.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypedDict, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.outer import OuterSum
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._evaluation.points import Point, is_better
from stp_jax._laws.dense import dense_direction
from stp_jax._laws.low_rank import backward_seed, low_rank_direction
from stp_jax._methods.adaptive.line_search import LineSearch
from stp_jax._methods.adaptive.metrics import Diagonal
from stp_jax._methods.adaptive.progress import least_clear
from stp_jax._methods.adaptive.strategies import roughness, trend
from stp_jax._methods.adaptive.strategy import Context, Feedback, LineRecipe, LocalSearch, Proposal
from stp_jax._methods.lines import Lines, Stored, UnpairedLowRank, dense_lines, low_rank_lines
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Step
from stp_jax._step.parabola import REACH, is_flat
from stp_jax._transforms.chains import select, when
from stp_jax._transforms.devices import row

# An axis' length stays within this factor of 1, which stops one that the objective ignores.
_AXIS_RANGE = 1e6
# Pixels, spikes and rectified units are never negative. So a factor's mean shifts a layer's outputs
# for all examples alike, which curves a line more than anything else. This share of it is taken
# off.
_CENTRING = 0.85
# At first, one step in this many probes axes of the metric.
AXES_PERIOD = 2
# Later, one step in this many probes axes, since such a step gains little in itself.
_SELDOM = 10
# The most that the radius changes in a step, on a log scale, is twice this.
_RADIUS_RATE = 0.3
# The radius stays within this factor of the initial stepsize.
_RADIUS_RANGE = 1e18
# The weight of a step in the running means of the slope and the curvature.
_MEAN_RATE = 0.1
# On a rough objective, lines grow until their mean curvature is this many slopes.
ROUGH_SHARE = 24.0
# Lines grow, up to the parameters' size, while more than this share of them is flat.
MAX_FLAT = 0.5
# Beyond the parameters' size, each step on a plateau draws a length in this range of sizes. It is
# mostly a short one, since the plateau's edge may be near or far.
_PLATEAU_SIZES = (0.4, 1e3)
# On a network whose value jumps, a population begins with this share of the weights' size.
_POPULATION_SIZE = 0.75


class LinesMemory(TypedDict):
    """The radius and the metric of random lines, and what they have shown."""

    radius: Array  # The length of a line, before the metric and the initial stepsizes.
    slope: Array  # The running mean of |slope| along lines that move all axes.
    curvature: Array  # The running mean of the curvature along lines that move all axes.
    roughness: roughness.RoughnessReadings
    trend: trend.Trend
    axes: Array  # The metric.
    block: Array  # The axes to probe next.
    # The parameters' size at the start. If it followed them, long lines and large weights could
    # drive each other up.
    size: Array
    probes: Array  # How often each axis has been probed.


MemoryT = TypeVar("MemoryT", bound=LinesMemory)


class RadiusRule(NamedTuple):
    """How the radius is tuned."""

    share: Any  # The mean curvature that the lines should have, over their mean |slope|.
    speed: Any  # The share of the usual rate at which the radius changes on a smooth objective.
    longest: Any = jnp.inf  # The longest line, as a share of the parameters' size.


class LineOptions(NamedTuple):
    """What a strategy has chosen for the lines of one step."""

    radius_rule: RadiusRule  # How the lines are to tune the radius.
    on_axes: Any = False  # Whether each line is confined to an axis of the block that is due.
    short: Any = False  # Whether the first line is a short one, which measures the roughness.
    unpaired: Any = False  # Whether the lines are unpaired, with a backward direction of their own.


@dataclasses.dataclass(frozen=True)
class RandomLines:
    """The source of a run's lines, which visit the axes of `metric` in blocks of `tau`."""

    metric: Diagonal
    tau: int
    low_rank: bool  # Whether directions are outer products on the layout's factored leaves.
    low_memory: bool  # Whether dense directions are too large to store.
    network: bool = False  # Whether the parameters are a network's weights.
    trains: bool = False  # Whether SPSA draws the lines, which may unpair them.
    wide: bool = False  # Whether a step has no single points but the end of its move.

    @property
    def can_unpair(self) -> bool:
        """Whether lines can be unpaired, which would double the cost of redrawn dense ones."""
        return self.trains and (self.low_rank or not self.low_memory)

    def length(self, axes: Array) -> Array:
        """The length of a line along all axes, at a radius of 1 and in initial stepsizes."""
        return jnp.sum(self.metric.shares(1.0) * _usable_lengths(axes) ** 2).astype(float) ** 0.5

    def size_of(self, x: Vector, scales: Vector) -> Array:
        """The length beside which a line at `x` is long or short, in initial stepsizes.

        A network's weights say how far they can move. Of other parameters, only the stepsizes do.
        """
        pairs = zip(x, scales, strict=True)
        squares = [
            jnp.sum((part.astype(float) / scale.astype(float)) ** 2) for part, scale in pairs
        ]
        square, n = vectors.stacked(squares).sum(), float(self.metric.size)
        return jnp.where(square > (0 if self.network else n), square, n) ** 0.5

    def next_block(self, block: Array) -> Array:
        """Visits every block in turn, in jumps that spread the first visits over all leaves."""
        blocks = math.ceil(self.metric.num_axes / self.tau)
        jump = max(1, round(0.618 * blocks))
        while math.gcd(jump, blocks) > 1:
            jump += 1
        return (block + jump) % blocks

    def _of_the_block(self, block: Array, numbers: Array, otherwise: Any) -> Array:
        """For each axis, the number of the line that probed it, or `otherwise`."""
        places = self.places(block)
        found = numbers[0] if self.tau == 1 else numbers.at[places].get(mode="clip")
        return jnp.where(places < self.tau, found.astype(jnp.float32), otherwise)

    def rescaled(self, axes: Array, block: Array, changes: Array, shares: Any) -> Array:
        """The axes, with those of the block multiplied by their lines' `changes`.

        An axis takes the sign of its change, so a negative change marks it as flat. What all
        change by, weighted by their `shares`, is left to the radius, or the two would drift apart.
        """
        changes = self._of_the_block(block, changes, jnp.sign(axes))
        shares = jnp.where(changes > 0, shares, 0)
        common = jnp.sum(shares * jnp.log(jnp.abs(changes))) / jnp.maximum(shares.sum(), 1e-30)
        lengths = jnp.abs(axes * changes) * jnp.exp(-common)
        return jnp.copysign(jnp.clip(lengths, 1 / _AXIS_RANGE, _AXIS_RANGE), changes)

    def places(self, block: Array) -> Array:
        """For each axis, which of the block's lines probes it: `tau` or more for none."""
        ahead = jnp.arange(self.metric.num_axes, dtype=jnp.int32) - block * self.tau
        return jnp.where(ahead < 0, ahead + self.metric.num_axes, ahead)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Draw(LineRecipe):
    """Which random lines to draw."""

    source: RandomLines = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})  # The number of lines.
    axes: Array  # The metric.
    radius: Array  # The lines' length before the metric is applied.
    block: Array  # The block of axes that is due to be probed.
    shares: Any = 1.0  # Each axis' share of a whole line's effect. A confined line makes up for it.
    on_axes: Any = False  # Whether each line is confined to an axis of that block.
    stretches: Array | None = None  # Each line's length as a multiple of the radius, if not 1.
    unpaired: Any = False  # Whether the lines are unpaired, with a backward direction of their own.
    centred: Any = False  # Whether the factors of a low-rank line lose most of their mean.
    seeds: Array | None = None  # The two words of each line's seed, unless they are this step's.

    def lines(self, context: Context) -> Lines:
        source, size, axes, space = self.source, self.size, self.axes, context.step.space
        x, places = context.step.centre.x, source.places(self.block)

        def seed(line: Any) -> Seed:
            if self.seeds is None:
                return context.step.seed(line)
            return row(self.seeds[0], line), row(self.seeds[1], line)

        def lengths(line: Array) -> Vector:
            alone = jnp.where(places == line % len(axes), jnp.abs(axes) * self.shares**-0.5, 0)
            own = jnp.where(self.on_axes, alone, _usable_lengths(axes))
            if self.stretches is not None:
                own *= row(self.stretches, line).astype(own.dtype)
            pairs = zip(source.metric.spreads_by_part(own, space), context.scales, strict=True)
            return [length * scale.astype(length.dtype) for length, scale in pairs]

        def dense(line: Array, seed: Seed) -> Scaled:
            options = {"unit": False, "low_memory": source.low_memory}
            signs = dense_direction(seed, x, space.layout, random_bits.to_sign, **options)
            pairs = zip(signs.leaves, lengths(line % size), strict=True)
            parts = [part * length.astype(part.dtype) for part, length in pairs]
            return Scaled(parts, signs.scale).times(self.radius)

        def low_rank(line: Array, *weights: Array) -> OuterSum:
            signs = low_rank_direction(seed(line), x, space.layout, rank=1)
            if weights:
                backward = low_rank_direction(backward_seed(seed(line)), x, space.layout, rank=1)
                signs = signs.mixed(backward, *weights)
            return _centred_if(self.centred, signs).weighted(lengths(line)).times(self.radius)

        def either_seed(line: Array) -> Seed:
            own = seed(line % size)
            return select(self.unpaired & (line >= size), backward_seed(own), own)

        if not source.can_unpair and source.low_rank:
            return low_rank_lines(low_rank, size, space.size)
        if not source.can_unpair:
            return dense_lines(dense, seed, size, low_memory=source.low_memory)
        if source.low_rank:
            return UnpairedLowRank(low_rank, size, space.size, self.unpaired)
        both: Any = dense_lines(dense, either_seed, 2 * size, low_memory=False)
        return Stored(both.stack, size)


@dataclasses.dataclass(frozen=True)
class OnRandomLines(LocalSearch[MemoryT]):
    """A local search along random lines. All such searches of a run share radius and metric."""

    lines: RandomLines
    name = "pursuit"
    centres = False  # Whether the factors of its low-rank lines lose most of their mean.

    def proposal(
        self,
        context: Context,
        memory: MemoryT,
        choices: LineOptions,
        shares: Any,
        stretches: Any = 1.0,
    ) -> Proposal:
        """The lines of this step, with the `choices` as their notes. The rest is as in `Draw`."""
        long = roughness.long_lines(choices.short, self.tau)
        stretches = jnp.where(long, stretches, roughness.short_length(memory["roughness"]))
        draw = dataclasses.replace(
            self.draw(memory),
            shares=shares,
            on_axes=choices.on_axes,
            stretches=stretches,
            unpaired=choices.unpaired,
            seeds=self.seeds(context, memory),
        )
        largest = vectors.stacked([scale.max() for scale in context.scales]).max()
        return Proposal(draw, memory["radius"] * largest, choices)

    def seeds(self, context: Context, memory: MemoryT) -> Array | None:
        """The seed of each line, or None for the step's own. Only a wide step has other seeds."""
        if not (self.lines.wide and self.lines.trains):
            return None
        return jnp.stack(jax.vmap(context.step.seed)(jnp.arange(self.tau, dtype=jnp.int32)))

    def draw(self, memory: MemoryT) -> Draw:
        """Mirrored lines along all axes, with the radius and the metric in the memory."""
        learned = memory["axes"], memory["radius"], memory["block"]
        return Draw(self.lines, self.tau, *learned, centred=self.centres)

    def noisy_radius(self, memory: MemoryT) -> Any:
        """A population's radius. On a rough network it follows the size of the weights."""
        own = _POPULATION_SIZE * memory["size"] / self.lines.metric.size**0.5
        is_rough = self.lines.network & roughness.has_jumps(memory["roughness"])
        return jnp.where(is_rough, own, super().noisy_radius(memory))

    def probes_axes(self, step: Step, seldom: Array) -> Array:
        """Whether this step's lines lie along single axes."""
        period = jnp.where(seldom, _SELDOM, AXES_PERIOD).astype(jnp.uint32)
        return step.ends(period) & (self.lines.metric.num_axes > 1)

    def with_rescaled_axes(self, memory: MemoryT, changes: Array, shares: Any) -> MemoryT:
        """The memory after a step whose lines have asked for these changes to their axes."""
        lines, block = self.lines, memory["block"]
        axes = lines.rescaled(memory["axes"], block, changes, shares)
        probes = memory["probes"] + min(self.tau / len(axes), 1)
        new: Any = {**memory, "axes": axes, "block": lines.next_block(block), "probes": probes}
        return new

    def digested(
        self, context: Context, memory: MemoryT, feedback: Feedback
    ) -> tuple[Feedback, Any]:
        """The feedback, and the memory as mirrored lines along all axes would have tuned it."""
        seen = trend.after_value(memory["trend"], context.step.centre.value)
        return feedback, {**memory, **_tuned(self.lines, context, memory, feedback), "trend": seen}


def is_a_network(space: Space) -> bool:
    """Whether there are several leaves, with half of the entries or more in matrices."""
    in_matrices = sum(leaf.size for leaf in space.leaves if leaf.ndim > 1)
    return len(space.leaves) > 1 and 2 * in_matrices >= space.size


def first_radius() -> Any:
    """The radius at the start and after a stall, with its means."""
    return {"radius": jnp.ones(()), "slope": jnp.zeros(()), "curvature": jnp.zeros(())}


def target_ratio(memory: LinesMemory, if_smooth: float) -> Array:
    """The mean curvature that the lines should have, over their mean |slope|."""
    return if_smooth + ROUGH_SHARE * roughness.roughness(memory["roughness"])


def to_the_end_of(weights: Array) -> LineSearch:
    """One trial point, at the sum of the forward and backward directions with these weights.

    A search with more trial points goes no further along any line than a parabola can be trusted.
    Further out a network saturates. Its loss may be lower there, but it would never learn again.
    """
    furthest = jnp.maximum(REACH / jnp.abs(weights).max(), 1)
    return LineSearch(weights, -weights.any().astype(float), jnp.int32(1), jnp.zeros(()), furthest)


def forward_only(weights: Array) -> Array:
    """These weights for the forward directions, above a row of zeros for the backward ones."""
    return jnp.concatenate([weights[None], jnp.zeros_like(weights)[None]])


def to_the_best_probe(probes: Probes, unpaired: Any) -> Array:
    """The weights of the forward and backward directions that lead to the best probe."""
    best = jnp.arange(len(probes.plus.value), dtype=jnp.int32) == probes.index
    behind = is_better(probes.minus, probes.plus)
    side = jnp.arange(2)[:, None] == (behind & unpaired).astype(int)[None]
    return jnp.where(side & best[None], jnp.where(behind, -1.0, 1.0)[None], 0.0)


def unless_stuck(search: LineSearch, centre: Point, probes: Probes) -> LineSearch:
    """The search, or at a wall, on a saddle or on a plateau the step to a better probe."""
    lines = probes.parabola(centre)
    plateau = is_flat(lines.slope, lines.curvature).astype(float).mean() > MAX_FLAT
    escapes = is_better(probes.best.evaluation, centre.evaluation) & (plateau | ~search.line.any())
    return select(escapes, to_the_end_of(to_the_best_probe(probes, False)), search)


def _tuned(source: RandomLines, context: Context, memory: LinesMemory, feedback: Feedback) -> Any:
    """Tunes the radius after mirrored lines that move all axes, and returns the new entries.

    The curvature keeps its sign, so noise in the values cancels and cannot shrink the radius. It is
    held above the rounding of the values.
    """
    centre, readings, old = context.step.centre, memory["roughness"], memory["radius"]
    lines, radius_rule, short = (
        feedback.probes.parabola(centre),
        feedback.notes.radius_rule,
        feedback.notes.short,
    )
    long, floor = roughness.long_lines(short, len(lines.known)), least_clear(centre.value)
    flats = is_flat(lines.slope, lines.curvature) & lines.known
    slope, curvature, known, flat = (
        v.astype(float).mean(where=long)
        for v in (jnp.abs(lines.slope), lines.curvature, lines.known, flats)
    )
    rate = jnp.where(memory["slope"] + jnp.abs(memory["curvature"]) > 0, _MEAN_RATE, 1.0)
    mean_slope = memory["slope"] + rate * (slope - memory["slope"])
    mean_curvature = memory["curvature"] + rate * (curvature - memory["curvature"])

    sizes = old * source.length(memory["axes"]) / memory["size"]
    share = radius_rule.share
    push = (share * slope + floor - curvature) / (share * mean_slope + abs(mean_curvature) + floor)
    # Far enough out, a bounded loss levels off, and its curvature no longer holds the lines back.
    room = jnp.log(radius_rule.longest / sizes) / _RADIUS_RATE
    push = jnp.clip(jnp.fmin(push, room), -2, 2) * known - 2 * (1 - known)
    push = jnp.maximum(push, jnp.minimum(2 * flat / MAX_FLAT - 2, 1))
    speed = jnp.maximum(radius_rule.speed, roughness.roughness(readings))
    change = jnp.exp(_RADIUS_RATE * speed * push)
    chance = random_bits.to_uniform(context.seed[0] ^ context.seed[1]).astype(float)
    anywhere = jnp.minimum(_PLATEAU_SIZES[0] * jnp.abs(chance) ** -1.5, _PLATEAU_SIZES[1])
    change = jnp.where((flat > MAX_FLAT) & (change * sizes > 1), anywhere / sizes, change)
    radius = jnp.clip(old * change, 1 / _RADIUS_RANGE, _RADIUS_RANGE)
    means = {"slope": mean_slope * radius / old, "curvature": mean_curvature * (radius / old) ** 2}
    before = {"radius": old, "slope": memory["slope"], "curvature": memory["curvature"]}
    new = select(long.any(), {"radius": radius} | means, before)
    # With no finite value yet, the nearest one may be near or far.
    new["radius"] = jnp.where(feedback.end.value < jnp.inf, new["radius"], 10 ** (3 * chance))
    return new | {"roughness": roughness.after_step(readings, lines, memory["curvature"], short)}


def _centred_if(wanted: Array, signs: OuterSum) -> OuterSum:
    """Centres the factors if `wanted`. Only a CPU branches, as fusing this slows its products.

    `when_or_anyway` would add a select, which costs a GPU more memory.
    """

    def centred(old: OuterSum) -> OuterSum:
        return old.centred(jnp.where(wanted, _CENTRING, 0.0))

    return lax.platform_dependent(signs, cpu=lambda v: when(wanted, centred, v), default=centred)


def _usable_lengths(axes: Array) -> Array:
    """The length of each axis in a line that moves them all."""
    return jnp.where(axes < 0, jnp.minimum(-axes, 1), axes)
