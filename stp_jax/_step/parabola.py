"""The line model: the parabola through the three points of a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Further than this many radii from its points, a parabola says little about the objective.
REACH = 10.0
# With no minimum ahead, go this many radii downhill.
_STRIDE = 3.0


class Parabola(NamedTuple):
    """f(x + t·r·s) ≈ f(x) + slope·t + curvature·t²/2, with t counted in radii r.

    Both coefficients have the objective's units, so their ratios survive scaling and shifting it.

    Attributes:
        slope: (f₊ − f₋)/2, or 0 if not `known`.
        curvature: f₊ + f₋ − 2f₀, or 0 if not `known`.
        known: Whether all three values were finite.
    """

    slope: Array
    curvature: Array
    known: Array

    def vertex(self) -> Array:
        """The t of the minimum, within `REACH`, or a stride downhill if there is no minimum."""
        convex = self.curvature > 0
        minimum = jnp.clip(-self.slope / jnp.where(convex, self.curvature, 1.0), -REACH, REACH)
        return jnp.where(convex, minimum, -_STRIDE * jnp.sign(self.slope))


def is_flat(slope: Array, curvature: Array) -> Array:
    """Whether the three values on a line were the same."""
    return (slope == 0) & (curvature == 0)


def fit_parabola(centre: Array, plus: Array, minus: Array) -> Parabola:
    """The parabola through the values at t = 0, 1 and -1."""
    slope, curvature = (plus - minus) / 2, (plus - centre) + (minus - centre)
    known = jnp.isfinite(slope) & jnp.isfinite(curvature)
    return Parabola(jnp.where(known, slope, 0.0), jnp.where(known, curvature, 0.0), known)
