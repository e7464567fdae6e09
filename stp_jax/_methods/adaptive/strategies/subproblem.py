"""The trust region subproblem, and the penalty function that judges its step.

The step has the two parts of Byrd and Omojokun. The first finds how nearly the region lets the
constraints be met, and the second minimizes without meeting them any less. Both are solved as
quadratic programs, and not by dogleg steps, so inequalities and bounds need no special treatment.

Reference: Nocedal and Wright, "Numerical optimization", 2006, section 18.5.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import safe_norm
from stp_jax._evaluation.form import Form
from stp_jax._methods.adaptive.metrics import product
from stp_jax._methods.adaptive.strategies.quadratic_program import (
    QuadraticProgram,
    precision,
    solved,
)
from stp_jax._transforms.chains import when

# The share of the radius that may go to meeting the constraints.
_NORMAL_SHARE = 0.9
# A violation costs this many times what its multiplier, or the rise in the value, makes it worth.
_MARGIN = 1.5


class Subproblem(NamedTuple):
    """A model, in units in which the trust region is the unit ball."""

    terms: Array  # Each term at the centre.
    slopes: Array  # A row of slopes for each term.
    root: Array  # The Hessian of the Lagrangian, less the part from the residuals, is rootᵀ·root.
    lower: Array
    upper: Array


class Penalty(NamedTuple):
    """The exact penalty function that judges one step: the value plus a norm of the violations."""

    form: Form
    weights: Array  # The weight of each constraint in the norm.

    def violation(self, terms: Array) -> Array:
        """The weighted norm of the violations."""
        return jnp.linalg.norm(self.weights * self.form.violations(self.form.split(terms)[2]))

    def gain(self, terms: Array, change: Array) -> Array:
        """By how much the penalty function falls if the terms change."""
        rise = _rise(self.form, terms, change) + self.violation(terms + change)
        return self.violation(terms) - rise

    def error(self, terms: Array, errors: Array) -> Array:
        """The error of the penalty function, from the errors of the terms."""
        _, residuals, constraints = self.form.split(terms)
        of_value, of_residuals, of_constraints = self.form.split(errors)
        of_squares = (2 * jnp.abs(residuals) + of_residuals) * of_residuals
        near = self.form.is_equality | (constraints > -of_constraints)
        of_norm = jnp.where(near, self.weights * of_constraints, 0)
        return of_value + jnp.linalg.norm(of_squares) + jnp.linalg.norm(of_norm)


def _rise(form: Form, terms: Array, change: Array) -> Array:
    residuals, (value, more, _) = form.split(terms)[1], form.split(change)
    return value + jnp.sum((2 * residuals + more) * more)


def best_step(form: Form, region: Subproblem, caution: Array) -> tuple[Array, Array, Array]:
    """The step, the constraints' multipliers, and their weights in a `Penalty` that it lowers.

    The model's curvature counts `caution` times.
    """
    _, residuals, constraints = form.split(region.terms)
    gradient, jacobian, normals = form.split(region.slopes)
    lengths = safe_norm(normals, axis=1)
    inverse = jnp.where(lengths > 0, 1 / lengths, 0)
    rows = inverse[:, None] * normals
    limits = jnp.where((lengths > 0) | form.is_equality, -constraints * inverse, jnp.inf)
    # A constraint that is far out of reach pulls no harder than one that is just within it.
    softness = jnp.maximum(jnp.abs(form.violations(-limits)), 1)
    box = region.lower, region.upper
    nothing = jnp.zeros((0, len(gradient))), jnp.zeros_like(gradient)
    nearest = QuadraticProgram(*nothing, rows, limits, form.is_equality, *box, softness)
    reachable, normal = _reachable(form, nearest)

    root = jnp.concatenate([2**0.5 * jacobian, region.root]) * caution**0.5
    root = jnp.linalg.qr(root, mode="r") if form.residuals else root
    gradient += 2 * product(residuals, jacobian)
    size = jnp.linalg.norm(gradient) + jnp.linalg.norm(product(product(root, normal), root))
    size = jnp.where(size > 0, size, 1)
    d, pulls = solved(
        QuadraticProgram(root / size**0.5, gradient / size, rows, reachable, form.is_equality, *box)
    )

    weights, change = inverse * softness**-0.5, modelled_change(region, d)
    unit = Penalty(form, weights)
    met = unit.violation(region.terms) - unit.violation(region.terms + change)
    cost = jnp.where(met > 0, _rise(form, region.terms, change) / met, 0)
    price = _MARGIN * jnp.maximum(size * jnp.linalg.norm(pulls).clip(min=precision()), cost)
    return d, size * pulls * inverse, price * weights


def modelled_change(region: Subproblem, d: Array) -> Array:
    """The predicted change of each term. The value's has the constraints' curvature in it."""
    return product(region.slopes, d).at[0].add(jnp.sum(product(region.root, d) ** 2) / 2)


def _reachable(form: Form, nearest: QuadraticProgram) -> tuple[Array, Array]:
    """The limits that a short step can meet, and that step."""
    limits, none = nearest.limits, jnp.zeros_like(nearest.gradient)
    if not form.constraints:
        return limits, none
    # In a ball that suits the violations, so that they fall by many digits however small they are.
    worst = jnp.abs(form.violations(-limits)).max()
    radius = jnp.minimum(worst * precision() ** -0.5, _NORMAL_SHARE)
    sides = {name: getattr(nearest, name) / radius for name in ("limits", "lower", "upper")}
    normal = when(worst > 0, lambda _: radius * solved(nearest._replace(**sides))[0], none)
    reached = product(nearest.rows, normal)
    return jnp.where(form.is_equality, reached, jnp.maximum(limits, reached)), normal
