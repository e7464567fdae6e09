"""`planner`: its directions, its one call, and a closed loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from examples.benchmarks.planning import sampled
from examples.models.plants import PLANTS
from stp_jax import AskTell, planner
from tests.support import KEY, bowl

HORIZON = 12


def changes(opt, plan):
    """From the plan to each point of a step, of which the plan itself is the first."""
    return jax.tree.map(
        lambda points, own: points - own[None], AskTell(opt, plan, key=KEY).ask(), plan
    )


def test_the_changes_are_mirrored_sums_of_cosines_whose_sizes_fall_from_the_scale():
    tau, scale = 4000, np.array([0.5, 3.0])
    found = changes(planner(tau, scale), np.zeros((HORIZON, 2), np.float32))
    assert found.shape == (2 * tau + 1, HORIZON, 2)
    np.testing.assert_array_equal(found[0], 0)
    np.testing.assert_array_equal(found[1 : tau + 1], -found[tau + 1 :])

    units = found[1 : tau + 1] / scale / 16.0 ** -((np.arange(tau) / tau) ** 2)[:, None, None]
    np.testing.assert_allclose(np.mean(units**2, axis=(0, 1)), 1, rtol=0.05)
    orders = np.arange(HORIZON)
    cosines = np.cos(np.pi * np.outer(orders + 0.5, orders) / HORIZON)
    spreads = np.linalg.solve(cosines, units).std(axis=(0, 2))
    np.testing.assert_allclose(spreads / spreads[0], 1 / (1 + (orders / 4) ** 4), rtol=0.05)


def test_the_scale_is_half_the_box_by_default_for_each_leaf():
    plan = {"force": np.zeros((5, 2), np.float32), "valve": np.zeros(7, np.float32)}
    box = {"lower": {"force": -4.0, "valve": -0.5}, "upper": {"force": 2.0, "valve": 0.5}}
    given = changes(planner(8, {"force": 3.0, "valve": 0.5}, **box), plan)
    jax.tree.map(np.testing.assert_array_equal, changes(planner(8, **box), plan), given)
    assert (given["force"].min(), given["force"].max()) == (-4, 2)


@pytest.mark.parametrize("value", [None, -5.0])
def test_a_step_keeps_the_best_of_its_call_whatever_plan_came_before(value):
    opt, plan = planner(8, 1.0), np.full(HORIZON, 2.0, np.float32)
    state = opt.init(plan, value=value)._replace(value=jnp.float32(-5))
    points = plan + changes(opt, plan)
    new, state = jax.jit(lambda state: opt.update(KEY, plan, state, bowl))(state)
    values = jax.vmap(bowl)(points)
    np.testing.assert_allclose(new, points[values.argmin()], atol=1e-6)
    assert (state.value, state.num_evals) == (pytest.approx(values.min()), 17)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: planner(8), "Give scale.*or finite lower and upper"),
        (lambda: planner(8, lower=0.0), "Give scale.*or finite lower and upper"),
        (lambda: planner(8, lower=0.0, upper=[1.0, None]), "Give scale.*or finite lower and upper"),
        (lambda: planner(8, -1.0), "scale must be positive"),
        (lambda: planner(8, {"a": None}), "scale must hold numbers"),
        (lambda: planner(0, 1.0), "tau"),
        (lambda: planner(8, np.ones(3)).init(jnp.ones((5, 2))), r"scale has shape \(3,\)"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.slow
def test_it_swings_a_pole_up_at_a_lower_cost_than_tuned_predictive_sampling(optimized, lenient):
    plant, keys = PLANTS["Cart-pole"], jax.random.split(KEY, 9)
    states, costs = jax.lax.map(plant.under_the_planner, keys)
    assert np.cos(states[:, -1, 2]).min() > 0.95
    peer = jax.lax.map(lambda key: sampled(plant, None, 0.5, 0.0, key), keys)
    assert np.median(costs.sum(axis=1)) < 0.97 * np.median(peer)
