"""The paper's theorems: a stepsize for each set of assumptions, and the steps that it needs.

First get a law's `constants`, then give them to the theorem that fits the objective. Constants
with `tau` above 1 describe the mean direction of `pstp`, and turn each theorem into its PSTP form.

The paper takes γ = 1. Here γ is free, and enters every formula through L·γ.

Examples:
    >>> from stp_jax import theory
    >>> law = theory.constants(directions.sphere(), n=10)
    >>> plan = theory.nonconvex_decreasing(law, lipschitz=4.0, gap=1.0, eps=0.1)
    >>> opt = stp_jax.stp(plan.stepsize, directions.sphere())
    >>> plan.steps
    33813
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax import stepsizes
from stp_jax._checks import positive, whole_number
from stp_jax._laws import dense, discrete, first_order
from stp_jax._laws.law import Law, as_law
from stp_jax._laws.low_rank import LowRank

__all__ = [
    "Constants",
    "Guarantee",
    "constants",
    "convex_constant",
    "convex_finite_difference",
    "convex_gap",
    "nonconvex_constant",
    "nonconvex_decreasing",
    "strongly_convex_finite_difference",
    "strongly_convex_gap",
]


class Constants(NamedTuple):
    """What the theorems need to know of a direction s. Fill one in for a law of your own.

    Attributes:
        gamma: γ, at least E‖s‖².
        mu: μ, such that E|⟨g, s⟩| ≥ μ‖g‖_D for every g.
        norm: ‖·‖_D, as a function of a pytree.
        unit_length: Whether every s other than 0 has length 1.
    """

    gamma: float
    mu: float
    norm: Callable[[Any], Array]
    unit_length: bool


class Guarantee(NamedTuple):
    """What a theorem gives.

    Attributes:
        stepsize: The rule to hand to `stp`, or to `pstp` with `combine="mean"`.
        steps: A number of steps that is enough, in expectation.
    """

    stepsize: stepsizes.Rule
    steps: int


def constants(law: Law, n: int, *, tau: int = 1, gamma: float | None = None) -> Constants:
    """γ, μ and ‖·‖_D of a law from `stp_jax.directions`.

    Args:
        law: The law.
        n: The number of parameters.
        tau: Describes the mean of τ draws instead, for `pstp`: γ is 1/τ, and μ is μ̃/√τ.
        gamma: A bound on E‖s‖², for `stochastic_gradient` with a `grad_fn` alone.
    """
    law, n, tau = as_law(law), whole_number("n", n), whole_number("tau", tau)
    law._check(n)
    one = _one_draw(law, n, gamma)
    if tau == 1:
        return one
    if isinstance(law, first_order.FirstOrder):
        raise ValueError(
            "The PSTP theorems assume directions with mean 0, and a first-order law has another. "
            "Use tau=1, or a law such as sphere()."
        )
    if isinstance(law, dense.Sphere):  # Hölder's inequality on the length of the sum.
        loss = math.sqrt(1 + 2 * (tau - 1) / (tau * n))
    elif isinstance(law, dense.Gaussian | dense.Rademacher):  # The sum obeys the same bound.
        loss = 1.0
    else:  # Khintchine's inequality on the random signs.
        loss = math.sqrt(2)
    return Constants(one.gamma / tau, one.mu / loss / math.sqrt(tau), one.norm, False)


def _one_draw(law: Law, n: int, gamma: float | None) -> Constants:
    estimated = isinstance(law, first_order.StochasticGradient) and law.grad_fn is not None
    if estimated != (gamma is not None):
        raise ValueError(
            "gamma, a bound on the mean squared length of what grad_fn returns, is needed for "
            "stochastic_gradient(grad_fn) and for no other law."
        )
    match law:
        case dense.Sphere():
            mu = math.exp(math.lgamma(n / 2) - math.lgamma((n + 1) / 2)) / math.sqrt(math.pi)
            return Constants(1.0, mu, _euclidean, True)
        case dense.Gaussian():
            return Constants(1.0, math.sqrt(2 / (math.pi * n)), _euclidean, False)
        case dense.Rademacher():
            return Constants(1.0, 1 / math.sqrt(2 * n), _euclidean, True)
        case LowRank():
            raise ValueError(
                "The μ of low_rank() depends on the leaves' shapes, which n does not tell. If no "
                "leaf has more than k axes, give the theorems theory.Constants(1.0, "
                "(2**k * n) ** -0.5, optax.tree.norm, False)."
            )
        case discrete.Coordinate() | discrete.Basis():
            return _discrete(getattr(law, "matrix", None), law.probs, n)
        case first_order.GradientCoordinate():
            return _discrete(None, None, n)
        case first_order.SignGradient():
            return Constants(float(n), 1.0, lambda g: jnp.abs(_flat(g)).sum(), n == 1)
        case first_order.FirstOrder():
            return Constants(float(positive("gamma", gamma or 1.0)), 1.0, _euclidean, not estimated)
    raise ValueError(
        "law is one of your own, so its constants are unknown. Give the theorems "
        "theory.Constants(gamma, mu, norm, unit_length) instead."
    )


def _discrete(matrix: Any, probs: Any, n: int) -> Constants:
    if probs is not None and probs.min() <= 0:
        raise ValueError("The theorems assume that every entry of probs is above 0, but one is 0.")

    def norm(g: Any) -> Array:
        parts = _flat(g) if matrix is None else jnp.dot(_flat(g), matrix, precision="highest")
        return jnp.sum(jnp.abs(parts) * (1.0 if probs is None else probs))

    return Constants(1.0, 1 / n if probs is None else 1.0, norm, True)


def _flat(g: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(g)])


def _euclidean(g: Any) -> Array:
    return jnp.linalg.norm(_flat(g))


def nonconvex_decreasing(
    law: Constants, *, lipschitz: float, gap: float, eps: float, alpha0: float | None = None
) -> Guarantee:
    """α₀/√(k+1) on a smooth objective: some iterate has E‖∇f‖_D ≤ ε.

    Args:
        law: The law's constants.
        lipschitz: L, a Lipschitz constant of the gradient in the Euclidean norm.
        gap: f(x₀) − f*, or a bound on it.
        eps: The accuracy ε.
        alpha0: Any positive number. By default the one with the least bound.
    """
    bend = _bend(law, lipschitz, gap=gap, eps=eps)
    alpha0 = 8**0.25 * math.sqrt(gap / bend) if alpha0 is None else alpha0
    rule = stepsizes.inverse_sqrt(alpha0)
    return _plan(
        rule, 2 * ((math.sqrt(2) * gap / alpha0 + bend * alpha0 / 2) / (law.mu * eps)) ** 2
    )


def nonconvex_constant(
    law: Constants, *, lipschitz: float, gap: float, eps: float, alpha: float | None = None
) -> Guarantee:
    """A constant stepsize on a smooth objective: some iterate has E‖∇f‖_D ≤ ε.

    `alpha` must lie below 2με/(Lγ), and is half of that by default. The other arguments are those
    of `nonconvex_decreasing`.
    """
    bend = _bend(law, lipschitz, gap=gap, eps=eps)
    alpha = _below("alpha", alpha, 2 * law.mu * eps / bend, "2με/(Lγ)")
    return _plan(stepsizes.constant(alpha), gap / ((law.mu * eps - bend * alpha / 2) * alpha) - 1)


def convex_constant(
    law: Constants, *, lipschitz: float, radius: float, gap: float, eps: float
) -> Guarantee:
    """The constant stepsize εμ/(LγR₀) on a convex objective: E f − f* ≤ ε.

    `radius` is R₀, the farthest that a point with f ≤ f(x₀) lies from the minimum, in the norm
    dual to ‖·‖_D. The other arguments are those of `nonconvex_decreasing`.
    """
    bend = _bend(law, lipschitz, radius=radius, gap=gap, eps=eps)
    scale = bend * (radius / law.mu) ** 2
    _below("eps", eps, scale, "LγR₀²/μ²")
    rule = stepsizes.constant(eps * law.mu / (bend * radius))
    return _plan(rule, scale / eps * math.log(2 * gap / eps))


def convex_gap(
    law: Constants,
    *,
    lipschitz: float,
    radius: float,
    gap: float,
    eps: float,
    f_min: float,
    alpha0: float | None = None,
) -> Guarantee:
    """α₀(f − f*) on a convex objective whose least value `f_min` is known: E f − f* ≤ ε.

    `alpha0` must lie below 2μ/(LγR₀), and is half of that by default. The other arguments are
    those of `convex_constant`.
    """
    bend = _bend(law, lipschitz, radius=radius, gap=gap, eps=eps)
    alpha0 = _below("alpha0", alpha0, 2 * law.mu / (bend * radius), "2μ/(LγR₀)")
    rate = law.mu * alpha0 / radius - bend * alpha0**2 / 2
    return _plan(stepsizes.gap(alpha0, f_min), (1 / eps - 1 / gap) / rate)


def convex_finite_difference(
    law: Constants, *, lipschitz: float, radius: float, gap: float, eps: float
) -> Guarantee:
    """Finite differences at t = √2·με/(LR₀) on a convex objective: E f − f* ≤ ε.

    The directions must have length 1. The arguments are those of `convex_constant`.
    """
    _need_unit_length(law)
    bend = _bend(law, lipschitz, radius=radius, gap=gap, eps=eps)
    rule = stepsizes.finite_difference(bend, math.sqrt(2) * law.mu * eps / (bend * radius))
    return _plan(rule, 4 * bend * (radius / law.mu) ** 2 * (1 / eps - 1 / gap))


def strongly_convex_gap(
    law: Constants,
    *,
    lipschitz: float,
    convexity: float,
    gap: float,
    eps: float,
    f_min: float,
    theta: float = 1.0,
) -> Guarantee:
    """θμ√(2λ(f − f*))/(Lγ) on a strongly convex objective with least value `f_min`: E f − f* ≤ ε.

    `convexity` is λ, such that ‖∇f‖_D² ≥ 2λ(f − f*) everywhere. `theta` lies between 0 and 2,
    and 1 is best. The other arguments are those of `nonconvex_decreasing`.
    """
    bend = _bend(law, lipschitz, convexity=convexity, gap=gap, eps=eps)
    _below("theta", theta, 2.0, "2")
    rule = stepsizes.sqrt_gap(theta * law.mu * math.sqrt(2 * convexity) / bend, f_min)
    return _plan(rule, math.log(gap / eps) / (_rate(law, bend, convexity) * theta * (2 - theta)))


def strongly_convex_finite_difference(
    law: Constants, *, lipschitz: float, convexity: float, gap: float, eps: float
) -> Guarantee:
    """Finite differences at t = 2μ√(λε)/L on a strongly convex objective: E f − f* ≤ ε.

    The directions must have length 1. The arguments are those of `strongly_convex_gap`.
    """
    _need_unit_length(law)
    bend = _bend(law, lipschitz, convexity=convexity, gap=gap, eps=eps)
    rule = stepsizes.finite_difference(bend, 2 * law.mu * math.sqrt(convexity * eps) / bend)
    return _plan(rule, math.log(2 * gap / eps) / _rate(law, bend, convexity))


def _bend(law: Constants, lipschitz: float, **others: float) -> float:
    """L·γ, the most that f curves along a direction on average. Checks the constants on the way."""
    if not isinstance(law, Constants):
        raise TypeError("law must be the law's constants. Get them with theory.constants(law, n).")
    for name, value in dict(others, lipschitz=lipschitz, gamma=law.gamma, mu=law.mu).items():
        positive(name, value)
    return lipschitz * law.gamma


def _below(name: str, value: float | None, limit: float, formula: str) -> float:
    """`value`, which must lie between 0 and `limit`, or by default the middle."""
    if value is not None and not 0 < value < limit:
        raise ValueError(
            f"The theorem assumes 0 < {name} < {formula} = {limit:.6g}, but {name} is {value}."
        )
    return limit / 2 if value is None else value


def _rate(law: Constants, bend: float, convexity: float) -> float:
    """The share of the gap that a step removes."""
    rate = convexity * law.mu**2 / bend
    if rate > 1 + 1e-12:
        raise ValueError(
            f"No objective has convexity above Lγ/μ² = {bend / law.mu**2:.6g}, but got "
            f"{convexity}. Check lipschitz and convexity."
        )
    return rate


def _need_unit_length(law: Constants) -> None:
    if isinstance(law, Constants) and not law.unit_length:
        raise ValueError(
            "The finite-difference theorems assume directions of unit length, which gaussian(), "
            "sign_gradient() and means of several draws are not. Use sphere() or rademacher()."
        )


def _plan(rule: stepsizes.Rule, steps: float) -> Guarantee:
    return Guarantee(rule, max(0, math.ceil(steps)))
