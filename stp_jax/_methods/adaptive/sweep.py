"""For few parameters: probe each column of a frame, then search a line.

A sweep's three-point steps measure the slope and the curvature along all n columns. Its last step
updates the frame from them, and searches along the Newton direction.
"""

import dataclasses
import math
from typing import Any, TypedDict, cast

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._methods.adaptive import roughness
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
from stp_jax._methods.adaptive.strategy import Ending, LocalSearch, Proposal, Turn
from stp_jax._methods.lines import Lines, Stored, single_line
from stp_jax._methods.probing import Probes
from stp_jax._step.method import Step
from stp_jax._step.parabola import fit_parabola, is_flat
from stp_jax._transforms.chains import select, when
from stp_jax._transforms.fusion import computed_once

# The probes' second differences are this share of the last gain a column, to see between kinks,
_PROBE_SHARE = 1e-5
# but at least this many noise levels.
_CLEAR_OF_NOISE = 10.0
# With no slopes to keep, as after a sweep of mere grain, a column may grow by this much at once.
_MOST_LEAP = 1e3
# A column is no shorter than this many roundings of the parameters that it moves,
_LEAST_ROUNDINGS = 8.0
# and no longer than this many times their size, which stops one that the objective ignores.
_MOST_SIZES = 1e4
# A probe is up to this share shorter or longer than its column, so that each key has its path.
_JITTER = 0.2
# A step keeps the best of its sample, so it seems to gain up to this many noise levels for nothing.
_LUCK = 3.0
# The idle sweeps that end a turn: if the model fits, if it does not, and before any gain while
# columns still shrink from a wall or grow across a plateau.
_PATIENCE, _PATIENCE_IF_ROUGH, _PATIENCE_IF_BLIND = 2, 3, 12


class Memory(TypedDict):
    """All that sweeps keep."""

    model: Model
    readings: Readings
    stall: stalls.Stall
    roughness: roughness.Roughness


