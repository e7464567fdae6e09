"""Restarts: which strategy follows one that is done, and how it begins.

A local search goes first, as it is the quickest wherever its model fits. When it stalls, a
population takes over. From then on they alternate, much as in BIPOP-CMA-ES: each population is
larger than the last, and local searches get a share of its evaluations.

Reference: Hansen, "Benchmarking a BI-population CMA-ES on the BBOB-2009 function testbed", 2009.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive import units
from stp_jax._methods.adaptive.convergence import (
    CONVERGED_SCORE,
    Comparison,
    RestartState,
    after_restart,
    compared,
    has_converged,
    has_held,
    is_within,
    no_evidence,
    tolerance_at,
)
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.progress import least_clear
from stp_jax._methods.adaptive.schedule import NextStart, Schedule
from stp_jax._methods.adaptive.strategies.population import MAX_SIZE
from stp_jax._methods.adaptive.strategies.scan import Scan
from stp_jax._methods.adaptive.strategy import (
    LOCAL,
    POPULATION,
    SCAN,
    Context,
    LocalSearch,
    Noise,
    Restart,
)
from stp_jax._space.space import Space
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select, when_or_select

# Each population is this many times as large as the last.
_GROWTH = 4.0
# After a population, the other strategies may spend this share of the evaluations that it took.
_LOCAL_SHARE = 1 / 3
# A restart that is above the best value need not polish its minimum beyond this share of the gap.
_NEGLIGIBLE = 1e-3

# The first population's radius. All lengths here are in initial stepsizes.
_FIRST_RADIUS = 1.5
# The range of the later populations' radii.
_RADII = (1.0, 3.0)
# The range of how far a local search starts from the best point, in each entry.
_DISTANCES = (1.0, 4.0)
# The range of a local search's first step while no value is finite.
_LENGTHS_WHILE_FAILING = (0.03, 1e4)
# The length of a local search's first steps when it polishes what a scan has found.
_POLISHING_LENGTH = 0.01
# With each return to the best minimum, the next local search starts this many times as far off.
_DISTANCE_GROWTH = 1.3
# A metric that was learned under noise is inherited if the value fell by this many noise levels.
_CLEAR_FALL = 100.0
# An entry may have run off along an asymptote if its effect is below this share of the largest.
_FAINT = 0.01


class Transition(NamedTuple):
    """The end of one restart and the choice of the next, as entries of the method's memory."""

    old: Memory  # The schedule, the evidence and the strategies as the restart has left them.
    new: Memory  # The schedule and the evidence for the next restart.
    outcome: Comparison  # Where the restart has ended.
    best: Point  # The best point of the run.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Restarts(Schedule):
    """Restarts from the best point whenever the active strategy is done.

    Under noise a population stays active. After each restart, the best point is evaluated again.
    """

    alternates: bool = True  # Whether there is a population. If not, one strategy restarts alone.
    # Whether a population waits for the local search to stall under noise too.
    awaits_stall: bool = True

    def init(self, space: Space, strategies: Memory) -> Memory:
        restart_state = RestartState(
            active=jnp.int32(LOCAL), size=jnp.zeros(()), credit=jnp.zeros(())
        )
        return super().init(space, strategies) | {
            "schedule": restart_state,
            "evidence": no_evidence(),
        }

    def stored_role(self, memory: Memory) -> Any:
        return memory["schedule"]["active"]

    def resumed(self, memory: Memory) -> Memory:
        """Has a converged run check its best point again, since a changing objective may differ."""
        if self.fixed:
            return memory
        evidence = memory["evidence"]
        return memory | {"evidence": evidence | {"due": evidence["due"] | has_converged(evidence)}}

    def converged(self, memory: Memory) -> Any:
        # A reward that has never changed may still be noisy off its plateau.
        has_moved = self.fixed or memory["evidence"]["fall"] > 0
        return has_converged(memory["evidence"]) & has_moved & (check_in(memory) == units.NO_CHECK)

    def found_noise(self, memory: Memory) -> Any:
        return self.fixed and memory["evidence"]["unsteady"]

    def is_at_a_minimum(self, local: LocalSearch[Any], memory: Memory) -> bool:
        """Whether the run is known to be at a minimum.

        That is so if the first search has not stalled yet, if a population has found the same
        minimum, or if the local search's model has fitted to the end.
        """
        if not self.fixed or not has_held(evidence := memory["evidence"]):
            return False
        if evidence["record"] == np.inf or evidence["confirmed"]:
            return True
        undisputed = memory["schedule"]["size"] <= 1 and evidence["score"] == 0
        return bool(undisputed and local.has_fitted(memory["strategies"][local.name]))

    def _with_next_strategy(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, end: Point
    ) -> tuple[Memory, NextStart]:
        old, evidence, strategies = memory["schedule"], memory["evidence"], memory["strategies"]
        populated, reached = old["active"] == POPULATION, portfolio.reached(strategies, end.value)
        spent = jnp.asarray(context.step.evaluate.num_evals, float)
        done = self._is_done(context, portfolio, memory, best)
        if self.alternates and not self.fixed:
            # A population has shrunk too far to follow an objective that begins to change.
            untried = (old["size"] == 0) & (old["active"] == LOCAL) & (not self.awaits_stall)
            done |= context.noise.began & (populated | untried)
        credit = old["credit"] + jnp.where(populated, _LOCAL_SHARE, -1.0) * spent
        top = jnp.where(reached < jnp.inf, jnp.maximum(evidence["top"], reached), evidence["top"])
        entries = {"schedule": old | {"credit": credit}, "evidence": evidence | {"top": top}}
        entries |= {name: memory[name] for name in ["units"] if name in memory}
        entries, leaves = when_or_select(
            done,
            lambda before: self._restarted(context, portfolio, before[0], best, end),
            (entries | {"strategies": strategies}, jnp.array(False)),
            reads=context.step.space.size,
        )
        return memory | entries, NextStart(done, leaves)

    def _is_done(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point
    ) -> Array:
        done = portfolio.is_done(memory["strategies"], best.value)
        return done & portfolio.local.can_restart(context.step)

    def _restarted(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, end: Point
    ) -> tuple[Memory, Array]:
        """The entries for the next restart, and whether that leaves the best point."""
        new, outcome = self._weighed(context, portfolio, memory, best, end)
        old = memory["schedule"] | {"size": new["schedule"]["size"]}
        role = self._next_role(context.noise, old, new, outcome)
        # While no value is finite, a population would have no ranks.
        active = jnp.where(best.value < jnp.inf, role, LOCAL)
        local = portfolio.local
        if "units" in memory:
            check_reasons = self._check_reasons(
                context, local, Transition(memory, new, outcome, best)
            )
            new["units"], delta = units.after_search(
                context, memory["units"], best.x, check_reasons
            )
            checks = new["units"]["check"] != units.NO_CHECK
            active = jnp.where(checks, LOCAL, active)
        least = (old["size"] == 0) | context.noise.present
        size = jnp.where(least, 1.0, jnp.minimum(old["size"] * _GROWTH, MAX_SIZE))
        new["schedule"] = new["schedule"] | {
            "active": active.astype(jnp.int32),
            "size": jnp.where(active == POPULATION, size, old["size"]),
            "credit": jnp.where(active == POPULATION, 0.0, old["credit"]),
        }
        restart = self._restart(context, local, Transition(memory, new, outcome, best))
        if "units" in memory:
            change = new["units"]["now"] / memory["units"]["now"]
            portfolio = portfolio.in_units(change)
            restart = restart._replace(
                inherits=restart.inherits & (jnp.abs(jnp.log(change)) < 1).all()
            )
            restart = select(checks, restart.as_a_check(best.x, delta), restart)
            # A check has no fall of its own by which to tell a gain from rounding.
            evidence = new["evidence"]
            top = jnp.where(checks, best.value + evidence["first_fall"], evidence["top"])
            new["evidence"] = evidence | {"top": top}
        new["strategies"] = portfolio.restarted(memory["strategies"], active, restart)
        return new, restart.leaves

    def _check_reasons(
        self, context: Context, local: LocalSearch[Any], change: Transition
    ) -> units.CheckReasons:
        """The reasons to check the best point before the next restart."""
        old, new, outcome, best = change
        check, model = old["units"]["check"], old["strategies"][local.name]
        can_check = (best.value < jnp.inf) & ~jnp.asarray(context.noise.present) & self.alternates
        searched = (self.stored_role(old) == LOCAL) & can_check
        is_first = searched & (old["evidence"]["record"] == jnp.inf)
        leads = searched & (outcome.better | (check == units.ENLARGED))
        evidence = new["evidence"]
        would_converge = (evidence["score"] >= CONVERGED_SCORE) & evidence["confirmed"]
        is_stale = searched & outcome.better & self._may_be_stale(local, model)
        is_stale &= (check != units.FRESH) | (old["schedule"]["credit"] > 0)
        wants_fresh = (would_converge & can_check & (check != units.FRESH)) | is_stale
        unseen, faint = (leads & local.unseen(context, model, share) for share in (0.0, _FAINT))
        return units.CheckReasons(is_first, unseen, faint, wants_fresh)

    def _may_be_stale(self, local: LocalSearch[Any], model: Any) -> Any:
        """Whether a local search that has set a record is to be checked at once."""
        return False

    def _weighed(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, end: Point
    ) -> tuple[Memory, Comparison]:
        """Adds the finished restart to the evidence. Returns the entries and the comparison."""
        old, evidence = memory["schedule"], memory["evidence"]
        populated = old["active"] == POPULATION
        reached = portfolio.reached(memory["strategies"], end.value)
        outcome = compared(evidence, reached, best.value, fixed=self.fixed)
        # A population goes idle when its gains are lost in rounding, which is short of the minimum.
        short = context.step.space.size**0.5 * least_clear(best.value)
        near = populated & ~outcome.better & is_within(short, reached, evidence["record"])
        outcome = outcome._replace(same=outcome.same | near)
        wide = populated if self.alternates else True
        # A scan moves too few entries at once, and a check has not left the best point.
        counts = (old["active"] != SCAN) & (check_in(memory) == units.NO_CHECK)
        updated = after_restart(evidence, outcome, best.value, old, counts=counts, wide=wide)
        return {"schedule": old, "evidence": updated}, outcome

    def _next_role(self, noise: Noise, old: Memory, weighed: Memory, outcome: Comparison) -> Array:
        """The role that follows the `old` state, given the entries that `_weighed` has made."""
        if not self.alternates:
            return jnp.int32(LOCAL)
        score = weighed["evidence"]["score"]
        again = (outcome.same & ~jnp.asarray(noise.present)) | self._has_credit(old)
        again &= (old["size"] > 0) & (score < CONVERGED_SCORE)
        populates = (old["active"] == LOCAL) & ~again
        return jnp.where(populates | noise.began, POPULATION, LOCAL)

    def _has_credit(self, restart_state: Memory) -> Any:
        """Whether another local search is due, wherever the last has ended."""
        return False

    def _distance(self, n: int, share: Array, score: Array) -> Array:
        """How far off a local search on n parameters starts, for a `share` from 0 to 1."""
        return (
            log_between(_DISTANCES, share)
            * n**0.5
            * _DISTANCE_GROWTH ** score.clip(0, CONVERGED_SCORE)
        )

    def _restart(self, context: Context, local: LocalSearch[Any], change: Transition) -> Restart:
        """How the next strategy is to begin."""
        old, new, outcome, best = change
        was, active = old["schedule"]["active"], new["schedule"]["active"]
        first, steady = old["schedule"]["size"] == 0, ~jnp.asarray(context.noise.present)
        axes, sound = local.learned_metric(context, old["strategies"][local.name], first & steady)
        longest = jnp.linalg.norm(jnp.atleast_2d(axes), axis=0).max()
        clear = (outcome.fall > _CLEAR_FALL * context.noise.level) & (was == LOCAL)
        inherits = jnp.where(steady, first | outcome.same, clear) & sound
        inherits &= (longest > 0) & (longest < jnp.inf)

        seed = random_bits.branch(context.seed, jnp.uint32(random_bits.METHOD_STREAM))
        share = (random_bits.to_uniform(seed[0] ^ seed[1]).astype(float) + 1) / 2
        radius = jnp.where(first, _FIRST_RADIUS, log_between(_RADII, share))
        noisy = local.noisy_radius(old["strategies"][local.name])
        radius = jnp.where(steady, radius, jnp.where(inherits, longest, noisy))
        distance = self._distance(context.step.space.size, share, new["evidence"]["score"])
        polishes = (was == SCAN) & outcome.better
        distance = jnp.where(polishes, _POLISHING_LENGTH, distance)
        distance = jnp.where(
            best.value < jnp.inf, distance, log_between(_LENGTHS_WHILE_FAILING, share)
        )
        length = jnp.where(active == POPULATION, radius, distance)
        length = jnp.maximum(length, _least_length(context))
        size, leaves = new["schedule"]["size"], (active == LOCAL) & ~polishes
        delta = jnp.zeros(context.step.space.size)
        return Restart(best.x, seed, length, axes / longest, inherits, size, leaves, delta)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BasinHopping(Restarts):
    """Restarts whose local searches leave the best point, and start further and further off.

    A scan follows a population once the restarts have found different minima.
    """

    roams: bool = True
    opens: bool = False  # Whether the run may begin with the scan's opening.

    def init(self, space: Space, strategies: Memory) -> Memory:
        memory, opening = super().init(space, strategies), Scan.is_opening(strategies[Scan.name])
        memory["schedule"]["active"] = jnp.where(opening, jnp.int32(SCAN), LOCAL)
        return memory

    def negligible(self, memory: Memory, best: Point, end: Point) -> Any:
        """A gain too small to be of interest, or 0 if the restart has the best value so far."""
        evidence = memory["evidence"]
        tolerance, gap = tolerance_at(evidence, end.value), end.value - evidence["record"]
        gain = jnp.where(gap > -tolerance, jnp.maximum(_NEGLIGIBLE * gap, tolerance / 100), 0.0)
        return jnp.where(jnp.isfinite(gain), gain, 0.0)

    def _with_next_strategy(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, end: Point
    ) -> tuple[Memory, NextStart]:
        scanning = self.stored_role(memory) == SCAN
        opened = scanning & Scan.has_opened(memory["strategies"][Scan.name])
        memory, next_start = super()._with_next_strategy(context, portfolio, memory, best, end)
        if self.opens:  # The first local search goes on from the opening as from a start.
            memory["schedule"]["active"] = jnp.where(opened, LOCAL, self.stored_role(memory))
        return memory, next_start

    def _next_role(self, noise: Noise, old: Memory, weighed: Memory, outcome: Comparison) -> Array:
        scans = (old["active"] == POPULATION) & (weighed["evidence"]["score"] < 0)
        return jnp.where(scans, SCAN, super()._next_role(noise, old, weighed, outcome))

    def _has_credit(self, restart_state: Memory) -> Any:
        return restart_state["credit"] > 0


def log_between(ends: tuple[float, float], share: Array) -> Array:
    """The number that lies this share of the way between the ends, on a log scale."""
    return ends[0] * (ends[1] / ends[0]) ** share


def _least_length(context: Context) -> Array:
    """In initial stepsizes, a step that changes half of the largest entry's digits."""
    lengths = [
        float(jnp.finfo(part.dtype).eps) ** 0.5 * jnp.max(jnp.abs(part.astype(float)) / scale)
        for part, scale in zip(context.step.centre.x, context.scales, strict=True)
    ]
    return vectors.stacked(lengths).max()


def check_in(memory: Memory) -> Any:
    """The kind of check that is under way."""
    return memory["units"]["check"] if "units" in memory else units.NO_CHECK
