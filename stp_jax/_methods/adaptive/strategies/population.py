"""For rough objectives: CMA-ES with mirrored sampling, in which a pair of points is one line.

A step is one generation. The mean moves toward the points that rank best, the covariance matrix
takes the rank-one and the active rank-μ update, and the radius follows the evolution path.

It differs from CMA-ES in two ways. A population of a larger `size` takes no more lines a step: it
learns from each step only a share of what it would, and so averages over that many steps while all
shapes stay the same. And the covariance matrix is kept as a square root, so it is never factorized.

References: Hansen, "The CMA evolution strategy: a tutorial", 2016. Ros and Hansen, "A simple
modification in CMA-ES achieving linear time and space complexity", 2008.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import Displacement, Scaled, Sum, Vector
from stp_jax._evaluation.points import Evaluation, best_of, is_better
from stp_jax._methods.adaptive.fold import widest_under_noise
from stp_jax._methods.adaptive.metrics import Diagonal, Metric, product
from stp_jax._methods.adaptive.progress import least_clear, mean_of_roots
from stp_jax._methods.adaptive.strategy import (
    POPULATION,
    Context,
    Noise,
    Restart,
    Strategy,
    flat_spans,
)
from stp_jax._space.space import Space
from stp_jax._step.parabola import Parabola, fit_parabola
from stp_jax._transforms.devices import row

# Ranks need this many lines on one key.
MIN_LINES = 4
# The most steps over which a population averages.
MAX_SIZE = 256.0
# A generation changes the length of an axis by at most this, on a log scale.
_MAX_STRETCH = 0.7
# Up to this many values, comparing all pairs is quicker than sorting.
_MAX_COMPARED = 512
# The change of the radius, on a log scale, if all values tie.
_FLAT_GROWTH = 0.2
# The change of the radius, on a log scale, if no value is finite.
_WALL_GROWTH = -0.3
# The most growth of a wide population's radius, on a log scale. More overshoots onto plateaus.
_MAX_WIDE_GROWTH = 0.1
# Under noise, the change of a wide population's radius if the mean moves straight along its path.
_TURNING_RATE = 0.3
# The weight of a generation in the running mean of the spread of the values.
_SPREAD_RATE = 0.3
# The weight of a generation in the running means of the slope and the curvature.
_MEAN_RATE = 0.2
# Noise matters once its level is this share of the mean slope.
_MATTERS = 0.125
# Lines are too long if their mean curvature is this many slopes.
_TOO_LONG = 5.0
# The share of the mean's lag behind the centre that is remembered a step later.
_LAG_DECAY = 0.8
# A population is done when its spread has fallen to this share, or to its square if it has the
# run's best value.
_CONTRACTED = 1e-13
# A population is also done after this many idle generations, and some more for each parameter.
_PATIENCE, _PATIENCE_PER_PARAMETER = 20, 2
# A generation whose values all tie counts as this many idle ones.
_FLAT_IDLE = 4.0
# A population that goes idle with lines longer than this is stuck on a plateau.
_PLATEAU = 1e-4
# Under noise, a population that may give way does so once the centre has beaten this many whole
# generations.
_MAX_DEFEATS = 8
# A good centre often beats a few generations in a row, so each one that it does not beat cancels
# this many defeats.
_WIN = 3


class Generation(NamedTuple):
    """Lines that cross at a mean, which need not be the centre.

    Point 0 is the mean, and points 2i + 1 and 2i + 2 are the ends of line i.
    """

    mean: Array  # The displacement from the centre to the mean.
    steps: Array  # The displacement from the mean along each line.
    directions: Array  # Each line's direction, before the metric was applied.
    margin: Array  # A point is taken only if it is less than this above the centre.
    present: Array  # Whether the step has a generation at all. If not, all the rest is 0.

    @staticmethod
    def none(n: int, tau: int) -> "Generation":
        """No generation, with the shapes of one that has `tau` lines."""
        lines = jnp.zeros((tau, n))
        return Generation(jnp.zeros(n), lines, lines, jnp.zeros(()), jnp.bool_(False))

    def stepsize(self) -> Array:
        """The stepsize to report."""
        return jnp.linalg.norm(self.steps[0])

    def line_of(self, point: Array) -> tuple[Array, Array]:
        """The line of a point, and the point's sign on it."""
        sign = jnp.where(point == 0, 0.0, jnp.where(point & 1 == 1, 1.0, -1.0))
        return row(self.steps, jnp.maximum(point - 1, 0) >> 1), sign

    def delta_to(self, space: Space, point: Array) -> Displacement:
        """The displacement from the centre to a point."""
        line, sign = self.line_of(point)
        return self.from_mean(space, Scaled(space.layout.from_flat(line, space.x), sign))

    def from_mean(self, space: Space, displacement: Displacement) -> Displacement:
        """Turns a displacement from the mean into one from the centre."""
        return Sum(space.layout.from_flat(self.mean, space.x), displacement)


