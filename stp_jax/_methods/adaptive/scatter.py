"""For many parameters or a noisy objective: random directions under a diagonal metric."""

import dataclasses
import math
from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.chains import select, when
from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._laws.dense import dense_direction
from stp_jax._methods.adaptive import stall as stalls
from stp_jax._methods.adaptive.diagonal import Groups, dense_share
from stp_jax._methods.adaptive.leap import Leap, tries_at
from stp_jax._methods.probing import Probes
from stp_jax._step.evaluation import is_lean
from stp_jax._step.lines import Lines, random_lines
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola, fit_parabola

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
# A single entry's minimum may lie this many radii away, since slopes differ widely among entries.
_REACH = 1e3
# The radius stays within this of the initial stepsize, either way.
_RADIUS_RANGE = 1e18
# An idle period counts as this many idle sweeps, so five of them are convergence.
_PERIOD_WEIGHT = 10
# A factor for each entry is one more copy of the parameters. Above this size, it also could not
# be learned within any budget.
_MOST_ENTRIES = 10**6
# With fewer entries, ±1 directions are too few, so normal ones are worth their cost.
_FEW_ENTRIES = 200


class Memory(TypedDict):
    """All that scattering keeps.

    Attributes:
        radius: The length of a displacement, before scales and factors.
        slope: The running mean of |slope| along dense directions.
        curvature: That of the curvature.
        factors: The diagonal metric.
        block: The groups to probe next.
        age: The noisy steps so far.
        stall: The record of progress.
    """

    radius: Array
    slope: Array
    curvature: Array
    factors: Vector
    block: Array
    age: Array
    stall: stalls.Stall


@dataclasses.dataclass(frozen=True)
class Scatter:
    """The scatter strategy, with `scales` as the initial stepsizes and `tau` directions a step."""

    scales: Vector
    tau: int
    noisy: Any = False

    def init(self, x: Vector) -> Memory:
        """Starts at the initial stepsizes."""
        return Memory(
            radius=jnp.ones(()),
            slope=jnp.zeros(()),
            curvature=jnp.zeros(()),
            factors=self._groups(x).ones(),
            block=jnp.int32(0),
            age=jnp.zeros(()),
            stall=stalls.no_stall(),
        )

    def lines(self, step: Step, memory: Memory) -> tuple[Lines, Array]:
        """This step's displacements, and their nominal length."""
        x, n = step.centre.x, step.space.size
        groups, lean, grouped = self._groups(x), is_lean(n, self.tau), self._is_grouped(step)
        convert = random_bits.to_normal if n <= _FEW_ENTRIES else random_bits.to_sign

        def draw(line: Array, seed: Seed) -> Scaled:
            dense = dense_direction(seed, x, convert, unit=n <= _FEW_ENTRIES, lean=lean)
            focus = groups.focus(memory["block"], line)
            leaves = [
                leaf
                * (
                    jnp.where(grouped, weight * jnp.abs(factor), dense_share(factor))
                    * scale.astype(jnp.float32)
                ).astype(leaf.dtype)
                for leaf, weight, factor, scale in zip(
                    dense.leaves, focus, memory["factors"], self.scales, strict=True
                )
            ]
            return Scaled(leaves, dense.scale).times(memory["radius"])

        largest = vectors.stacked([scale.max() for scale in self.scales]).max()
        return random_lines(draw, step.seed, self.tau, lean=lean), memory["radius"] * largest

    def plan(
        self, step: Step, memory: Memory, lines: Lines, probes: Probes
    ) -> tuple[Leap, Parabola]:
        """Leaps to the sum of the lines' vertices, or under noise along their slopes."""
        parabola = fit_parabola(step.centre.value, probes.plus, probes.minus)
        typical = jnp.maximum(memory["slope"], jnp.abs(parabola.slope).mean())
        weights = jnp.where(self.noisy, -_ratio(parabola.slope, typical), parabola.vertex(_REACH))
        # Under noise the radius is already the step to take, and one line has nothing to add.
        tries = jnp.where(self.noisy, int(self.tau > 1), tries_at(step.count))
        slope = jnp.sum(weights * parabola.slope)
        return Leap(lines.combined(weights), slope, tries, from_best=False), parabola

    def learn(
        self, step: Step, memory: Memory, parabola: Parabola, ending: stalls.Ending
    ) -> Memory:
        """A dense step tunes the radius, which a stall resets. A grouped step tunes the metric."""
        groups, grouped = self._groups(step.centre.x), self._is_grouped(step)
        end, floor = ending.point, stalls.least_clear(step.centre.value)
        annealed = jnp.maximum(
            (1 + memory["age"] / (_ANNEALING * step.space.size)) ** -0.5, _LEAST_ANNEALED
        )
        share = jnp.where(self.noisy, _DAMPING * annealed, 1.0)
        tuned = tuned_radius(memory, parabola, share, floor)
        # With no finite value yet, the way out may be near or far.
        wander = 10 ** (3 * random_bits.to_uniform(step.seed(random_bits.METHOD_STREAM)[0]))
        tuned["radius"] = jnp.where(end.value < jnp.inf, tuned["radius"], wander.astype(float))

        most = jnp.where(self.noisy, _MOST_CHANGE[1], _MOST_CHANGE[0])
        changes = factor_changes(parabola, memory["curvature"], floor, most)
        factors = groups.rescaled(memory["factors"], memory["block"], changes)
        memory = {
            **memory,
            **select(grouped, {name: memory[name] for name in tuned}, tuned),  # type: ignore
            "factors": select(grouped, factors, memory["factors"]),
            "block": jnp.where(grouped, groups.next_block(memory["block"]), memory["block"]),
            "age": memory["age"] + jnp.asarray(self.noisy, float),
            "stall": stalls.credited(memory["stall"], ending),
        }

        def review(memory: Memory) -> Memory:
            stall, restart = stalls.reviewed(
                memory["stall"], end.value, patience=1, weight=_PERIOD_WEIGHT
            )
            fresh = self.init(end.x) | {"factors": memory["factors"], "block": memory["block"]}
            return {**select(restart, fresh, memory), "stall": stall}

        # Long enough to visit every entry, and for the radius to cross ten decades.
        period = min(math.ceil(_GROUP_PERIOD[0] * step.space.size / self.tau) + 200, 2**31)
        return when(
            (_clock(step) % period == period - 1) & ~jnp.asarray(self.noisy), review, memory
        )

    def _groups(self, x: Vector) -> Groups:
        # Under noise a factor takes many probes to learn, so a model gets one for each leaf.
        by_leaf = self.noisy is not False and len(x) > 1 and vectors.size(x) > _FEW_ENTRIES
        return Groups(x, self.tau, by_entry=vectors.size(x) <= _MOST_ENTRIES and not by_leaf)

    def _is_grouped(self, step: Step) -> Array:
        if self._groups(step.centre.x).size == 1:
            return jnp.bool_(False)
        period = jnp.where(self.noisy, _GROUP_PERIOD[1], _GROUP_PERIOD[0]).astype(jnp.uint32)
        return _clock(step) % period == period - 1


def _clock(step: Step) -> Array:
    return step.count.astype(jnp.uint32) + step.overflow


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
    push = jnp.where((slope == 0) & (curvature == 0), 1.0, push) * known - 2 * (1 - known)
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
        (parabola.slope == 0) & (parabola.curvature == 0), -most, jnp.clip(changes, 1 / most, most)
    )
    return jnp.where(parabola.known, changes, 1 / most)
