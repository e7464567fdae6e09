"""For many parameters: random directions under a diagonal metric.

It resembles Random Pursuit (Stich, Müller and Gärtner), a line search along each random direction.
"""

import dataclasses
import math
from typing import Any, NotRequired

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Displacement, Vector
from stp_jax._methods.adaptive import diagonal, radius
from stp_jax._methods.adaptive import stall as stalls
from stp_jax._methods.adaptive import stride as strides
from stp_jax._methods.adaptive.diagonal import MOST_ENTRIES, Groups
from stp_jax._methods.adaptive.line_search import LineSearch, tries_at
from stp_jax._methods.adaptive.population import has_population
from stp_jax._methods.adaptive.rays import Rays, can_bend, is_low_rank
from stp_jax._methods.adaptive.strategy import Ending, LocalSearch, Proposal, Review, Turn
from stp_jax._methods.lines import Lines
from stp_jax._methods.probing import Probes, check_tau
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola, fit_parabola
from stp_jax._transforms.chains import select, when
from stp_jax._transforms.devices import row

# One step in this many probes groups of the metric: on a steady objective, and under noise,
_GROUP_PERIOD = (2, 10)
# though for so many noisy steps the first still holds.
_YOUNG = 30
# Under noise, one step in this many judges the last move, and one in this many has straight lines.
_REVIEW_PERIOD, _STRAIGHT_PERIOD = 2, 5
# After so many verdicts, there is at most one for this many lines, as each costs as much as a line.
_FIRST_VERDICTS, _REVIEW_LINES = 200, 8
# On a kink or at a wall the radius collapses and the gradient stays, so their ratio grows by this.
_MOST_STIFFENING = 1e4


class Memory(radius.Probing):
    """All that random pursuit keeps.

    Attributes:
        factors: The diagonal metric.
        block: The groups to probe next.
        softest: The logarithm of the least ratio of gradient to radius, at a check in this turn.
        stride: How far to move under noise, if the objective may change.
    """

    factors: Vector
    block: Array
    softest: Array
    stall: stalls.Stall
    stride: NotRequired[strides.Stride]


