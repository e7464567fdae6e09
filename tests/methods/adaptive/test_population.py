"""The parts of a population, and of the evidence between turns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from stp_jax._methods.adaptive import evidence, ranks, shape
from stp_jax._methods.adaptive.noise import Noise
from stp_jax._methods.adaptive.population import Population
from stp_jax._methods.adaptive.strategy import Turn
from stp_jax._space.space import make_space
from stp_jax._step.parabola import fit_parabola

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("count", [8, 600])
@given(seed=st.integers(0, 99))
def test_weights_fall_with_the_logarithm_of_the_mean_rank(count, seed):
    values = np.random.default_rng(seed).choice([-1.0, 0.0, 0.5, 2.0, 7.0, np.inf], count)
    merit = np.log((count + 1) / 2) - np.log(rankdata(values))
    for found, half in zip(jax.jit(ranks.weights_by_rank)(values), (merit, -merit), strict=True):
        np.testing.assert_allclose(found, half.clip(0) / half.clip(0).sum(), atol=1e-12)


def test_equal_values_teach_nothing():
    np.testing.assert_allclose(ranks.weights_by_rank(jnp.full(8, jnp.inf)), 0, atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 7])
def test_directions_are_orthogonal_and_favour_no_way(n):
    def draw(word):
        return shape.draw_directions((word, jnp.uint32(5)), 2 * n, n, 0.0)

    blocks = np.asarray(jax.jit(jax.vmap(draw))(jnp.arange(2000, dtype=jnp.uint32)))
    for block in blocks[0].reshape(2, n, n):
        np.testing.assert_allclose(block @ block.T, n * np.eye(n), atol=1e-9)
    np.testing.assert_allclose(blocks[:, 0].T @ blocks[:, 0] / 2000, np.eye(n), atol=0.1)


def test_curvatures_alone_teach_a_frame_the_inverse_hessian():
    root = np.random.default_rng(0).normal(size=(4, 4)) * np.logspace(0, 2, 4)
    rates = ranks.Rates(0.0, 0.0, 0.0, 0.0, 0.0)

    def learn(frame, word):
        directions = shape.draw_directions((word, jnp.uint32(1)), 4, 4, 0.0)
        ends = jnp.sum((shape.through(frame, directions) @ root.T) ** 2, axis=1)
        lesson = shape.Lesson(directions, jnp.zeros(4), fit_parabola(0.0, ends, ends))
        return shape.reshaped(frame, lesson, jnp.zeros(4), rates, 1.0), None

    frame, _ = jax.lax.scan(learn, jnp.eye(4), jnp.arange(300, dtype=jnp.uint32))
    assert np.linalg.cond(root) > 50
    assert np.linalg.cond(root @ frame) < 1.01


@pytest.mark.parametrize(
    ("ends", "converged"),
    [
        ([1.0] * 6, True),
        ([1.0] * 5, False),
        ([1.0] * 5 + [0.5], False),
        ([1.0, 2.0, 3.0] + [1.0] * 6, False),
        ([1.0, 2.0, 3.0] + [1.0] * 7, True),
    ],
)
def test_returns_to_a_minimum_are_evidence_and_other_minima_are_not(ends, converged):
    seen = evidence.no_evidence()
    for count, end in enumerate(map(jnp.array, ends), 1):
        seen, record = evidence.after_step(seen, end + 10), jnp.array(min(ends[:count]))
        seen = evidence.after_turn(
            seen, evidence.judged(seen, end, record, fixed=True), record, 1.0, True
        )
    assert not evidence.has_converged(seen)  # The best point has yet to be checked.
    steady, noisy = (jnp.array([record, record + change]) for change in (0, 1e-4))
    assert evidence.has_converged(evidence.after_check(seen, steady, record)) == converged
    assert not evidence.has_converged(evidence.after_check(seen, noisy, record))


@pytest.mark.parametrize(
    ("n", "idle", "longest", "kept"),
    [(20, 99, 0.02, True), (20, 3, 0.02, False), (20, 99, 1e-9, False), (5, 99, 0.02, False)],
)
def test_only_a_population_stuck_on_a_plateau_hands_its_shape_on(n, idle, longest, kept):
    strategy, lengths = Population(make_space(np.ones(n)), [], 1, Noise()), np.logspace(-2, 0, n)
    ended = strategy.init() | {"frame": jnp.diag(longest * lengths), "idle": jnp.float64(idle)}
    turn = Turn(seed=None, length=3.0, metric=jnp.eye(n), inherits=False, size=jnp.float64(4))
    expected = np.diag(6 * lengths) if kept else 3 * np.eye(n)
    np.testing.assert_allclose(strategy.begun(ended, turn)["frame"], expected, rtol=1e-6)
