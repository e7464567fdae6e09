"""The methods with the paper's settings, and the experiments that compare them.

To compare a method of your own, add a row to METHODS and its name to an experiment.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import stp_jax
from examples.paper import beds
from stp_jax import baselines, directions, stepsizes

TOLERANCES = (1e-1, 1e-3, 1e-5)
SIZES = tuple(range(25, 201, 25))


class Method(NamedTuple):
    """How to make an optimizer from n and ε, and how to draw it."""

    make: Callable[[int, Any], stp_jax.Optimizer]
    color: str
    linestyle: str = "-"
    needs_eps: bool = False


def decreasing(law: directions.Law, color: str) -> Method:
    return Method(lambda n, eps: stp_jax.stp(stepsizes.inverse_sqrt(1.0), law), color)


def fixed(law: directions.Law, color: str) -> Method:
    return Method(lambda n, eps: stp_jax.stp(0.1 * eps, law), color, "--", needs_eps=True)


def on_quadratic(tau: int, color: str) -> Method:
    """PSTP with its strongly convex stepsize, and μ̃ = √(2/πn) as in the paper's experiment."""

    def make(n: int, eps: Any) -> stp_jax.Optimizer:
        lipschitz, convexity = (2 + sign * 2 * math.cos(math.pi / (n + 1)) for sign in (1, -1))
        alpha0 = math.sqrt(2 / (math.pi * n) * tau * 2 * convexity) / lipschitz
        f_min = stp_jax.problems.nesterov_quadratic(n).f_min
        return stp_jax.pstp(tau, stepsizes.sqrt_gap(alpha0, f_min))

    return Method(make, color, {1: "-", 5: "--"}.get(tau, ":"))


METHODS = {
    "STP-vs": decreasing(directions.sphere(), "tab:blue"),
    "STP-fs": fixed(directions.sphere(), "tab:cyan"),
    # The paper gives no L for this rule. It uses L = 1 for RGF, so we do for both.
    "STP-fd": Method(
        lambda n, eps: stp_jax.stp(stepsizes.finite_difference(1, 1e-4)), "tab:purple"
    ),
    "DDS": Method(lambda n, eps: baselines.dds(), "tab:green"),
    "RGF": Method(lambda n, eps: baselines.rgf(), "tab:red"),
    "RGF-Nesterov": Method(lambda n, eps: baselines.rgf(form="nesterov"), "tab:orange", ":"),
    "NGD-vs": decreasing(directions.normalized_gradient(), "black"),
    "NGD-fs": fixed(directions.normalized_gradient(), "black"),
    "SignGD-vs": decreasing(directions.sign_gradient(), "tab:pink"),
    "SignGD-fs": fixed(directions.sign_gradient(), "tab:pink"),
    "NRCD-vs": decreasing(directions.gradient_coordinate(), "tab:olive"),
    "NRCD-fs": fixed(directions.gradient_coordinate(), "tab:olive"),
    "PSTP-1": on_quadratic(1, "tab:gray"),
    "PSTP-5": on_quadratic(5, "tab:brown"),
    "PSTP-25": on_quadratic(25, "navy"),
}

# Experiments 1 to 3: a bed, and the methods whose profiles are drawn.
PROFILES = {
    "nonconvex": (beds.NONCONVEX, ["STP-vs", "STP-fs", "DDS", "RGF", "RGF-Nesterov"]),
    "convex": (beds.CONVEX, ["STP-fd", "STP-fs", "DDS", "RGF", "RGF-Nesterov"]),
    "first_order": (
        beds.FIRST_ORDER,
        ["NGD-vs", "NGD-fs", "SignGD-vs", "SignGD-fs", "NRCD-vs", "NRCD-fs"],
    ),
}

# Experiments 4 and 5: the methods whose curves on the quadratic are drawn.
CURVES = {
    "pstp": ["PSTP-1", "PSTP-5", "PSTP-25"],
    "stp_vs_rgf": ["STP-vs", "STP-fd", "RGF", "RGF-Nesterov"],
}
