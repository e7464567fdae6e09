"""SPSA's learning rate, which is learned by validating each move on the next minibatch.

A move always looks good on the batch that chose it. The next batch had no say in it, so it can
validate the move without bias. The rate grows while the objective still falls at the end of a move,
and shrinks where it rises. This is the hypergradient descent of Baydin and others, with three
values in place of a gradient.
"""

from typing import TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.random_bits import Seed
from stp_jax._step.parabola import Parabola

# Only the part of a move along this many lines is validated, so that a state suits any τ.
LINES = 32
# The rate at the start.
_FIRST = 0.05
# The range of the learning rate.
_RANGE = (1e-3, 5.0)
# Early moves that are too long leave noise in the weights for good. So the rate's upper limit
# starts here.
_EARLY_MAX = 1.25
# The upper limit grows by its first value in this many validations.
_EARLY_VALIDATIONS = 1000
# The k-th validation changes the rate by about this over √k, on a log scale.
_EARLY_CHANGE = 0.2
# A validation's change never falls below this times the cube root of τ.
_MIN_CHANGE = 0.015
# The weight of a hypergradient in their typical size.
_MEAN_RATE = 0.15
# A hypergradient counts as at most this many typical ones.
_CLIP = 3.0


class LearningRate(TypedDict):
    """The length of a move, and what it takes to validate the last one."""

    value: Array  # The move along a line with a typical slope, in radii of the probes.
    typical: Array  # The running size of the hypergradients.
    validations: Array  # The number of validations so far.
    seeds: Array  # The seeds of the last move's lines.
    # The last move's weight on each forward and backward direction. All are 0 if there is no move
    # to validate.
    weights: Array
    taken: Array  # Whether the step made the move.


def first_rate() -> LearningRate:
    """The rate at the start."""
    return LearningRate(
        value=jnp.full((), _FIRST, float),
        typical=jnp.zeros(()),
        validations=jnp.zeros(()),
        seeds=jnp.zeros((2, LINES), jnp.uint32),
        weights=jnp.zeros((2, LINES)),
        taken=jnp.array(False),
    )


def with_move(rate: LearningRate, seeds: Seed, weights: Array) -> LearningRate:
    """The rate with a move to validate on the next step. `seeds` are those of `LINES` lines."""
    weights = jnp.pad(weights[:, :LINES], ((0, 0), (0, max(LINES - weights.shape[1], 0))))
    return {**rate, "seeds": jnp.stack(seeds), "weights": weights}


def validated(rate: LearningRate, parabola: Parabola, tau: int) -> LearningRate:
    """The rate after three points along the last move, if their values are known."""
    downhill = -parabola.slope - jnp.where(rate["taken"], 0.0, parabola.curvature)  # At its end.
    known, count = parabola.known & (downhill != 0), rate["validations"]
    typical = jnp.where(known & (rate["typical"] == 0), jnp.abs(downhill), rate["typical"])
    push = jnp.where(known, jnp.clip(downhill / typical, -_CLIP, _CLIP), 0)
    # On a log scale, so that one huge hypergradient is soon forgotten.
    typical *= jnp.exp(_MEAN_RATE * jnp.where(known, jnp.abs(push) - 1, 0))
    least = _MIN_CHANGE * min(tau, LINES) ** (1 / 3)
    change = jnp.maximum(_EARLY_CHANGE * (1 + count) ** -0.5, least)
    most = jnp.minimum(_EARLY_MAX * (1 + count / _EARLY_VALIDATIONS), _RANGE[1])
    value = jnp.clip(rate["value"] * jnp.exp(change * push), _RANGE[0], most)
    typical *= value / rate["value"]
    return {**rate, "value": value, "typical": typical, "validations": count + known.astype(float)}
