"""In a finite box, `adaptive` looks around before it searches locally."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax

KEY = jax.random.key(0)


def training(x):
    """Like a model's error: one good region, a plateau around it, and chaos on a fine scale."""
    distance = jnp.sum((x - jnp.array([0.7, 0.3, 0.6, 0.8, 0.4, 0.2])) ** 2)
    return jnp.minimum(distance, 0.5) + 0.02 * jnp.sin(1e4 * distance)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [1, 4])
def test_a_hundred_evaluations_beat_random_search(tau):
    opt, draws = stp_jax.adaptive(tau=tau, lower=0, upper=1), jax.random.uniform(KEY, (200, 100, 6))
    ours = stp_jax.multistart(training, draws[:, 0], key=KEY, optimizer=opt, max_evals=100).value
    assert np.mean(ours < jax.vmap(jax.vmap(training))(draws).min(axis=1)) > 0.8  # Without: 0.3


@pytest.mark.slow
def test_only_a_snug_finite_box_has_an_opening():
    def entries_moved(upper, stepsize):
        """By the first step, which without an opening is along one axis."""
        opt = stp_jax.adaptive(stepsize, lower=-1.0, upper=jnp.array([1.0] * 7 + [upper]))
        search = stp_jax.AskTell(opt, np.zeros(8), key=KEY)
        search.tell([0.0] * len(search.ask()))
        return np.count_nonzero(search.ask()[0])

    assert entries_moved(1.0, 1.0) > 1
    assert entries_moved(1e3, 1.0) > 1
    assert entries_moved(np.inf, 1.0) == entries_moved(1.0, 0.01) == 1
