import concurrent.futures
import os
import signal
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import host, minimize
from tests.support import KEY, OPTIMIZERS, every_method, rugged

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


def test_ctrl_c_does_not_wait_for_the_round():
    calls, release = [], threading.Event()

    def fun(x):
        calls.append(x)
        if len(calls) == 2:
            os.kill(os.getpid(), signal.SIGINT)
            release.wait(60)
        return 0.0

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            minimize(host(fun, pool), X0, key=KEY, optimizer=stp_jax.pstp(8, combine="best"))
        release.set()
    signal.signal(signal.SIGINT, previous)
    assert len(calls) == 2


def test_multistart_runs_host_chains_in_turn():
    results = stp_jax.multistart(host(numpy_rugged), np.stack([X0, -X0]), key=KEY, max_evals=50)
    np.testing.assert_allclose(results.value, jax.vmap(rugged)(results.params), rtol=1e-5)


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
