import concurrent.futures
import math
import os
import signal
import threading
import time
import weakref
from decimal import Decimal
from fractions import Fraction

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import stp_jax
from stp_jax import host, minimize
from tests.support import KEY, OPTIMIZERS, every_method, rugged, slow

X0 = np.array([1.25, -2.5, 1.0])


def numpy_rugged(x):
    assert type(x) is np.ndarray
    return float(np.sum(x**2 + np.sin(7 * x) + 1))


@every_method
def test_a_host_run_is_the_compiled_run(name, x64):
    calls = []

    def fun(x):
        calls.append(x.copy())
        value = numpy_rugged(x)
        x[:] = np.nan  # The array is the objective's own.
        return value

    options = {"optimizer": OPTIMIZERS[name](3, lower=-2.0), "max_evals": 40, "history": True}
    outside = minimize(host(fun), X0, key=KEY, **options)
    chex.assert_trees_all_close(
        outside[:5], minimize(rugged, X0, key=KEY, **options)[:5], rtol=1e-7
    )
    assert outside.num_evals == len(calls) == outside.history.num_evals[-1]
    assert outside.value == numpy_rugged(np.asarray(outside.params))
    assert np.min(calls) >= -2


@pytest.mark.slow
def test_a_stochastic_host_objective_gets_the_same_keys(x64):
    def fun(x, key, scale):
        return jnp.sum((x - scale * jax.random.normal(key, (3,))) ** 2)

    options = {"key": KEY, "args": (0.5,), "stochastic": True, "max_steps": 12}
    outside, inside = minimize(host(fun), X0, **options), minimize(fun, X0, **options)
    np.testing.assert_allclose(outside.params, inside.params, rtol=1e-7)


def test_the_points_of_a_round_run_side_by_side():
    together, calls = threading.Barrier(8, timeout=60), []

    def fun(x):
        calls.append(x)
        if len(calls) > 1:  # The start is a round of its own.
            together.wait()
        return numpy_rugged(x)

    opt = stp_jax.pstp(4, combine="best")
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        result = minimize(host(fun, pool), X0, key=KEY, optimizer=opt, max_steps=3)
    alone = minimize(host(numpy_rugged), X0, key=KEY, optimizer=opt, max_steps=3)
    np.testing.assert_array_equal(result.params, alone.params)


@pytest.mark.parametrize("threads", [0, 2])
def test_the_objectives_exception_reaches_the_caller_as_itself(threads):
    error = LookupError("the simulator crashed")

    def fun(x):
        raise error

    with concurrent.futures.ThreadPoolExecutor(2) as pool, pytest.raises(LookupError) as caught:
        minimize(host(fun, pool if threads else None), X0, key=KEY)
    assert caught.value is error


def test_ctrl_c_does_not_wait_for_the_round(interruptible):
    calls, release = [], threading.Event()

    def fun(x):
        calls.append(x)
        if len(calls) == 2:
            os.kill(os.getpid(), signal.SIGINT)
            release.wait(60)
        return 0.0

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            minimize(host(fun, pool), X0, key=KEY, optimizer=stp_jax.pstp(8, combine="best"))
        release.set()
    assert len(calls) == 2


def test_multistart_runs_host_chains_in_turn():
    results = stp_jax.multistart(host(numpy_rugged), np.stack([X0, -X0]), key=KEY, max_evals=50)
    np.testing.assert_allclose(results.value, jax.vmap(rugged)(results.params), rtol=1e-5)


class Tensor:
    """Like a torch tensor that needs a gradient: a float, but no array."""

    def __init__(self, value):
        self.value = value

    def __float__(self):
        return self.value

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("Can't call numpy() on a tensor that requires grad.")


def series(value):
    import pandas as pd

    return pd.Series([value])


@pytest.mark.parametrize("kind", [Decimal, Fraction, series, Tensor])
def test_a_value_is_whatever_holds_one_number(kind):
    def fun(x):
        return kind(numpy_rugged(x))

    assert run(fun=fun, max_steps=3).value == run(max_steps=3).value
    search = stp_jax.AskTell(stp_jax.stp(), X0, key=KEY)
    search.tell([fun(x) for x in search.ask()])
    found = optimize.minimize(fun, X0, method=stp_jax.scipy_method, options={"maxiter": 0})
    assert search.value == pytest.approx(found.fun) == numpy_rugged(X0)


