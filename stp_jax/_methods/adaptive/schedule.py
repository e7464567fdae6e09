"""Which strategy is active, and how the next one begins when it is done.

A local search goes first, as it is the quickest wherever its model fits. When it stalls, a
population takes over. From then on they alternate, much as in Hansen's BIPOP-CMA-ES: each
population is larger than the last, and local searches from further and further off get a share of
its evaluations. A scan follows a population once the restarts have found different minima. Under
noise the population stays active.
"""

import dataclasses
from typing import Any, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._evaluation.points import Evaluation, Point, keep_best
from stp_jax._methods.adaptive import convergence, iterate
from stp_jax._methods.adaptive.convergence import ENOUGH, Comparison, Evidence
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.strategies.population import MOST_SIZE
from stp_jax._methods.adaptive.strategies.scan import Scan
from stp_jax._methods.adaptive.strategy import (
    LOCAL,
    POPULATION,
    SCAN,
    Context,
    Feedback,
    Noise,
    Restart,
)
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Step
from stp_jax._transforms.chains import when

# Each population is this many times as large as the last.
_GROWTH = 4.0
# The other strategies may then spend this share of the evaluations that it took.
_LOCAL_SHARE = 1 / 3
# The first population's radius. This and the next six are in initial stepsizes.
_FIRST_RADIUS = 1.5
# The range of the later populations' radii.
_RADII = (1.0, 3.0)
# The radius of a population under noise, unless it inherits one.
_NOISY_RADIUS = 0.6
# The range of how far a local search starts from the best point, in each entry.
_DISTANCES = (1.0, 4.0)
# The range of its probes' lengths while no value is finite.
_BLIND_LENGTHS = (0.03, 1e4)
# Their length when it polishes what a scan has found.
_POLISHING_LENGTH = 0.01
# With each return to the best minimum, the next local search starts this many times as far off.
_DISTANCE_GROWTH = 1.3
# A metric that was learned under noise is inherited if the value fell by this many noise levels.
_CLEAR_FALL = 100.0


