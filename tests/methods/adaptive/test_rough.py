"""`adaptive` where there is no gradient: noise, plateaus, walls and many minima."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import stp_jax
from examples.benchmarks.ablation import rings
from stp_jax import Status, adaptive, minimize
from stp_jax._methods.adaptive.strategy import LOCAL, POPULATION
from tests.support import KEY, Menu, bowl, orthonormal, trajectory

pytestmark = pytest.mark.usefixtures("x64")
CENTRE = np.arange(1.0, 6.0)
GROUNDS = {
    "a plane wall": (lambda x: jnp.where(x.sum() <= 1, jnp.sum((x - CENTRE) ** 2), jnp.inf), 39.2),
    "a round wall": (
        lambda x: jnp.where(x @ x <= 1, jnp.sum((x - CENTRE) ** 2), jnp.nan),
        (55**0.5 - 1) ** 2,
    ),
    "plateaus": (lambda x: jnp.sum(jnp.round(orthonormal(5) @ (x - CENTRE) * 3) ** 2), 0),
    "kinks": (lambda x: jnp.abs(CENTRE * (orthonormal(5) @ (x - CENTRE))).max(), 0),
    "many minima": (lambda x: jnp.sum((x - 2) ** 2 - 10 * jnp.cos(2 * jnp.pi * x)), -50),
}
MENU = Menu({name: fun for name, (fun, _) in GROUNDS.items()})
MENU["rings"] = lambda x: rings(orthonormal(5) @ (x - CENTRE))


@pytest.mark.slow
@pytest.mark.parametrize("name", GROUNDS)
def test_the_minimum_is_found_and_convergence_is_true(name):
    # Rounding decides which runs find the least of many minima. Of 16,000, 77% do, so 280 of 400
    # is over three standard deviations below the mean.
    count, least = (400, 280) if name == "many minima" else (10, 8)
    runs = [MENU.minimize(name, np.zeros(5), key=key) for key in jax.random.split(KEY, count)]
    solved = np.array([run.value < GROUNDS[name][1] + 1e-5 for run in runs])
    assert solved.sum() >= least
    assert all(solved[[bool(run.status == Status.CONVERGED) for run in runs]])


def test_a_narrow_local_minimum_does_not_narrow_the_search():
    runs = [
        MENU.minimize("rings", np.zeros(5), key=k, target=0.1) for k in jax.random.split(KEY, 9)
    ]
    assert np.median([run.num_evals for run in runs]) < 1000  # With its metric, about 2000.


def test_the_visible_parameters_never_get_worse_while_the_search_roams():
    fun = GROUNDS["many minima"][0]
    path, states = trajectory(adaptive(tau=2), fun, np.zeros(5), 3000)
    assert set(states.memory["schedule"]["active"].tolist()) == {0, 1, 2}
    assert np.all(np.diff(states.value) <= 0)
    np.testing.assert_allclose(states.value, jax.vmap(fun)(path), rtol=1e-12)


def own_noise(x, key):
    """A standard normal number that points on one key do not share."""
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32).sum(dtype=jnp.uint32)
    return jax.random.normal(jax.random.fold_in(key, bits))


def noisy_valley(x, key, relative, additive, shared):
    value, noise = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, own_noise(x, key)
    return value * (1 + relative * noise) + additive * noise + shared * jax.random.normal(key)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "most"),
    [((1e-4, 0.0, 0.0), 1e-12), ((0.0, 1e-2, 0.0), 2e-3), ((0.0, 0.0, 10.0), 1e-10)],
    ids=["relative", "below the level of additive", "shared"],
)
def test_noise_on_a_curved_valley(levels, most):
    def left(key):
        run = minimize(noisy_valley, [-1.2, 1.0], key=key, args=levels, stochastic=True)
        return optimize.rosen(run.params)

    assert np.median(list(map(left, jax.random.split(KEY, 5)))) < most


@pytest.mark.parametrize(("additive", "shared"), [(0.1, 0.0), (0.0, 10.0)])
def test_only_noise_that_points_do_not_share_is_measured(additive, shared):
    options = {"args": (0.0, additive, shared), "stochastic": True}
    runs = [minimize(noisy_valley, [-1.2, 1.0], key=k, **options) for k in jax.random.split(KEY, 9)]
    level = np.median([run.state.memory["noise"]["level"] for run in runs])
    # Four values enter, and the root of |z| has the mean 0.822 for a standard normal z.
    np.testing.assert_allclose(level, 2 * additive * 0.822**2, rtol=0.4, atol=1e-12)


def noisy_bowl(x, key, minimum):
    return jnp.sum((x - minimum) ** 2) + own_noise(x, key)


@pytest.mark.parametrize("minimum", [[1, 1.5, 0.7], [0.4, 1, 2.5]], ids=["inside", "one outside"])
@pytest.mark.slow
def test_bounds_do_not_pull_a_noisy_run_to_the_wall(minimum, optimized):
    def errors(max_evals):
        options = {"args": (np.array(minimum),), "stochastic": True, "max_evals": max_evals}
        options |= {"key": KEY, "optimizer": adaptive(lower=0.0, upper=2.0)}
        runs = stp_jax.multistart(noisy_bowl, np.full((32, 3), 0.5), **options)
        return np.asarray(runs.params) - np.clip(minimum, 0, 2)

    early, late = errors(10_000), errors(60_000)
    assert np.abs(early.mean(axis=0)).max() < 0.1  # The wall is 0.4 or more away.
    assert np.median(np.abs(late).max(axis=1)) < 0.85 * np.median(np.abs(early).max(axis=1))


ROWS = np.random.default_rng(1).normal(size=(50, 5)).astype(np.float32)
TARGETS = ROWS @ np.arange(5, dtype=np.float32)
# From a point and a way to add up, to a value whose least is 0 or 1.
SUMS = {
    "of squares": lambda x, total: total((ROWS @ x - TARGETS) ** 2) + 1,
    "in each residual": lambda x, total: jnp.mean((total(ROWS * x[None]) - TARGETS) ** 2),
    "less a constant": lambda x, total: total((ROWS @ x - TARGETS) ** 2 + 1) - 50,
}


def in_any_order(x, key, index, noise):
    def total(terms):
        shuffled = jax.random.permutation(key, terms, axis=-1)
        return jax.lax.scan(lambda a, b: (a + b, None), 0 * terms[..., 0], shuffled.T)[0]

    kinds = [functools.partial(kind, total=total) for kind in SUMS.values()]
    return jax.lax.switch(index, kinds, x) + noise * jax.random.normal(key)


@pytest.mark.slow
@pytest.mark.parametrize("name", SUMS)
def test_a_sum_in_another_order_is_no_noise(name, optimized):
    def run(noise, x0=(0.0,) * 5, **options):
        options |= {"args": (np.int32(list(SUMS).index(name)), noise), "max_evals": 20_000}
        return minimize(in_any_order, x0, key=KEY, stochastic=True, **options)

    with jax.enable_x64(False):
        steady, noisy = run(0.0), run(1e-3)
        np.testing.assert_allclose(steady.params, np.arange(5), atol=1e-3)
        assert (steady.status, noisy.status) == (Status.CONVERGED, Status.BUDGET_SPENT)
        # A run that has converged notices if its objective has changed since.
        assert run(1e-3, steady.params, state=steady.state).status == Status.BUDGET_SPENT


@pytest.mark.slow
def test_a_fixed_sum_in_another_order_converges_with_no_warning():
    rng = np.random.default_rng(0)

    def fun(x):
        return np.mean((rng.permutation(ROWS * x, axis=1).cumsum(axis=1)[:, -1] - TARGETS) ** 2)

    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        assert minimize(stp_jax.host(fun), np.zeros(5), key=KEY).status == Status.CONVERGED


def test_a_reward_that_has_never_left_its_plateau_does_not_converge():
    result = minimize(lambda x, key: 200.0, [1.0, 1.0], key=KEY, stochastic=True)
    assert result.status == Status.BUDGET_SPENT


def undeclared():
    rng = np.random.default_rng(0)
    return lambda x: np.float64(optimize.rosen(x) + 1e-3 * rng.normal())


def told(fun):
    search = stp_jax.AskTell(adaptive(), [-1.2, 1.0], key=KEY)
    while search.num_evals < 300:
        search.tell(list(map(fun, search.ask())))
    return search.converged


def hosted(fun):
    run = minimize(stp_jax.host(fun), [-1.2, 1.0], key=KEY, max_evals=300)
    return run.status == Status.CONVERGED


def compiled(fun):
    def traced(x):
        return jax.pure_callback(fun, jnp.zeros((), jnp.float32), x, vmap_method="sequential")

    with jax.enable_x64(False):
        fun = lambda x, wide=fun: np.float32(wide(np.asarray(x)))  # noqa: E731
        return minimize(traced, [-1.2, 1.0], key=KEY, max_evals=300).status == Status.CONVERGED


def through_scipy(fun):
    options = {"maxfev": 300}
    return optimize.minimize(fun, [-1.2, 1.0], method=stp_jax.scipy_method, options=options).success


@pytest.mark.parametrize("driver", [told, hosted, compiled, through_scipy])
def test_noise_that_was_not_declared_gets_one_warning_and_no_convergence(driver):
    with pytest.warns(UserWarning, match="objective is noisy.*stochastic=True") as caught:
        assert not driver(undeclared())
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        driver(optimize.rosen)


@pytest.mark.slow
def test_a_diagonal_population_gets_past_a_wall():
    def fun(x):
        return jnp.where(x.mean() <= 0, bowl(x) / len(x), jnp.inf)

    result = minimize(fun, np.linspace(-2, 1, 210), key=KEY, target=0.26, max_evals=50_000)
    assert result.status == Status.TARGET_REACHED


@pytest.mark.slow
def test_a_wide_population_outlasts_a_lucky_centre_but_not_a_better_one():
    opt, x0 = adaptive(tau=4), jnp.full(201, 30.0)

    def fun(x, count, centre):
        unbeatable = ((count >= 20) & (count < 32)) | (count >= 50)
        return x.sum() + jnp.where(unbeatable & jnp.all(x == centre), -1e6, 0) + count

    def step(pair, count):
        pair = opt.update(KEY, *pair, fun, count, pair[0])
        return pair, pair[1].memory["schedule"]["active"]

    active = jax.lax.scan(step, (x0, opt.init(x0)), jnp.arange(80.0))[1]
    assert np.all(active[15:50] == POPULATION)
    assert active[-1] == LOCAL
