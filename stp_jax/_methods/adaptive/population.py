"""For rough objectives: a population of three-point lines, whose mean moves by their ranks.

A step is one generation of an evolution strategy with mirrored sampling. A population of a larger
`size` takes as many lines a step, but learns from each step only a share of what it would. So it
averages over that many steps, while all shapes stay the same.
"""

import dataclasses
from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._methods.adaptive import shape
from stp_jax._methods.adaptive.fold import longest_under_noise
from stp_jax._methods.adaptive.frame import has_full_metric, product
from stp_jax._methods.adaptive.noise import Noise
from stp_jax._methods.adaptive.ranks import rates_of, weights_by_rank
from stp_jax._methods.adaptive.stall import least_clear
from stp_jax._methods.adaptive.strategy import Ending, Proposal, Strategy, Turn
from stp_jax._methods.adaptive.visits import LEAST_LINES, Generation
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola, fit_parabola
from stp_jax._transforms.fusion import computed_once

# Beyond this, a population is too slow to learn anything within a run, and its state is large.
_MOST_PARAMETERS = 2**13
MOST_SIZE = 256.0
# The change of the radius, on a log scale, if all values tie, and if none is finite.
_FLAT_GROWTH, _WALL_SHRINK = 0.2, -0.3
# The weights of a step in the running means of the spread, and of the slope and the curvature.
_SPREAD_RATE, _MEAN_RATE = 0.3, 0.2
# Noise matters from this share of the slopes on. Lines that bend this many are too long.
_MATTERS, _BENT = 0.125, 5.0
# The share of the mean's lag behind the centre that is remembered a step later.
_DISCOUNT = 0.8
# A turn ends when its spread has fallen to this share, or its square if it holds the record,
_CONTRACTED = 1e-13
# when the record lies this many spreads a parameter below it,
_HOPELESS = 100.0
# or after so many idle generations: this many, and this many more a parameter.
_PATIENCE = (20, 2)
# A generation whose values all tie counts as this many.
_FLAT_IDLE = 4.0
# A turn that goes idle with lines longer than this is stuck on a plateau. With more than a few
# parameters it has not finished its shape, so the next goes on from that, with longer lines.
_PLATEAU, _SOON_SHAPED, _WIDER = 1e-4, 10, 2.0
# Under noise, a diagonal population gives way once the centre has beaten so many whole generations.
# A good centre often beats a few in a row, so each win cancels some, and a few more can be saved.
_MOST_DEFEATS, _WIN, _MOST_SAVED = 8, 3, 16


class Memory(TypedDict):
    """All that a population keeps.

    Attributes:
        mean: The way from the centre to the point where the lines cross.
        frame: From standard normal directions to the lines, in initial stepsizes.
        path: The running sum of the mean's moves, before the frame.
        size: The steps over which it averages.
        slope: Under noise, the running mean of |slope| along the lines.
        curvature: That of the curvature.
        lag: By how much the mean has been worse than the centre, since it was last taken.
        best: The lowest value of this turn.
        spread: The running mean of the range of a generation's values.
        widest: The most that this has been.
        idle: Generations since the last gain. Under noise, the defeats that no win has cancelled.
    """

    mean: Array
    frame: Array
    path: Array
    size: Array
    slope: Array
    curvature: Array
    lag: Array
    best: Array
    spread: Array
    widest: Array
    idle: Array


def has_population(size: int) -> bool:
    """Whether so many parameters are few enough for a population."""
    return size <= _MOST_PARAMETERS


def new_population(frame: Array, size: Any) -> Memory:
    """A population around the centre."""
    n = len(frame)
    return Memory(
        mean=jnp.zeros(n),
        frame=frame,
        path=jnp.zeros(n),
        size=jnp.asarray(size, float),
        slope=jnp.zeros(()),
        curvature=jnp.zeros(()),
        lag=jnp.zeros(()),
        best=jnp.full((), jnp.inf, float),
        spread=jnp.zeros(()),
        widest=jnp.zeros(()),
        idle=jnp.zeros(()),
    )


