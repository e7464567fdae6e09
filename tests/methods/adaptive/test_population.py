"""The parts of a population, and the evidence that restarts gather."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from stp_jax._methods.adaptive import convergence, restarts
from stp_jax._methods.adaptive.metrics import Diagonal, Full
from stp_jax._methods.adaptive.noise import FixedMonitor
from stp_jax._methods.adaptive.strategies.population import (
    Population,
    Ranking,
    SeparablePopulation,
    weights_by_rank,
)
from stp_jax._methods.adaptive.strategy import Restart

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("count", [8, 600])
@given(seed=st.integers(0, 99))
def test_weights_fall_with_the_logarithm_of_the_mean_rank(count, seed):
    values = np.random.default_rng(seed).choice([-1.0, 0.0, 0.5, 2.0, 7.0, np.inf], count)
    merit = np.log((count + 1) / 2) - np.log(rankdata(values))
    for found, half in zip(jax.jit(weights_by_rank)(values), (merit, -merit), strict=True):
        np.testing.assert_allclose(found, half.clip(0) / half.clip(0).sum(), atol=1e-12)


def test_equal_values_teach_nothing():
    np.testing.assert_allclose(weights_by_rank(jnp.full(8, jnp.inf)), 0, atol=1e-12)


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
    seen, standing = convergence.no_evidence(), {"size": 1.0}
    for count, end in enumerate(map(jnp.array, ends), 1):
        seen, record = seen | {"top": end + 10}, jnp.array(min(ends[:count]))
        found = convergence.compared(seen, end, record, fixed=True)
        seen = convergence.after_restart(seen, found, record, standing, counts=1, wide=True)

    def has_converged(evidence):
        return restarts.Restarts(fixed=True).converged({"evidence": evidence})

    def checked(change):
        best, finish = (
            SimpleNamespace(value=record),
            SimpleNamespace(repeats=[record, record + change]),
        )
        return FixedMonitor().learn(None, {"evidence": seen}, best, finish)["evidence"]

    assert not has_converged(seen)  # The best point has yet to be checked.
    assert has_converged(checked(0)) == converged
    assert not has_converged(checked(1e-4))


@pytest.mark.parametrize(
    ("idle", "longest", "kept"), [(99, 0.02, True), (3, 0.02, False), (99, 1e-9, False)]
)
def test_only_a_population_stuck_on_a_plateau_hands_its_shape_on(idle, longest, kept):
    strategy, lengths = Population(1, Full(20), keeps_shape=True), np.logspace(-2, 0, 20)
    ended = strategy.init(None, []) | {
        "axes": jnp.diag(longest * lengths),
        "idle": jnp.float64(idle),
    }
    restart = Restart(
        None, None, 3.0, jnp.eye(20), inherits=False, size=jnp.float64(4), leaves=False
    )
    expected = np.diag(6 * lengths) if kept else 3 * np.eye(20)
    np.testing.assert_allclose(
        strategy.restarted(None, ended, restart)["axes"], expected, rtol=1e-6
    )


@pytest.mark.parametrize(
    "strategy", [Population(10, Full(5)), SeparablePopulation(10, Diagonal(5))]
)
def test_ranks_teach_it_the_inverse_hessian(strategy):
    metric, hessian = strategy.metric, np.array([1.0, 1, 100, 100, 100])

    def generation(axes, word):
        directions = metric.sample((word, np.uint32(2)), 10, jitter=jnp.bool_(False))
        ranks = jnp.argsort(jnp.argsort(metric.apply(axes, directions) ** 2 @ hessian))
        weights = (4.5 - ranks.astype(float)) / 1000
        return strategy.covariance_update(
            axes, Ranking(directions, weights, jnp.zeros(5), 0.0, 1.0, 0 * weights)
        ), None

    axes, _ = jax.lax.scan(generation, metric.identity(), jnp.arange(1000, dtype=jnp.uint32))
    assert np.linalg.cond(metric.apply(axes, jnp.eye(5)) * hessian[None] ** 0.5) < 1.5  # From 10.