class Selection(NamedTuple):
    """What a generation has shown."""

    generation: Generation
    # The value of each point. Only a population that averages noise reads the mean's.
    values: Array
    chosen: Array  # The point that the step has ended at, or −1 for the centre.
    end: Vector  # The point that the step has ended at.


def choose(generation: Generation, found: Evaluation, centre: Evaluation, noisy: Any) -> Array:
    """The point to end at, or −1. Under noise the best is mostly luck, so it is the mean."""
    point = jnp.where(noisy, 0, best_of(found))
    to_beat = centre._replace(value=centre.value + generation.margin)
    return jnp.where(generation.present & is_better(found.at(point), to_beat), point, -1)


class Ranking(NamedTuple):
    """What a generation teaches the covariance matrix."""

    directions: Array  # The direction of each line, as `Metric.sample` drew it.
    weights: Array  # Each line's weight in the rank-μ update: positive if its points ranked well.
    path: Array  # The evolution path.
    path_weight: Array  # The path's weight in the rank-one update.
    size: Array  # The number of steps over which the population averages.
    losses: Array  # The part of each line's weight that its badly ranked points have taken off.


class PopulationMemory(TypedDict):
    """All that a population keeps."""

    mean: Array  # The displacement from the centre to the point where the lines cross.
    axes: Array  # The metric, with the radius in it, in initial stepsizes.
    path: Array  # The evolution path: the running sum of the mean's moves, before the metric.
    size: Array  # The steps over which it averages.
    slope: Array  # Under noise, the running mean of |slope| along the lines.
    curvature: Array  # Under noise, the running mean of the curvature along the lines.
    lag: Array  # By how much the mean has been worse than the centre, since it was last taken.
    best: Array  # The lowest value since the restart.
    spread: Array  # The running mean of the range of a generation's values.
    widest: Array  # The largest `spread` so far.
    # Generations since the last gain. Under noise, the defeats that no win has cancelled.
    idle: Array


