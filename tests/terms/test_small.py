"""Constraints and residuals with up to 200 parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import Status, Terms, adaptive
from tests.support import KEY, Recorder
from tests.terms.problems import HS71, TRUTH, TermsMenu, decay, hs71

pytestmark = pytest.mark.device
THIRDS = np.full(3, 1 / 3)
# Each has the function, and the minimum.
CASES = {
    "plane": (lambda x: (x @ x, [], [x.sum() - 1]), THIRDS),
    "twice": (lambda x: (x @ x, [], [x.sum() - 1, x.sum() - 1, 3 - 3 * x.sum()]), THIRDS),
    "more than parameters": (lambda x: (x @ x, [], [*(x - 2), x.prod() - 8]), np.full(3, 2.0)),
    "flat": (
        lambda x: ((x - 1) @ (x - 1), [0 * x[0]], [jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2 - 1]),
        np.ones(3),
    ),
    "huge constraint": (lambda x: (x @ x, [1e9 * (1 - x.sum())], []), THIRDS),
    "unlike scales": (
        lambda x: (1e7 * x @ x, [1e6 * (x[0] + 1)], [0.01 * (x[1] + x[2] - 2)]),
        np.array([-1.0, 1, 1]),
    ),
    "sphere": (lambda x: (x.sum(), [x @ x - 3], []), -np.ones(3)),
    "inactive": (lambda x: ((x - 1) @ (x - 1), [x @ x - 9, -jnp.inf], []), np.ones(3)),
    "kinked": (
        lambda x: (jnp.abs(x - jnp.arange(3.0)).max(), [], [x.sum() - 6]),
        np.arange(3.0) + 1,
    ),
    "beyond a wall": (lambda x: (jnp.where(x[2] > 2, jnp.nan, x @ x), [], [x.sum() - 1]), THIRDS),
    "failing constraint": (lambda x: (x @ x, [jnp.sqrt(2.5 - x[2]) - 9], [x.sum() - 1]), THIRDS),
}
MENU = TermsMenu(
    {name: fun for name, (fun, _) in CASES.items()},
    contradiction=lambda x: (x @ x, [x[0] + 1, 3 - x[0]], []),
    never=lambda x: (x @ x, [1 + 0 * x[0]], []),
    stairs=lambda x: (jnp.sum(jnp.round(2 * x - 8) ** 2), [], [x.sum() - 12.3]),
    wells=lambda x: (jnp.sum(x**2 + 3 - 3 * jnp.cos(2 * jnp.pi * x)), [1 - x[0]], []),
    only_constraints=lambda x: (0.0, [x[0]], [x @ x - 1]),
)


@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_minimum_is_found_and_feasible(name, float64):
    with jax.enable_x64(float64):
        result = MENU.minimize(name)
        found = MENU.terms(name, result.params)
    assert result.status.code in (Status.CONVERGED, Status.BUDGET_SPENT)
    np.testing.assert_allclose(result.params, CASES[name][1], atol=1e-3 if float64 else 2e-2)
    np.testing.assert_allclose(result.value, found.value, rtol=1e-6)
    off = np.concatenate([found.inequalities, np.abs(found.equalities)])
    assert off.max() <= (1.01e-8 if float64 else 1.01e-4)


@pytest.mark.slow
def test_constraints_that_cannot_hold_give_the_least_infeasible_point():
    result = MENU.minimize("contradiction", target=100.0)
    assert str(result.status) == "infeasible"
    np.testing.assert_allclose(result.params[0], 1, atol=1e-2)
    assert MENU.minimize("never", target=100.0).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_target_counts_only_at_a_feasible_point():
    result = MENU.minimize("plane", (0.0, 0.0, 0.0), target=0.34)
    assert result.status == Status.TARGET_REACHED
    assert abs(result.params.sum() - 1) <= 1e-4


@pytest.mark.parametrize(("name", "least"), [("stairs", 0), ("wells", 1), ("only_constraints", 0)])
def test_restarts_and_the_population_solve_rough_problems(name, least):
    result = MENU.minimize(name, target=least + 1e-3)
    assert result.status == Status.TARGET_REACHED


@pytest.mark.slow
def test_a_published_minimum_in_few_evaluations_within_the_box_and_never_worse(x64):
    counted, opt = Recorder(lambda words: hs71(words.view(float))), adaptive(**HS71["box"])

    def step(pair, _):
        pair = opt.update(KEY, *pair, lambda x: counted(x.view(np.uint32)))  # No digit is lost.
        return pair, (pair[0], pair[1].value, pair[1].num_evals)

    start = jnp.asarray(HS71["x0"]), opt.init(HS71["x0"], value=hs71(HS71["x0"]))
    path, values, counts = jax.lax.scan(step, start, length=120)[1]

    def rank(x):
        found = hs71(np.asarray(x))
        off = np.array([max(found.inequalities, 0), found.equalities])
        return (0 if np.abs(off).max() <= 1e-8 else np.linalg.norm(off)), found.value

    ranks, points = list(map(rank, path)), counted.points.view(float)
    assert ranks == sorted(ranks, reverse=True)
    assert ranks[-1] == min(map(rank, points))
    np.testing.assert_allclose(values, [value for _, value in ranks], rtol=1e-12)
    assert len(points) == counts[-1]
    assert 1 <= points.min() <= points.max() <= 5
    soon = np.searchsorted(counts, 60)
    assert ranks[soon] == (0, pytest.approx(HS71["least"], abs=1e-6))


@pytest.mark.slow
def test_residuals_take_far_fewer_evaluations_than_their_sum():
    options = {"key": KEY, "target": 1e-8}
    fit = stp_jax.minimize(decay, np.ones(3), **options)
    summed = stp_jax.minimize(lambda x: jnp.sum(decay(x).residuals ** 2), np.ones(3), **options)
    np.testing.assert_allclose(fit.params, TRUTH, atol=1e-3)
    assert fit.num_evals < 30 < summed.num_evals / 2


@pytest.mark.slow
def test_a_value_residuals_and_constraints_in_pytrees_together():
    def ridge(p):
        errors = {"w": p["w"] - 2, "b": [p["b"] - 1]}
        return Terms(
            p["w"] @ p["w"], residuals=errors, inequalities={"b": (p["b"], p["w"][0] - 0.5)}
        )

    start = {"w": jnp.zeros(2), "b": jnp.ones((), jnp.bfloat16), "name": "kept"}
    result = stp_jax.minimize(ridge, start, key=KEY, max_evals=300)
    np.testing.assert_allclose(result.params["w"], [0.5, 1], atol=1e-2)
    np.testing.assert_allclose(result.value, 0.25 + 1 + 2.25 + 1 + 1, atol=1e-2)
    assert (result.params["b"].dtype, result.params["name"]) == (jnp.bfloat16, "kept")


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_under_noise_the_parameters_average_it_out(shared):
    def noisy(x, key):
        own = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x, jnp.uint32).sum())
        tilted = x - 0.1 * jax.random.normal(key, x.shape)
        value = tilted @ tilted if shared else x @ x + 0.003 * jax.random.normal(own)
        return Terms(value, equalities=x.sum() - 1)

    result = stp_jax.minimize(noisy, [1.0, -2, 3], key=KEY, stochastic=True, max_evals=2000)
    assert result.status == Status.BUDGET_SPENT
    np.testing.assert_allclose(result.params, THIRDS, atol=0.025)


@pytest.mark.slow
def test_values_that_are_cut_to_few_digits_lengthen_the_probes(x64):
    def rounded(x):
        return Terms(residuals=jnp.round(decay(x).residuals, 3))

    result = stp_jax.minimize(rounded, np.ones(3), key=KEY, max_evals=120)
    np.testing.assert_allclose(result.params, TRUTH, atol=0.01)


@pytest.mark.parametrize("n", [30, 200])
@pytest.mark.slow
def test_weights_that_sum_to_one_and_are_not_negative(n, optimized):
    aim = np.linspace(-1, 1, n, dtype=np.float32)

    def weights(w):
        return Terms(jnp.sum((w - aim) ** 2), inequalities=-w, equalities=w.sum() - 1)

    shifts = (np.cumsum(aim[::-1]) - 1) / np.arange(1, n + 1)
    result = stp_jax.minimize(weights, jnp.full(n, 1 / n), key=KEY, max_evals=20 * n)
    exact, found = np.maximum(aim - shifts.max(), 0), np.asarray(result.params, float)
    assert max(-found.min(), abs(found.sum() - 1)) < 1.01e-4
    assert np.sum((found - aim) ** 2) < np.sum((exact - aim) ** 2) + 1e-5
    # Within the tolerance a point can gain about 4e-4, and still win from the root of that away.
    np.testing.assert_allclose(found, exact, atol=0.02)
