"""The plan of a run: which strategies and metrics it has. Only this file looks at sizes.

The plan is static. It follows from the leaves, the bounds and whether the objective is fixed, so
what a run does not need is never compiled.
"""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from stp_jax._arrays import vectors
from stp_jax._arrays.layout import worth_factoring
from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.evaluator import is_lean
from stp_jax._methods.adaptive import convergence
from stp_jax._methods.adaptive.handover import Handover
from stp_jax._methods.adaptive.line_search import MOST_TRIES
from stp_jax._methods.adaptive.metrics.diagonal import Diagonal, PerLeaf
from stp_jax._methods.adaptive.metrics.full import Full
from stp_jax._methods.adaptive.metrics.limited_memory import LimitedMemory
from stp_jax._methods.adaptive.noise import FixedMonitor, LevelMonitor, Monitor
from stp_jax._methods.adaptive.schedule import Restarts, RoamingRestarts, Schedule
from stp_jax._methods.adaptive.strategies.population import Population
from stp_jax._methods.adaptive.strategies.pursuit import Pursuit
from stp_jax._methods.adaptive.strategies.random_lines import RandomLines
from stp_jax._methods.adaptive.strategies.scan import Scan
from stp_jax._methods.adaptive.strategies.sweep import SmoothSweep, Sweep
from stp_jax._methods.adaptive.strategies.training import Training
from stp_jax._methods.adaptive.strategy import LocalSearch, Strategy
from stp_jax._methods.probing import check_tau
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Plan

# Above this many parameters, a population that is stuck on a plateau has not finished its metric.
_SOON_SHAPED = 10
# The most parameters for which a run in a box has an opening.
_MOST_OPENED = 32
# The most with a full metric, which takes n² numbers and 2n evaluations before its first use.
_MOST_FULL = 200
# The most with a population. Beyond that, it is too slow to learn anything within a run.
_MOST_POPULATION = 2**13
# The most with a limited-memory metric. Beyond that, the default budget has under five sweeps.
_MOST_SWEPT = 10**5
# The most with a length for each entry. Beyond that, no budget could learn them.
_MOST_DIAGONAL = 10**6


@dataclasses.dataclass(frozen=True)
class AdaptivePlan(Plan):
    """What a run of `adaptive` consists of."""

    fixed: bool  # Whether the objective is.
    strategies: tuple[Strategy[Any], ...]  # Those that can be active, with a local search first.
    monitor: Monitor  # What watches for noise.
    schedule: Schedule  # What decides which of them is active.
    mirrors: bool = True  # Whether the run keeps track of each entry's side of its fold.
    # Strategies that this τ leaves no room for. They have a memory all the same, so that a state
    # suits any τ.
    resting: tuple[Strategy[Any], ...] = ()

    @property
    def local(self) -> LocalSearch[Any]:
        """The strategy that goes first."""
        return cast(LocalSearch[Any], self.strategies[0])

    @property
    def converges(self) -> bool:
        """Whether the run gathers evidence of convergence."""
        return isinstance(self.schedule, Restarts)

    def init(self, space: Space, scales: Vector) -> Memory:
        """The memory at the start."""
        strategies = {s.name: s.init(space, scales) for s in (*self.strategies, *self.resting)}
        memory = {"strategies": strategies} | self.monitor.init(space)
        if self.mirrors:
            memory["mirrored"] = [jnp.zeros_like(leaf, bool) for leaf in space.leaves]
        return memory | self.schedule.init(space, strategies)

    def resumed(self, memory: Memory) -> Memory:
        """A changing objective may be another by now, so its convergence must be checked again."""
        if self.fixed or not self.converges:
            return memory
        seen = memory["evidence"]
        return memory | {"evidence": seen | {"due": seen["due"] | convergence.has_converged(seen)}}

    def spare_evals(self, count: Any, memory: Memory) -> Any:
        active = self.schedule.active(memory)
        most = self.monitor.most_repeats(memory) + sum(
            (active == s.role).astype(jnp.int32) * s.most_singles(count) for s in self.strategies
        )
        return MOST_TRIES + self.local.validation_evals - most.clip(max=MOST_TRIES)

    def converged(self, memory: Memory) -> Any:
        if not self.converges:
            return False
        # A reward that has never changed may still be noisy off its plateau.
        has_moved = self.fixed or memory["evidence"]["fall"] > 0
        return convergence.has_converged(memory["evidence"]) & has_moved

    def found_noise(self, memory: Memory) -> Any:
        return self.fixed and memory["evidence"]["unsteady"]

    def is_at_a_minimum(self, memory: Memory) -> bool:
        """Whether a run that gains next to nothing is known to be at a minimum, if a local one.

        It is if the first search has not stalled yet, if a population has found the same, or if the
        local search's model has fitted to the end.
        """
        if not self.fixed or not convergence.has_held(seen := memory["evidence"]):
            return False
        if seen["record"] == np.inf or seen["confirmed"]:
            return True
        undisputed = memory["schedule"]["size"] <= 1 and seen["score"] == 0
        return bool(undisputed and self.local.has_fitted(memory["strategies"][self.local.name]))