@dataclasses.dataclass(frozen=True)
class Population(Strategy[PopulationMemory]):
    """CMA-ES on `tau` mirrored lines, with a full covariance matrix."""

    metric: Metric  # The kind of the covariance matrix's square root.
    averages: bool = False  # Whether the objective may have noise that it is to average out.
    gives_way: bool = False  # Whether under noise it is done once the centre keeps beating it.
    # Whether a population that is stuck on a plateau hands its unfinished metric to the next.
    keeps_shape: bool = False
    name, role = "population", POPULATION

    def init(self, space: Space, scales: Vector) -> PopulationMemory:
        return self.around_the_centre(self.metric.identity(), 1.0)

    def propose(self, context: Context, memory: PopulationMemory) -> Generation:
        directions = self.directions(context)
        steps = self.metric.apply(memory["axes"], directions) * context.flat_scales()[None]
        margin = jnp.where(context.noise.present, -memory["lag"], 0.0)
        return Generation(memory["mean"], steps, directions, margin, jnp.bool_(True))

    def learn(
        self, context: Context, memory: PopulationMemory, feedback: Selection
    ) -> PopulationMemory:
        """Moves the mean toward the better points, and adapts the metric and the size."""
        (generation, values, chosen, end), step, noise = feedback, context.step, context.noise
        size, at_mean, ends = memory["size"], values[0], values[1:].reshape(-1, 2)
        rates = rates_of(self.metric.size, len(ends), size, self.speedup)
        better, worse = weights_by_rank(ends)
        pull = better[:, 0] - better[:, 1]
        line, sign = generation.line_of(chosen)
        mean = jnp.where(chosen < 0, generation.mean, -sign * line)
        mean += product(pull, generation.steps) / size
        move = product(pull, generation.directions) * rates.gain
        path = (1 - rates.path) * memory["path"] + jnp.sqrt(rates.path * (2 - rates.path)) * move

        growth = self.growth(noise, memory, move, _by_its_length(path, rates.radius))
        growth = _unless_tied(growth, ends, self._has_room(context, memory))
        new: Any = {**memory, **_progress(memory, ends), "mean": mean, "path": path}
        if self.averages:
            growth, resized = _resized(memory, fit_parabola(at_mean, *ends.T), growth, noise)
            lag = _LAG_DECAY * (memory["lag"] + at_mean - step.centre.value)
            defeats = memory["idle"] + jnp.where(ends.min() < step.centre.value, -_WIN, 1.0)
            defeats = defeats.clip(-2 * _MAX_DEFEATS, _MAX_DEFEATS)
            new |= resized | {
                "lag": jnp.where((chosen < 0) & jnp.isfinite(lag), lag, 0.0),
                "idle": jnp.where(noise.present, defeats, new["idle"]),
            }
        weights = (better - worse).sum(axis=1) * rates.rank_mu
        losses = worse.sum(axis=1) * rates.rank_mu
        ranking = Ranking(generation.directions, weights, path, rates.rank_one, size, losses)
        axes = self.covariance_update(memory["axes"], ranking) * jnp.exp(growth)
        if self.averages and step.space.box is not None:
            widest = widest_under_noise(step, end, context.flat_scales())
            cuts = jnp.minimum(widest / self.metric.spreads(axes), 1)
            axes = self.metric.scaled(axes, jnp.where(noise.present, cuts, 1))
        return new | {"axes": axes}

    def growth(self, noise: Noise, memory: PopulationMemory, move: Array, usual: Array) -> Array:
        """The change of the radius on a log scale, where CMA-ES would make the `usual` one."""
        return usual

    def directions(self, context: Context) -> Array:
        """The directions of a generation's lines, before the metric is applied."""
        return self.metric.sample(
            context.seed, self.tau, jitter=~jnp.asarray(context.noise.present)
        )

    @property
    def speedup(self) -> float:
        """The factor on the learning rates of a full covariance matrix."""
        return 1.0

    def covariance_update(self, axes: Array, ranking: Ranking) -> Array:
        """Stretches along the path and good lines, and shrinks along bad ones, as active CMA-ES."""
        directions, weights, path, path_weight, size, _ = ranking
        squares, bases = (
            jnp.sum(directions**2, axis=1),
            math.ceil(len(directions) / self.metric.size),
        )
        # Orthogonal lines vary less than independent ones, so a small population can learn faster.
        logs = weights * squares * (1 + 1 / size) / 2
        stretches = jnp.expm1(jnp.clip(logs, -_MAX_STRETCH / bases, _MAX_STRETCH)) / squares
        change = product(self.metric.apply(axes, directions).T, stretches[:, None] * directions)
        # As one more of the lines, the path would make XLA's GPU compiler fail for many chains.
        return axes + change + path_weight / 2 * (jnp.outer(product(axes, path), path) - axes)

    @staticmethod
    def has_contracted(memory: PopulationMemory, share: Any) -> Array:
        """Whether the spread of its values has fallen to this share of their widest."""
        return memory["spread"] < memory["widest"] * share

    def reached(self, memory: PopulationMemory, value: Array) -> Array:
        """The lowest value since the restart, which may be above that of the parameters."""
        return memory["best"]

    def is_done(self, context: Context, memory: PopulationMemory, record: Array) -> Array:
        share = jnp.where(memory["best"] - record > 0, _CONTRACTED, _CONTRACTED**2)
        contracted = self.has_contracted(memory, share)
        beaten = (memory["idle"] >= _MAX_DEFEATS) & self.gives_way
        done = jnp.where(context.noise.present, beaten, contracted | self._idles(memory))
        return done | ~jnp.isfinite((memory["path"] + memory["mean"]).sum())

    def restarted(
        self, context: Context, memory: PopulationMemory, restart: Restart
    ) -> PopulationMemory:
        axes = jnp.where(restart.inherits, restart.axes, self.metric.identity())
        if self.keeps_shape:  # It goes on from that shape, with lines of twice the usual length.
            longest = jnp.linalg.norm(memory["axes"], axis=0).max()
            stuck = self._idles(memory) & (longest > _PLATEAU) & (longest < jnp.inf)
            axes = jnp.where(stuck & (restart.size > 1), 2 * memory["axes"] / longest, axes)
        return self.around_the_centre(axes * restart.length, restart.size)

    def around_the_centre(self, axes: Array, size: Any) -> PopulationMemory:
        """The memory of a new population with this metric, whose mean is the centre."""
        names = "slope", "curvature", "lag", "spread", "widest", "idle"
        memory: Any = {name: jnp.zeros(()) for name in names}
        memory |= {name: jnp.zeros(self.metric.size) for name in ("mean", "path")}
        best = jnp.full((), jnp.inf, float)
        return memory | {"axes": axes, "size": jnp.asarray(size, float), "best": best}

    def _has_room(self, context: Context, memory: PopulationMemory) -> Any:
        """Whether longer lines would reach anything new. Within bounds they would only fold."""
        if context.step.space.box is None:
            return True
        spreads = self.metric.spreads(memory["axes"]) * context.flat_scales()
        return (spreads < flat_spans(context.step.space)).any()

    def _idles(self, memory: PopulationMemory) -> Array:
        return memory["idle"] > _PATIENCE + _PATIENCE_PER_PARAMETER * self.metric.size


