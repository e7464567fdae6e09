"""For few parameters and a steady objective: probe each column of a frame, then search a line.

A sweep's three-point steps measure the slope and the curvature along all n columns. Its last step
updates the frame from them, and searches along the Newton direction.
"""

import dataclasses
import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._methods.adaptive import stall as stalls
from stp_jax._methods.adaptive.frame import product, random_rotation
from stp_jax._methods.adaptive.line_search import LineSearch, tries_at
from stp_jax._methods.adaptive.quasi_newton import (
    MOST_GROWTH,
    Model,
    Readings,
    newton_step,
    updated,
)
from stp_jax._methods.adaptive.strategy import Strategy, StrategyMemory
from stp_jax._methods.lines import Lines, Stored, single_line
from stp_jax._methods.probing import Probes
from stp_jax._step.method import Step
from stp_jax._step.parabola import fit_parabola, is_flat
from stp_jax._transforms.chains import when
from stp_jax._transforms.fusion import computed_once

# The probes' second differences are this share of the last gain a column. Short probes see
# between kinks, and long ones see past noise and plateaus. Every third restart has long ones.
_PROBE_SHARES = (1e-6, 1e-2)
# A column is no shorter than this many roundings of the parameters that it moves,
_LEAST_ROUNDINGS = 8.0
# and no longer than this many times their size, which stops one that the objective ignores.
_MOST_SIZES = 1e4
# A probe is up to this share shorter or longer than its column, so that each key has its path.
_JITTER = 0.2
# Idle sweeps before a restart, and the same while columns still shrink away from a wall.
_PATIENCE = 2
_PATIENCE_AT_A_WALL = 12
# A restart's columns are between these multiples of the initial stepsize.
_RESTART_RANGE = (0.03, 3.0)


class Memory(StrategyMemory):
    """All that sweeps keep."""

    model: Model
    readings: Readings


