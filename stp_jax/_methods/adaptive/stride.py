"""How far to move under noise, learned from the next batch.

A move always looks good on the batch that chose it. The next batch had no say in it, so its verdict
is unbiased. The stride grows while the objective still falls at the end of a move, and shrinks
where it rises. It resembles hypergradient descent (Baydin and others), with values for gradients.
"""

from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.random_bits import Seed
from stp_jax._evaluation.points import is_better
from stp_jax._methods.adaptive.radius import Probing, in_typical_slopes
from stp_jax._methods.probing import Probes
from stp_jax._step.parabola import Parabola, fit_parabola

# The part of a move that is judged is that along this many lines, so a state suits any τ.
LINES = 32
# The stride at the start, and its range. Early moves that are too long leave noise for good,
_FIRST, _LEAST, _MOST = 0.05, 1e-3, 5.0
# so the top of that range starts here, and rises by as much in this many verdicts.
_EARLY_MOST, _EARLY_VERDICTS = 1.25, 1000
# A verdict changes it by about this on a log scale: at first, falling as 1/√k, and at the least.
_EARLY_RATE, _RATE = 0.2, 0.015
# The weight of a verdict in their typical size, and the most that one counts in units of that.
_MEAN_RATE, _CLIP = 0.15, 3.0


class Stride(TypedDict):
    """The length of a move, and what it takes to judge the last one.

    Attributes:
        share: The move along a line with a typical slope, in radii of the probes.
        typical: The running size of the verdicts.
        verdicts: How many there have been.
        seeds: Those of the last move's lines.
        weights: That move along each line, and along its twin. All 0 if there is none to judge.
        taken: Whether the step made the move.
    """

    share: Array
    typical: Array
    verdicts: Array
    seeds: Array
    weights: Array
    taken: Array


def first_stride() -> Stride:
    """The stride at the start."""
    return Stride(
        share=jnp.full((), _FIRST, float),
        typical=jnp.zeros(()),
        verdicts=jnp.zeros(()),
        seeds=jnp.zeros((2, LINES), jnp.uint32),
        weights=jnp.zeros((2, LINES)),
        taken=jnp.array(False),
    )


class Move(NamedTuple):
    """The weights of each line and of its twin, and whether they just lead to the best probe."""

    weights: Array
    escapes: Array


def straight(weights: Array) -> Array:
    """The weights of lines, with 0 for their twins."""
    return jnp.concatenate([weights[None], jnp.zeros_like(weights)[None]])


def downhill(stride: Stride, probing: Probing, value: Array, probes: Probes, bent: Any) -> Move:
    """A stride against the slopes around a centre with this `value`."""
    parabola = fit_parabola(value, probes.plus, probes.minus)
    slopes = straight(parabola.slope)
    if bent is not False:
        # Against the mean of all values, in which the curvature cancels, each end has a slope.
        rises = jnp.concatenate([probes.plus[None], probes.minus[None]]) - value
        known = jnp.isfinite(rises)
        mean = jnp.sum(rises, where=known) / (1 + known.astype(float).sum())
        slopes = jnp.where(
            bent, jnp.where(known, rises - mean, 0) * jnp.array([[1.0], [-1.0]]), slopes
        )
    typical = jnp.abs(slopes).mean() * jnp.where(bent, 1.0, 2.0)
    weights = -stride["share"] * in_typical_slopes(
        probing, slopes, typical, parabola.curvature.mean()
    )
    # Where the centre or a probe has failed on every line, the best probe shows the way.
    escapes = ~parabola.known.any() & is_better(probes.best.value, value) & ~slopes.any()
    best = jnp.arange(len(probes.plus), dtype=jnp.int32) == probes.index
    ahead, behind = best & (probes.plus <= probes.minus), best & (probes.plus > probes.minus)
    ends = [
        ahead.astype(float) - (behind & ~jnp.asarray(bent)).astype(float),
        -(behind & bent).astype(float),
    ]
    return Move(jnp.where(escapes, jnp.concatenate([v[None] for v in ends]), weights), escapes)


def with_move(stride: Stride, seeds: Seed, weights: Array) -> Stride:
    """The stride with a move to judge on the next step. `seeds` are those of `LINES` lines."""
    weights = jnp.pad(weights[:, :LINES], ((0, 0), (0, max(LINES - weights.shape[1], 0))))
    return {**stride, "seeds": jnp.stack(seeds), "weights": weights}


def judged(stride: Stride, parabola: Parabola, tau: int) -> Stride:
    """The stride after three points along the last move, if their values are known."""
    # The downhill slope at the move's end.
    verdict = -parabola.slope - jnp.where(stride["taken"], 0.0, parabola.curvature)
    known = parabola.known & (verdict != 0)
    typical = jnp.where(known & (stride["typical"] == 0), jnp.abs(verdict), stride["typical"])
    push = jnp.where(known, jnp.clip(verdict / typical, -_CLIP, _CLIP), 0)
    # On a log scale, so that one huge verdict is soon forgotten.
    typical *= jnp.exp(_MEAN_RATE * jnp.where(known, jnp.abs(push) - 1, 0))
    rate = jnp.maximum(
        _EARLY_RATE * (1 + stride["verdicts"]) ** -0.5, _RATE * min(tau, LINES) ** (1 / 3)
    )
    most = jnp.minimum(_EARLY_MOST * (1 + stride["verdicts"] / _EARLY_VERDICTS), _MOST)
    share = jnp.clip(stride["share"] * jnp.exp(rate * push), _LEAST, most)
    typical *= share / stride["share"]
    verdicts = stride["verdicts"] + known.astype(float)
    return {**stride, "share": share, "typical": typical, "verdicts": verdicts}
