import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import Status, minimize, multistart
from tests.support import (
    KEY,
    OPTIMIZERS,
    QUICK,
    Recorder,
    assert_same_bits,
    bowl,
    compilations,
    every_method,
    rugged,
    trajectory,
)

X0, STP = np.array([1.5, -2.0], np.float32), stp_jax.stp()


@pytest.mark.parametrize(
    ("x0", "shape"),
    [
        (3, ()),
        (3.0, ()),
        (np.float64(3), ()),
        ([3, 4], (2,)),
        ((3, 4.5), (2,)),
        (np.array([3, 4]), (2,)),
        (jnp.array([3]), (1,)),
    ],
)
def test_a_start_is_read_as_people_type_it(x0, shape):
    result = minimize(bowl, x0, key=KEY, optimizer=QUICK, target=1e-3)
    chex.assert_shape(result.params, shape)
    np.testing.assert_allclose(result.params, 0.5, atol=0.04)


@pytest.mark.slow
def test_a_dict_of_python_numbers_moves_and_other_objects_pass():
    x0 = {"rate": 2.0, "w": np.ones(2), "layers": 3, "name": "net", "act": jnp.tanh}
    result = minimize(lambda p: bowl([p["rate"], p["w"]]) * p["layers"], x0, key=KEY, target=1e-3)
    assert abs(result.params["rate"] - 0.5) < 0.04
    assert all(result.params[name] is x0[name] for name in ("layers", "name", "act"))


@pytest.mark.filterwarnings("ignore:No step fits")
@every_method
def test_max_evals_is_never_exceeded_and_the_value_is_that_of_the_params(name):
    fun, spent = Recorder(rugged), 0
    for limit in (1, 2, 3, 4, 77, 101):
        result = minimize(fun, X0, key=KEY, optimizer=OPTIMIZERS[name](2), max_evals=limit)
        spent += result.num_evals
        assert len(fun.points) == spent
        assert limit - 12 < result.num_evals <= limit or result.status == Status.CONVERGED
        np.testing.assert_allclose(result.value, rugged(result.params), rtol=1e-5)


@pytest.mark.slow
def test_the_default_budget_applies_only_without_a_limit():
    assert minimize(bowl, X0, key=KEY, optimizer=STP).num_evals == 2999
    assert minimize(bowl, X0, key=KEY, optimizer=STP, max_steps=10**7).num_steps == 10**7


def test_each_chain_stops_at_its_own_target_with_its_own_history():
    def run(target):
        return minimize(bowl, X0, key=KEY, optimizer=STP, target=target, max_steps=60, history=True)

    results = jax.jit(jax.vmap(run))(jnp.array([100.0, 0.1, -1.0]))
    _, states = trajectory(STP, bowl, X0, 60)
    first = int(np.argmax(states.value <= 0.1)) + 1
    np.testing.assert_array_equal(results.num_steps, [0, first, 60])
    assert str(results.status) == "['target reached' 'target reached' 'budget spent']"
    np.testing.assert_allclose(results.history.value[2], states.value, rtol=1e-3)
    np.testing.assert_array_equal(results.history.value[1, first - 1 :], results.value[1])
    expected = 1 + 2 * np.minimum(np.arange(1, 61), first)
    np.testing.assert_array_equal(results.history.num_evals[1], expected)


@pytest.mark.filterwarnings("ignore:No step fits")
@pytest.mark.parametrize(("limit", "length"), [(1, 0), (8, 3)])
def test_history_has_an_entry_for_each_step_that_fits(limit, length):
    result = minimize(bowl, X0, key=KEY, optimizer=STP, max_evals=limit, history=True)
    chex.assert_shape(result.history, (length,))


def test_update_goes_on_from_a_result():
    half, whole = (minimize(bowl, X0, key=KEY, optimizer=STP, max_steps=k) for k in (5, 6))
    x, state = STP.update(KEY, half.params, half.state, bowl)
    chex.assert_trees_all_close((x, state), (whole.params, whole.state), rtol=1e-5)


