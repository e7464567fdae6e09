"""The derivatives that the trust region method estimates from its probes.

The Jacobian of the terms comes from finite differences, whose lengths balance truncation against
the errors in the terms. The Hessian of the Lagrangian takes Powell's damped BFGS update.

Reference: Nocedal and Wright, "Numerical optimization", 2006, sections 8.1 and 18.3.
"""

from typing import NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._evaluation.form import Form
from stp_jax._methods.adaptive.metrics import product
from stp_jax._methods.adaptive.strategy import Context
from stp_jax._transforms.devices import unsharded

# A probe is at most this share of its entry's size, or of the initial stepsize if that is more.
_MAX_SHARE = 0.3
# An update of the Hessian keeps at least this share of the curvature along its step.
_KEPT = 0.2


class Jacobian(TypedDict):
    """What is known of the terms near the iterate. Matrices have a row for each term."""

    slopes: Array  # The slope along each axis.
    curvatures: Array  # The curvature along each axis.
    errors: Array  # Each term's noise or other error, as far as it is more than rounding.
    lengths: Array  # The lengths of the last probes.


class Lagrangian(TypedDict):
    """The Hessian of the Lagrangian, and what its next update compares with."""

    hessian: Array  # The Hessian, in initial stepsizes.
    multipliers: Array  # The multipliers of the last step from the point of the last probes.
    gradient: Array  # The gradient at the point of the last probes, with those multipliers.
    way: Array  # The displacement from the point of the last probes to the iterate.


class Surroundings(NamedTuple):
    """The centre and what limits the steps from it, as n numbers each."""

    x: Array
    scales: Array
    lower: Array
    upper: Array
    roundings: Array  # The machine epsilon of each entry.


def surroundings_of(context: Context) -> Surroundings:
    x, given = context.step.centre.x, context.step.space.box
    box = given or [[jnp.full(part.shape, far) for part in x] for far in (-jnp.inf, jnp.inf)]
    roundings = [jnp.full(part.shape, float(jnp.finfo(part.dtype).eps)) for part in x]
    scales = unsharded(context.flat_scales()).astype(float)
    return Surroundings(context.as_flat(x), scales, *map(context.as_flat, (*box, roundings)))


def entry_sizes(here: Surroundings) -> Array:
    """The size of each entry, in which the trust region and the probes are measured."""
    return jnp.maximum(jnp.abs(here.x), here.scales)


# The Jacobian.


def expected_errors(known: Jacobian, here: Surroundings, terms: Array) -> Array:
    """The error to expect in each term, with its own rounding and that of the point."""
    moved = product(jnp.abs(known["slopes"]), here.roundings * jnp.abs(here.x))
    return known["errors"] + here.roundings.min() * jnp.abs(terms) + moved


def probe_lengths(known: Jacobian, here: Surroundings, terms: Array) -> Array:
    """The lengths at which truncation and errors spoil a central difference about equally."""
    errors, sizes = expected_errors(known, here, terms), entry_sizes(here)
    spans = jnp.abs(terms) + product(jnp.abs(known["slopes"]), sizes)
    relative = jnp.fmax(known["errors"].sum() / spans.sum(), here.roundings)
    share = jnp.minimum(relative ** (1 / 3), _MAX_SHARE)
    bends = jnp.where(errors[:, None] > 0, known["curvatures"] / errors[:, None], 0)
    return jnp.fmin(share * sizes, (share * jnp.abs(bends).mean(axis=0)) ** -0.5)


def one_sided_lengths(known: Jacobian, here: Surroundings, lengths: Array) -> Array:
    """The lengths of single probes. The curvatures may be old, so on exact terms they are short."""
    return jnp.where(known["errors"].any(), lengths, lengths * here.roundings ** (1 / 2 - 1 / 3))


def probe_deltas(here: Surroundings, lengths: Array, signs: Array) -> tuple[Array, Array]:
    """The displacement along each axis to two probes. Near a bound both go inward."""
    above, below = here.upper - here.x, here.x - here.lower
    signs = jnp.where(jnp.minimum(above, below) < lengths, jnp.where(above > below, 1, -1), signs)
    ahead, behind = jnp.where(signs > 0, above, below), jnp.where(signs > 0, below, above)
    first = signs * jnp.minimum(lengths, ahead)
    return first, jnp.where(
        behind >= lengths, -first, jnp.where(ahead >= 2 * lengths, 2, 0.5) * first
    )


def measured(known: Jacobian, deltas: Array, changes: Array) -> Jacobian:
    """The slopes after probes. An axis on which they have failed keeps what it had.

    `deltas` has a row for the first probes and one for the second. `changes` has each term's change
    for each of them, which is NaN for a probe that has failed or was not made.
    """
    a, b = deltas[:, None, :]
    one, other = changes / deltas[:, None, :]
    has_one, has_other = (jnp.isfinite(v).all(axis=0, keepdims=True) for v in (one, other))
    both = has_one & has_other & (a != b)
    curvatures = jnp.where(both, 2 * (one - other) / (a - b), known["curvatures"])
    slopes = jnp.where(has_one, one - curvatures * a / 2, other - curvatures * b / 2)
    slopes = jnp.where(has_one | has_other, slopes, known["slopes"])
    return {**known, "slopes": slopes, "curvatures": curvatures}


# The Hessian of the Lagrangian.


def _combined(form: Form, rows: Array, multipliers: Array) -> Array:
    value, _, constraints = form.split(rows)
    return value + product(multipliers, constraints)


def anchored(form: Form, old: Lagrangian, known: Jacobian, multipliers: Array) -> Lagrangian:
    """The Lagrangian after a step from the point of the probes has shown these multipliers."""
    gradient = _combined(form, known["slopes"], multipliers)
    return {**old, "multipliers": multipliers, "gradient": gradient}


def updated_hessian(form: Form, old: Lagrangian, known: Jacobian, scales: Array) -> Lagrangian:
    """Powell's damped BFGS update between two sets of probes. It starts from their curvatures."""
    diagonal = jnp.abs(_combined(form, known["curvatures"], old["multipliers"])) * scales**2
    begun = old["gradient"].any() & old["hessian"].any()
    hessian, delta = jnp.where(begun, old["hessian"], jnp.diag(diagonal)), old["way"] / scales

    change = (_combined(form, known["slopes"], old["multipliers"]) - old["gradient"]) * scales
    pushed = product(hessian, delta)
    expected, found = jnp.sum(delta * pushed), jnp.sum(delta * change)
    share = jnp.where(found < _KEPT * expected, (1 - _KEPT) * expected / (expected - found), 1)
    change = share * change + (1 - share) * pushed
    new = hessian + jnp.outer(change, change / jnp.sum(delta * change))
    new -= jnp.where(expected > 0, jnp.outer(pushed, pushed / expected), 0)
    # Over less than a probe's length, the change is mostly the slopes' errors.
    sound = (jnp.linalg.norm(old["way"] / known["lengths"]) > 1) & jnp.isfinite(new).all()
    return {**old, "hessian": jnp.where(sound, new, hessian), "way": jnp.zeros_like(delta)}


def hessian_root(lagrangian: Lagrangian) -> Array:
    """A matrix R for which the Hessian is RᵀR. Rounding may have left it slightly indefinite."""
    sizes, axes = jnp.linalg.eigh(lagrangian["hessian"])
    return jnp.abs(sizes)[:, None] ** 0.5 * axes.T
