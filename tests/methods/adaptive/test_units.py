"""Fits reach their minimum in any units, and say truly when they have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from stp_jax import Status, Terms, adaptive, minimize
from tests.support import KEY, Recorder, slow

TIMES = np.linspace(0, 4, 20, dtype=np.float32)
DATA = np.float32(2 * np.exp(-TIMES / 1.3) + 0.4 + 0.02 * np.random.default_rng(0).normal(size=20))
EXACT = least_squares(lambda b: b[0] * np.exp(-TIMES / b[1]) + b[2] - DATA, np.ones(3))
OPTIMIZERS = {"tau": adaptive(), "width": adaptive(width=32)}

every_kind = pytest.mark.parametrize(
    ("name", "as_terms"),
    [("tau", True), slow("tau", False), slow("width", True), slow("width", False)],
)


def decay(x, units, data, as_terms):
    height, time, offset = x / units
    residuals = height * jnp.exp(-TIMES / time) + offset - data
    return Terms(residuals=residuals) if as_terms else jnp.sum(residuals**2)


def fit(name, as_terms, start, units=(1, 1, 1), data=DATA, **options):
    units, options = np.float32(units), {"key": KEY, "optimizer": OPTIMIZERS[name]} | options
    return minimize(decay, np.float32(start) * units, args=(units, data, as_terms), **options)


@every_kind
@given(powers=st.lists(st.floats(-15, 15), min_size=3, max_size=3))
def test_the_units_do_not_matter_and_a_fresh_run_gains_nothing(name, as_terms, powers):
    units = 10.0 ** np.array(powers)
    result = fit(name, as_terms, np.ones(3), units)
    np.testing.assert_allclose(result.params / np.float32(units), EXACT.x, rtol=5e-3)
    assert result.status in (Status.CONVERGED, Status.BUDGET_SPENT)
    again = fit(name, as_terms, result.params / np.float32(units), units)
    assert again.value > 0.999 * result.value


@every_kind
@pytest.mark.parametrize("start", [(1e-12, 1, 1e-12), (1, 1, -1e-12), (1e-30, 1, 1e-7)])
def test_a_start_that_stands_for_zero_gets_away(name, as_terms, start):
    np.testing.assert_allclose(fit(name, as_terms, start).params, EXACT.x, rtol=5e-3)


@every_kind
def test_a_height_far_above_the_start_is_reached(name, as_terms):
    def fun(x):
        residuals = x[0] * jnp.exp(-x[1] * TIMES) - 3e7 * jnp.exp(-0.7 * TIMES)
        return Terms(residuals=residuals) if as_terms else jnp.sum(residuals**2)

    for key in jax.random.split(KEY, 4):
        result = minimize(fun, [1.0, 1.0], key=key, optimizer=OPTIMIZERS[name])
        np.testing.assert_allclose(result.params, [3e7, 0.7], rtol=1e-4)


@pytest.mark.parametrize("name", ["tau", slow("width")])
@pytest.mark.parametrize("height", [1e4, 3e7])
def test_a_fit_comes_back_from_an_asymptote(name, height):
    """While the height is far too low, a longer time helps too, and the decay turns into a line."""
    for key in jax.random.split(KEY, 4):
        result = fit(name, True, np.ones(3), data=height * DATA, key=key)
        np.testing.assert_allclose(result.params, EXACT.x * [height, 1, height], rtol=5e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_solved_fit_converges_within_some_hundreds_of_calls(seed):
    result = fit("tau", True, np.ones(3), key=jax.random.key(seed))
    assert (result.status, result.num_evals < 900) == (Status.CONVERGED, True)


@pytest.mark.parametrize("name", ["tau", slow("width")])
def test_an_entry_that_rounding_hides_at_first_is_found(name):
    def fun(x):
        return Terms(residuals=[(x[0] - 1e8) / 1e8, x[1] - 0.7])

    result = minimize(fun, [1.0, 1.0], key=KEY, optimizer=OPTIMIZERS[name])
    np.testing.assert_allclose(result.params, [1e8, 0.7], rtol=1e-5)


@pytest.mark.slow
def test_a_search_that_crawls_is_restarted(x64):
    def peak(x):
        return x[0] * jnp.exp(-(((np.linspace(0, 0.01, 80) - x[1]) / x[2]) ** 2))

    def fun(x):
        return Terms(residuals=peak(x) - peak([1.5, 0.006, 0.0015]))

    assert minimize(fun, [1.0, 0, 1], key=KEY, max_evals=600).value < 1e-20


@pytest.mark.parametrize(("stepsize", "expected"), [(None, 1e-9), (1.0, 1.0), (1e-3, 1e-3)])
def test_a_stepsize_that_was_given_keeps_its_meaning(stepsize, expected):
    fun = Recorder(lambda x: jnp.sum(x**2))
    minimize(fun, np.float32([1e-9]), key=KEY, optimizer=adaptive(stepsize), max_steps=1)
    assert abs(fun.points[1, 0] - 1e-9) == pytest.approx(expected, rel=0.25)


@pytest.mark.slow
def test_a_tiny_start_at_a_local_minimum_does_not_shrink_the_restarts():
    def wells(x):
        return jnp.sum(x**2 * (x**2 - 4) ** 2 - 0.5 * x**2)

    assert minimize(wells, np.full(2, 1e-12, np.float32), key=KEY).value < -4
