"""Callbacks, time limits, and what an exception carries."""

import concurrent.futures
import dataclasses
import json
import pickle
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stp_jax
from stp_jax import Status, host, minimize, multistart
from tests.support import KEY, OPTIMIZERS, assert_same_bits, bowl, every_method

X0, STP = np.array([1.5, -2.0, 0.25], np.float32), stp_jax.stp()
ENDLESS = {"key": KEY, "optimizer": STP, "max_steps": 2 * 10**9}
both_ways = pytest.mark.parametrize("fun", [bowl, host(bowl)], ids=["compiled", "host"])


def ridges(x, *key):
    noise = np.random.default_rng(key[0]).normal() if key else 0
    return float(np.sum(x**2 + np.sin(7 * x)) + noise * x[0] / 10)


class Crashing:
    """An objective that raises on its call number `at`, and notes all that it returns."""

    def __init__(self, at):
        self.at, self.calls, self.values = at, 0, []

    def __call__(self, x, *key):
        self.calls += 1
        if self.calls == self.at:
            raise LookupError("the simulator crashed")
        self.values.append(np.float32(ridges(x, *key)))
        return self.values[-1]


def rescued(call, kind=LookupError):
    with pytest.raises(kind) as caught:
        call()
    assert sum("stp_result" in note for note in caught.value.__notes__) == 1
    return caught.value.stp_result


@both_ways
def test_a_callback_sees_the_run_so_far_and_can_end_it(fun):
    seen = []
    result = minimize(
        fun, {"w": X0, "n": 3}, callback=lambda r: seen.append(r) or r.num_steps > 7, **ENDLESS
    )
    assert (result.status, str(result.status), result.params["n"]) == (Status.STOPPED, "stopped", 3)
    assert_same_bits(result, seen[-1])
    for so_far in seen[:3]:
        options = ENDLESS | {"max_steps": int(so_far.num_steps)}
        assert_same_bits(so_far[:4], minimize(fun, {"w": X0, "n": 3}, **options)[:4])


def test_a_host_run_calls_back_after_each_step_and_its_own_end_wins():
    steps = []

    def callback(result):
        steps.append(int(result.num_steps))
        return len(steps) == 5

    result = minimize(host(bowl), X0, key=KEY, max_steps=5, callback=callback)
    assert (steps, result.status) == ([1, 2, 3, 4, 5], Status.BUDGET_SPENT)


@both_ways
def test_multistart_stops_the_chains_that_still_run(fun):
    starts = np.stack([np.full(3, 0.5, np.float32), X0])
    result = multistart(fun, starts, target=0.0, callback=lambda r: True, **ENDLESS)
    assert str(result.status) == "['target reached' 'stopped']"
    assert multistart(fun, starts, max_seconds=0.05, **ENDLESS).num_steps.min() > 0


@both_ways
def test_max_seconds_ends_a_run_that_can_go_on(fun):
    part = minimize(fun, X0, max_seconds=0.1, **ENDLESS)
    assert part.status == Status.BUDGET_SPENT
    options = ENDLESS | {"max_steps": int(part.num_steps) + 3}
    end = minimize(fun, part.params, state=part.state, **options)
    assert_same_bits(end, minimize(fun, X0, **options))


def test_compilation_does_not_count_as_time(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow_to_trace(count):
        clock[0] += 100
        return 0.5

    options = {"optimizer": stp_jax.stp(slow_to_trace), "max_steps": 5, "max_seconds": 1}
    for fun in (bowl, host(bowl)):
        assert minimize(fun, X0, key=KEY, **options).num_steps == 5


@pytest.mark.parametrize("option", [{"callback": print}, {"max_seconds": 1}])
@pytest.mark.parametrize(
    "under",
    [
        lambda run: jax.jit(lambda: run(bowl, X0))(),
        lambda run: jax.vmap(lambda x: run(bowl, x))(X0),
        lambda run: jax.vmap(lambda shift: run(lambda x: bowl(x - shift), X0))(X0),
    ],
)
def test_under_a_transformation_they_are_an_error(option, under):
    with pytest.raises(TypeError, match=f"{next(iter(option))} needs Python"):
        under(lambda fun, x0: minimize(fun, x0, **option, **ENDLESS))


@pytest.mark.parametrize(
    "option", [{"callback": 3}, {"max_seconds": -1}, {"max_seconds": "1"}, {"max_seconds": np.nan}]
)
def test_mistakes_are_named(option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))} must be"):
        minimize(bowl, X0, key=KEY, **option)


@pytest.mark.slow
@every_method
@given(at=st.integers(1, 30), stochastic=st.booleans())
def test_a_crash_at_any_call_loses_no_evaluation(name, at, stochastic):
    options = {"key": KEY, "optimizer": OPTIMIZERS[name](3), "stochastic": stochastic}
    options["max_evals"], fun = 50, Crashing(at)
    part = pickle.loads(pickle.dumps(rescued(lambda: minimize(host(fun), X0, **options))))
    assert (part.status, part.num_evals) == (Status.STOPPED, at - 1)
    if not stochastic and at > 1:
        assert part.value == np.float32(ridges(np.asarray(part.params)))
        assert part.value == min(fun.values) or name in ("rgf", "finite_difference")
    end = minimize(host(fun), part.params, state=part.state, **options)
    assert_same_bits(end, minimize(host(Crashing(0)), X0, **options))
    assert end.num_evals == len(fun.values)


