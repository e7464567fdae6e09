"""The generator: its known answers, and independence wherever two draws could be related."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32

from stp_jax import directions
from stp_jax._arrays import random_bits
from stp_jax._arrays.layout import Layout
from tests.support import KEY

N = 4096
DRAWS = 256
LAWS = pytest.mark.parametrize("law", [directions.rademacher(), directions.gaussian()], ids=str)


def words(*values):
    return tuple(jnp.uint32(value) for value in values)


def test_threefry_with_twenty_rounds_is_that_of_jax():
    key, counter = words(0x13198A2E, 0x03707344), words(0x243F6A88, 0x85A308D3)
    expected = threefry_2x32(jnp.stack(key), jnp.stack(counter))
    np.testing.assert_array_equal(random_bits.threefry(key, counter, rounds=20), expected)


def by_seed(law):
    return jax.vmap(lambda seed: law.sample(jax.random.key(seed), jnp.zeros(N)))(jnp.arange(DRAWS))


def by_step(law):
    return jax.vmap(lambda count: law.sample(KEY, jnp.zeros(N), count=count))(jnp.arange(DRAWS))


def by_seed_and_step(law):
    def draw(index):
        return law.sample(jax.random.key(index // 16), jnp.zeros(N), count=index % 16)

    return jax.vmap(draw)(jnp.arange(DRAWS))


def by_leaf(law):
    return jnp.stack(law.sample(KEY, [jnp.zeros(N)] * DRAWS)) * DRAWS**0.5


@LAWS
@pytest.mark.parametrize("rows", [by_seed, by_step, by_seed_and_step, by_leaf])
def test_draws_are_uncorrelated_at_every_shift(law, rows):
    z = np.asarray(rows(law), np.float64) * N**0.5
    # Correlations between row i and row i + a, shifted by b entries, for all a and b at once.
    scores = np.fft.ifft2(np.abs(np.fft.fft2(z)) ** 2).real / z.size**0.5
    assert np.abs(scores.ravel()[1:]).max() < 6  # Of a million normals, one in 500 runs has one.
    pairs = (z @ z.T / N**0.5)[np.triu_indices(DRAWS, 1)]
    assert np.abs(pairs).max() < 5.5
    assert abs(pairs.std() - 1) < 5 / (2 * pairs.size) ** 0.5
    spectra = np.fft.rfft(z)
    shifted = np.fft.irfft(spectra[1:] * spectra[:-1].conj()) / N**0.5
    assert np.abs(shifted).max() < 6


def test_gaussian_entries_follow_the_normal_law():
    z = np.asarray(by_step(directions.gaussian()), np.float64).ravel() * N**0.5
    assert scipy.stats.kstest(z, "norm").pvalue > 1e-3
    assert abs(np.mean(z**4) - 3) < 5 * (96 / z.size) ** 0.5


@pytest.mark.parametrize("axis", [0, 1])
def test_runs_of_eight_signs_are_uniform(axis):
    patterns = np.packbits(np.asarray(by_step(directions.rademacher())) > 0, axis=axis)
    assert scipy.stats.chisquare(np.bincount(patterns.ravel(), minlength=256)).pvalue > 1e-3


def test_numbers_do_not_repeat_after_four_billion_entries():
    seed, leaf = words(1, 2), jnp.zeros(N)
    first_and_last = Layout(shapes=((N,), (2**32 - N,), (N,)), parts=((0,), (2,)))
    near, far = random_bits.draw(seed, [leaf, leaf], random_bits.to_sign, first_and_last)
    assert abs(near @ far) < 5 * N**0.5


def test_an_index_is_fair_where_the_remainder_is_not():
    n, draws = (
        3 * 2**30,
        20_000,
    )  # A plain remainder would put half of the draws in the first third.
    counts = jnp.arange(draws, dtype=jnp.uint32)
    index = jax.vmap(
        lambda c: random_bits.signed_index(random_bits.threefry(words(0, 0), (c, c)), n)[1]
    )
    share = np.mean(np.asarray(index(counts)) < 2**30)
    assert abs(share - 1 / 3) < 5 * (2 / 9 / draws) ** 0.5


def test_rbg_keys_give_the_same_numbers_under_vmap():
    keys = jnp.stack([jax.random.key(seed, impl="rbg") for seed in range(2)])
    draw = lambda key: directions.rademacher().sample(key, jnp.zeros(64))  # noqa: E731
    np.testing.assert_array_equal(jax.vmap(draw)(keys)[1], draw(keys[1]))
    assert np.any(draw(keys[0]) != draw(keys[1]))
