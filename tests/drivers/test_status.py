"""A run says truly how it ended, and warns where it could not do what was meant."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import stp_jax
from stp_jax import AskTell, Status, host, minimize, multistart
from tests.support import (
    KEY,
    OPTIMIZERS,
    QUICK,
    Menu,
    Recorder,
    as_is,
    bowl,
    every_method,
    only,
    slow,
)

UNBOUNDED = Menu({
    "linear": lambda x: x.sum(),
    "concave": lambda x: -(x**2).sum(),
    "shallow": lambda x: -((x**2 + 1) ** 0.25).sum(),
    "trough": lambda x: x[0] ** 2 - x[1],
})  # fmt: skip
both_ways = pytest.mark.parametrize("wrap", [as_is, host], ids=["compiled", "host"])


@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_objective_with_no_minimum_never_converges(name):
    result = UNBOUNDED.minimize(name, [1.0, 2.0], target=None, max_evals=10**5)
    assert result.status in (Status.DIVERGED, Status.BUDGET_SPENT)


@pytest.mark.parametrize("name", only(["linear"], UNBOUNDED))
def test_nor_is_it_a_success_for_scipy(name):
    with np.errstate(all="ignore"):
        found = optimize.minimize(UNBOUNDED[name], [1, 2], method=stp_jax.scipy_method, tol=1e-6)
    assert not found.success


@both_ways
@pytest.mark.parametrize("optimizer", [None, stp_jax.stp()])
def test_minus_infinity_is_divergence(wrap, optimizer):
    fun = wrap(lambda x: jnp.where(x[0] < 0, -jnp.inf, x[0]))
    result = minimize(fun, [1.0], key=KEY, optimizer=optimizer, max_evals=500)
    assert (str(result.status), result.value) == ("diverged", -np.inf)


@pytest.mark.slow
def test_a_search_that_diverges_says_so():
    def go():
        while not search.converged:
            search.tell(-(search.ask().astype(float) ** 2).sum(axis=1))

    search = AskTell(stp_jax.adaptive(), [1.0, 2.0], key=KEY)
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="diverged"):  # noqa: PT012
        warnings.filterwarnings("error", "The search")
        go()


@pytest.mark.slow
def test_a_minimum_at_a_large_scale_is_no_divergence():
    result = minimize(lambda x: bowl(x / 1e22), [0.0], key=KEY, optimizer=stp_jax.adaptive(1e22))
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.params, 5e21, rtol=1e-5)


@pytest.mark.parametrize(("n", "wrap"), [(1, host), (2, host), (2, as_is), (300, as_is)])
def test_a_small_budget_is_used(n, wrap):
    result = minimize(wrap(bowl), np.full(n, 3, np.float32), key=KEY, max_evals=5)
    assert result.num_evals in (4, 5)
    assert result.value < bowl(np.full(n, 3.0))


@pytest.mark.slow
@both_ways
def test_a_budget_that_no_step_fits_gets_a_warning_with_the_cost(wrap):
    options = {"key": KEY, "optimizer": stp_jax.adaptive(tau=256)}
    with pytest.warns(UserWarning, match="max_evals=500.* at least 512") as caught:
        assert minimize(wrap(bowl), jnp.ones(300), max_evals=500, **options).num_evals == 1
    assert caught[0].filename == __file__
    assert minimize(wrap(bowl), jnp.ones(300), max_evals=514, **options).num_steps == 1


@pytest.mark.parametrize(
    "call",
    [
        lambda: minimize(bowl, [1.0], key=KEY, history=True, max_evals=2 * 10**9),
        lambda: minimize(host(bowl), [1.0], key=KEY, history=True, max_evals=2 * 10**9),
        lambda: multistart(bowl, np.ones((200, 1)), key=KEY, history=True, max_steps=10**6),
        lambda: stp_jax.pstp(10**9),
        lambda: minimize(bowl, jnp.ones(300), key=KEY, optimizer=stp_jax.adaptive(tau=10**9)),
    ],
)
def test_sizes_beyond_any_memory_are_refused_with_the_cure(call):
    with pytest.raises(ValueError, match=r"at most 10+,000,000.*(Lower|fewer)"):
        call()


@pytest.mark.slow
@every_method
def test_failures_of_the_centre_do_not_hide_what_was_found(name):
    def fun(x, key):
        return jnp.where(jax.random.bernoulli(key, 0.2), jnp.nan, bowl(x))

    options = {"optimizer": OPTIMIZERS[name](2), "stochastic": True, "max_steps": 400}
    results = multistart(fun, jnp.full((50, 2), 3.0), key=KEY, **options)
    assert np.all((results.status == Status.BUDGET_SPENT) | (results.status == Status.CONVERGED))
    np.testing.assert_allclose(results.value, jax.vmap(bowl)(results.params), rtol=1e-4, atol=1e-9)
    assert results.value.max() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_simulator_that_fails_at_random_keeps_its_progress(seed):
    chance, values = np.random.default_rng(seed), []
    fun = host(lambda x, key: np.nan if chance.random() < 0.3 else optimize.rosen(x))
    options = {"stochastic": True, "max_evals": 1000}
    note = lambda result: values.append(optimize.rosen(np.asarray(result.params)))  # noqa: E731
    minimize(fun, [-1.2, 1], key=jax.random.key(seed), callback=note, **options)
    assert np.all(np.diff(values[5:]) <= 0)
    assert values[-1] < 5  # From 24.2.


@every_method
def test_a_centre_that_always_fails_is_left(name):
    opt, x0 = OPTIMIZERS[name](2), jnp.full(2, 0.5)

    def fun(x, broken):
        return jnp.where(broken & jnp.all(x == x0), jnp.nan, bowl(x))

    step = jax.jit(lambda pair, broken: opt.update(KEY, *pair, fun, broken))
    assert np.any(step((x0, opt.init(x0)), True)[0] != x0)
    pair = x0, opt.init(x0)._replace(value=jnp.float32(0))
    for _ in range(25):
        pair = step(pair, True)
    assert np.any(pair[0] != x0)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [1e6, 1e9])
def test_float32_does_not_hide_an_objectives_gains_in_silence(offset):
    fun = host(lambda x: offset + optimize.rosen(x.astype(float)))
    with pytest.warns(UserWarning, match="float32 hides.*jax_enable_x64"):
        minimize(fun, [-1.2, 1], key=KEY)
    with jax.enable_x64(True):
        np.testing.assert_allclose(minimize(fun, [-1.2, 1], key=KEY).params, 1, atol=0.01)


@pytest.mark.parametrize("scale", [1e-300, 1e-45, 1e-37, 1e45])
def test_values_beyond_the_range_of_float32_get_a_warning(scale):
    fun = host(lambda x: scale * optimize.rosen(x.astype(float)))
    with pytest.warns(UserWarning, match="float32 hides.*Scale the objective.*float64") as caught:
        minimize(fun, [-1.2, 1], key=KEY, max_evals=30)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_values_that_float32_can_still_tell_apart_get_none():
    fun = host(lambda x: 1e-27 * optimize.rosen(x.astype(float)))
    np.testing.assert_allclose(minimize(fun, [-1.2, 1], key=KEY).params, 1, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:float32 hides")
@pytest.mark.parametrize("scale", [1e-33, 1e-27, 1e36])
def test_at_the_ends_of_float32_the_objective_sees_only_finite_points(scale):
    points = []
    fun = host(lambda x: points.append(x) or scale * optimize.rosen(x.astype(float)))
    for key in jax.random.split(KEY, 4):
        minimize(fun, [-1.2, 1], key=key, max_evals=1200)
    assert np.isfinite(points).all()


@pytest.mark.parametrize(
    "begin",
    [
        lambda x0: minimize(bowl, x0, key=KEY, optimizer=QUICK, max_steps=0),
        lambda x0: minimize(host(bowl), x0, key=KEY, optimizer=QUICK, max_steps=0),
        lambda x0: AskTell(stp_jax.stp(), x0, key=KEY),
    ],
)
def test_a_start_that_float32_cannot_hold_gets_a_warning(begin):
    for x0 in ([1700000050], {"time": 1.7e9}):
        with pytest.warns(UserWarning, match="17000000.*jax_enable_x64"):
            begin(x0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("offset", [0, 1, -50])
def test_ordinary_numbers_get_no_warning(offset):
    fun = host(lambda x: offset + optimize.rosen(x.astype(float)))
    result = minimize(fun, [-1.2, 1.1], key=KEY)
    np.testing.assert_allclose(result.params, 1, atol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"lower": {"depth": 1, "rate": 0}, "upper": {"depth": 9, "rate": 1}},
        {"mask": {"depth": True, "rate": True}},
    ],
)
def test_an_integer_that_was_meant_to_move_gets_a_warning(options):
    opt, x0 = stp_jax.stp(**options), {"depth": 3, "rate": 0.5}
    for begin in (opt.init, lambda x0: minimize(bowl, x0, key=KEY, optimizer=opt, max_steps=0)):
        with pytest.warns(UserWarning, match=r"params\['depth'\] is an integer"):
            begin(x0)


def test_a_series_is_an_array_to_the_drivers_and_a_warning_to_init():
    import pandas as pd

    series = pd.Series([3.0, 4.0], index=["a", "b"])
    opt = stp_jax.stp(lower=series - 2)
    np.testing.assert_allclose(minimize(bowl, series, key=KEY, optimizer=opt).params, [1, 2])
    x0 = {"w": series, "b": 1.0}
    moved = minimize(bowl, x0, key=KEY, optimizer=QUICK).params["w"]
    np.testing.assert_allclose(moved, 0.5, atol=1e-3)
    with pytest.warns(UserWarning, match="is a Series, so it stays fixed"):
        stp_jax.stp().init(x0)


@both_ways
def test_gaps_in_the_data_are_named_with_their_cure(wrap):
    fun = wrap(lambda x: stp_jax.Terms(residuals=x[0] - np.float32([1, np.nan, 2, np.nan])))
    with pytest.warns(UserWarning, match=r"failed in residuals \[1, 3\]\..*jnp\.isnan"):
        assert minimize(fun, [0.0], key=KEY, max_evals=30).status == Status.NO_FINITE_VALUE


@pytest.mark.parametrize(
    ("fun", "start", "cure"),
    [
        (bowl, {"rate": stp_jax.knobs.uniform(0, 1)}, r"stp_jax\.tune"),
        (bowl, [True, False], "round them inside the objective"),
        (lambda x: x, [1.0, 2.0], "tune with objectives="),
        (lambda x: (x[0], x[1]), [1.0, 2.0], "tune with objectives="),
        (lambda x: {"error": x[0], "size": x[1]}, [1.0, 2.0], "tune with objectives="),
    ],
)
def test_a_problem_of_another_kind_is_sent_to_the_right_tool(fun, start, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        minimize(fun, start, key=KEY)


@pytest.mark.parametrize("compiled", [True, False], ids=["compiled", "host"])
@pytest.mark.parametrize(
    ("optimizer", "start"),
    [
        (stp_jax.stp(3e38), 3e38),
        slow(stp_jax.adaptive(1e-38), 0.0),
        slow(stp_jax.adaptive(1e37, width=16), 1e38),
    ],
)
def test_a_stepsize_at_the_ends_of_float32_gives_only_finite_points(compiled, optimizer, start):
    fun = Recorder(lambda x: -jnp.abs(x).max())
    options = {"key": KEY, "optimizer": optimizer, "max_steps": 30}
    minimize(fun if compiled else host(fun), np.full(3, start, np.float32), **options)
    assert np.isfinite(fun.points).all()
