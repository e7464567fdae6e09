"""For rough objectives: CMA-ES with mirrored sampling, in which a pair of points is one line.

A step is one generation. Unlike in CMA-ES, a population of a larger `size` takes no more lines a
step. It learns from each step only a share of what it would, and so averages over that many steps,
while all shapes stay the same.
"""

import dataclasses
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive.fold import widest_under_noise
from stp_jax._methods.adaptive.generation import LEAST_LINES, Generation, num_singles
from stp_jax._methods.adaptive.metrics.metric import Metric, Ranking, product
from stp_jax._methods.adaptive.progress import least_clear, mean_of_roots
from stp_jax._methods.adaptive.strategies.recombination import rates_of, weights_by_rank
from stp_jax._methods.adaptive.strategy import (
    POPULATION,
    Context,
    Feedback,
    Noise,
    Proposal,
    Restart,
    Strategy,
)
from stp_jax._methods.lines import Stored
from stp_jax._space.space import Space
from stp_jax._step.parabola import Parabola, fit_parabola

# The largest `size`.
MOST_SIZE = 256.0
# The change of the radius, on a log scale, if all values tie,
_FLAT_GROWTH = 0.2
# and if none is finite.
_WALL_GROWTH = -0.3
# The weight of a generation in the running mean of the spread,
_SPREAD_RATE = 0.3
# and in those of the slope and the curvature.
_MEAN_RATE = 0.2
# Noise matters once its level is this share of the mean slope.
_MATTERS = 0.125
# Lines are too long if their mean curvature is this many slopes.
_TOO_LONG = 5.0
# The share of the mean's lag behind the centre that is remembered a step later.
_LAG_DECAY = 0.8
# A population is done when its spread has fallen to this share, or the square if it has the record.
_CONTRACTED = 1e-13
# It is also done after this many idle generations, and this many more for each parameter.
_PATIENCE = (20, 2)
# A generation whose values all tie counts as this many idle ones.
_FLAT_IDLE = 4.0
# A population that goes idle with lines longer than this is stuck on a plateau.
_PLATEAU = 1e-4
# One that gives way under noise does so once the centre has beaten this many whole generations.
_MOST_DEFEATS = 8
# A good centre often beats a few in a row, so each other generation cancels this many defeats.
_WIN = 3


class PopulationMemory(TypedDict):
    """All that a population keeps."""

    mean: Array  # The way from the centre to the point where the lines cross.
    axes: Array  # The metric, with the radius in it, in initial stepsizes.
    path: Array  # The evolution path: the running sum of the mean's moves, before the metric.
    size: Array  # The steps over which it averages.
    slope: Array  # Under noise, the running mean of |slope| along the lines.
    curvature: Array  # That of the curvature.
    lag: Array  # By how much the mean has been worse than the centre, since it was last taken.
    best: Array  # The lowest value since the restart.
    spread: Array  # The running mean of the range of a generation's values.
    widest: Array  # The most that this has been.
    # Generations since the last gain. Under noise, the defeats that no win has cancelled.
    idle: Array


