import numpy as np
import pytest

from stp_jax import baselines, directions, problems
from tests.support import KEY, trajectory

pytestmark = pytest.mark.usefixtures("x64")


def test_dds_matches_a_numpy_loop():
    fun, x, _ = problems.mgh("wood")
    xs, states = trajectory(baselines.dds(), fun, x, 40)
    alpha, evals = 1.0, 0
    for k in range(40):
        assert states.stepsize[k] == alpha
        for direction in (sign * axis for axis in np.eye(4) for sign in (1, -1)):
            evals += 1
            if fun(x + alpha * direction) < fun(x):
                x, alpha = x + alpha * direction, 2 * alpha
                break
        else:
            alpha /= 2
        np.testing.assert_array_equal(xs[k], x)
        assert states.num_evals[k] == evals


@pytest.mark.parametrize(
    ("form", "law", "length"),
    [("paper", directions.sphere(), 1), ("nesterov", directions.gaussian(), 5**0.5)],
)
def test_rgf_matches_a_numpy_loop(form, law, length):
    fun, x, _ = problems.nesterov_quadratic(5)
    xs, states = trajectory(baselines.rgf(form=form), fun, x, 20)
    for k in range(20):
        s = length * law.sample(KEY, x, count=k)
        x = x - (fun(x + 1e-4 * s) - fun(x)) / 1e-4 * s / 36
    np.testing.assert_allclose(xs[-1], x, rtol=1e-7)
    assert states.num_evals[-1] == 40


def test_rgf_moves_uphill_but_not_to_a_nan():
    xs, states = trajectory(baselines.rgf(2.0), lambda x: x[0] ** 2, np.ones(1), 1)
    np.testing.assert_allclose((xs[0, 0], states.value[0]), (-3, 9), rtol=1e-3)
    xs, _ = trajectory(baselines.rgf(4.0), lambda x: x[0] ** 0.5, np.ones(1), 1)
    assert xs[0, 0] == 1


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="form must be"):
        baselines.rgf(form="gaussian")
    with pytest.raises(ValueError, match="initial_stepsize must be positive"):
        baselines.dds(0)
