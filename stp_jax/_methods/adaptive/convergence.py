"""The evidence from which restarts conclude that a run has converged.

A restart that comes back to the best minimum scores a point. One that ends at a worse minimum is
evidence that there are more, and loses a point. A run has converged once it has enough points, a
wide search has confirmed the minimum, and the best value has held when it was evaluated again.

Restarts as such follow BIPOP-CMA-ES, which stops only at its budget. This test is our own.
"""

from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._methods.adaptive.progress import is_a_change, least_clear
from stp_jax._methods.adaptive.strategies.population import MAX_SIZE

# The score that is convergence. A return to the best minimum adds 1, and a miss takes 1 off.
CONVERGED_SCORE = 5.0
# Two restarts have found the same minimum if their values differ by less than this share of the
# later one's decrease.
_SAME = 1e-10


class RestartState(TypedDict):
    """Where the sequence of restarts stands."""

    active: Array  # The role of the active strategy.
    size: Array  # The size of the last population, or 0 before the first.
    credit: Array  # The evaluations that are left before the next population.


class ConvergenceEvidence(TypedDict):
    """What the restarts have shown. The first search of a run counts as one."""

    record: Array  # The best value of the run when this restart began.
    top: Array  # The highest value of this restart.
    first_fall: Array  # How far the first restart that gained anything fell from its highest value.
    fall: Array  # The largest decrease of any restart.
    score: Array  # The returns to the best minimum, less the misses.
    confirmed: Array  # Whether a wide search has found that minimum.
    due: Array  # Whether the best point is to be evaluated again on this step.
    unsteady: Array  # Whether the best point's value has ever changed when it was evaluated again.


class Comparison(NamedTuple):
    """How a restart's last value compares with the best before it: better, the same, or neither."""

    better: Array
    same: Array
    fall: Array  # How far it has fallen from its own highest value.
    tolerance: Array  # How far apart two values of one minimum may lie.


def no_evidence() -> ConvergenceEvidence:
    """The evidence at the start."""
    return ConvergenceEvidence(
        record=jnp.full((), jnp.inf, float),
        top=jnp.full((), -jnp.inf, float),
        first_fall=jnp.zeros(()),
        fall=jnp.zeros(()),
        score=jnp.zeros(()),
        confirmed=jnp.array(False),
        due=jnp.array(False),
        unsteady=jnp.array(False),
    )


def has_held(evidence: ConvergenceEvidence) -> Any:
    """Whether the best value has stayed the same whenever it was due to be evaluated again."""
    return ~evidence["due"] & ~evidence["unsteady"]


def has_converged(evidence: ConvergenceEvidence) -> Any:
    """Whether going on is useless."""
    return (evidence["score"] >= CONVERGED_SCORE) & evidence["confirmed"] & has_held(evidence)


def after_check(evidence: ConvergenceEvidence, changed: Array) -> ConvergenceEvidence:
    """The evidence once the best point has been evaluated again."""
    return {**evidence, "due": jnp.array(False), "unsteady": evidence["unsteady"] | changed}


def fallen_to(evidence: ConvergenceEvidence, value: Array) -> Array:
    """How far the run has fallen to `value`, or 0.

    A restart may land far higher than the run began, so only the first search counts.
    """
    first = evidence["first_fall"]
    fall = jnp.where(first > 0, first, evidence["top"] - value)
    return jnp.where(jnp.isfinite(fall), jnp.maximum(fall, 0), 0)


def tolerance_at(evidence: ConvergenceEvidence, value: Array) -> Array:
    """How far from `value` another counts as the same minimum."""
    fall, first = evidence["top"] - value, evidence["first_fall"]
    return _SAME * jnp.where(first > 0, jnp.minimum(fall, first + _SAME * fall), fall)


def compared(
    evidence: ConvergenceEvidence, reached: Array, record: Array, *, fixed: bool, leeway: Any = 0.0
) -> Comparison:
    """How a restart that ends at `reached` has done, in a run whose best is now `record`.

    The values at one minimum may differ by `leeway` for reasons other than rounding.
    """
    tolerance = jnp.maximum(least_clear(record), tolerance_at(evidence, reached)) + leeway
    if not fixed:  # The best point is evaluated on each step, and may round in another way.
        gap = jnp.abs(reached - evidence["record"])
        changed = is_a_change(reached, evidence["record"], fallen_to(evidence, reached))
        tolerance += jnp.where(changed | ~jnp.isfinite(gap), 0, 2 * gap)
    better = reached < evidence["record"] - tolerance
    same = ~better & is_within(tolerance, reached, evidence["record"])
    return Comparison(better, same, evidence["top"] - reached, tolerance)


def is_within(tolerance: Array, reached: Array, record: Array) -> Array:
    """Whether a restart has reached a finite value within `tolerance` of the record."""
    return (reached <= record + tolerance) & (reached < jnp.inf)


def after_restart(
    evidence: ConvergenceEvidence,
    end: Comparison,
    record: Array,
    restart_state: RestartState,
    *,
    counts: Any,
    wide: Any,
) -> ConvergenceEvidence:
    """The evidence for the next restart.

    Args:
        evidence: The evidence of the restart that ends.
        end: Where it has ended.
        record: The best value now.
        restart_state: The restart state in which it began.
        counts: Whether its return to the best minimum would add to the score.
        wide: Whether it has searched widely enough to confirm a minimum.
    """
    # Among countless minima few searches come back, so the largest population decides.
    last = wide & (restart_state["size"] == MAX_SIZE) & (record < jnp.inf)
    score = evidence["score"] + jnp.where(end.same, jnp.asarray(counts, float), -1)
    fall = jnp.fmax(evidence["top"] - record, evidence["fall"])
    return ConvergenceEvidence(
        record=record,
        top=jnp.full((), -jnp.inf, float),
        first_fall=jnp.where(evidence["first_fall"] > 0, evidence["first_fall"], fall),
        fall=fall,
        score=jnp.where(
            end.better, evidence["score"].clip(max=0), jnp.where(last, CONVERGED_SCORE, score)
        ),
        confirmed=jnp.where(end.better, wide, evidence["confirmed"] | (wide & end.same) | last),
        due=jnp.array(True),
        unsteady=evidence["unsteady"],
    )
