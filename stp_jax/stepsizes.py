"""Stepsize rules for `stp` and `pstp`.

Wherever a rule goes, a number or an optax schedule goes too. For a rule of your own, subclass
`Rule`. Every setting may be a tracer, so `jax.vmap` can sweep over it.
"""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._checks import number, positive
from stp_jax._step.parabola import fit_parabola
from stp_jax._step.rule import Formula, Line, Rule, Trial

__all__ = [
    "Line",
    "Rule",
    "Trial",
    "constant",
    "curvature",
    "finite_difference",
    "gap",
    "inverse_sqrt",
    "sqrt_gap",
    "success_rule",
]

# Growing and shrinking alike settles where half of the steps succeed. On a round bowl, the best
# stepsize succeeds 54% of the time.
_SUCCESS_FACTOR = 1.5
# The share of the latest step in the mean square that `curvature` follows.
_VERTEX_WEIGHT = 0.3
# A learned stepsize that strays this far from alpha0 has lost its way, and starts over.
_LEARNED_RANGE = 1e18


def constant(alpha: chex.Numeric) -> Rule:
    """Stepsize α at every step. Progress ends at a distance from the minimum that grows with α.

    Args:
        alpha: Length of a step, in the units of the parameters.
    """
    return Formula(_constant, (positive("alpha", alpha),))


def _constant(line: Line, alpha: Array) -> Array:
    return alpha


def inverse_sqrt(alpha0: chex.Numeric) -> Rule:
    """Stepsize α₀/√(k+1). Needs no knowledge of the objective.

    Args:
        alpha0: Length of the first step, in the units of the parameters.

    Examples:
        >>> opt = stp_jax.stp(stepsizes.inverse_sqrt(0.5))
    """
    return Formula(_inverse_sqrt, (positive("alpha0", alpha0),))


def _inverse_sqrt(line: Line, alpha0: Array) -> Array:
    return alpha0 * jax.lax.rsqrt(line.count.astype(float) + 1)


def gap(alpha0: chex.Numeric, f_min: chex.Numeric) -> Rule:
    """Stepsize α₀(f − f*), for a convex objective whose least value is known.

    Args:
        alpha0: Length of a step for each unit of the gap. `theory.convex_gap` gives the best.
        f_min: The least value, f*.
    """
    return Formula(_gap, (positive("alpha0", alpha0), number("f_min", f_min)))


def _gap(line: Line, alpha0: Array, f_min: Array) -> Array:
    return alpha0 * _finite_or_one(jnp.abs(line.value - f_min))


def sqrt_gap(alpha0: chex.Numeric, f_min: chex.Numeric) -> Rule:
    """Stepsize α₀√(f − f*). Converges linearly on a strongly convex objective.

    Args:
        alpha0: The factor. `theory.strongly_convex_gap` gives the best.
        f_min: The least value, f*.
    """
    return Formula(_sqrt_gap, (positive("alpha0", alpha0), number("f_min", f_min)))


def _sqrt_gap(line: Line, alpha0: Array, f_min: Array) -> Array:
    return alpha0 * jnp.sqrt(_finite_or_one(jnp.abs(line.value - f_min)))


def finite_difference(lipschitz: chex.Numeric, t: chex.Numeric | None = None) -> Rule:
    """Stepsize |f(x + ts) − f(x)|/(Lt). Needs no f*, but one more evaluation a step.

    Args:
        lipschitz: L, a Lipschitz constant of the gradient.
        t: Distance to the probe. By default the larger of the paper's 1e-4 and the square root
            of the parameters' machine epsilon: 3.5e-4 in float32.
    """
    settings = (positive("lipschitz", lipschitz), None if t is None else positive("t", t))
    return Formula(_finite_difference, settings)


def _finite_difference(line: Line, lipschitz: Array, t: Any) -> Array:
    t = max(1e-4, line.resolution**0.5) if t is None else t
    return _finite_or_one(jnp.abs(line.probe(t) - line.value) / t) / lipschitz


def _finite_or_one(value: Array) -> Array:
    """A start with no finite value still needs a stepsize to leave by."""
    return jnp.where(jnp.isfinite(value), value, 1.0)


def success_rule(alpha0: chex.Numeric = 1.0) -> Rule:
    """Stepsize that grows by 1.5 after a success and shrinks by 1.5 after a failure.

    With several lines a step, it follows the share of them that succeeded.

    Args:
        alpha0: Length of the first step.
    """
    return _SuccessRule(positive("alpha0", alpha0))


def curvature(alpha0: chex.Numeric = 1.0) -> Rule:
    """Adds a fourth point to each step: the vertex of the parabola through the three.

    The stepsize follows the root mean square distance to the vertex.

    Args:
        alpha0: Length of the first step.
    """
    return _Curvature(positive("alpha0", alpha0))


@dataclasses.dataclass(frozen=True)
class _Learned(Rule):
    """A rule whose memory is the next stepsize."""

    alpha0: Any

    def init(self) -> Array:
        return jnp.array(self.alpha0, float)

    def stepsize(self, memory: Array, line: Line) -> Array:
        return memory

    def _scaled(self, stepsize: Array, factor: Array) -> Array:
        ratio = stepsize * factor / self.init()
        in_range = (ratio > 1 / _LEARNED_RANGE) & (ratio < _LEARNED_RANGE)
        return jnp.where(in_range, stepsize * factor, self.init())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SuccessRule(_Learned):
    def update(self, memory: Array, trial: Trial) -> Array:
        succeeded = jnp.minimum(trial.plus, trial.minus) < trial.centre
        return self._scaled(memory, _SUCCESS_FACTOR ** (2 * succeeded.astype(float).mean() - 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Curvature(_Learned):
    _tries_vertex = True

    def update(self, memory: Array, trial: Trial) -> Array:
        parabola = fit_parabola(trial.centre, trial.plus, trial.minus)
        flat = parabola.known & (parabola.slope == 0) & (parabola.curvature == 0)
        # Three equal values are too close together to tell anything, so they widen the step.
        mean_square = jnp.where(flat, 4.0, parabola.vertex() ** 2).mean()
        return self._scaled(memory, jnp.sqrt(1 + _VERTEX_WEIGHT * (mean_square - 1)))
