"""What the turns of a run have shown, and when that amounts to convergence.

A turn that comes back to the best minimum is evidence for it. One that ends elsewhere is evidence
that there are more. After each turn, the best point is evaluated again.
"""

from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._methods.adaptive.stall import is_a_change, least_clear
from stp_jax._methods.adaptive.visits import MOST_REPEATS

# The score that is convergence. A return to the best minimum adds 1, and a miss takes this off.
ENOUGH, _MISS = 5.0, 1.0
# Two turns have found the same minimum if their values differ by this share of the last one's fall.
_SAME = 1e-10
# A turn above the record need not polish its minimum beyond this share of the gap.
_NEGLIGIBLE = 1e-3
# Another compilation of the objective may differ by these shares of the value and of a turn's fall.
_RECOMPILED = (1e-3, 1e-6)


class Evidence(TypedDict):
    """What the turns have shown.

    Attributes:
        record: The best value when this turn began.
        top: The highest value of this turn.
        first_fall: How far the first turn that gained has fallen from its own.
        fall: The furthest that any has.
        score: The returns to the best minimum, less the misses.
        confirmed: Whether a population has found that minimum.
        due: Whether the best point is to be evaluated again on this step.
        unsteady: Whether its value has ever changed then.
    """

    record: Array
    top: Array
    first_fall: Array
    fall: Array
    score: Array
    confirmed: Array
    due: Array
    unsteady: Array


class Verdict(NamedTuple):
    """Where a turn has ended, beside the record before it. Exactly one is true."""

    better: Array
    same: Array
    worse: Array


def no_evidence() -> Evidence:
    """The evidence at the start."""
    return Evidence(
        record=jnp.full((), jnp.inf, float),
        top=jnp.full((), -jnp.inf, float),
        first_fall=jnp.zeros(()),
        fall=jnp.zeros(()),
        score=jnp.zeros(()),
        confirmed=jnp.array(False),
        due=jnp.array(False),
        unsteady=jnp.array(False),
    )


def repeats(evidence: Evidence) -> Any:
    """How often this step evaluates the best point again."""
    return MOST_REPEATS * evidence["due"].astype(jnp.int32)


def is_checked(evidence: Evidence) -> Any:
    """Whether the best value has held whenever it was due to be evaluated again."""
    return ~evidence["due"] & ~evidence["unsteady"]


def has_converged(evidence: Evidence) -> Any:
    """Whether going on is useless."""
    return (evidence["score"] >= ENOUGH) & evidence["confirmed"] & is_checked(evidence)


def after_step(evidence: Evidence, reached: Array) -> Evidence:
    """The evidence once the turn has reached this value."""
    top = jnp.where(reached < jnp.inf, jnp.maximum(evidence["top"], reached), evidence["top"])
    return {**evidence, "top": top}


def after_check(evidence: Evidence, again: Array, value: Array) -> Evidence:
    """Holds two more values of the best point against each other, and against its `value`.

    The two come from one piece of a program, so unlike `value` they must agree to the last digits.
    """
    apart, moved = jnp.abs(again[0] - again[1]), jnp.abs(again[0] - value)
    allowed = _RECOMPILED[0] * jnp.abs(value) + _RECOMPILED[1] * evidence["fall"]
    changed = is_a_change(again[0], again[1], fallen_to(evidence, value))
    changed |= (moved > allowed) & (evidence["fall"] > 0)
    return after_centre(evidence, evidence["due"] & jnp.isfinite(apart) & changed)


def after_centre(evidence: Evidence, changed: Array) -> Evidence:
    """The evidence once the best point has been evaluated again."""
    return {**evidence, "due": jnp.array(False), "unsteady": evidence["unsteady"] | changed}


def doubted(evidence: Evidence) -> Evidence:
    """The evidence, short of convergence until the best point has been evaluated again."""
    return {**evidence, "due": evidence["due"] | has_converged(evidence)}


def fallen_to(evidence: Evidence, value: Array) -> Array:
    """How far the run has fallen to `value`, or 0.

    A restart may land far higher than the run began, so only the first turn counts.
    """
    first = evidence["first_fall"]
    fall = jnp.where(first > 0, first, evidence["top"] - value)
    return jnp.where(jnp.isfinite(fall), jnp.maximum(fall, 0), 0)


def _tolerance(evidence: Evidence, value: Array) -> Array:
    """How far from `value` another counts as the same minimum.

    A restart may land far higher than the run began, so its fall counts only in part.
    """
    fall, first = evidence["top"] - value, evidence["first_fall"]
    return _SAME * jnp.where(first > 0, jnp.minimum(fall, first + _SAME * fall), fall)


def negligible(evidence: Evidence, value: Array) -> Array:
    """The gain that is of no interest in a turn at `value`: 0 if it has beaten the record."""
    tolerance, gap = _tolerance(evidence, value), value - evidence["record"]
    gain = jnp.where(gap > -tolerance, jnp.maximum(_NEGLIGIBLE * gap, tolerance / 100), 0.0)
    return jnp.where(jnp.isfinite(gain), gain, 0.0)


def judged(evidence: Evidence, reached: Array, record: Array, *, fixed: bool) -> Verdict:
    """The verdict on a turn that ends at `reached`, in a run whose best is now `record`."""
    tolerance = jnp.maximum(least_clear(record), _tolerance(evidence, reached))
    if not fixed:  # The best point is evaluated on each step, and may round in another way.
        gap = jnp.abs(reached - evidence["record"])
        changed = is_a_change(reached, evidence["record"], fallen_to(evidence, reached))
        tolerance += jnp.where(changed | ~jnp.isfinite(gap), 0, 2 * gap)
    better = reached < evidence["record"] - tolerance
    worse = ~better & ~((reached <= evidence["record"] + tolerance) & (reached < jnp.inf))
    return Verdict(better, ~better & ~worse, worse)


def after_turn(
    evidence: Evidence, verdict: Verdict, record: Array, worth: Any, confirms: Any
) -> Evidence:
    """The evidence for the next turn.

    Args:
        evidence: That of the turn which ends.
        verdict: Where it has ended.
        record: The best value now.
        worth: What its return to the best minimum would add to the score.
        confirms: Whether it has searched widely enough to confirm a minimum.
    """
    score = evidence["score"] + jnp.where(verdict.same, worth, -_MISS)
    kept = evidence["confirmed"] & ~verdict.better
    fall = jnp.fmax(evidence["top"] - record, evidence["fall"])
    return Evidence(
        record=record,
        top=jnp.full((), -jnp.inf, float),
        first_fall=jnp.where(evidence["first_fall"] > 0, evidence["first_fall"], fall),
        fall=fall,
        score=jnp.where(verdict.better, jnp.minimum(evidence["score"], 0), score),
        confirmed=kept | (confirms & ~verdict.worse),
        due=jnp.array(True),
        unsteady=evidence["unsteady"],
    )
