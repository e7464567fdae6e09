"""A noisy objective that starts at zero and levels off, as the return of a linear policy does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stp_jax import adaptive

KEY = jax.random.key(0)


def imitation(gains, key, unit):
    """How far clipped actions are from an expert's, whose gains have a length of `unit`."""
    observations = jax.random.normal(key, (64, len(gains)))
    expert = observations.sum(axis=1) / len(gains) ** 0.5
    actions = observations @ gains / unit
    return jnp.mean((actions.clip(-2, 2) - expert.clip(-2, 2)) ** 2)


def paths(opt, cost, n, steps, cases):
    """For each case, which the cost gets as its last argument, the gains after each step."""

    def path(case):
        def step(pair, key):
            pair = opt.update(KEY, *pair, cost, key, case)
            return pair, pair[0]

        start = jnp.zeros(n)
        return jax.lax.scan(step, (start, opt.init(start)), jax.random.split(KEY, steps))[1]

    return np.asarray(jax.jit(jax.vmap(path))(jnp.array(cases)))


@pytest.mark.parametrize(
    ("opt", "n", "steps"),
    [
        (adaptive(tau=16), 20, 80),
        pytest.param(adaptive(), 20, 300, marks=pytest.mark.slow),
        pytest.param(adaptive(width=33), 20, 80, marks=pytest.mark.slow),
        pytest.param(adaptive(tau=16), 250, 300, marks=pytest.mark.slow),
        pytest.param(adaptive(width=33), 250, 300, marks=pytest.mark.slow),
    ],
)
def test_the_default_finds_the_scale_before_its_first_move(opt, n, steps):
    units = np.array([0.03, 0.1, 1.0]) * n**0.5 / 3
    found = paths(opt, imitation, n, steps, units)
    assert not found[:, :3].any()
    errors = np.linalg.norm(found[:, -1] / units[:, None] - n**-0.5, axis=1)
    assert (errors < 0.6).all(), errors


def test_a_given_stepsize_is_the_scale_and_limits_the_lines():
    opt, start = adaptive(0.01, tau=16), jnp.zeros(20)

    def errors(gains, key):
        """Only the direction matters, so long lines would push the gains outward for ever."""
        observations = jax.random.normal(key, (64, 20))
        return jnp.mean(jnp.abs(jnp.tanh(observations @ gains / 1e-3) - 2 * observations[:, 0]))

    def step(pair, key):
        pair = opt.update(KEY, *pair, errors, key)
        return pair, pair[1].stepsize / 20**0.5

    (gains, _), radii = jax.lax.scan(step, (start, opt.init(start)), jax.random.split(KEY, 100))
    assert radii[2] == pytest.approx(0.01, rel=0.5)
    assert radii[2:].max() < 0.04
    assert gains[0] > 0.9 * np.linalg.norm(gains)


def test_an_objective_that_goes_on_growing_loses_only_one_step():
    def bowl(x, key, distance):
        return jnp.sum((x - distance) ** 2) * (1 + 1e-3 * jax.random.normal(key))

    distances = np.array([1e-3, 1e3])
    found = paths(adaptive(tau=4), bowl, 4, 3, distances)
    assert not found[:, 0].any()
    np.testing.assert_allclose(found[:, -1] / distances[:, None], 1, atol=0.05)
