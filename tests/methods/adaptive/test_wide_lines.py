"""`adaptive(width=…)` on networks and on many parameters, where random lines fill the call."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stp_jax import AskTell, adaptive, minimize
from tests.support import KEY, assert_same_bits, slow

RNG = np.random.default_rng(0)
INPUTS, TEACHER = np.float32(RNG.normal(size=(32, 96))), np.float32(RNG.normal(size=(4, 3)))


def start(units):
    rng = np.random.default_rng(units)
    return [np.float32(rng.normal(size=shape) / 10) for shape in [(96, units), (units, 3)]]


DENSE, LOW_RANK = start(8), start(96)


def loss(params, inputs=INPUTS):
    return jnp.mean((jnp.tanh(inputs @ params[0]) @ params[1] - inputs[:, :4] @ TEACHER) ** 2)


def on_a_batch(params, key):
    return loss(params, jax.random.normal(key, INPUTS.shape))


@pytest.mark.parametrize(
    ("params", "fixed", "width", "sizes"),
    [
        (LOW_RANK, False, 16, [1, 16]),
        slow(LOW_RANK, True, 17, [1, 1, 17]),  # The third call is for the `aux`.
        slow(DENSE, False, 16, [16]),
        slow(DENSE, True, 17, [17]),
    ],
)
def test_a_step_is_one_call_or_two_on_low_rank_points(params, fixed, width, sizes):
    calls, opt = [], adaptive(width=width)

    def noted(params, inputs):
        def note(values):
            calls.append(np.size(values))
            return values

        value = jax.pure_callback(
            note, jnp.float32(0), loss(params, inputs), vmap_method="expand_dims"
        )
        return value, params[1] + 0 * value

    step = jax.jit(lambda *given: opt.update(KEY, *given[:2], noted, given[2], has_aux=True))
    state = opt.init(params, loss(params) if fixed else None)
    for count in range(1, 9):
        inputs, before = INPUTS if fixed else np.roll(INPUTS, count, axis=1), params
        params, state, aux = jax.block_until_ready(step(params, state, inputs))
        assert sorted(calls) == sorted(sizes * count)
        assert state.num_evals == sum(calls)
        np.testing.assert_array_equal(aux, before[1])
        np.testing.assert_allclose(state.value, loss(params, inputs), rtol=1e-5)
    assert not np.array_equal(params[0], start(len(params[1]))[0])


def test_the_weights_stay_of_low_rank():
    opt = adaptive(width=16)
    assert set(opt.explain(LOW_RANK, opt.init(LOW_RANK), loss).values()) == {"low-rank"}


@pytest.mark.slow
@pytest.mark.parametrize("params", [DENSE, LOW_RANK], ids=["dense", "low-rank"])
def test_minibatches_teach_about_as_much_as_with_tau(params, optimized):
    def left(opt):
        options = {"optimizer": opt, "stochastic": True, "max_evals": 30_000}
        end = minimize(on_a_batch, params, key=KEY, **options).params
        return jax.vmap(on_a_batch, (None, 0))(end, jax.random.split(KEY, 200)).mean()

    wide = left(adaptive(width=65))
    assert wide < 1.5 * left(adaptive(tau=32))
    assert wide < loss(params) / 5


@pytest.mark.slow
@pytest.mark.parametrize("params", [DENSE, LOW_RANK], ids=["dense", "low-rank"])
def test_far_more_lines_than_the_loss_has_terms_do_not_overshoot_for_good(params):
    def linear(params):
        return jnp.mean((INPUTS[:2] @ params[0][:, :3] + params[1][:2] - 1) ** 2)

    result = minimize(linear, params, key=KEY, optimizer=adaptive(width=512), max_steps=60)
    assert result.value < 1e-3 * linear(params)


@pytest.mark.slow
@pytest.mark.parametrize("params", [DENSE, LOW_RANK], ids=["dense", "low-rank"])
def test_the_parameters_never_go_where_the_loss_has_failed(params):
    opt, wall = adaptive(width=32), 1.2 * np.sum(params[1] ** 2)

    def step(pair, key):
        walled = lambda p: jnp.where(jnp.sum(p[1] ** 2) < wall, on_a_batch(p, key), jnp.nan)  # noqa: E731
        pair = opt.update(KEY, *pair, walled)
        return pair, jnp.sum(pair[0][1] ** 2)

    _, sizes = jax.lax.scan(step, (params, opt.init(params)), jax.random.split(KEY, 300))
    assert 0.95 * wall < sizes.max() < 1.00001 * wall


@pytest.mark.slow
@pytest.mark.parametrize("params", [DENSE, LOW_RANK], ids=["dense", "low-rank"])
def test_ask_tell_makes_the_compiled_run_which_goes_on_with_any_width(params, x64):
    def run(params, steps, width=16, state=None):
        options = {"optimizer": adaptive(width=width), "max_steps": steps, "state": state}
        return minimize(loss, params, key=KEY, **options)

    params = jax.tree.map(np.float64, params)
    with jax.numpy_dtype_promotion("standard"):
        whole, half = run(params, 8), pickle.loads(pickle.dumps(run(params, 4)))
        assert_same_bits(run(half.params, 8, state=half.state), whole)
        assert run(half.params, 20, 2048, half.state).value < half.value
        search = AskTell(adaptive(width=16), params, key=KEY)
        while search.num_evals < whole.num_evals - 1:
            search.tell(jax.vmap(loss)(search.ask()))
    np.testing.assert_allclose(search.params[0], whole.params[0], atol=1e-8)


@pytest.mark.slow
def test_a_network_within_bounds_has_dense_points_that_keep_to_them():
    opt = adaptive(width=16, lower=-0.2, upper=0.2)

    def inside(params):
        return jnp.where(jnp.abs(params[0]).max() <= 0.2, loss(params), -jnp.inf)

    result = minimize(inside, LOW_RANK, key=KEY, optimizer=opt, max_steps=80)
    assert 0 < result.value < loss(LOW_RANK) / 2
    assert result.num_evals == 1 + 16 * 80
