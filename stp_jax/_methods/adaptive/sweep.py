"""For few parameters and a steady objective: probe each column of a frame, then leap.

A sweep's three-point steps measure the slope and the curvature along all n columns. Its last step
updates the frame from them, and leaps along the Newton direction.
"""

import dataclasses
import math
from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.chains import when
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._methods.adaptive import stall as stalls
from stp_jax._methods.adaptive.frame import product, random_rotation, secant_change
from stp_jax._methods.adaptive.leap import Leap, tries_at
from stp_jax._methods.probing import Probes
from stp_jax._step.lines import Lines, Stored, single_line
from stp_jax._step.method import Step
from stp_jax._step.parabola import REACH, fit_parabola

# The probes' second differences aim at this share of the last gain a column. Short probes see
# between kinks, and long ones see past noise and plateaus. Every third restart has long ones.
_PROBE_SHARES = (1e-6, 1e-2)
# The most that the aim falls and rises in a sweep, and its fall after a leap that failed.
_AIM_RANGE = (1e-8, 1e2)
_AIM_AFTER_FAILURE = 1e-2
# The model's curvature stays within this of each reading. Further off, its leaps would all fail.
_MOST_DISAGREEMENT = 1e2
# A column whose probes were not finite is taken to be this much stiffer than the aim.
_WALL = 16.0
# A column grows by at most this in a sweep, and that is how fast one on a plateau grows.
_MOST_GROWTH = 10.0
# A column is no shorter than this many roundings of the parameters that it moves,
_LEAST_ROUNDINGS = 8.0
# and no longer than this many times their size, which stops one that the objective ignores.
_MOST_SIZES = 1e4
# A probe is up to this share shorter or longer than its column, so that no run stays on a lattice.
_JITTER = 0.2
# Idle sweeps before a restart: once the aim is down to rounding, and in any case.
_PATIENCE = (2, 12)
# A restart's columns are between these multiples of the initial stepsize.
_RESTART_RANGE = (0.03, 3.0)
# One restart in this many is on the axes, where a single sweep can find any scales.
_AXES_PERIOD = 4
# Curvature that puts the minimum further than this many radii away is only rounding.
_FARTHEST = 1e6


class Model(TypedDict):
    """The quadratic model. Each vector has an entry for each column of the frame.

    Attributes:
        frame: The displacements to probe, as columns.
        expected: The model's curvature along each.
        aim: The curvature that the columns' lengths aim at, or 0 before the first sweep.
        last_slopes: The slopes that the last sweep found.
    """

    frame: Array
    expected: Array
    aim: Array
    last_slopes: Array


class Readings(TypedDict):
    """What this sweep has measured so far, with an entry for each column.

    Attributes:
        slopes: The slope at the point where the column's step ended.
        curvatures: The curvature, or +inf if a probe was not finite.
        moved: The way from the point of the last sweep's slopes.
    """

    slopes: Array
    curvatures: Array
    moved: Array


class Memory(TypedDict):
    """All that sweeps keep."""

    model: Model
    readings: Readings
    stall: stalls.Stall


