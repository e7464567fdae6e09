"""A ladder: lines whose lengths span three decades, to find the length that shows the most.

The two ends of a line differ little if it is short. They also differ little if it is so long that
the objective has levelled off at both. A ladder's mean length, with each line weighted by that
difference, lies between the two.
"""

import math
from typing import TypedDict

import jax.numpy as jnp
from jax import Array

# The shortest rung, as a share of the longest.
_SHORTEST = 1e-3
# Steps of this share spread any number of lines evenly over the ladder.
_GOLDEN = (5**0.5 - 1) / 2
# This share of the rungs counts as the top. They are about a third of the longest, or more.
_TOP = 1 / 6
# The top rungs have about half of the weight while longer lines show more. They fade if they have
# less than this share.
_FADING = 0.25


class Ladder(TypedDict):
    """What the lines of a ladder have shown."""

    lines: Array  # The number of lines so far.
    weight: Array  # The sum of the differences between each line's two ends.
    top: Array  # The part of `weight` that is due to the top rungs.
    moment: Array  # The sum of those differences, each times the logarithm of its line's length.


def no_ladder() -> Ladder:
    """The ladder before its first line."""
    lines, weight, top, moment = (jnp.zeros(()) for _ in range(4))
    return Ladder(lines=lines, weight=weight, top=top, moment=moment)


def lengths(ladder: Ladder, size: int) -> Array:
    """The lengths of the next `size` lines, as shares of the longest."""
    return _SHORTEST ** _depths(ladder, size)


def after_lines(ladder: Ladder, differences: Array) -> Ladder:
    """The ladder after its next lines, whose two ends have these differences in value."""
    depths = _depths(ladder, len(differences))
    weights = jnp.where(jnp.isfinite(differences), jnp.abs(differences), 0).astype(float)
    return Ladder(
        lines=ladder["lines"] + len(weights),
        weight=ladder["weight"] + weights.sum(),
        top=ladder["top"] + weights.sum(where=depths < _TOP),
        moment=ladder["moment"] + math.log(_SHORTEST) * jnp.sum(weights * depths),
    )


def mean_length(ladder: Ladder) -> Array:
    """The weighted geometric mean of the lengths. It is NaN if the ends of all lines have tied."""
    return jnp.exp(ladder["moment"] / ladder["weight"])


def fades(ladder: Ladder) -> Array:
    """Whether the top rungs show little more than the others do, or less."""
    return ladder["top"] < _FADING * ladder["weight"]


def _depths(ladder: Ladder, size: int) -> Array:
    """From 0 for the longest rung to 1 for the shortest."""
    return (ladder["lines"] + jnp.arange(size, dtype=float)) * _GOLDEN % 1
