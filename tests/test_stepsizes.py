import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import stp_jax
from stp_jax import directions, stepsizes
from tests.support import KEY, bowl, trajectory

X0 = np.array([2.0, -1.0, 3.0])


@pytest.mark.parametrize(
    ("rule", "formula"),
    [
        (0.25, lambda k, f: 0.25),
        (stepsizes.constant(2), lambda k, f: 2),
        (stepsizes.inverse_sqrt(0.7), lambda k, f: 0.7 / np.sqrt(k + 1)),
        (stepsizes.gap(0.1, -1.0), lambda k, f: 0.1 * (f + 1)),
        (stepsizes.sqrt_gap(0.3, -1.0), lambda k, f: 0.3 * np.sqrt(f + 1)),
        (optax.exponential_decay(1.0, 1, 0.5), lambda k, f: 0.5**k),
    ],
)
def test_stepsize_follows_its_formula(rule, formula, x64):
    _, states = trajectory(stp_jax.stp(rule), bowl, X0, 10)
    before = np.concatenate([[bowl(X0)], states.value[:-1]])
    np.testing.assert_allclose(states.stepsize, formula(np.arange(10), before), rtol=1e-6)


def test_finite_difference_follows_its_formula_at_three_evaluations(x64):
    _, states = trajectory(stp_jax.stp(stepsizes.finite_difference(4.0, t=0.01)), bowl, X0, 1)
    s = directions.sphere().sample(KEY, X0)
    np.testing.assert_allclose(states.stepsize, abs(bowl(X0 + 0.01 * s) - bowl(X0)) / 0.04)
    assert states.num_evals[0] == 3


def test_default_probe_distance_works_in_float32():
    _, states = trajectory(stp_jax.stp(stepsizes.finite_difference(2.0)), bowl, jnp.array(X0), 200)
    assert states.value[-1] < 1e-6


def test_success_rule_grows_on_success_and_shrinks_on_failure():
    _, states = trajectory(stp_jax.stp(stepsizes.success_rule()), bowl, jnp.array(X0), 25)
    succeeded = np.diff(np.concatenate([[bowl(X0)], states.value]))[:-1] < 0
    assert 0 < succeeded.sum() < 24
    ratios = states.stepsize[1:] / states.stepsize[:-1]
    np.testing.assert_allclose(ratios, np.where(succeeded, 1.5, 1 / 1.5), rtol=1e-5)


def test_curvature_finds_the_minimum_of_a_parabola_in_one_step():
    xs, states = trajectory(stp_jax.stp(stepsizes.curvature()), bowl, jnp.array([4.0]), 1)
    np.testing.assert_allclose(xs[0], 0.5, rtol=1e-6)
    assert states.num_evals[0] == 3


@pytest.mark.parametrize("rule", [stepsizes.success_rule(), stepsizes.curvature()])
@pytest.mark.parametrize("fun", [jnp.sum, lambda x: jnp.sum(jnp.abs(x)), lambda x: 0 * x[0]])
def test_long_runs_of_successes_or_failures_keep_the_stepsize_usable(rule, fun):
    _, states = trajectory(stp_jax.stp(rule), fun, jnp.zeros(2), 3000)
    assert np.all((states.stepsize > 1e-19) & (states.stepsize < 1e19))


def test_a_rule_of_ones_own_keeps_its_memory():
    class Halving(stepsizes.Rule):
        def init(self):
            return {"alpha": 1.0}

        def stepsize(self, memory, line):
            return memory["alpha"]

        def update(self, memory, trial):
            return {"alpha": trial.stepsize / 2}

    result = stp_jax.minimize(bowl, X0, key=KEY, optimizer=stp_jax.stp(Halving()), max_steps=4)
    assert result.state.stepsize == 0.125


@pytest.mark.parametrize(
    "make",
    [
        lambda v: v,
        stepsizes.inverse_sqrt,
        lambda v: stepsizes.gap(0.1, -v),
        lambda v: stepsizes.finite_difference(4 * v, t=v / 10),
        stepsizes.success_rule,
        lambda v: optax.linear_schedule(v, 0.1, 5),
    ],
)
def test_settings_may_be_tracers(make):
    def run(value):
        return stp_jax.minimize(bowl, X0, key=KEY, optimizer=stp_jax.stp(make(value)), max_steps=5)

    with jax.checking_leaks():
        swept = jax.vmap(run)(jnp.array([0.5, 2.0]))
    np.testing.assert_allclose(swept.params[1], run(2.0).params, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: stp_jax.stp(-0.1), "stepsize must be positive"),
        (lambda: stp_jax.stp(float("nan")), "stepsize must be a finite"),
        (lambda: stp_jax.stp("big"), "stepsize must be a real number"),
        (lambda: stp_jax.stp(jnp.ones(3)), "jax.vmap over them"),
        (lambda: stp_jax.stp(stepsizes.curvature), "Call it"),
        (lambda: stepsizes.inverse_sqrt(0), "alpha0 must be positive"),
        (lambda: stepsizes.gap(1.0, np.inf), "f_min must be a finite"),
        (lambda: stepsizes.finite_difference(1.0, t=-1), "t must be positive"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
