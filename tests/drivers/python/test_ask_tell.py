import pickle

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import stp_jax
from stp_jax import AskTell
from tests.support import KEY, OPTIMIZERS, assert_same_bits, bowl, every_method, rugged

X0 = np.array([1.25, -2.5, 1.0])


def one_round(search):
    values = [float(np.sum(x**2 + np.sin(7 * x) + 1)) for x in search.ask()]
    search.tell(values)
    return values


@every_method
def test_the_run_is_that_of_minimize(name, x64):
    opt = OPTIMIZERS[name](3)
    result = stp_jax.minimize(rugged, X0, key=KEY, optimizer=opt, max_steps=8)
    search = AskTell(opt, X0, key=KEY)
    while search.num_evals < result.num_evals:
        one_round(search)
    assert search.num_evals == result.num_evals
    np.testing.assert_allclose(search.params, result.params, rtol=1e-7)


@pytest.mark.parametrize("name", ["pstp_weighted", "adaptive", "dds"])
def test_value_is_the_best_told_in_the_middle_of_a_step_too(name, x64):
    search, told = AskTell(OPTIMIZERS[name](3), X0, key=KEY), []
    for _ in range(20):
        told += one_round(search)
        assert search.value == min(told)
        np.testing.assert_allclose(rugged(search.params), min(told), rtol=1e-12)


@every_method
def test_a_search_saved_between_any_two_calls_goes_on_exactly(name):
    def reopened(search):
        return AskTell(opt, X0, key=KEY, state=pickle.loads(pickle.dumps(search.state)))

    opt = OPTIMIZERS[name](3)
    steady, crashing = AskTell(opt, X0, key=KEY), AskTell(opt, X0, key=KEY)
    for _ in range(7):
        crashing = reopened(crashing)
        assert_same_bits(crashing.ask(), steady.ask())
        crashing = reopened(crashing)
        crashing.tell(one_round(steady))
    assert_same_bits(crashing.state, steady.state)


@pytest.mark.slow
def test_orbax_stores_a_search_with_or_without_a_template(tmp_path):
    opt = stp_jax.adaptive(lower=-3)
    search = AskTell(opt, X0, key=KEY)
    for _ in range(4):
        one_round(search)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "search", search.state)
        checkpointer.wait_until_finished()
        for template in (None, AskTell(opt, X0, key=KEY).state):
            saved = checkpointer.restore(tmp_path / "search", template)
            assert_same_bits(AskTell(opt, X0, key=KEY, state=saved).ask(), search.ask())


def test_mistaken_tells_leave_the_search_intact():
    search = AskTell(stp_jax.stp(), X0, key=KEY)
    one_round(search)
    with pytest.raises(RuntimeError, match="before ask"):
        search.tell([1.0, 2.0])
    points, before = search.ask(), search.state
    for values, message in [([1.0], "ask gave 2"), ([None, 1.0], "NaN for"), ([1j, 1], "real")]:
        with pytest.raises((TypeError, ValueError), match=message):
            search.tell(values)
    assert_same_bits((search.state, search.ask()), (before, points))


def test_nan_is_a_failed_trial():
    search = AskTell(stp_jax.stp(), X0, key=KEY)
    search.ask()
    search.tell([np.nan])
    points = search.ask()
    search.tell([np.nan, 5.0])
    assert_same_bits((search.params, float(search.value)), (points[1], 5.0))


@pytest.mark.slow
def test_a_batch_of_a_tree_can_be_vmapped_until_convergence():
    x0 = {"w": jnp.zeros(2), "frozen": jnp.full(3, 0.5), "key": KEY}
    opt = stp_jax.adaptive(mask={"w": True, "frozen": False, "key": False})
    search, evaluate = AskTell(opt, x0, key=KEY), jax.jit(jax.vmap(bowl))
    while not search.converged:
        search.tell(evaluate(search.ask()))
    assert search.value < 1e-12


def test_a_state_from_another_search_is_refused():
    state = AskTell(stp_jax.stp(), X0, key=KEY).state
    with pytest.raises(ValueError, match="does not belong"):
        AskTell(stp_jax.adaptive(), X0, key=KEY, state=state)
    with pytest.raises(ValueError, match="key differs"):
        AskTell(stp_jax.stp(), X0, key=jax.random.key(1), state=state)


@every_method
def test_a_search_can_be_pickled_while_it_waits(name):
    search = AskTell(OPTIMIZERS[name](3, lower=-9), X0, key=KEY)
    for _ in range(3):
        one_round(search)
    search.ask()
    copy = pickle.loads(pickle.dumps(search))
    copy.tell(one_round(search))
    assert_same_bits((copy.state, copy.ask()), (search.state, search.ask()))


def told_until(search, done):
    points = []
    while not done(search):
        points += list(search.ask())
        search.tell(np.sum((search.ask() - 1) ** 2, axis=1))
    return np.array(points)


@pytest.mark.slow
@pytest.mark.parametrize("told", [0, 1, 5, 40, 41, 43])
def test_a_search_moves_into_other_bounds_and_goes_on_in_wider_ones(told):
    def reopened(search, **box):
        return AskTell(stp_jax.adaptive(**box), [4.0, 4.0], key=KEY, state=search and search.state)

    first = reopened(None, lower=-5, upper=5)
    told_until(first, lambda search: search.num_evals >= told)
    narrow = reopened(first, lower=2, upper=5)
    points = told_until(narrow, lambda search: search.converged)
    assert np.all((points >= 2) & (points <= 5))
    assert narrow.num_evals == first.num_evals + len(points)
    np.testing.assert_allclose([*narrow.params, narrow.value], 2, rtol=1e-6)
    free = reopened(narrow)
    told_until(free, lambda search: search.converged)
    np.testing.assert_allclose(free.params, 1, rtol=1e-4)
