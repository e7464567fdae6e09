"""For many parameters: random directions under a diagonal metric.

It resembles Random Pursuit (Stich, Müller and Gärtner), a line search along each random direction.
"""

import dataclasses
import math
from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._evaluation.evaluator import is_lean
from stp_jax._laws.dense import dense_direction
from stp_jax._methods.adaptive import stall as stalls
from stp_jax._methods.adaptive.diagonal import MOST_ENTRIES, Groups, dense_share
from stp_jax._methods.adaptive.line_search import LineSearch, tries_at
from stp_jax._methods.adaptive.population import has_population
from stp_jax._methods.adaptive.strategy import Ending, LocalSearch, Proposal, Turn
from stp_jax._methods.lines import Lines, random_lines
from stp_jax._methods.probing import Probes, check_tau
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola, fit_parabola, is_flat
from stp_jax._transforms.chains import select, when

# The vertex on one minibatch overshoots on the next, so under noise steps go this share of the way.
_DAMPING = 0.3
# The share then falls as 1/√k from this many noisy steps a parameter on, which averages the noise,
_ANNEALING = 10.0
# but not below this part of itself, so that a moving minimum is still followed.
_LEAST_ANNEALED = 0.03
# The most that the radius changes in a step, on a log scale, and the weight of a step in the means.
_RADIUS_RATE = 0.3
_MEAN_RATE = 0.1
# One step in this many probes groups of the metric: on a steady objective, and under noise.
_GROUP_PERIOD = (2, 10)
# A probe changes its group's factor by at most this: on a steady objective, and under noise.
_MOST_CHANGE = (30.0, 1.2)
# The radius stays within this of the initial stepsize, either way.
_RADIUS_RANGE = 1e18
# On a kink or at a wall the radius collapses and the gradient stays, so their ratio grows by this.
_MOST_STIFFENING = 1e4


class Memory(TypedDict):
    """All that random pursuit keeps.

    Attributes:
        radius: The length of a displacement, before scales and factors.
        slope: The running mean of |slope| along dense directions.
        curvature: That of the curvature.
        factors: The diagonal metric.
        block: The groups to probe next.
        age: The noisy steps so far.
        softest: The logarithm of the least ratio of gradient to radius, at a review in this turn.
    """

    radius: Array
    slope: Array
    curvature: Array
    factors: Vector
    block: Array
    age: Array
    softest: Array
    stall: stalls.Stall