class WidePopulation(Population):
    """CMA-ES on far more lines than parameters, whose stretches would not add up one by one."""

    def growth(self, noise: Noise, memory: PopulationMemory, move: Array, usual: Array) -> Array:
        """The change of the radius. Under noise it follows the angle between move and path.

        The usual rule would fail there: so many ranks make a long path on any slope, even on one
        that a minibatch has made up.
        """
        lengths = jnp.linalg.norm(move) * jnp.linalg.norm(memory["path"])
        cosine = jnp.where(lengths > 0, jnp.sum(move * memory["path"]) / lengths, 0)
        noisy = _TURNING_RATE * cosine / jnp.sqrt(memory["size"])
        return jnp.minimum(jnp.where(noise.present, noisy, usual), _MAX_WIDE_GROWTH)

    def directions(self, context: Context) -> Array:
        return Diagonal(self.metric.size).sample(context.seed, self.tau, jitter=jnp.bool_(True))

    def covariance_update(self, axes: Array, ranking: Ranking) -> Array:
        """Hansen's update in the coordinates of the old axes, followed by a Cholesky factor."""
        directions, weights, path, path_weight, _, losses = ranking
        n, rate = self.metric.size, losses.sum()
        # As much of the active update as keeps the matrix positive definite.
        active = jnp.minimum((1 - path_weight - rate) / (n * rate), 1)
        weights += losses * (1 - active * n / jnp.sum(directions**2, axis=1))
        new = product(directions.T, weights[:, None] * directions)
        new += path_weight * jnp.outer(path, path)
        new += (1 - path_weight - rate * (1 - active)) * jnp.eye(n)
        return product(axes, jnp.linalg.cholesky(new, symmetrize_input=False))


class SeparablePopulation(Population):
    """CMA-ES with a diagonal covariance matrix, which takes n numbers and learns faster."""

    @property
    def speedup(self) -> float:
        return (self.metric.size + 2) / 3

    def covariance_update(self, axes: Array, ranking: Ranking) -> Array:
        change = product(ranking.weights, ranking.directions**2)
        change += ranking.path_weight * (ranking.path**2 - 1)
        return axes * jnp.exp(change / 2)


class WideSeparablePopulation(SeparablePopulation, WidePopulation):
    """A separable population with the radius rule of a wide one."""


def weights_by_rank(values: Array) -> tuple[Array, Array]:
    """Weights on the better half of the values and on the worse half. Each sums to 1, or is 0.

    Equal values share their mean rank, so points beyond a wall are all in the worse half.
    """
    flat = values.ravel()
    few = flat.size <= _MAX_COMPARED
    ordered, method = (flat, "compare_all") if few else (jnp.sort(flat), "sort")
    below, up_to = (jnp.searchsorted(ordered, flat, v, method=method) for v in ("left", "right"))
    ranks = (below + up_to + 1).astype(float) / 2
    merit = jnp.log((flat.size + 1) / 2 / ranks).reshape(values.shape)
    better, worse = jnp.maximum(merit, 0), jnp.maximum(-merit, 0)
    # With all ranks equal, the logarithms are 0 but for rounding.
    return better / jnp.maximum(better.sum(), 1e-3), worse / jnp.maximum(worse.sum(), 1e-3)