@dataclasses.dataclass(frozen=True)
class Pursuit(LocalSearch[Memory]):
    """Random pursuit."""

    name = "pursuit"
    searches_from_best = can_hop = stalls_under_noise = False

    def init(self) -> Memory:
        """Starts at the initial stepsizes."""
        check_tau(self.tau)
        changing, several = self.noise.present is not False, len(self.space.leaves) > 1
        # Under noise a factor takes many probes to learn, and one for each entry has no low rank.
        by_leaf = (changing or several) if self.space.layout.factored else (changing and several)
        groups = Groups(self.space, self.tau, self.space.size <= MOST_ENTRIES and not by_leaf)
        memory = self._fresh(groups.ones())
        return {**memory, "stride": strides.first_stride()} if changing else memory

    def _fresh(self, factors: list[Array]) -> Memory:
        return Memory(
            radius=jnp.ones(()),
            slope=jnp.zeros(()),
            curvature=jnp.zeros(()),
            factors=factors,
            block=jnp.int32(0),
            age=jnp.zeros(()),
            softest=jnp.full((), jnp.inf, float),
            stall=stalls.no_stall(),
        )

    def lines(self, step: Step, memory: Memory) -> Proposal:
        """This step's displacements, and their nominal length."""
        rays = self._rays(step, memory, self._is_grouped(step, memory))
        largest = vectors.stacked([scale.max() for scale in self.scales]).max()
        lines = rays.lines(step.seed, self.tau, self._is_bent(step, memory))
        return Proposal(lines, memory["radius"] * largest)

    def keeps_probes(self, memory: Memory) -> Any:
        """Under noise the best probe is mostly luck. If none is ever kept, none need be made."""
        if "stride" not in memory:
            return True
        return not is_low_rank(self._groups(memory), self.scales) and ~jnp.asarray(
            self.noise.present
        )

    def review(self, step: Step, memory: Memory) -> Review | None:
        """The last move, drawn again from its seeds."""
        if "stride" not in memory:
            return None
        stride, size = memory["stride"], min(self.tau, strides.LINES)

        def seed(line: Any) -> Seed:
            return row(stride["seeds"][0], line), row(stride["seeds"][1], line)

        def way(sign: Array) -> Displacement:
            lines = self._rays(step, memory, False).lines(seed, size, True)
            return lines.with_twins(*stride["weights"][:, :size] / memory["radius"]).along(0, sign)

        seldom = max(_REVIEW_PERIOD, _REVIEW_LINES // self.tau)
        period = jnp.where(stride["verdicts"] < _FIRST_VERDICTS, _REVIEW_PERIOD, seldom)
        due = self.noise.present & step.ends(period.astype(jnp.uint32)) & ~jnp.asarray(step.stale)
        return Review(due & stride["weights"].any(), way)

    def reviewed(self, memory: Memory, parabola: Parabola) -> Memory:
        """The stride follows the verdict."""
        return {**memory, "stride": strides.judged(memory["stride"], parabola, self.tau)}

    def plan(
        self, step: Step, memory: Memory, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, Memory]:
        """Heads for the sum of the lines' vertices, or under noise takes a stride downhill."""
        value = step.centre.value
        parabola = fit_parabola(value, probes.plus, probes.minus)
        weights, tries = parabola.vertex(), tries_at(step.count)
        slope = jnp.sum(weights * parabola.slope)
        if "stride" not in memory:
            return LineSearch(lines.combined(weights), slope, tries), memory

        # The first step cannot tell yet, and a leap on one minibatch would spoil a trained model.
        noisy, bent = self.noise.present | (step.count == 0), self._is_bent(step, memory)
        move = strides.downhill(memory["stride"], memory, value, probes, bent)
        weights, slope, tries = select(
            noisy | move.escapes,
            (move.weights, -move.weights.any().astype(float), jnp.ones_like(tries)),
            (strides.straight(weights), slope, tries),
        )
        search = LineSearch(lines.with_twins(*weights), slope, tries)
        # A grouped step changes the factors, so its lines could not be drawn again.
        judged = noisy & ~move.escapes & ~self._is_grouped(step, memory)
        seeds = jax.vmap(step.seed)(jnp.arange(strides.LINES, dtype=jnp.int32))
        made = jnp.where(judged, move.weights * memory["radius"], 0.0)
        return search, {**memory, "stride": strides.with_move(memory["stride"], seeds, made)}

    def learn(self, step: Step, memory: Memory, ending: Ending) -> Memory:
        """Straight lines tune the radius, which a stall resets. Grouped ones tune the metric."""
        groups, grouped = self._groups(memory), self._is_grouped(step, memory)
        parabola = fit_parabola(step.centre.value, ending.probes.plus, ending.probes.minus)
        end, floor, noisy = ending.point, stalls.least_clear(step.centre.value), self.noise.present
        tuned = radius.tuned_radius(memory, parabola, noisy, floor)
        # With no finite value yet, the way out may be near or far.
        wander = 10 ** (3 * random_bits.to_uniform(step.seed(random_bits.METHOD_STREAM)[0]))
        tuned["radius"] = jnp.where(end.value < jnp.inf, tuned["radius"], wander.astype(float))
        untuned = grouped | self._is_bent(step, memory)

        factors = groups.packed(memory["factors"])
        lesson = diagonal.Lesson(parabola, memory["slope"], memory["curvature"], floor)
        factors = select(grouped, groups.taught(factors, memory["block"], lesson, noisy), factors)
        if "stride" in memory:
            memory = {**memory, "stride": {**memory["stride"], "taken": ending.length > 0}}
        memory = {
            **memory,
            **select(untuned, {name: memory[name] for name in tuned}, tuned),  # type: ignore
            "factors": [],
            "block": jnp.where(grouped, groups.next_block(memory["block"]), memory["block"]),
            "age": memory["age"] + jnp.asarray(noisy, float),
            "stall": stalls.credited(memory["stall"], ending.gain),
        }

        def check(memory: Memory) -> Memory:
            stiffness = jnp.log(memory["slope"]) - 2 * jnp.log(memory["radius"])
            stiffness = jnp.where(memory["slope"] > 0, stiffness, memory["softest"])
            collapsed = stiffness > memory["softest"] + math.log(_MOST_STIFFENING)
            least = jnp.where(collapsed & has_population(step.space.size), jnp.inf, 0.0)
            stall = stalls.reviewed(memory["stall"], end.value, 1, least)
            memory = {**memory, "softest": jnp.minimum(memory["softest"], stiffness)}
            fresh = memory | self._fresh([]) | {"block": memory["block"]}
            return {**select(stall["stalled"], fresh, memory), "stall": stall}

        # Long enough to visit every entry, and for the radius to cross ten decades.
        period = min(math.ceil(_GROUP_PERIOD[0] * step.space.size / self.tau) + 200, 2**31)
        due = noisy is not True and step.ends(period) & ~jnp.asarray(noisy)
        memory = when(due, check, memory)
        return {**memory, "factors": groups.stored(factors)}

    def has_ended(self, memory: Memory, record: Array) -> Array:
        return memory["stall"]["stalled"]

    def begun(self, memory: Memory, turn: Turn) -> Memory:
        """The stall has reset the radius already, and the factors are worth keeping."""
        return {**memory, "stall": stalls.no_stall()}

    def _groups(self, memory: Memory) -> Groups:
        return Groups.of(self.space, self.tau, memory["factors"])

    def _rays(self, step: Step, memory: Memory, grouped: Any) -> Rays:
        groups = self._groups(memory)

        def focus(line: Array) -> Vector:
            return groups.focus(memory["block"], line, self.noise.present)

        return Rays(
            step.centre.x, self.scales, groups, memory["factors"], memory["radius"], focus, grouped
        )

    def _is_grouped(self, step: Step, memory: Memory) -> Array:
        if self._groups(memory).size == 1:
            return jnp.bool_(False)
        seldom = self.noise.present & (memory["age"] >= _YOUNG)
        return step.ends(jnp.where(seldom, _GROUP_PERIOD[1], _GROUP_PERIOD[0]).astype(jnp.uint32))

    def _is_bent(self, step: Step, memory: Memory) -> Any:
        """Once the curvature is known to be slight, each probe can have a direction of its own."""
        if "stride" not in memory or not can_bend(self._groups(memory), self.scales):
            return False
        straight = step.ends(_STRAIGHT_PERIOD) | self._is_grouped(step, memory)
        return self.noise.present & radius.has_settled(memory) & ~straight