def test_the_finished_points_of_a_parallel_round_are_kept():
    calls, lock = [], threading.Lock()

    def fun(x):
        with lock:
            calls.append(x)
            number = len(calls)
        if number == 9:
            pool.submit(int).result()  # By now the other thread has ended its last point.
            raise LookupError
        return ridges(x)

    options = {"key": KEY, "optimizer": stp_jax.pstp(4, combine="best"), "max_steps": 3}
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        part = rescued(lambda: minimize(host(fun, pool), X0, **options))
    assert part.num_evals == 8
    assert part.value == np.float32(min(map(ridges, calls[:8])))
    end = minimize(host(ridges), part.params, state=part.state, **options)
    assert_same_bits(end, minimize(host(ridges), X0, **options))


@pytest.mark.slow
def test_other_drivers_go_on_from_the_best_point_of_a_broken_round():
    part = rescued(lambda: minimize(host(Crashing(9)), X0, key=KEY))

    def fun(x):
        return jnp.sum(x**2 + jnp.sin(7 * x))

    end = minimize(fun, part.params, key=KEY, state=part.state, max_evals=60)
    _, state = jax.jit(stp_jax.adaptive().update, static_argnums=3)(
        KEY, part.params, part.state, fun
    )
    assert end.value < part.value
    assert state.value <= part.value


@pytest.mark.parametrize("at", [2, 20])
def test_a_crash_in_one_chain_keeps_them_all(at):
    starts, options, fun = np.stack([X0, -X0, 2 * X0]), {"key": KEY, "max_steps": 6}, Crashing(at)
    part = rescued(lambda: multistart(host(fun), starts, **options))
    assert part.num_evals.sum() == at - 1
    end = multistart(host(fun), part.params, state=part.state, **options)
    assert_same_bits(end, multistart(host(ridges), starts, **options))
    assert end.num_evals.sum() == len(fun.values)


@both_ways
def test_a_callbacks_exception_carries_the_result_even_if_it_is_frozen(fun):
    @dataclasses.dataclass(frozen=True)
    class Frozen(Exception):
        steps: int

    def callback(result):
        raise Frozen(int(result.num_steps))

    options = {"key": KEY, "optimizer": STP, "history": True, "callback": callback}
    part = rescued(lambda: minimize(fun, X0, **options), Frozen)
    assert (part.num_steps, part.history.value[-1]) == (1, part.value)


def test_a_failure_on_the_device_carries_the_last_stretch():
    crashing = Crashing(200)

    def fun(x):
        return jax.pure_callback(crashing, jax.ShapeDtypeStruct((), jnp.float32), x)

    part = rescued(lambda: minimize(fun, X0, **ENDLESS), Exception)
    assert 3 <= part.num_evals < 200
    assert part.value == min(crashing.values[: int(part.num_evals)])


def test_a_pool_that_shuts_down_cancels_the_run():
    calls, submitted = [], threading.Semaphore(0)

    class Pool(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *call):
            future = super().submit(*call)
            submitted.release()
            return future

    def fun(x):
        calls.append(x)
        if len(calls) == 3:
            for _ in range(9):
                submitted.acquire()
            pool.shutdown(wait=False, cancel_futures=True)
        return ridges(x)

    opt = stp_jax.pstp(4, combine="best")
    with Pool(1) as pool:
        run = lambda: minimize(host(fun, pool), X0, key=KEY, optimizer=opt)  # noqa: E731
        assert rescued(run, concurrent.futures.CancelledError).num_evals >= 2


INTERRUPTED = """
import json, signal, sys, time
import jax, jax.numpy as jnp, numpy as np, stp_jax

signal.signal(signal.SIGINT, signal.default_int_handler)
calls = []

def count(x):
    calls.append(x)
    if len(calls) == 50:
        print("running", flush=True)

def compiled(x):
    jax.debug.callback(count, x)
    return jnp.sum(x**2)

fun = {"compiled": compiled, "host": stp_jax.host(lambda x: count(x) or np.sum(x**2))}[sys.argv[1]]
options = {"key": jax.random.key(0), "optimizer": stp_jax.stp()}
try:
    stp_jax.minimize(fun, [3.0, 4.0], max_steps=2 * 10**9, **options)
except KeyboardInterrupt as error:
    part, at_interrupt = error.stp_result, len(calls)
time.sleep(0.3)
afterwards, steps = len(calls) - at_interrupt, int(part.num_steps) + 5
end = stp_jax.minimize(fun, part.params, state=part.state, max_steps=steps, **options)
whole = stp_jax.minimize(fun, [3.0, 4.0], max_steps=steps, **options)
print(json.dumps([str(part.status), afterwards, end.params.tolist() == whole.params.tolist()]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", ["compiled", "host"])
def test_a_real_ctrl_c_stops_the_work_and_keeps_it(how):
    command = [sys.executable, "-c", INTERRUPTED, how]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            output, _ = process.communicate(timeout=120)
        finally:
            process.kill()
    assert json.loads(output) == ["stopped", 0, True]