class Rates(NamedTuple):
    """How much one step changes what a population knows."""

    path: Array  # The weight of a step in the evolution path.
    # The factor that gives a move of random ranks the length of a standard normal vector.
    gain: float
    # The change of the radius, on a log scale, for a path twice as long as by chance.
    radius: Array
    rank_one: Array  # The weight of the path in the metric.
    rank_mu: Array  # The weight of the ranked points in the metric.


def rates_of(n: int, lines: int, size: Array, speedup: float) -> Rates:
    """The rates of a population of `size` steps with so many lines each, shared among the steps."""
    weights = np.log((lines + 0.5) / np.arange(1, lines + 1))
    few = float(weights.sum() ** 2 / np.sum(weights**2))
    mirrored = few / (1 - (few - 1) / (2 * lines - 1))
    mu = few * size
    path = (mu + 2) / (n + mu + 5)
    damping = 1 + path + 2 * jnp.maximum(jnp.sqrt((mu - 1) / (n + 1)) - 1, 0)
    rank_one = speedup * 2 / ((n + 1.3) ** 2 + mu)
    rank_mu = jnp.minimum(speedup * 2 * (mu - 1.75 + 1 / mu) / ((n + 2) ** 2 + mu), 1 - rank_one)
    return Rates(path / size, mirrored**0.5, path / damping / size, rank_one / size, rank_mu / size)


def _by_its_length(path: Array, rate: Array) -> Array:
    """The change of the radius on a log scale, by cumulative step-size adaptation."""
    n = len(path)
    by_chance = n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    return jnp.minimum(rate * (jnp.linalg.norm(path) / by_chance - 1), 1.0)


def _unless_tied(growth: Array, ends: Array, has_room: Any) -> Array:
    """The radius' `growth`, or a fixed change where all ranks tie, as on a plateau or at a wall."""
    least = ends.min()
    if_tied = jnp.where(least < jnp.inf, jnp.where(has_room, _FLAT_GROWTH, 0), _WALL_GROWTH)
    return jnp.where(least == ends.max(), if_tied, growth)


def _progress(memory: PopulationMemory, ends: Array) -> dict[str, Array]:
    """The entries that tell when a population on a steady objective is done."""
    least, begun = ends.min(), memory["widest"] > 0
    spread = jnp.max(ends, where=ends < jnp.inf, initial=-jnp.inf) - least
    spread = jnp.where(jnp.isfinite(spread), spread, memory["spread"])
    mean = mean_of_roots(memory["spread"], spread, jnp.where(begun, _SPREAD_RATE, 1.0))
    floor = least_clear(least)
    idle = memory["idle"] + jnp.where((spread <= floor) & begun, _FLAT_IDLE, 1 / memory["size"])
    return {
        "best": jnp.minimum(memory["best"], least),
        "spread": mean,
        "widest": jnp.maximum(memory["widest"], mean),
        "idle": jnp.where(least < memory["best"] - floor, 0, idle),
    }


def _resized(
    memory: PopulationMemory, parabola: Parabola, growth: Array, noise: Noise
) -> tuple[Array, dict[str, Array]]:
    """Shares the `growth` between radius and size. Returns the radius' part and the new entries.

    Shorter lines would drown in the noise. So while it matters, a population grows where its radius
    would shrink, unless the lines are far too long. If not, it shrinks where its radius would grow.
    """
    size, axes = memory["size"], memory["axes"]
    rate = _MEAN_RATE / jnp.sqrt(size)
    slope = memory["slope"] + rate * (jnp.abs(parabola.slope).mean() - memory["slope"])
    curvature = memory["curvature"] + rate * (parabola.curvature.mean() - memory["curvature"])
    too_long = (curvature > _TOO_LONG * slope) | (jnp.sum(axes**2) >= len(axes))
    drowning = (noise.level > _MATTERS * slope) & ~too_long
    to_size = jnp.where(growth < 0, drowning & (size < MAX_SIZE), ~drowning & (size > 1))
    to_size &= noise.present
    size = jnp.where(to_size, jnp.clip(size * jnp.exp(-growth), 1, MAX_SIZE), size)
    return jnp.where(to_size, 0, growth), {"size": size, "slope": slope, "curvature": curvature}
