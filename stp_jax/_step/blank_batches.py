"""Notices a batch that says nothing, so that a method learns nothing from it.

A minibatch with no label or no reward gives one value at every point, and a broken one gives NaN.
A method would take that for a plateau or a wall, and its lengths would run away. A true plateau
looks the same within one step. But there the value does not jump as the ties begin, or the ties go
on for longer than blank batches do. Ties on a run's first step count as a jump.
"""

from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._evaluation.points import Evaluation
from stp_jax._step.method import Memory, Step

# Ties are a plateau once they have lasted for this many steps, and for some usual runs of blanks.
_MIN_PATIENCE = 8.0
# The number of those usual runs.
_PATIENCE_IN_RUNS = 15.0
# The weight of one run of blank batches in their usual length.
_RATE = 0.1


class Blanks(TypedDict):
    """What is known of the blank batches."""

    streak: Array  # The number of blank batches in a row, or +inf on a plateau.
    usual: Array  # The running mean of `streak`, taken before each batch that has said something.
    skipped: Array  # The number of blank batches so far, modulo 2³².


def first_entries(*, fixed: bool) -> Memory:
    """The entries of a method's memory at the start."""
    blanks = Blanks(streak=jnp.zeros(()), usual=jnp.zeros(()), skipped=jnp.uint32(0))
    return {} if fixed else {"blanks": blanks}


def num_skipped(memory: Memory) -> Any:
    """The number of steps that have been skipped so far."""
    return memory["blanks"]["skipped"].astype(jnp.int32) if "blanks" in memory else 0


def after_step(step: Step, memory: Memory, *batches: Evaluation) -> tuple[Any, Memory]:
    """Whether a step that has found these batches is to be skipped, and the new entries."""
    if step.last_value is None:
        return False, {}
    old, centre = memory["blanks"], step.centre.evaluation
    failed = jnp.stack([~(batch.value < jnp.inf).any() for batch in batches]).all()
    tied = jnp.stack([_ties(centre, batch) for batch in batches]).all()
    is_blank = jnp.where(step.stale, failed, tied & ~failed)
    has_jumped = (centre.value != step.last_value) | (step.count == 0) | step.stale
    skips = is_blank & (has_jumped | (old["streak"] > 0))
    skips &= old["streak"] < _MIN_PATIENCE + _PATIENCE_IN_RUNS * old["usual"]
    ends = ~is_blank & (old["streak"] < jnp.inf)
    new = Blanks(
        streak=jnp.where(skips, old["streak"] + 1, jnp.where(is_blank, jnp.inf, 0)),
        usual=old["usual"] + jnp.where(ends, _RATE * (old["streak"] - old["usual"]), 0),
        skipped=old["skipped"] + skips.astype(jnp.uint32),
    )
    return skips, {"blanks": new}


def _ties(centre: Evaluation, batch: Evaluation) -> Array:
    """Whether each point has failed, or has the centre's value or terms."""
    if centre.terms is None:
        same = batch.value == centre.value
    else:
        same = (batch.terms == centre.terms[None]).all(axis=1)
    return (same | ~(batch.value < jnp.inf)).all()