@dataclasses.dataclass(frozen=True)
class Pursuit(LocalSearch[Memory]):
    """Random pursuit."""

    name = "pursuit"
    searches_from_best = can_hop = stalls_under_noise = False

    def init(self) -> Memory:
        """Starts at the initial stepsizes."""
        check_tau(self.tau)
        return self._fresh(self._groups().ones())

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
        x, n = step.centre.x, step.space.size
        groups, lean, grouped = self._groups(), is_lean(n, self.tau), self._is_grouped(step)
        factors = groups.packed(memory["factors"])

        def draw(line: Array, seed: Seed) -> Scaled:
            layout = step.space.layout
            dense = dense_direction(seed, x, layout, random_bits.to_sign, unit=False, lean=lean)
            shares = [
                jnp.where(grouped, weight * jnp.abs(factor), dense_share(factor))
                for weight, factor in zip(groups.focus(memory["block"], line), factors, strict=True)
            ]
            triples = zip(dense.leaves, groups.of_entries(shares), self.scales, strict=True)
            parts = [
                part * (share * scale.astype(jnp.float32)).astype(part.dtype)
                for part, share, scale in triples
            ]
            return Scaled(parts, dense.scale).times(memory["radius"])

        largest = vectors.stacked([scale.max() for scale in self.scales]).max()
        lines = random_lines(draw, step.seed, self.tau, lean=lean)
        return Proposal(lines, memory["radius"] * largest)

    def plan(
        self, step: Step, memory: Memory, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, Memory]:
        """Heads for the sum of the lines' vertices, or under noise along their slopes."""
        parabola = fit_parabola(step.centre.value, probes.plus, probes.minus)
        noisy = self.noise.present
        typical = jnp.maximum(memory["slope"], jnp.abs(parabola.slope).mean())
        weights = jnp.where(noisy, -_ratio(parabola.slope, typical), parabola.vertex())
        # Under noise the radius is already the step to take, and one line has nothing to add.
        tries = jnp.where(noisy, int(self.tau > 1), tries_at(step.count))
        slope = jnp.sum(weights * parabola.slope)
        return LineSearch(lines.combined(weights), slope, tries), memory

    def learn(self, step: Step, memory: Memory, ending: Ending) -> Memory:
        """A dense step tunes the radius, which a stall resets. A grouped step tunes the metric."""
        groups, grouped, noisy = self._groups(), self._is_grouped(step), self.noise.present
        parabola = fit_parabola(step.centre.value, ending.probes.plus, ending.probes.minus)
        end, floor = ending.point, stalls.least_clear(step.centre.value)
        annealed = jnp.maximum(
            (1 + memory["age"] / (_ANNEALING * step.space.size)) ** -0.5, _LEAST_ANNEALED
        )
        share = jnp.where(noisy, _DAMPING * annealed, 1.0)
        tuned = tuned_radius(memory, parabola, share, floor)
        # With no finite value yet, the way out may be near or far.
        wander = 10 ** (3 * random_bits.to_uniform(step.seed(random_bits.METHOD_STREAM)[0]))
        tuned["radius"] = jnp.where(end.value < jnp.inf, tuned["radius"], wander.astype(float))

        most = jnp.where(noisy, _MOST_CHANGE[1], _MOST_CHANGE[0])
        changes = factor_changes(parabola, memory["curvature"], floor, most)
        factors = groups.packed(memory["factors"])
        factors = select(grouped, groups.rescaled(factors, memory["block"], changes), factors)
        memory = {
            **memory,
            **select(grouped, {name: memory[name] for name in tuned}, tuned),  # type: ignore
            "factors": [],
            "block": jnp.where(grouped, groups.next_block(memory["block"]), memory["block"]),
            "age": memory["age"] + jnp.asarray(noisy, float),
            "stall": stalls.credited(memory["stall"], ending.gain),
        }

        def review(memory: Memory) -> Memory:
            stiffness = jnp.log(memory["slope"]) - 2 * jnp.log(memory["radius"])
            stiffness = jnp.where(memory["slope"] > 0, stiffness, memory["softest"])
            collapsed = stiffness > memory["softest"] + math.log(_MOST_STIFFENING)
            least = jnp.where(collapsed & has_population(step.space.size), jnp.inf, 0.0)
            stall = stalls.reviewed(memory["stall"], end.value, 1, least)
            memory = {**memory, "softest": jnp.minimum(memory["softest"], stiffness)}
            fresh = self._fresh([]) | {"block": memory["block"]}
            return {**select(stall["stalled"], fresh, memory), "stall": stall}

        # Long enough to visit every entry, and for the radius to cross ten decades.
        period = min(math.ceil(_GROUP_PERIOD[0] * step.space.size / self.tau) + 200, 2**31)
        due = noisy is not True and step.ends(period) & ~jnp.asarray(noisy)
        memory = when(due, review, memory)
        return {**memory, "factors": groups.stored(factors)}

    def has_ended(self, memory: Memory, record: Array) -> Array:
        return memory["stall"]["stalled"]

    def begun(self, memory: Memory, turn: Turn) -> Memory:
        """The stall has reset the radius already, and the factors are worth keeping."""
        return {**memory, "stall": stalls.no_stall()}

    def _groups(self) -> Groups:
        # Under noise a factor takes many probes to learn, so a model gets one for each leaf.
        n, leaves = self.space.size, len(self.space.leaves)
        by_leaf = self.noise.present is not False and leaves > 1
        return Groups(self.space, self.tau, by_entry=n <= MOST_ENTRIES and not by_leaf)

    def _is_grouped(self, step: Step) -> Array:
        if self._groups().size == 1:
            return jnp.bool_(False)
        period = jnp.where(self.noise.present, _GROUP_PERIOD[1], _GROUP_PERIOD[0])
        return step.ends(period.astype(jnp.uint32))


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), 0.0)


def tuned_radius(
    memory: Memory, parabola: Parabola, share: Array, floor: Array
) -> dict[str, Array]:
    """Moves the radius toward `share` of the mean distance to the vertex. Updates the means too.

    There the mean curvature is `share` times the mean |slope|. The curvature keeps its sign, so
    noise in the values cancels and cannot shrink the radius. It is held above `floor`, which
    widens the radius on a plateau and below the rounding of the values.
    """
    slope, curvature = jnp.abs(parabola.slope).mean(), parabola.curvature.mean()
    rate = jnp.where(memory["slope"] + jnp.abs(memory["curvature"]) > 0, _MEAN_RATE, 1.0)
    mean_slope = memory["slope"] + rate * (slope - memory["slope"])
    mean_curvature = memory["curvature"] + rate * (curvature - memory["curvature"])

    size = share * mean_slope + jnp.abs(mean_curvature) + floor
    push = jnp.clip((share * slope + floor - curvature) / size, -2, 2)
    known = parabola.known.astype(float).mean()
    push = jnp.where(is_flat(slope, curvature), 1.0, push) * known - 2 * (1 - known)
    radius = jnp.clip(
        memory["radius"] * jnp.exp(_RADIUS_RATE * share * push), 1 / _RADIUS_RANGE, _RADIUS_RANGE
    )
    change = radius / memory["radius"]
    return {"radius": radius, "slope": mean_slope * change, "curvature": mean_curvature * change**2}


def factor_changes(parabola: Parabola, mean: Array, floor: Array, most: Array) -> Array:
    """For each line, the change of length that would bring its curvature to the mean.

    It is negative where the line was flat, as `Groups.rescaled` wants.
    """
    changes = jnp.sqrt(jnp.maximum(mean, floor) / jnp.maximum(jnp.abs(parabola.curvature), floor))
    changes = jnp.where(
        is_flat(parabola.slope, parabola.curvature), -most, jnp.clip(changes, 1 / most, most)
    )
    return jnp.where(parabola.known, changes, 1 / most)