class _Newton(NamedTuple):
    """The updated model: a frame with curvature `aim` along every column, and its slopes."""

    frame: Array
    aim: Array
    slopes: Array
    stretch: Array
    direction: Array


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The sweep strategy, with `scales` as the initial stepsizes and `tau` columns a step."""

    scales: Vector
    tau: int

    def init(self, x: Vector) -> Memory:
        """Starts on the axes, where scales differ most and bounds lie."""
        zeros = lambda: jnp.zeros(vectors.size(x))  # noqa: E731  # Donation needs distinct arrays.
        frame = jnp.diag(self._flat_scales(x))
        return Memory(
            model=Model(frame=frame, expected=zeros(), aim=jnp.zeros(()), last_slopes=zeros()),
            readings=Readings(slopes=zeros(), curvatures=zeros(), moved=zeros()),
            stall=stalls.no_stall(),
        )

    def lines(self, step: Step, memory: Memory) -> tuple[Lines, Array]:
        """This step's displacements, and the length of the first."""
        columns, jitter = memory["model"]["frame"].T[self._indices(step)], self._jitter(step)
        leaves = jax.vmap(lambda column: vectors.split_like(column, step.centre.x))(columns)
        return Stored(Scaled(leaves, jitter)), jitter[0] * jnp.linalg.norm(columns[0])

    def plan(
        self, step: Step, memory: Memory, lines: Lines, probes: Probes
    ) -> tuple[Leap, tuple[Readings, _Newton]]:
        """Notes the readings. At the end of a sweep, updates the model and leaps."""
        readings, model = self._read(step, memory["readings"], probes), memory["model"]
        idle = _Newton(model["frame"], model["aim"], *[jnp.zeros(step.space.size)] * 3)
        value = jnp.fmin(step.centre.value, probes.best.value)
        newton = when(self._is_last(step), lambda _: _newton(model, readings, value), idle)
        line = single_line(Scaled(vectors.split_like(newton.direction, step.centre.x), 1.0))
        slope = -newton.aim * jnp.sum(newton.slopes**2)
        return Leap(line, slope, tries_at(step.count), from_best=True), (readings, newton)

    def learn(
        self,
        step: Step,
        memory: Memory,
        plan: tuple[Readings, _Newton],
        ending: stalls.Ending,
    ) -> Memory:
        """At the end of a sweep, sets the columns' lengths for the next, or restarts."""
        readings, newton = plan
        stall, end = stalls.credited(memory["stall"], ending), ending.point

        def next_sweep(memory: Memory) -> Memory:
            shortest, longest = self._limits(newton.frame, end.x)
            flat = _is_flat(readings) & (longest > 1)
            floor = stalls.least_clear(end.value)
            share = jnp.where(stall["restarts"] % 3 != 1, *_PROBE_SHARES)
            aim = _next_aim(newton.aim, share * stall["gain"] / len(flat), ending.leap, flat.any())
            aim = jnp.maximum(aim, floor)
            lengths = jnp.minimum(jnp.sqrt(aim / newton.aim), _MOST_GROWTH / newton.stretch)
            lengths = jnp.minimum(jnp.maximum(lengths, shortest), longest)
            walled = jnp.isinf(readings["curvatures"]).any()
            model = Model(
                frame=newton.frame * lengths[None],
                expected=newton.aim * lengths**2,
                aim=aim,
                # With a slope missing, the next sweep has nothing to compare with.
                last_slopes=jnp.where(walled, jnp.nan, newton.aim * newton.slopes * lengths),
            )
            moved = -ending.leap * newton.slopes / lengths

            exhausted = ((aim <= floor) | (lengths <= shortest).all()) & ~flat.any() & ~walled
            # Columns that have shrunk onto a plateau have nothing more to show either.
            sunk = (flat & (memory["model"]["last_slopes"] != 0)).any()
            patience = jnp.where(sunk, 1, jnp.where(exhausted, *_PATIENCE))
            broken = ~jnp.isfinite(model["frame"]).all() | ~(end.value < jnp.inf)
            review, restart = stalls.reviewed(stall, end.value, jnp.where(broken, 0, patience))
            model = when(restart, lambda model: self._restarted(step, model, end.value), model)
            return Memory(model=model, readings={**readings, "moved": moved}, stall=review)

        noted = Memory(model=memory["model"], readings=readings, stall=stall)
        return when(self._is_last(step), next_sweep, noted)

    def _phase(self, step: Step) -> tuple[Array, int]:
        period = math.ceil(step.space.size / self.tau)
        return ((step.count.astype(jnp.uint32) + step.overflow) % period).astype(jnp.int32), period

    def _is_last(self, step: Step) -> Array:
        phase, period = self._phase(step)
        return phase == period - 1

    def _indices(self, step: Step) -> Array:
        first = self._phase(step)[0] * self.tau
        return (first + jnp.arange(self.tau, dtype=jnp.int32)) % step.space.size

    def _jitter(self, step: Step) -> Array:
        [uniform] = random_bits.draw(step.seed(0), [jnp.zeros(self.tau)], random_bits.to_uniform)
        return 1 + _JITTER * uniform

    def _flat_scales(self, x: Vector) -> Array:
        pairs = zip(self.scales, x, strict=True)
        return jnp.concatenate([jnp.broadcast_to(s, leaf.shape).ravel() for s, leaf in pairs])

    def _read(self, step: Step, readings: Readings, probes: Probes) -> Readings:
        parabola = fit_parabola(step.centre.value, probes.plus, probes.minus)
        jitter, n = self._jitter(step), step.space.size
        move = jnp.where(jnp.arange(self.tau, dtype=jnp.int32) == probes.index, probes.length, 0.0)
        # Each column's place among this step's lines. A gather fuses where a scatter would not.
        line = (jnp.arange(n, dtype=jnp.int32) - self._indices(step)[0]) % n

        def noted(new: Array, old: Array | float) -> Array:
            return jnp.where(line < self.tau, new[jnp.minimum(line, self.tau - 1)], old)

        curvatures = jnp.where(parabola.known, parabola.curvature / jitter**2, jnp.inf)
        return Readings(
            slopes=noted((parabola.slope + parabola.curvature * move) / jitter, readings["slopes"]),
            curvatures=noted(curvatures, readings["curvatures"]),
            moved=readings["moved"] + noted(move * jitter, 0.0),
        )

    def _limits(self, frame: Array, x: Vector) -> tuple[Array, Array]:
        """The least and the most that each column may be multiplied by."""
        largest = jnp.abs(frame).max(axis=0)
        shape = jnp.abs(frame) / largest[None]
        # Leaf by leaf, so that sharded parameters are not gathered.
        parts = jax.vmap(lambda column: vectors.split_like(column, x), 1)(shape)
        sizes = [
            jnp.sum(part * jnp.abs(leaf)[None], axis=tuple(range(1, part.ndim))).astype(float)
            for part, leaf in zip(parts, vectors.widened(x), strict=True)
        ]
        rounding = sum(
            float(jnp.finfo(leaf.dtype).eps) * s for leaf, s in zip(x, sizes, strict=True)
        )
        size = sum(sizes) + product(self._flat_scales(x), shape)
        length = largest * jnp.sum(shape**2, axis=0)
        return _LEAST_ROUNDINGS * rounding / length, _MOST_SIZES * size / length

    def _restarted(self, step: Step, model: Model, value: Array) -> Model:
        seed = step.seed(random_bits.METHOD_STREAM)
        low, high = map(math.log, _RESTART_RANGE)
        uniform = random_bits.to_uniform(random_bits.bits(seed, jnp.uint32(2**32 - 1))).astype(
            float
        )
        # With no finite value yet, the way out may be far.
        top = jnp.where(value < jnp.inf, high, math.log(_MOST_SIZES))
        scales = jnp.exp(low + (top - low) * (uniform + 1) / 2) * self._flat_scales(step.centre.x)
        on_axes = random_bits.bits(seed, jnp.uint32(2**32 - 2)) % _AXES_PERIOD == 0
        n = step.space.size
        frame = scales[:, None] * jnp.where(on_axes, jnp.eye(n), random_rotation(seed, n))
        return jax.tree.map(jnp.zeros_like, model) | {"frame": frame}


