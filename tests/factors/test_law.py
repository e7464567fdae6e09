"""The law of low-rank directions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from stp_jax import directions, theory
from tests.support import KEY, assert_same_bits

PARAMS = [np.zeros(shape, np.float32) for shape in [(3, 4), (5,), (), (2, 3, 2), (3, 4)]]
DRAWS = 20_000


def draws(rank, params=PARAMS):
    def flat(count):
        return ravel_pytree(directions.low_rank(rank).sample(KEY, params, count=count))[0]

    return np.array(jax.jit(jax.vmap(flat))(jnp.arange(DRAWS)), float)


@pytest.mark.parametrize("rank", [1, 3])
def test_every_unfolding_of_a_leaf_has_the_rank(rank):
    matrix, kernel, vector = directions.low_rank(rank).sample(
        KEY, [jnp.zeros((20, 30)), jnp.zeros((8, 9, 10)), jnp.zeros(7)]
    )
    for unfolded in (matrix, kernel.reshape(8, 90), kernel.reshape(72, 10)):
        assert np.linalg.matrix_rank(unfolded, tol=1e-5) == rank
    np.testing.assert_allclose(np.abs(vector), (600 + 720 + 7) ** -0.5, rtol=1e-6)


@pytest.mark.parametrize("rank", [1, 3])
def test_entries_are_uncorrelated_with_a_mean_squared_length_of_1(rank):
    s = draws(rank)
    n = s.shape[1]
    np.testing.assert_allclose(s.mean(axis=0) * n**0.5, 0, atol=5 / DRAWS**0.5)
    np.testing.assert_allclose(s.T @ s * n / DRAWS, np.eye(n), atol=6 / DRAWS**0.5)


@pytest.mark.parametrize("rank", [1, 2])
def test_packing_changes_no_entry(rank, monkeypatch):
    packed = directions.low_rank(rank).sample(KEY, PARAMS * 3)
    monkeypatch.setattr("stp_jax._arrays.layout._MIN_PACKED", 99)
    apart = directions.low_rank(rank).sample(KEY, PARAMS * 3)
    np.testing.assert_allclose(ravel_pytree(packed)[0], ravel_pytree(apart)[0], atol=1e-7)
    assert_same_bits(packed[1], directions.rademacher().sample(KEY, PARAMS * 3)[1])


@pytest.mark.parametrize("axes", [2, 3])
def test_the_mu_that_theory_names_holds_and_is_reached(axes):
    with pytest.raises(ValueError, match=r"\(2\*\*k \* n\) \*\* -0.5"):
        theory.constants(directions.low_rank(), 2**axes)
    s, mu = draws(1, np.zeros((2,) * axes, np.float32)), (2**axes * 2**axes) ** -0.5
    gradients = np.r_[np.ones((1, 2**axes)), np.random.default_rng(0).normal(size=(99, 2**axes))]
    ratios = np.abs(s @ gradients.T).mean(axis=0) / np.linalg.norm(gradients, axis=1) / mu
    assert ratios[0] == pytest.approx(1, abs=0.06)
    assert ratios[1:].min() > 1


@pytest.mark.parametrize("rank", [0, 1.5, "2", 10**6])
def test_a_bad_rank_is_named(rank):
    with pytest.raises((TypeError, ValueError), match="rank"):
        directions.low_rank(rank)