@pytest.mark.slow
def test_a_masked_value_is_a_failed_trial():
    def fun(x):
        return np.ma.sqrt(x).sum() + 1

    search = stp_jax.AskTell(stp_jax.adaptive(), [0.5], key=KEY)
    while search.num_evals < 300:
        search.tell(np.ma.sqrt(search.ask())[:, 0] + 1)
    found, result = optimize.minimize(fun, [0.5], method=stp_jax.scipy_method), run([0.5], fun)
    for x, value in [result[:2], (search.params, search.value), (found.x, found.fun)]:
        assert 0 <= x[0] < 1e-3
        assert 1 <= value < 1.04


@pytest.mark.parametrize("make", [stp_jax.stp, stp_jax.adaptive, stp_jax.baselines.dds])
@pytest.mark.parametrize(("bound", "wide"), [(1e-100, False), (1e-40, False), slow(1e-320, True)])
def test_a_bound_below_the_smallest_number_still_holds(make, bound, wide):
    with jax.enable_x64(wide):
        result = run([0.5], lambda x: math.log(x[0]), optimizer=make(lower=bound), max_evals=100)
        assert bound <= float(result.params[0]) < 1e-6


@pytest.mark.parametrize("threads", [0, 2])
def test_large_points_are_made_as_they_are_needed(threads, monkeypatch, optimized):
    n, held, alive = 2**21 + 1, [], weakref.WeakValueDictionary()
    monkeypatch.setattr("stp_jax._drivers.python.host._MAX_BYTES", 12 * n)

    def fun(x):
        alive[id(x)] = x
        held.append(len(alive) + sum(array.nbytes for array in jax.live_arrays()) / (4 * n))
        return np.sum(x[:9] ** 2)

    options = {"key": KEY, "optimizer": stp_jax.pstp(16, combine="best"), "max_steps": 1}
    before = sum(array.nbytes for array in jax.live_arrays()) / (4 * n)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        result = minimize(host(fun, pool if threads else None), jnp.ones(n), **options)
    assert max(held) - before < 16
    compiled = minimize(lambda x: jnp.sum(x[:9] ** 2), jnp.ones(n), **options)
    np.testing.assert_allclose(result.params, compiled.params, rtol=1e-6)


def run(x0=X0, fun=numpy_rugged, **options):
    return minimize(host(fun), x0, key=KEY, **options)


NGD = stp_jax.stp(1.0, stp_jax.directions.normalized_gradient())
UPDATE = jax.jit(lambda x: stp_jax.stp().update(KEY, x, stp_jax.stp().init(x), host(numpy_rugged)))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jax.jit(run)(X0), "under jit or vmap"),
        (lambda: jax.jit(run)(), "under jit or vmap"),
        (lambda: jax.vmap(run)(X0), "under jit or vmap"),
        (lambda: jax.vmap(lambda target: run(target=target))(X0), "under jit or vmap"),
        (lambda: UPDATE(X0), "under jit or vmap"),
        (lambda: run(fun=lambda x: x), "fun returned shape"),
        (lambda: run(fun=lambda x: None), "fun returned None"),
        (lambda: run(optimizer=NGD), "Give the law a grad_fn"),
        (lambda: host(numpy_rugged, 4), "executor must be"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_points_that_are_running_when_another_raises_are_kept():
    together, calls = threading.Barrier(4, timeout=60), []

    def fun(x):
        calls.append(x)
        if len(calls) > 1 and together.wait() == 0:
            raise LookupError
        return time.sleep(0.3) or numpy_rugged(x)

    with concurrent.futures.ThreadPoolExecutor(4) as pool, pytest.raises(LookupError) as caught:
        minimize(host(fun, pool), X0, key=KEY, optimizer=stp_jax.pstp(2, combine="best"))
    assert caught.value.stp_result.num_evals == 4