@dataclasses.dataclass(frozen=True)
class Population(Strategy[PopulationMemory]):
    """An evolution strategy on mirrored lines."""

    metric: Metric  # The kind of its covariance matrix.
    gives_way: bool = False  # Whether under noise it is done once the centre keeps beating it.
    # Whether one that is stuck on a plateau hands its unfinished metric on.
    keeps_shape: bool = False
    # Whether its lines must have the type of bent ones, being their own twins.
    lists_twins: bool = False
    name, role = "population", POPULATION

    def init(self, space: Space, scales: Vector) -> PopulationMemory:
        return self._around_the_centre(self.metric.identity(), 1.0)

    def most_singles(self, count: Any) -> int:
        return num_singles(self.tau)

    def propose(self, context: Context, memory: PopulationMemory) -> Proposal:
        count, steady = max(self.tau, LEAST_LINES), ~jnp.asarray(context.noise.present)
        directions = self.metric.sample(context.seed, count, jitter=steady)
        steps = self.metric.apply(memory["axes"], directions) * context.flat_scales()[None]
        batch = context.as_lines(steps[-self.tau :], jnp.ones(self.tau))
        if self.lists_twins:
            batch = Stored(jax.tree.map(lambda v: jnp.concatenate([v, v]), batch.stack), self.tau)
        generation = Generation(memory["mean"], steps, directions, -memory["lag"], jnp.bool_(True))
        return Proposal(batch, jnp.linalg.norm(steps[0]), generation)

    def learn(
        self, context: Context, memory: PopulationMemory, feedback: Feedback
    ) -> PopulationMemory:
        """Moves the mean toward the better points, and adapts the metric and the size."""
        assert feedback.selection is not None
        (generation, found, chosen), step, noise = feedback.selection, context.step, context.noise
        size, at_mean, ends = memory["size"], found.value[0], found.value[1:].reshape(-1, 2)
        rates = rates_of(self.metric.size, len(ends), size, self.metric.speedup)
        better, worse = weights_by_rank(ends)
        pull = better[:, 0] - better[:, 1]
        line, sign = generation.line_of(chosen)
        mean = jnp.where(chosen < 0, generation.mean, -sign * line)
        mean += product(pull, generation.steps) / size
        path = product(pull, generation.directions) * rates.gain
        path = (1 - rates.path) * memory["path"] + jnp.sqrt(rates.path * (2 - rates.path)) * path

        growth = _growth(path, ends, rates.radius)
        new: Any = {**memory, **_progress(memory, ends), "mean": mean, "path": path}
        if noise.present is not False:
            growth, resized = _resized(memory, fit_parabola(at_mean, *ends.T), growth, noise)
            lag = _LAG_DECAY * (memory["lag"] + at_mean - step.centre.value)
            defeats = memory["idle"] + jnp.where(ends.min() < step.centre.value, -_WIN, 1.0)
            defeats = defeats.clip(-2 * _MOST_DEFEATS, _MOST_DEFEATS)
            new |= resized | {
                "lag": jnp.where((chosen < 0) & jnp.isfinite(lag), lag, 0.0),
                "idle": jnp.where(noise.present, defeats, new["idle"]),
            }
        weights = (better - worse).sum(axis=1) * rates.rank_mu
        ranking = Ranking(generation.directions, weights, path, rates.rank_one, size)
        axes = self.metric.covariance_update(memory["axes"], ranking) * jnp.exp(growth)
        if noise.present is not False and step.space.box is not None:
            widest = widest_under_noise(step, feedback.end.x, context.flat_scales())
            cuts = jnp.minimum(widest / self.metric.spreads(axes), 1)
            axes = self.metric.scaled(axes, jnp.where(noise.present, cuts, 1))
        return new | {"axes": axes}

    def reached(self, memory: PopulationMemory, value: Array) -> Array:
        """The parameters follow a population only while it beats them."""
        return memory["best"]

    def is_done(self, context: Context, memory: PopulationMemory, record: Array) -> Array:
        gap, spread = memory["best"] - record, memory["spread"]
        contracted = spread < memory["widest"] * jnp.where(gap > 0, _CONTRACTED, _CONTRACTED**2)
        beaten = (memory["idle"] >= _MOST_DEFEATS) & self.gives_way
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
        return self._around_the_centre(axes * restart.length, restart.size)

    def _around_the_centre(self, axes: Array, size: Any) -> PopulationMemory:
        names = "slope", "curvature", "lag", "spread", "widest", "idle"
        memory: Any = {name: jnp.zeros(()) for name in names}
        memory |= {name: jnp.zeros(self.metric.size) for name in ("mean", "path")}
        best = jnp.full((), jnp.inf, float)
        return memory | {"axes": axes, "size": jnp.asarray(size, float), "best": best}

    def _idles(self, memory: PopulationMemory) -> Array:
        return memory["idle"] > _PATIENCE[0] + _PATIENCE[1] * self.metric.size


def _growth(path: Array, ends: Array, rate: Array) -> Array:
    """The change of the radius on a log scale, by cumulative step-size adaptation."""
    n, least = len(path), ends.min()
    by_chance = n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    growth = jnp.minimum(rate * (jnp.linalg.norm(path) / by_chance - 1), 1.0)
    if_tied = jnp.where(least < jnp.inf, _FLAT_GROWTH, _WALL_GROWTH)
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
    """The growth that is left for the radius, and the entries of a population that took the rest.

    Shorter lines would drown in the noise. So while it matters, a population grows where its radius
    would shrink, unless the lines are far too long. If not, it shrinks where its radius would grow.
    """
    size, axes = memory["size"], memory["axes"]
    rate = _MEAN_RATE / jnp.sqrt(size)
    slope = memory["slope"] + rate * (jnp.abs(parabola.slope).mean() - memory["slope"])
    curvature = memory["curvature"] + rate * (parabola.curvature.mean() - memory["curvature"])
    too_long = (curvature > _TOO_LONG * slope) | (jnp.sum(axes**2) >= len(axes))
    drowning = (noise.level > _MATTERS * slope) & ~too_long
    to_size = jnp.where(growth < 0, drowning & (size < MOST_SIZE), ~drowning & (size > 1))
    to_size &= noise.present
    size = jnp.where(to_size, jnp.clip(size * jnp.exp(-growth), 1, MOST_SIZE), size)
    return jnp.where(to_size, 0, growth), {"size": size, "slope": slope, "curvature": curvature}