@dataclasses.dataclass(frozen=True)
class Sweep(Strategy[Memory]):
    """Sweeps over a frame, `tau` columns a step."""

    name = "sweep"

    def init(self) -> Memory:
        """Starts on the axes, where scales differ most and bounds lie."""
        zeros = lambda: jnp.zeros(self.space.size)  # noqa: E731  # Donation needs distinct arrays.
        frame = jnp.diag(self._flat_scales())
        return Memory(
            model=Model(
                frame=frame, expected=zeros(), reference=jnp.zeros(()), last_slopes=zeros()
            ),
            readings=Readings(slopes=zeros(), curvatures=zeros(), moved=zeros()),
            stall=stalls.no_stall(),
        )

    def lines(self, step: Step, memory: Memory) -> tuple[Lines, Array]:
        """This step's columns, and the length of the first."""
        columns, jitter = memory["model"]["frame"].T[self._indices(step)], self._jitter(step)
        parts = jax.vmap(self._as_vector)(columns)
        return Stored(Scaled(parts, jitter)), jitter[0] * jnp.linalg.norm(columns[0])

    def plan(
        self, step: Step, memory: Memory, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, Memory]:
        """Notes the readings. At the end of a sweep, heads for the new model's minimum."""
        readings, stall = self._read(step, memory["readings"], lines, probes), memory["stall"]

        def update(before: tuple[Model, Array, Array, Array]) -> tuple[Model, Array, Array, Array]:
            old, idle = before[:2]
            model = updated(old, readings, jnp.fmin(step.centre.value, probes.best.value))
            # Columns that have shrunk onto a plateau have nothing more to show.
            flat = is_flat(readings["slopes"], readings["curvatures"])
            idle = jnp.where((flat & (old["last_slopes"] != 0)).any(), _PATIENCE, idle)
            newton = newton_step(model)
            return (
                model,
                idle,
                product(model["frame"], newton),
                jnp.sum(newton * model["last_slopes"]),
            )

        nothing = memory["model"], stall["idle"], jnp.zeros(self.space.size), jnp.zeros(())
        model, idle, direction, slope = when(self._is_last(step), update, nothing)
        line = single_line(Scaled(self._as_vector(direction), 1.0))
        search = LineSearch(line, slope, tries_at(step.count), from_best=True)
        return search, Memory(model=model, readings=readings, stall={**stall, "idle": idle})

    def learn(self, step: Step, memory: Memory, ending: stalls.Ending) -> Memory:
        """Counts the gain. At the end of a sweep, prepares the next."""
        memory = {**memory, "stall": stalls.credited(memory["stall"], ending)}
        return when(self._is_last(step), lambda old: self._next_sweep(step, old, ending), memory)

    def _next_sweep(self, step: Step, memory: Memory, ending: stalls.Ending) -> Memory:
        """Sets the columns' lengths, or restarts."""
        old, readings, stall = memory["model"], memory["readings"], memory["stall"]
        end, floor = ending.point, stalls.least_clear(ending.point.value)
        shortest, longest = self._limits(old["frame"], end.x)
        flat = (is_flat(readings["slopes"], readings["curvatures"]) & (longest > 1)).any()
        walled = jnp.isinf(readings["curvatures"]).any()

        share = jnp.where(stall["restarts"] % 3 != 1, *_PROBE_SHARES)
        wanted = share * stall["gain"] / self.space.size
        reference = _next_reference(old["reference"], wanted, flat)
        reference = jnp.maximum(reference, floor)
        lengths = jnp.minimum(jnp.sqrt(reference / old["expected"]), MOST_GROWTH)
        lengths = jnp.minimum(jnp.maximum(lengths, shortest), longest)
        model = Model(
            frame=old["frame"] * lengths[None],
            expected=old["expected"] * lengths**2,
            reference=reference,
            # With a slope missing, the next sweep has nothing to compare with.
            last_slopes=jnp.where(walled, jnp.nan, old["last_slopes"] * lengths),
        )
        moved = ending.length * newton_step(old) / lengths

        broken = ~jnp.isfinite(model["frame"]).all() | ~(end.value < jnp.inf)
        patience = jnp.where(broken, 0, jnp.where(walled, _PATIENCE_AT_A_WALL, _PATIENCE))
        review, restart = stalls.reviewed(stall, end.value, patience)
        model = when(restart, lambda model: self._restarted(step, model, end.value), model)
        return Memory(model=model, readings={**readings, "moved": moved}, stall=review)

    def _as_vector(self, flat: Array) -> Vector:
        return self.space.layout.from_flat(flat, self.space.x)

    def _period(self, step: Step) -> int:
        return math.ceil(step.space.size / self.tau)

    def _is_last(self, step: Step) -> Array:
        return step.ends(self._period(step))

    def _indices(self, step: Step) -> Array:
        first = step.phase(self._period(step)).astype(jnp.int32) * self.tau
        return (first + jnp.arange(self.tau, dtype=jnp.int32)) % step.space.size

    def _jitter(self, step: Step) -> Array:
        def draw() -> Array:
            words = random_bits.bits(step.seed(0), jnp.arange(self.tau, dtype=jnp.uint32))
            return 1 + _JITTER * random_bits.to_uniform(words).astype(float)

        return computed_once(draw)

    def _flat_scales(self) -> Array:
        pairs = zip(self.scales, self.space.x, strict=True)
        return self.space.layout.to_flat([jnp.broadcast_to(s, part.shape) for s, part in pairs])

    def _read(self, step: Step, readings: Readings, lines: Lines, probes: Probes) -> Readings:
        parabola = fit_parabola(step.centre.value, probes.plus, probes.minus)
        jitter, n = cast(Stored, lines).stack.scale, step.space.size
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
        parts = jax.vmap(self._as_vector, 1)(shape)
        sizes = [
            jnp.sum(part * jnp.abs(leaf)[None], axis=tuple(range(1, part.ndim))).astype(float)
            for part, leaf in zip(parts, vectors.widened(x), strict=True)
        ]
        rounding = sum(
            float(jnp.finfo(leaf.dtype).eps) * s for leaf, s in zip(x, sizes, strict=True)
        )
        size = sum(sizes) + product(self._flat_scales(), shape)
        length = largest * jnp.sum(shape**2, axis=0)
        return _LEAST_ROUNDINGS * rounding / length, _MOST_SIZES * size / length

    def _restarted(self, step: Step, model: Model, value: Array) -> Model:
        seed = computed_once(lambda: step.seed(random_bits.METHOD_STREAM))
        low, high = map(math.log, _RESTART_RANGE)
        uniform = random_bits.to_uniform(random_bits.bits(seed, jnp.uint32(2**32 - 1))).astype(
            float
        )
        # With no finite value yet, the way out may be far.
        top = jnp.where(value < jnp.inf, high, math.log(_MOST_SIZES))
        scales = jnp.exp(low + (top - low) * (uniform + 1) / 2) * self._flat_scales()
        frame = scales[:, None] * random_rotation(seed, self.space.size)
        return jax.tree.map(jnp.zeros_like, model) | {"frame": frame}


def _next_reference(reference: Array, wanted: Array, on_plateau: Array) -> Array:
    """Moves toward `wanted`. On a plateau, shorter probes would see even less."""
    return jnp.clip(wanted, jnp.where(on_plateau, reference, 0), reference * MOST_GROWTH**2)
