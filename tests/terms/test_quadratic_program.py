"""The subproblem of the model search, against SciPy's SLSQP."""

import jax
import numpy as np
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from stp_jax._methods.adaptive.strategies.quadratic_program import QuadraticProgram, solved

IS_EQUALITY = np.array([False, False, False, True, True])


@jax.jit
def solve(root, gradient, rows, limits, lower, upper):
    return solved(QuadraticProgram(root, gradient, rows, limits, IS_EQUALITY, lower, upper))


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.1, 3.0]))
def test_it_finds_the_minimum_though_an_equality_comes_twice(seed, stiffness):
    rng = np.random.default_rng(seed)
    root, gradient, rows = (
        stiffness * rng.normal(size=(4, 4)),
        rng.normal(size=4),
        rng.normal(size=(5, 4)),
    )
    rows[4], gradient = -rows[3], gradient / np.linalg.norm(gradient)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    inside = rng.uniform(-0.3, 0.3, 4)
    limits = rows @ inside + np.where(IS_EQUALITY, 0, rng.uniform(0, 0.3, 5))
    lower, upper = np.array([-0.4, -np.inf, -0.5, -9]), np.array([np.inf, 0.4, 0.6, 9])

    def value(d):
        return np.sum((root @ d) ** 2) / 2 + gradient @ d

    constraints = [
        {"type": "ineq", "fun": lambda d: np.append((limits - rows @ d)[:3], 1 - d @ d)},
        {"type": "eq", "fun": lambda d: rows[3] @ d - limits[3]},
    ]
    bounds = scipy.optimize.Bounds(lower, upper)
    truth = scipy.optimize.minimize(
        value, inside, bounds=bounds, constraints=constraints, tol=1e-12
    )
    with jax.enable_x64(True):
        d = np.asarray(solve(root, gradient, rows, limits, lower, upper)[0])
    np.testing.assert_allclose(value(d), truth.fun, atol=1e-5)
    np.testing.assert_allclose(d, truth.x, atol=2e-3)