@dataclasses.dataclass(frozen=True)
class Sweep(LocalSearch[Memory]):
    """Sweeps over a frame, `tau` columns a step."""

    name = "sweep"
    searches_from_best = can_hop = stalls_under_noise = True

    @staticmethod
    def most_tries(n: int, tau: int, count: Any) -> Any:
        """Only a sweep's last step searches."""
        period = math.ceil(n / tau)
        return tries_at(count) * (count % period == period - 1).astype(jnp.int32)

    def init(self) -> Memory:
        """Starts on the axes, where scales differ most and bounds lie."""
        zeros = lambda: jnp.zeros(self.space.size)  # noqa: E731  # Donation needs distinct arrays.
        frame = jnp.diag(self.flat_scales())
        return Memory(
            model=Model(
                frame=frame, expected=zeros(), reference=jnp.zeros(()), last_slopes=zeros()
            ),
            readings=Readings(slopes=zeros(), curvatures=zeros(), moved=zeros()),
            stall=stalls.no_stall(),
            roughness=roughness.no_roughness(),
        )

    def lines(self, step: Step, memory: Memory) -> Proposal:
        """This step's columns, and the length of the first."""
        columns, jitter = memory["model"]["frame"].T[self._indices(step)], self._jitter(step)
        return Proposal(self.as_lines(columns, jitter), jitter[0] * jnp.linalg.norm(columns[0]))

    def plan(
        self, step: Step, memory: Memory, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, Memory]:
        """Notes the readings. At the end of a sweep, heads for the new model's minimum."""
        readings = self._read(step, memory["readings"], lines, probes)

        def update(before: tuple[Model, Any, Array, Array]) -> tuple[Model, Any, Array, Array]:
            old, value = before[0], jnp.fmin(step.centre.value, probes.best.value)
            floor = self._floor(value)
            grain = roughness.grain_in(old, readings, value, floor)
            grain = jnp.where(memory["stall"]["peak"] > 0, grain, 0.0)
            seen, grainy = roughness.after_sweep(before[1], old, readings, grain), grain > 0
            model = updated(old, readings, floor)
            newton = jnp.where(grainy, 0.0, newton_step(model))
            slope = jnp.sum(newton * model["last_slopes"])
            unchanged: Model = {**old, "last_slopes": jnp.full_like(newton, jnp.nan)}
            model = select(grainy, unchanged, model)
            return model, seen, product(model["frame"], newton), slope

        nothing = memory["model"], memory["roughness"], jnp.zeros(self.space.size), jnp.zeros(())
        model, seen, direction, slope = when(self._is_last(step), update, nothing)
        line = single_line(Scaled(self.as_vector(direction), 1.0))
        search = LineSearch(line, slope, tries_at(step.count))
        return search, {**memory, "model": model, "readings": readings, "roughness": seen}

    def learn(self, step: Step, memory: Memory, ending: Ending) -> Memory:
        """Counts the gain. At the end of a sweep, prepares the next."""
        memory = {**memory, "stall": stalls.credited(memory["stall"], ending.gain)}
        return when(self._is_last(step), lambda old: self._next_sweep(old, ending), memory)

    def has_ended(self, memory: Memory, record: Array) -> Array:
        return memory["stall"]["stalled"]

    def can_begin(self, step: Step) -> Array:
        return self._is_last(step)

    def begun(self, memory: Memory, turn: Turn) -> Memory:
        """A random frame. With an inherited one, only the first step's lines are new."""
        n, fresh = self.space.size, self.init()
        kept = turn.inherits & (jnp.arange(n) >= self.tau)[None]
        frame = jnp.where(kept, turn.metric, random_rotation(turn.seed, n))
        frame *= turn.length * self.flat_scales()[:, None]
        return {**fresh, "model": {**fresh["model"], "frame": frame}}

    def metric(self, memory: Memory) -> tuple[Array, Array]:
        frame = memory["model"]["frame"] / self.flat_scales()[:, None]
        return frame, roughness.is_smooth(memory["roughness"])

    def knows_one_minimum(self, memory: Memory) -> Array:
        return roughness.fits_only_here(memory["roughness"])

    def _next_sweep(self, memory: Memory, ending: Ending) -> Memory:
        """Sets the columns' lengths, and reviews the sweep."""
        old, readings, end = memory["model"], memory["readings"], ending.point
        no_slopes = jnp.isnan(old["last_slopes"]).all()
        doubting = roughness.after_gain(memory["roughness"], memory["stall"]["gain"], end.value)
        seen = select(no_slopes, memory["roughness"], doubting)
        floor = jnp.fmax(self._floor(end.value), seen["grain"] * jnp.abs(end.value))
        shortest, longest = self._limits(old["frame"], end.x)
        flat = (is_flat(readings["slopes"], readings["curvatures"]) & (longest > 1)).any()
        walled = jnp.isinf(readings["curvatures"]).any()

        wanted = _PROBE_SHARE * memory["stall"]["gain"] / self.space.size
        reference = jnp.maximum(_next_reference(old["reference"], wanted, flat), floor)
        most = jnp.where(no_slopes, _MOST_LEAP, MOST_GROWTH)
        lengths = jnp.minimum(jnp.sqrt(reference / old["expected"]), most)
        lengths = jnp.minimum(jnp.maximum(lengths, shortest), longest)
        model = Model(
            frame=old["frame"] * lengths[None],
            expected=old["expected"] * lengths**2,
            reference=reference,
            # With a slope missing, the next sweep has nothing to compare with.
            last_slopes=jnp.where(walled, jnp.nan, old["last_slopes"] * lengths),
        )
        moved = jnp.where(ending.length != 0, ending.length * newton_step(old) / lengths, 0.0)
        readings = {**readings, "moved": moved}
        memory = {**memory, "model": model, "readings": readings, "roughness": seen}
        return {**memory, "stall": self._reviewed(memory, ending, walled | flat)}

    def _reviewed(self, memory: Memory, ending: Ending, blind: Array) -> stalls.Stall:
        """A sweep is idle if it crawls, or gains no more than luck would, which ends the turn."""
        frame, stall, seen = memory["model"]["frame"], memory["stall"], memory["roughness"]
        value, crawl = ending.point.value, roughness.crawl(seen, stall["peak"], self.space.size)
        luck = _LUCK * self.noise.level * self._period()
        least = jnp.maximum(crawl, ending.negligible) + luck
        # Around a minimum at 0, neither the parameters nor the values ever run out of digits.
        longest = jnp.max(jnp.abs(frame).max(axis=1) / self.flat_scales())
        least = jnp.where(longest < float(jnp.finfo(longest.dtype).eps) ** 2, jnp.inf, least)

        patience = jnp.where(roughness.fits_now(seen), _PATIENCE, _PATIENCE_IF_ROUGH)
        patience = jnp.where(stall["gain"] < luck, 1, patience)
        patience = jnp.where(blind & (stall["peak"] == 0), _PATIENCE_IF_BLIND, patience)
        broken = ~jnp.isfinite(frame).all() | ~(value < jnp.inf)
        return stalls.reviewed(stall, value, jnp.where(broken, 0, patience), least)

    def _period(self) -> int:
        return math.ceil(self.space.size / self.tau)

    def _is_last(self, step: Step) -> Array:
        return step.ends(self._period())

    def _indices(self, step: Step) -> Array:
        first = step.phase(self._period()).astype(jnp.int32) * self.tau
        return (first + jnp.arange(self.tau, dtype=jnp.int32)) % step.space.size

    def _jitter(self, step: Step) -> Array:
        def draw() -> Array:
            words = random_bits.bits(step.seed(0), jnp.arange(self.tau, dtype=jnp.uint32))
            return 1 + _JITTER * random_bits.to_uniform(words).astype(float)

        return computed_once(draw)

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
        parts = jax.vmap(self.as_vector, 1)(shape)
        sizes = [
            jnp.sum(part * jnp.abs(leaf)[None], axis=tuple(range(1, part.ndim))).astype(float)
            for part, leaf in zip(parts, vectors.widened(x), strict=True)
        ]
        rounding = sum(
            float(jnp.finfo(leaf.dtype).eps) * s for leaf, s in zip(x, sizes, strict=True)
        )
        size = sum(sizes) + product(self.flat_scales(), shape)
        length = largest * jnp.sum(shape**2, axis=0)
        return _LEAST_ROUNDINGS * rounding / length, _MOST_SIZES * size / length

    def _floor(self, value: Array) -> Array:
        """The least curvature that is clear of rounding and noise."""
        return jnp.maximum(stalls.least_clear(value), _CLEAR_OF_NOISE * self.noise.level)


def _next_reference(reference: Array, wanted: Array, on_plateau: Array) -> Array:
    """Moves toward `wanted`. On a plateau, shorter probes would see even less."""
    return jnp.clip(wanted, jnp.where(on_plateau, reference, 0), reference * MOST_GROWTH**2)
