"""Restarts of a search with a model, as runs on `Terms` and runs with a width have.

The local search is a trust region method or Newton's method. It is cheap and exact where its model
fits, so it restarts from random points before any population does, and it polishes the end of each
population. With too many terms for a model, ever larger populations restart alone.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive import units
from stp_jax._methods.adaptive.convergence import (
    CONVERGED_SCORE,
    Comparison,
    after_restart,
    compared,
    has_converged,
    is_within,
)
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.restarts import Restarts, Transition, check_in, log_between
from stp_jax._methods.adaptive.schedule import NextStart
from stp_jax._methods.adaptive.strategies.population import Population
from stp_jax._methods.adaptive.strategy import (
    LOCAL,
    POPULATION,
    Context,
    LocalSearch,
    Noise,
    Restart,
    StepResult,
)
from stp_jax._space.space import Space
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select

# Before the first population, trust region searches may take this many evaluations a parameter.
_FIRST_CREDIT = 100.0
# The range of how far a trust region search starts from the best point, in each entry.
_NEAR_DISTANCES = (0.3, 4.0)
# In a fit, another minimum is a rival of the best if its value is within this factor.
_RIVAL = 5.0
# Where models fit, a search takes over from a population whose spread has fallen to this share.
_CONTRACTED = 1e-5


@dataclasses.dataclass(frozen=True, kw_only=True)
class PolishedRestarts(Restarts):
    """Restarts of a trust region method, which also finishes the work of each population.

    A population ranks its points by a merit, and may end slightly infeasible. So it counts as
    evidence only together with the search that goes on from it. Searches from random points are
    cheap, so they come first, unless no model has fitted. Under noise, one search goes on for good.

    The restart state has two more entries. `wide` says whether a population has led to the search
    at hand, and `smooth` whether a model has fitted at the best minimum.
    """

    roams: bool = True

    def init(self, space: Space, strategies: Memory) -> Memory:
        memory = super().init(space, strategies)
        credit = jnp.full((), _FIRST_CREDIT * space.size, float)
        memory["schedule"] |= {
            "credit": credit,
            "wide": jnp.array(False),
            "smooth": jnp.array(False),
        }
        return memory

    def converged(self, memory: Memory) -> Any:
        feasible = not self.form or self.form.is_feasible(memory[self.form.name])
        return has_converged(memory["evidence"]) & feasible & (check_in(memory) == units.NO_CHECK)

    def is_at_a_minimum(self, local: LocalSearch[Any], memory: Memory) -> bool:
        """Whether a model has fitted at the best point, or a population has led there."""
        return self.fixed and bool(memory["schedule"]["smooth"] | memory["evidence"]["confirmed"])

    @property
    def _is_a_fit(self) -> bool:
        return self.form.residuals > 0

    def _best(self, best: Point, found: StepResult) -> Point:
        return found.best

    def _with_next_strategy(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, end: Point
    ) -> tuple[Memory, NextStart]:
        populated = self.stored_role(memory) == POPULATION
        memory, next_start = super()._with_next_strategy(context, portfolio, memory, best, end)
        # The best point is not evaluated again. If the objective changes, each step does that.
        score = jnp.where(context.noise.present, 0.0, memory["evidence"]["score"])
        evidence = memory["evidence"] | {"score": score, "due": jnp.array(False)}
        return memory | {"evidence": evidence}, NextStart(returns=next_start.returns & ~populated)

    def _is_done(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point
    ) -> Array:
        old, strategies = memory["schedule"], memory["strategies"]
        contracted = Population.has_contracted(strategies[Population.name], _CONTRACTED)
        # A merit cannot be compared with the record, so a population never counts as having that.
        done = portfolio.is_done(strategies, jnp.array(-jnp.inf))
        ends = old["smooth"] & contracted
        if self.form.inequalities and not self.form.equalities:
            # With the first feasible point the merit changes, and a search is to go on from there.
            was_infeasible = ~self.form.is_feasible(memory[self.form.name])
            is_feasible = self.form.infeasibility(best.evaluation) == 0
            ends |= ~old["smooth"] & was_infeasible & is_feasible
        return done | ((old["active"] == POPULATION) & ends)

    def _weighed(
        self, context: Context, portfolio: Portfolio, memory: Memory, best: Point, end: Point
    ) -> tuple[Memory, Comparison]:
        old, evidence = memory["schedule"], memory["evidence"]
        local, model = portfolio.local, memory["strategies"][portfolio.local.name]
        reached, record = (
            jnp.where(self.form.infeasibility(point.evaluation) == 0, point.value, jnp.inf)
            for point in (end, best)
        )
        # Any point of the search may have set the record, and not only its last.
        lowest = jnp.where(record < evidence["record"], record, reached)
        leeway = local.leeway(context, model, best.evaluation)
        outcome = compared(evidence, lowest, record, fixed=self.fixed, leeway=leeway)
        fitted = local.has_fitted(model) & is_within(outcome.tolerance, reached, record)
        restart_state = old | {"smooth": fitted | (old["smooth"] & ~outcome.better)}
        # The populations that only sought a feasible point say nothing of the size that is needed.
        is_first = (evidence["record"] == jnp.inf) & (record < jnp.inf)
        restart_state["size"] = jnp.where(is_first, 0, old["size"])
        # A fit whose model holds needs no population, since its searches start far apart.
        wide = old["wide"] | (fitted & self._is_a_fit)
        counts = check_in(memory) == units.NO_CHECK
        updated = after_restart(evidence, outcome, record, old, counts=counts, wide=wide)
        if self._is_a_fit:  # A minimum far above the record is no rival, but speaks for it.
            is_far = (
                restart_state["smooth"]
                & (record >= 0)
                & (reached > _RIVAL * record + outcome.tolerance)
            )
            updated["score"] = jnp.where(is_far, evidence["score"] + 0.5, updated["score"])
        polished = {"schedule": restart_state | {"wide": jnp.array(False)}, "evidence": updated}
        unpolished = {"schedule": old | {"wide": jnp.array(True)}, "evidence": evidence}
        return select(old["active"] == POPULATION, unpolished, polished), outcome

    def _next_role(self, noise: Noise, old: Memory, weighed: Memory, outcome: Comparison) -> Array:
        new, evidence = weighed["schedule"], weighed["evidence"]
        due = (old["credit"] <= 0) | (~new["smooth"] & (old["size"] == 0))
        due &= ~(new["smooth"] & (evidence["score"] >= 0) & self._is_a_fit)
        due |= (evidence["score"] >= CONVERGED_SCORE - 1) & ~evidence["confirmed"]
        # A population is polished, and a search from a random point comes before the next.
        due &= ~new["wide"] & ~old["wide"]
        return jnp.where(due & ~jnp.asarray(noise.present), POPULATION, LOCAL)

    def _may_be_stale(self, local: LocalSearch[Any], model: Any) -> Any:
        """Whether the model no longer fits, which may only mean that it has gone stale."""
        return ~local.has_fitted(model) & bool(self.form)

    def _distance(self, n: int, share: Array, score: Array) -> Array:
        return log_between(_NEAR_DISTANCES, share) * n**0.5

    def _restart(self, context: Context, local: LocalSearch[Any], change: Transition) -> Restart:
        """After a population, the search begins at its mean, unless noise has cut that short."""
        old, restart = change.old, super()._restart(context, local, change)
        populated = self.stored_role(old) == POPULATION
        mean = jnp.nan_to_num(old["strategies"][Population.name]["mean"])
        return restart._replace(
            origin=select(populated, context.step.centre.x, change.best.x),
            leaves=~populated,
            delta=jnp.where(context.noise.present, 0.0, mean),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class WideRestarts(PolishedRestarts):
    """`PolishedRestarts` for a step of a given width, whose local search may be Newton's method.

    Newton's method cannot average noise out, so under noise a population follows it for good.
    """

    def converged(self, memory: Memory) -> Any:
        return super().converged(memory) & Restarts.converged(self, memory)

    def _keeps_its_iterate(self) -> bool:
        return True

    def _next_role(self, noise: Noise, old: Memory, weighed: Memory, outcome: Comparison) -> Array:
        role = super()._next_role(noise, old, weighed, outcome)
        return role if self.form else jnp.where(noise.present, POPULATION, role)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PopulationRestarts(Restarts):
    """Restarts of ever larger populations, as in IPOP-CMA-ES, on too many terms for a model."""

    roams: bool = True
    alternates: bool = False

    def init(self, space: Space, strategies: Memory) -> Memory:
        memory = super().init(space, strategies)
        memory["schedule"] |= {"active": jnp.int32(POPULATION), "size": jnp.ones(())}
        return memory

    def converged(self, memory: Memory) -> Any:
        """Never, since the merits that two populations reach cannot be compared."""
        return False

    def is_at_a_minimum(self, local: LocalSearch[Any], memory: Memory) -> bool:
        return False

    def _best(self, best: Point, found: StepResult) -> Point:
        return found.best

    def _keeps_its_iterate(self) -> bool:
        return True

    def _next_role(self, noise: Noise, old: Memory, weighed: Memory, outcome: Comparison) -> Array:
        return jnp.int32(POPULATION)
