"""A run in parts is the run in one piece."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stp_jax
from stp_jax import Status, host, minimize, multistart
from tests.support import KEY, OPTIMIZERS, as_is, assert_same_bits, bowl, every_method, rugged, slow

X0, STP = np.array([1.5, -2.0, 0.25], np.float32), stp_jax.stp()
STARTS = np.array([[0.6, 0.5], [4.0, -3.0], [30.0, 9.0]], np.float32)


def noisy(x, key):
    return rugged(x + 0.1 * jax.random.normal(key, x.shape))


def going_on(result, fun, driver=minimize, **options):
    return driver(fun, result.params, key=KEY, state=result.state, **options)


@every_method
@given(cuts=st.lists(st.integers(20, 150), min_size=1, max_size=3))
def test_parts_of_any_budgets_end_as_one_run(name, cuts):
    opt = OPTIMIZERS[name](3)
    part = minimize(rugged, X0, key=KEY, optimizer=opt, max_evals=min(cuts))
    for limit in [*sorted(cuts), 150]:
        part = going_on(pickle.loads(pickle.dumps(part)), rugged, optimizer=opt, max_evals=limit)
    assert_same_bits(part, minimize(rugged, X0, key=KEY, optimizer=opt, max_evals=150))


@pytest.mark.parametrize(("wrap", "tau"), [(as_is, 2), slow(host, 1)])
def test_a_noisy_run_goes_on_with_the_same_keys(wrap, tau):
    fun, options = wrap(noisy), {"optimizer": stp_jax.adaptive(tau=tau), "stochastic": True}
    whole = minimize(fun, X0, key=KEY, max_evals=60, **options)
    for cut in range(30, 38):
        part = minimize(fun, X0, key=KEY, max_evals=cut, **options)
        assert_same_bits(going_on(part, fun, max_evals=60, **options), whole)


def test_no_point_is_evaluated_twice():
    calls = []
    fun = host(lambda x: calls.append(x) or bowl(x))
    end = going_on(minimize(fun, X0, key=KEY, max_steps=4), fun, max_steps=9)
    assert (end.num_steps, end.num_evals) == (9, len(calls))
    assert_same_bits(going_on(end, fun, max_steps=2), end)
    assert end.num_evals == len(calls)


@pytest.mark.parametrize("wrap", [as_is, host], ids=["compiled", "host"])
def test_the_history_has_its_entries_where_one_run_has_them(wrap):
    options = {"optimizer": STP, "history": True}
    half, whole = (minimize(wrap(bowl), X0, key=KEY, max_steps=k, **options) for k in (6, 20))
    rest = going_on(half, wrap(bowl), max_steps=20, **options).history
    np.testing.assert_array_equal(rest.value[5:], whole.history.value[5:])
    np.testing.assert_array_equal(rest.num_evals, np.maximum(whole.history.num_evals, 13))


def test_a_history_longer_than_a_stretch_is_that_of_one_program():
    def run(x0):
        return minimize(rugged, x0, key=KEY, optimizer=STP, max_steps=300_000, history=True)

    history = run(X0).history
    np.testing.assert_array_equal(history.num_evals, 3 + 2 * np.arange(300_000))
    np.testing.assert_allclose(history.value, jax.jit(run)(X0).history.value, rtol=1e-5)


def vmapped(fun, starts, *, key, state=None, **options):
    def one(x0, key, state):
        return minimize(fun, x0, key=key, state=state, **options)

    return jax.jit(jax.vmap(one))(starts, jax.random.split(key, len(starts)), state)


@pytest.mark.parametrize(
    ("driver", "fun"), [(multistart, bowl), (multistart, host(bowl)), (vmapped, bowl)]
)
def test_chains_go_on_from_different_steps(driver, fun):
    options = {"optimizer": STP, "max_steps": 40, "history": True}
    part = driver(fun, STARTS, key=KEY, target=1.0, **options)
    assert len(set(part.num_steps.tolist())) == 3
    end, whole = going_on(part, fun, driver, **options), driver(fun, STARTS, key=KEY, **options)
    chex.assert_trees_all_close(end[:6], whole[:6], rtol=1e-5)
    for row, steps in enumerate(part.num_steps):
        np.testing.assert_allclose(
            end.history.value[row, steps:], whole.history.value[row, steps:], rtol=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [as_is, host], ids=["compiled", "host"])
def test_other_bounds_move_the_run_in_and_wider_ones_let_it_go_on(wrap):
    fun, seen = wrap(bowl), []
    free = minimize(fun, X0, key=KEY)
    held = going_on(free, fun, optimizer=stp_jax.adaptive(lower=2), callback=seen.append)
    assert all(np.min(result.params) >= 2 for result in seen)
    np.testing.assert_allclose([*held.params, held.value], [2, 2, 2, 6.75], rtol=1e-6)
    assert held.status == Status.CONVERGED
    wider = going_on(held, fun, optimizer=stp_jax.adaptive(lower=1))
    np.testing.assert_allclose(wider.params, 1, rtol=1e-6)


def test_a_state_from_init_or_update_will_do():
    whole = minimize(bowl, X0, key=KEY, optimizer=STP, max_steps=5)
    x, state = STP.update(KEY, X0, STP.init(X0, value=bowl(X0)), bowl)
    end = minimize(bowl, x, key=KEY, optimizer=STP, state=state, max_steps=5)
    chex.assert_trees_all_close(end, whole, rtol=1e-5)


def test_mistakes_are_named():
    part = minimize(bowl, X0, key=KEY, optimizer=STP, max_steps=2)
    for fun in (bowl, host(bowl)):
        for x0, options, message in [
            (X0, {"state": part}, "state must be the State"),
            (X0, {"state": part.state._asdict()}, r"State\(\*\*restored\)"),
            (X0, {"state": part.state, "optimizer": None}, "another kind of optimizer"),
            (X0, {"state": part.state, "stochastic": True}, "stochastic=False"),
            (jnp.ones(4), {"state": part.state}, "params do not match"),
        ]:
            with pytest.raises((TypeError, ValueError), match=message):
                minimize(fun, x0, key=KEY, **{"optimizer": STP, **options})
        with pytest.raises(ValueError, match="one result of multistart"):
            multistart(fun, STARTS, key=KEY, optimizer=STP, state=part.state)