def _is_flat(readings: Readings) -> Array:
    return (readings["slopes"] == 0) & (readings["curvatures"] == 0)


def modelled_curvatures(model: Model, readings: Readings, value: Array) -> tuple[Array, Array]:
    """The curvature to assume along each column, and the aim."""
    slopes, measured = jnp.abs(readings["slopes"]), readings["curvatures"]
    flat, walled = _is_flat(readings), jnp.isinf(measured)
    # Where a line curves down, the minimum lies as far ahead as a parabola can be trusted.
    seen = jnp.maximum(jnp.abs(measured), slopes / jnp.where(measured > 0, _FARTHEST, REACH))
    floor = stalls.least_clear(value)
    seen = jnp.maximum(seen, floor / 8)

    first, telling = model["aim"] == 0, ~flat & ~walled
    mean = jnp.exp(jnp.mean(jnp.log(seen), where=telling))
    aim = jnp.where(first, jnp.where(telling.any(), mean, floor), model["aim"])
    # A kink can fake a high curvature but not a low one. So after the first sweep a reading
    # softens the model, halfway on a log scale, and stiffening is left to the secant.
    softened = jnp.minimum(model["expected"], jnp.sqrt(model["expected"]) * jnp.sqrt(seen))
    softened = jnp.clip(softened, seen / _MOST_DISAGREEMENT, seen * _MOST_DISAGREEMENT)
    # Between two kinks a line is straight, which says nothing of how far off the next kink is.
    straight = jnp.abs(measured) < jnp.maximum(floor, slopes / _FARTHEST)
    unmoved = jnp.minimum(model["expected"], jnp.maximum(slopes, floor))
    curvatures = jnp.where(first, seen, jnp.where(straight, unmoved, softened))
    curvatures = jnp.where(flat, aim / _MOST_GROWTH**2, curvatures)
    return jnp.where(walled, _WALL * aim, curvatures), aim


def _newton(model: Model, readings: Readings, value: Array) -> _Newton:
    curvatures, aim = modelled_curvatures(model, readings, value)
    stretch = jnp.sqrt(aim / curvatures)
    # A difference of 0 or NaN makes no update.
    known = (model["aim"] > 0) & jnp.isfinite(readings["curvatures"]).all()
    difference = jnp.where(known, readings["slopes"] - model["last_slopes"], 0.0)
    change = stretch[:, None] * secant_change(
        readings["moved"] / stretch, difference / aim * stretch
    )
    frame, slopes = product(model["frame"], change), product(readings["slopes"] / aim, change)
    return _Newton(frame, aim, slopes, jnp.linalg.norm(change, axis=0), -product(frame, slopes))


def _next_aim(aim: Array, wanted: Array, leap: Array, on_plateau: Array) -> Array:
    """Moves toward `wanted`. On a plateau, shorter probes would see even less."""
    factor = jnp.maximum(wanted / aim, jnp.where(leap > 0, 0, _AIM_AFTER_FAILURE))
    return aim * jnp.clip(jnp.where(on_plateau, jnp.maximum(factor, 1), factor), *_AIM_RANGE)
