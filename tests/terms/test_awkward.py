"""Constraints that are nearly parallel, huge, kinked, or say only yes or no."""

import jax.numpy as jnp
import numpy as np
import pytest

from stp_jax import Status, Terms, adaptive, minimize
from tests.support import KEY

pytestmark = pytest.mark.slow
tau_and_width = pytest.mark.parametrize("kind", [{}, {"width": 64}], ids=["tau", "width"])


@tau_and_width
def test_equalities_that_are_nearly_parallel_are_met(kind):
    def fun(x):
        return Terms(jnp.sum(x**2), equalities=[x[0] + x[1] - 1, x[0] + 1.01 * x[1] - 1.05])

    result = minimize(fun, [0.0, 0.0], key=KEY, optimizer=adaptive(**kind))
    assert result.status != Status.INFEASIBLE
    np.testing.assert_allclose(result.params, [-4, 5], atol=0.021)  # As far as the tolerance lets.


@pytest.mark.parametrize(("n", "kind"), [(3, {}), (3, {"width": 64}), (250, {"tau": 8})])
def test_an_inequality_may_be_scaled_up_to_the_end_of_float32(n, kind):
    def fun(x, scale):
        return Terms(jnp.mean((x - 2) ** 2), inequalities=scale * (jnp.mean(x**2) - 1))

    for scale in (1e19, 1e30):
        options = {"optimizer": adaptive(**kind), "args": (scale,), "max_evals": 300 * n + 2000}
        assert 0.9999 < minimize(fun, jnp.zeros(n), key=KEY, **options).value < 1.01


@tau_and_width
def test_an_inequality_with_kinks(kind):
    def fun(x):
        return Terms(x.sum(), inequalities=-5 - x.min())

    assert minimize(fun, jnp.zeros(20), key=KEY, optimizer=adaptive(**kind)).value < -96


@tau_and_width
def test_an_inequality_that_says_only_yes_or_no(kind):
    def fun(x):
        return Terms(jnp.sum((x - 0.5) ** 2), inequalities=(jnp.diff(x) < 0.1).any().astype(float))

    opt = adaptive(lower=0.0, upper=1.0, **kind)
    assert minimize(fun, jnp.full(5, 0.5), key=KEY, optimizer=opt).value == pytest.approx(0.1, 0.01)


def test_a_wall_is_no_worse_above_200_parameters(optimized):
    def fun(x):
        return jnp.where((x > 1.05).any(), jnp.nan, jnp.sum(jnp.cumsum(x - 1) ** 2))

    assert minimize(fun, jnp.zeros(201), key=KEY).value < 10