@dataclasses.dataclass(frozen=True)
class Population(Strategy[Memory]):
    """An evolution strategy on mirrored lines."""

    name = "population"

    def init(self) -> Memory:
        """Starts at the initial stepsizes."""
        return new_population(shape.unit_frame(self.space.size), 1.0)

    def lines(self, step: Step, memory: Memory) -> Proposal:
        """This step's generation, and the length of its first line."""
        count, jitter = max(self.tau, LEAST_LINES), jnp.where(self.noise.present, 0.0, 1.0)
        seed = computed_once(lambda: step.seed(0))
        directions = shape.draw_directions(seed, count, self.space.size, jitter)
        steps = shape.through(memory["frame"], directions) * self.flat_scales()[None]
        batch = self.as_lines(steps[-self.tau :], jnp.ones(self.tau))
        generation = Generation(memory["mean"], steps, directions, -memory["lag"], jnp.bool_(True))
        return Proposal(batch, jnp.linalg.norm(steps[0]), generation)

    def learn(self, step: Step, memory: Memory, ending: Ending) -> Memory:
        """Moves the mean toward the better points, and adapts the frame and the size."""
        assert ending.ranked is not None
        generation, values, chosen = ending.ranked
        n, size, ends = self.space.size, memory["size"], values[1:].reshape(-1, 2)
        rates = rates_of(n, len(ends), size, full=has_full_metric(n))
        better, worse = weights_by_rank(ends)
        pull = better[:, 0] - better[:, 1]
        line, sign = generation.parts(chosen)
        mean = jnp.where(chosen < 0, generation.mean, -sign * line)
        mean += product(pull, generation.steps) / size
        path = product(pull, generation.directions) * rates.gain
        path = (1 - rates.path) * memory["path"] + jnp.sqrt(rates.path * (2 - rates.path)) * path

        growth, parabola = _growth(path, ends, rates.radius), fit_parabola(values[0], *ends.T)
        new: Any = {**memory, **_progress(memory, ends)}
        if self.noise.present is not False:
            growth, resized = _resized(memory, parabola, growth, self.noise)
            lag = _DISCOUNT * (memory["lag"] + values[0] - step.centre.value)
            defeats = memory["idle"] + jnp.where(ends.min() < step.centre.value, -_WIN, 1.0)
            defeats = defeats.clip(-_MOST_SAVED, _MOST_DEFEATS)
            new |= resized | {
                "lag": jnp.where((chosen < 0) & jnp.isfinite(lag), lag, 0.0),
                "idle": jnp.where(self.noise.present, defeats, new["idle"]),
            }
        lesson = shape.Lesson(generation.directions, (better - worse).sum(axis=1), parabola)
        frame = shape.reshaped(memory["frame"], lesson, path, rates, size) * jnp.exp(growth)
        if self.noise.present is not False and self.space.box is not None:
            longest = longest_under_noise(step, ending.point.x, self.flat_scales())
            frame = jnp.where(self.noise.present, shape.narrowed(frame, longest), frame)
        return new | {"mean": mean, "frame": frame, "path": path}

    def reached(self, memory: Memory, value: Array) -> Array:
        """The parameters follow a population only while it beats them."""
        return memory["best"]

    def has_ended(self, memory: Memory, record: Array) -> Array:
        n, gap, spread = self.space.size, memory["best"] - record, memory["spread"]
        contracted = spread < memory["widest"] * jnp.where(gap > 0, _CONTRACTED, _CONTRACTED**2)
        hopeless = (gap > _HOPELESS * n * spread) & (spread > 0)
        beaten = (memory["idle"] >= _MOST_DEFEATS) & (not has_full_metric(n))
        broken = ~jnp.isfinite(memory["path"].sum() + memory["mean"].sum())
        return (
            jnp.where(self.noise.present, beaten, contracted | hopeless | self._is_idle(memory))
            | broken
        )

    def begun(self, memory: Memory, turn: Turn) -> Memory:
        n = self.space.size
        frame = jnp.where(turn.inherits, turn.metric, shape.unit_frame(n))
        if has_full_metric(n) and n > _SOON_SHAPED:
            longest = jnp.linalg.norm(memory["frame"], axis=0).max()
            stuck = self._is_idle(memory) & (longest > _PLATEAU) & (longest < jnp.inf)
            frame = jnp.where(stuck & (turn.size > 1), _WIDER * memory["frame"] / longest, frame)
        return new_population(frame * turn.length, turn.size)

    def _is_idle(self, memory: Memory) -> Array:
        return memory["idle"] > _PATIENCE[0] + _PATIENCE[1] * self.space.size


def _growth(path: Array, ends: Array, rate: Array) -> Array:
    """The change of the radius on a log scale, by cumulative step-size adaptation."""
    n, least = len(path), ends.min()
    by_chance = n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    growth = jnp.minimum(rate * (jnp.linalg.norm(path) / by_chance - 1), 1.0)
    if_tied = jnp.where(least < jnp.inf, _FLAT_GROWTH, _WALL_SHRINK)
    return jnp.where(least == ends.max(), if_tied, growth)


def _progress(memory: Memory, ends: Array) -> dict[str, Array]:
    """The entries that tell when a turn on a steady objective is over."""
    least, begun = ends.min(), memory["widest"] > 0
    spread = jnp.max(ends, where=ends < jnp.inf, initial=-jnp.inf) - least
    spread = jnp.where(jnp.isfinite(spread), spread, memory["spread"])
    rate = jnp.where(begun, _SPREAD_RATE, 1.0)
    mean = ((1 - rate) * jnp.sqrt(memory["spread"]) + rate * jnp.sqrt(spread)) ** 2
    floor = least_clear(least)
    idle = memory["idle"] + jnp.where((spread <= floor) & begun, _FLAT_IDLE, 1 / memory["size"])
    return {
        "best": jnp.minimum(memory["best"], least),
        "spread": mean,
        "widest": jnp.maximum(memory["widest"], mean),
        "idle": jnp.where(least < memory["best"] - floor, 0, idle),
    }


def _resized(
    memory: Memory, parabola: Parabola, growth: Array, noise: Noise
) -> tuple[Array, dict[str, Array]]:
    """The growth that is left for the radius, and the entries of a population that took the rest.

    Shorter lines would drown in the noise. So while it matters, a population grows where its radius
    would shrink, unless the lines are far too long. If not, it shrinks where its radius would grow.
    """
    size, frame = memory["size"], memory["frame"]
    rate = _MEAN_RATE / jnp.sqrt(size)
    slope = memory["slope"] + rate * (jnp.abs(parabola.slope).mean() - memory["slope"])
    curvature = memory["curvature"] + rate * (parabola.curvature.mean() - memory["curvature"])
    too_long = (curvature > _BENT * slope) | (jnp.sum(frame**2) >= len(frame))
    drowning = (noise.level > _MATTERS * slope) & ~too_long
    to_size = jnp.where(growth < 0, drowning & (size < MOST_SIZE), ~drowning & (size > 1))
    to_size &= noise.present
    size = jnp.where(to_size, jnp.clip(size * jnp.exp(-growth), 1, MOST_SIZE), size)
    return jnp.where(to_size, 0, growth), {"size": size, "slope": slope, "curvature": curvature}