class Standing(TypedDict):
    """Where the sequence of restarts stands."""

    active: Array  # `LOCAL`, `POPULATION` or `SCAN`.
    size: Array  # That of the last population, or 0 before the first.
    credit: Array  # The evaluations that are left before the next population.


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The schedule of a run that never restarts, and so never converges.

    Its methods take the method's whole memory.
    """

    def init(self, space: Space, strategies: Memory) -> Memory:
        """Its entries at the start, beside these memories of the strategies."""
        return {}

    def active(self, memory: Memory) -> Any:
        """The role of the active strategy."""
        return np.int32(LOCAL)

    def start(self, step: Step, memory: Memory) -> tuple[Point, Evaluation]:
        """The point that a step starts from, and what a probe must beat to be taken."""
        return step.centre, step.centre.evaluation

    def negligible(self, memory: Memory, best: Point, end: Point) -> Any:
        """A gain that is of no interest after a step that has ended at `end`."""
        return 0.0

    def after_step(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, found: Feedback
    ) -> tuple[Memory, Point]:
        """The memory and the best point after a step, before which that was `best`."""
        return memory, found.end


@dataclasses.dataclass(frozen=True)
class Restarts(Schedule):
    """Restarts from the best point whenever the active strategy is done."""

    fixed: bool  # Whether the objective is.
    alternates: bool  # Whether there is a population. If not, the local search restarts alone.
    # Whether a population waits for the local search to stall under noise too.
    awaits_stall: bool = True
    roams = False

    def init(self, space: Space, strategies: Memory) -> Memory:
        standing = Standing(active=jnp.int32(LOCAL), size=jnp.zeros(()), credit=jnp.zeros(()))
        return {"schedule": standing, "evidence": convergence.no_evidence()}

    def active(self, memory: Memory) -> Any:
        return memory["schedule"]["active"]

    def after_step(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, found: Feedback
    ) -> tuple[Memory, Point]:
        return self._restarted_if_done(context, portfolio, memory, found.end, found.end)[
            0
        ], found.end

    def _restarted_if_done(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, end: Point
    ) -> tuple[Memory, Array, Array]:
        """The memory, whether the next step begins a restart, and whether that leaves `best`."""
        old, strategies = memory["schedule"], memory["strategies"]
        populated, reached = old["active"] == POPULATION, portfolio.reached(strategies, end.value)
        spent = jnp.asarray(context.step.evaluate.num_evals, float)
        done = portfolio.is_done(strategies, best.value) & portfolio.local.can_restart(context.step)
        if self.alternates and not self.fixed:
            # A population has shrunk too far to follow an objective that begins to change.
            untried = (old["size"] == 0) & (not self.awaits_stall)
            done |= context.noise.began & (populated | untried)
        credit = old["credit"] + jnp.where(populated, _LOCAL_SHARE, -1.0) * spent
        evidence = convergence.after_step(memory["evidence"], reached)
        entries = {
            "schedule": old | {"credit": credit},
            "evidence": evidence,
            "strategies": strategies,
        }
        entries, leaving = when(
            done,
            lambda before: self._restarted(context, portfolio, before[0], reached, best.value),
            (entries, jnp.array(False)),
        )
        return memory | entries, done, leaving

    def _restarted(
        self, context: Context, portfolio: Portfolio, memory: Memory, reached: Array, record: Array
    ) -> tuple[Memory, Array]:
        """The entries for the next restart, and whether that leaves the best point."""
        old, noise, strategies = memory["schedule"], context.noise, memory["strategies"]
        end = convergence.compared(memory["evidence"], reached, record, fixed=self.fixed)
        wide = old["active"] == POPULATION if self.alternates else True
        evidence = convergence.after_restart(
            memory["evidence"],
            end,
            record,
            counts=old["active"] != SCAN,  # A scan moves too few entries at once.
            confirms=wide,
            # Among countless minima few searches come back, so the largest population decides.
            last=wide & (old["size"] == MOST_SIZE),
        )
        active = (
            self._next_active(noise, old, evidence, end) if self.alternates else jnp.int32(LOCAL)
        )
        first, populates, steady = (
            old["size"] == 0,
            active == POPULATION,
            ~jnp.asarray(noise.present),
        )
        size = jnp.where(first | ~steady, 1.0, jnp.minimum(old["size"] * _GROWTH, MOST_SIZE))
        standing = Standing(
            active=active,
            size=jnp.where(populates, size, old["size"]),
            credit=jnp.where(populates, 0.0, old["credit"]),
        )

        local, fall = portfolio.local, memory["evidence"]["top"] - reached
        axes, sound = local.learned_metric(context, strategies[local.name], first & steady)
        longest = jnp.linalg.norm(jnp.atleast_2d(axes), axis=0).max()
        clear = (fall > _CLEAR_FALL * noise.level) & (old["active"] == LOCAL)
        inherits = jnp.where(steady, first | end.same, clear) & sound
        inherits &= (longest > 0) & (longest < jnp.inf)

        seed = random_bits.branch(context.seed, jnp.uint32(random_bits.METHOD_STREAM))
        share = (random_bits.to_uniform(seed[0] ^ seed[1]).astype(float) + 1) / 2
        radius = jnp.where(first, _FIRST_RADIUS, _between(_RADII, share))
        radius = jnp.where(steady, radius, jnp.where(inherits, longest, _NOISY_RADIUS))
        distance = _between(_DISTANCES, share) * context.step.space.size**0.5
        distance *= _DISTANCE_GROWTH ** evidence["score"].clip(0, ENOUGH)
        polishes = (old["active"] == SCAN) & end.better
        distance = jnp.where(polishes, _POLISHING_LENGTH, distance)
        distance = jnp.where(record < jnp.inf, distance, _between(_BLIND_LENGTHS, share))
        length = jnp.maximum(jnp.where(populates, radius, distance), _least_length(context))

        restart = Restart(seed, length, axes / longest, inherits, size)
        strategies = portfolio.restarted(strategies, active, restart)
        entries = {"schedule": standing, "evidence": evidence, "strategies": strategies}
        return entries, (active == LOCAL) & ~polishes

    def _next_active(self, noise: Noise, old: Standing, new: Evidence, end: Comparison) -> Array:
        again = (end.same & ~jnp.asarray(noise.present)) | ((old["credit"] > 0) & self.roams)
        again &= (old["size"] > 0) & (new["score"] < ENOUGH)
        populates = (old["active"] == LOCAL) & ~again & (new["record"] < jnp.inf)
        scans = (old["active"] == POPULATION) & (new["score"] < 0) & self.roams
        active = jnp.where(populates | noise.began, POPULATION, LOCAL)
        return jnp.where(scans, SCAN, active).astype(jnp.int32)


@dataclasses.dataclass(frozen=True)
class RoamingRestarts(Restarts):
    """Restarts whose local searches leave the best point, with scans between them."""

    opens: bool = False  # Whether the run may begin with the scan's opening.
    roams = True

    def init(self, space: Space, strategies: Memory) -> Memory:
        memory = super().init(space, strategies)
        memory["iterate"] = iterate.at_the_best_point(space)
        opening = Scan.is_opening(strategies[Scan.name])
        memory["schedule"]["active"] = jnp.where(opening, jnp.int32(SCAN), LOCAL)
        return memory

    def start(self, step: Step, memory: Memory) -> tuple[Point, Evaluation]:
        return iterate.centre_of(memory["iterate"], step.centre, step.space)

    def negligible(self, memory: Memory, best: Point, end: Point) -> Any:
        return convergence.negligible(memory["evidence"], end.value)

    def after_step(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, found: Feedback
    ) -> tuple[Memory, Point]:
        active, best = self.active(memory), keep_best(best, found.end)
        opened = (active == SCAN) & Scan.has_opened(memory["strategies"][Scan.name])
        memory, *restart = self._restarted_if_done(context, portfolio, memory, best, found.end)
        if self.opens:  # The first local search goes on from the opening as from a start.
            memory["schedule"]["active"] = jnp.where(opened, LOCAL, self.active(memory))
        moved = iterate.after_step(context.step.space, best, found.end, *restart)
        return memory | {"iterate": moved}, best


def _between(ends: tuple[float, float], share: Array) -> Array:
    """The number that lies this share of the way between the ends, on a log scale."""
    return ends[0] * (ends[1] / ends[0]) ** share


def _least_length(context: Context) -> Array:
    """In initial stepsizes, a step that changes half of the largest entry's digits."""
    lengths = [
        float(jnp.finfo(part.dtype).eps) ** 0.5 * jnp.max(jnp.abs(part.astype(float)) / scale)
        for part, scale in zip(context.step.centre.x, context.scales, strict=True)
    ]
    return vectors.stacked(lengths).max()