def factored_leaves(leaves: list[Any]) -> frozenset[int]:
    """The leaves worth low-rank directions, in a model that is too large for a population."""
    return _matrices(leaves) if vectors.size(leaves) > _MOST_POPULATION else frozenset()


def _matrices(leaves: list[Any]) -> frozenset[int]:
    """The matrices among the leaves, if they hold half of the entries or more."""
    matrices = worth_factoring(leaves)
    mostly = 2 * sum(leaves[index].size for index in matrices) >= vectors.size(leaves)
    return matrices if mostly else frozenset()


def make_plan(
    space: Space, scales: Vector, tau: int, stored: Memory, *, fixed: bool
) -> AdaptivePlan:
    """The plan for a run with these initial stepsizes, which may go on from a `stored` memory."""
    if space.size <= _MOST_FULL:
        return _with_full_metric(space, min(tau, space.size), fixed=fixed)
    check_tau(tau)
    metric, layout = _diagonal(space, stored, fixed), space.layout
    pairs = zip(layout.parts, scales, strict=True)
    even = all(scale.size == 1 for part, scale in pairs if part[0] in layout.factored)
    low_rank = bool(layout.factored) and even and isinstance(metric, PerLeaf)
    lines = RandomLines(metric, tau, low_rank, lean=is_lean(space.size, tau))
    return _with_random_lines(space, lines, fixed=fixed)


def _with_full_metric(space: Space, tau: int, *, fixed: bool) -> AdaptivePlan:
    n, metric = space.size, Full(space.size)
    both = Sweep(tau, metric), Population(tau, metric, keeps_shape=n > _SOON_SHAPED)
    if not fixed:
        monitor = LevelMonitor(for_local_search=True)
        return AdaptivePlan(fixed, both, monitor, Restarts(fixed, alternates=True))
    opens = space.box is not None and n <= _MOST_OPENED
    schedule = RoamingRestarts(fixed, alternates=True, opens=opens)
    return AdaptivePlan(fixed, (*both, Scan(tau, opens)), FixedMonitor(), schedule)


def _with_random_lines(space: Space, lines: RandomLines, *, fixed: bool) -> AdaptivePlan:
    n, tau, populated = space.size, lines.tau, space.size <= _MOST_POPULATION
    pursuit = Pursuit(tau, lines, gives_way=populated)
    # Dense lines that are drawn again for each use would cost twice as much with twins.
    local = pursuit if fixed else Training(tau, pursuit, bends=lines.low_rank or not lines.lean)
    if not fixed and not populated:
        return AdaptivePlan(fixed, (local,), Monitor(), Schedule(), mirrors=False)

    others: tuple[Strategy[Any], ...] = ()
    if populated:
        others += (Population(tau, Diagonal(n), gives_way=True, lists_twins=not fixed),)
    rules = {"fixed": fixed, "alternates": populated and not lines.lean, "awaits_stall": False}
    schedule = Restarts(**rules)
    # On a network, a pursuit gains more with the evaluations that the first sweeps would take.
    if fixed and n <= _MOST_SWEPT and not (len(space.leaves) > 1 and _matrices(space.leaves)):
        others += (sweep := SmoothSweep(tau, LimitedMemory(n)),)
        schedule = Handover(**rules, sweep=None if lines.lean else sweep)
    monitor = FixedMonitor() if fixed else LevelMonitor(for_local_search=False)
    active, resting = ((), others) if lines.lean else (others, ())
    return AdaptivePlan(fixed, (local, *active), monitor, schedule, bool(others), resting)


def _diagonal(space: Space, stored: Memory, fixed: bool) -> Diagonal:
    """The metric of random lines, with a length for each entry or for each leaf."""
    n, several = space.size, len(space.leaves) > 1
    # Under noise a length takes many probes to learn, and one for each entry has no low rank.
    by_leaf = (not fixed or several) if space.layout.factored else (not fixed and several)
    usual, other = Diagonal(n), PerLeaf(n, tuple(space.layout.sizes))
    if by_leaf or n > _MOST_DIAGONAL:
        usual, other = other, usual
    # A run that began with the other kind, under other bounds or an older release, keeps to it.
    learned = stored.get("strategies", {})
    axes = learned.get(Training.name, learned).get(Pursuit.name, {}).get("axes", ())
    kept = np.shape(axes)[-1] == other.num_axes != usual.num_axes
    return other if kept else usual
