import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import stp_jax
from stp_jax._drivers.python.rounds import Rounds
from tests.support import compilations


def solve(fun=optimize.rosen, x0=(-1.2, 1.0), **options):
    return optimize.minimize(fun, x0, method=stp_jax.scipy_method, **options)


@pytest.mark.slow
def test_the_result_is_full_and_exact_in_float64():
    calls = []

    def fun(x, shift):
        assert jnp.zeros(1).dtype == jnp.float32
        calls.append(x)
        return optimize.rosen(x - shift)

    result = solve(fun, args=(1e-9,))
    np.testing.assert_allclose(result.x, 1 + 1e-9, rtol=0, atol=1e-10)
    assert (result.success, result.status, result.nfev) == (True, 0, len(calls))
    assert result.fun == optimize.rosen(result.x - 1e-9)
    assert 0 < result.nit < result.nfev < 1000
    assert jnp.zeros(1).dtype == jnp.float32


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 300])
def test_any_n(n):
    result = solve(lambda x: np.sum((x - 0.1) ** 2), np.zeros(n), options={"maxiter": 3 * n})
    assert result.x.dtype == np.float64
    assert result.fun < n * 1e-3


@pytest.mark.parametrize(
    "bounds", [[(None, 0.5), (0, None)], optimize.Bounds([-np.inf, 0], [0.5, np.inf])]
)
def test_bounds_in_both_forms(bounds):
    np.testing.assert_allclose(solve(bounds=bounds).x, [0.5, 0.25], atol=1e-7)


def test_a_looser_tol_ends_sooner():
    def quartic(x):
        return np.sum(x**4)

    loose, tight = solve(quartic, tol=1e-3), solve(quartic)
    assert loose.success
    assert tight.success
    assert loose.nfev < tight.nfev
    assert tight.fun < loose.fun < 1e-3


def test_limits_are_a_status():
    by_evals, by_steps = solve(options={"maxfev": 30}), solve(options={"maxiter": 5})
    assert (by_evals.status, by_steps.status, by_steps.nit) == (1, 2, 5)
    assert by_evals.nfev <= 30
    assert not solve(lambda x: np.nan, options={"maxfev": 30}).success


def test_both_callback_signatures_and_stop_iteration():
    points, values = [], []

    def callback(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 4:
            raise StopIteration

    result = solve(callback=callback)
    assert (result.status, result.success, result.nit, result.fun) == (99, False, 4, values[-1])
    solve(callback=lambda xk: points.append(xk), options={"maxiter": 4})
    assert list(map(optimize.rosen, points)) == values


def test_the_seed_decides_the_run_and_nothing_compiles_again():
    def end(seed, x0=(-1.2, 1.0)):
        return solve(x0=x0, bounds=[(-5, 5 + seed)] * 2, options={"seed": seed, "maxiter": 9}).fun

    first = end(0)
    with compilations() as events:
        assert first == end(0) != end(1)
        end(2, (3.0, 4.0))
    assert not events


def test_scipys_own_callers_can_use_it():
    options = {"method": stp_jax.scipy_method, "jac": True}
    with_gradient = lambda x: (optimize.rosen(x), optimize.rosen_der(x))  # noqa: E731
    assert optimize.basinhopping(with_gradient, [0, 0], 1, minimizer_kwargs=options).fun < 1e-12


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="bounds must be"):
        solve(bounds=[(0, 1)] * 3)
    with pytest.warns(optimize.OptimizeWarning, match="gtol"):
        solve(options={"gtol": 1e-3, "maxiter": 1})


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_tol_does_not_depend_on_a_small_objectives_units(scale):
    result = solve(lambda x: scale * optimize.rosen(x), tol=1e-6)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def test_a_falsy_callback_is_called():
    class Trace(list):
        def __call__(self, x):
            self.append(x)

    trace, queue = Trace(), collections.deque()
    for callback in (trace, queue.append):
        solve(callback=callback, options={"maxiter": 4})
    assert len(trace) == len(queue) == 4


def test_rounded_values_end_on_the_lowest_plateau():
    result = solve(lambda x: np.round(optimize.rosen(x), 2))
    assert (result.fun, result.success) == (0, True)


@pytest.mark.slow
def test_declared_noise_gives_an_estimate_below_its_level_and_no_success():
    rng = np.random.default_rng(0)
    result = solve(
        lambda x, level: optimize.rosen(x) + level * rng.normal(),
        args=(1e-3,),
        tol=1e-2,
        options={"stochastic": True},
    )
    assert (result.success, result.status) == (False, 1)
    assert optimize.rosen(result.x) < 1e-3


def test_it_works_on_the_cpu_and_leaves_the_objective_on_the_default_device(monkeypatch):
    first, default, seen, ours = jax.devices("cpu")[0], jax.devices()[-1], set(), set()
    if default == first:
        pytest.skip("it needs a device beside the first CPU")
    tell = Rounds.tell

    def fun(x):
        seen.update(jax.numpy.zeros(1).devices())
        return optimize.rosen(x)

    def noting_the_device(rounds, values):
        tell(rounds, values)
        ours.update(rounds.position.state.value.devices())

    monkeypatch.setattr(Rounds, "tell", noting_the_device)
    with jax.default_device(default):
        solve(fun, options={"maxiter": 3})
    assert (ours, seen) == ({first}, {default})