def test_the_points_of_a_step_share_a_key_and_the_next_step_has_another():
    masks = []

    def with_dropout(x, key, rate):
        mask = jax.random.bernoulli(key, rate, (40,))
        jax.debug.callback(lambda mask, _: masks.append(np.asarray(mask).tobytes()), mask, x)
        return bowl(x) * mask.mean()

    minimize(with_dropout, X0, key=KEY, optimizer=STP, args=(0.5,), stochastic=True, max_steps=5)
    jax.effects_barrier()
    assert sorted(masks.count(mask) for mask in set(masks)) == [1, 3, 3, 3, 3, 3]


@pytest.mark.parametrize("optimizer", [STP, None])
def test_a_lucky_sample_does_not_freeze_a_noisy_run(optimizer):
    def noisy(x, key):
        return bowl(x) - 100 * jax.random.bernoulli(key, 0.1).astype(float)

    result = minimize(noisy, X0, key=KEY, optimizer=optimizer, stochastic=True, max_steps=500)
    assert bowl(result.params) < 0.01


@pytest.mark.slow
def test_repeated_calls_compile_once_whatever_the_numbers():
    def call(i):
        opt = stp_jax.stp(1.0 + i)
        return minimize(shifted, [i, 1], key=KEY, optimizer=opt, args=(i / 2,), max_evals=10 + i)

    def shifted(x, shift):
        return bowl(x - shift)

    call(0)
    with compilations() as events:
        for i in range(1000):
            call(i)
            assert not events
        minimize(shifted, [1, 2, 3], key=KEY, optimizer=STP, args=(0.0,))
        assert events


def test_optimizers_that_differ_only_in_type_share_no_program():
    ends = [
        minimize(bowl, X0, key=KEY, optimizer=stp_jax.stp(1.0, law()), max_steps=9).value
        for law in (stp_jax.directions.sphere, stp_jax.directions.gaussian)
    ]
    assert ends[0] != ends[1]


def test_a_finished_run_keeps_no_closure_alive():
    def run():
        data = np.ones(2)
        minimize(lambda x: bowl(x - data), X0, key=KEY, optimizer=STP, max_steps=1)
        return weakref.ref(data)

    data = run()
    gc.collect()
    assert data() is None


def test_multistart_is_minimize_from_each_start():
    starts = [[1.0, 2.0], [-3.0, 0.0], [0.0, 4.0]]
    results = multistart(rugged, starts, key=KEY, optimizer=STP, max_steps=20)
    for index, key in enumerate(jax.random.split(KEY, 3)):
        alone = minimize(rugged, starts[index], key=key, optimizer=STP, max_steps=20)
        chex.assert_trees_all_close(
            jax.tree.map(lambda v, i=index: v[i], results), alone, rtol=1e-5
        )


def test_multistart_works_under_jit_and_keeps_what_does_not_move():
    starts = {"w": jnp.zeros((4, 2)), "id": jnp.arange(4)}
    results = jax.jit(lambda key: multistart(bowl, starts, key=key, optimizer=STP, max_steps=3))(
        KEY
    )
    assert_same_bits(results.params["id"], starts["id"])
    assert len(np.unique(results.value)) == 4


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: minimize(bowl, X0, key=0), r"jax.random.key\(seed\)"),
        (lambda: minimize(bowl, X0, key=KEY, max_evals=0), "max_evals must be at least 1"),
        (lambda: minimize(bowl, X0, key=KEY, max_steps=2**31), "max_steps .* int32"),
        (lambda: minimize(bowl, X0, key=KEY, target=np.nan), "target must be"),
        (lambda: minimize(bowl, X0, key=KEY, args=X0), r"args=\(data,\)"),
        (lambda: minimize(bowl, X0, key=KEY, optimizer=stp_jax.stp), "Call a factory"),
        (lambda: minimize(X0, bowl, key=KEY), "fun must be a function"),
        (lambda: minimize(lambda x: x, X0, key=KEY), "fun returned shape"),
        (lambda: minimize(bowl, [], key=KEY), "nothing to optimize"),
        (lambda: multistart(bowl, {"a": X0, "b": np.ones(3)}, key=KEY), "one leading axis"),
        (lambda: multistart(bowl, [[1.0], [1.0, 2.0]], key=KEY), "different lengths"),
        (lambda: multistart(bowl, X0, key=KEY, steps=3), "steps"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
