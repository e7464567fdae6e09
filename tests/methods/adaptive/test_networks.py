"""`adaptive` on networks: low-rank directions, the learning rate, and a scale for each leaf."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import adaptive, minimize
from stp_jax._methods.adaptive.strategies import learning_rate
from stp_jax._step.parabola import fit_parabola
from tests.support import KEY, assert_same_bits, slow, trajectory

pytestmark = pytest.mark.device
RNG = np.random.default_rng(0)
TEACHER = RNG.normal(size=(4, 3)).astype(np.float32)
START = [(RNG.normal(size=shape) / 10).astype(np.float32) for shape in [(90, 96), (96, 3)]]


def loss(params, key, gain=1.0):
    """About 4 at the start, and no less than 0.25. The first leaf counts `gain` times."""
    inputs, noise = jnp.split(jax.random.normal(key, (32, 93)), [90], axis=1)
    outputs = jnp.tanh(gain * inputs @ params[0]) @ params[1]
    return jnp.mean((outputs - inputs[:, :4] @ TEACHER - noise / 2) ** 2)


def trained(params, gain=1.0, max_evals=60_000):
    options = {"optimizer": adaptive(tau=16), "stochastic": True, "max_evals": max_evals}
    return minimize(loss, params, key=KEY, args=(np.float32(gain),), **options)


def true_loss(params, gain=1.0):
    return jax.vmap(loss, (None, 0, None))(params, jax.random.split(KEY, 200), gain).mean()


@pytest.mark.parametrize(("gain", "most"), [(1.0, 0.5), (30.0, 0.55), (300.0, 0.7)])
@pytest.mark.slow
def test_a_network_trains_however_its_leaves_are_scaled(gain, most, optimized):
    result = trained([START[0] / gain, START[1]], gain)
    assert true_loss(result.params, gain) < most
    first, second = result.state.memory["strategies"]["pursuit"]["axes"]
    if gain < 300:
        assert 0.03 < second / first / gain < 3
    else:  # Its probes saturate the units, so the loss counts as stepped and all leaves as alike.
        np.testing.assert_allclose(second, first, rtol=0.01)


@pytest.mark.slow
def test_a_trained_network_does_not_decay(optimized):
    params = trained(START).params
    for budget in (300, 60_000):
        assert true_loss(trained(params, max_evals=budget).params) < 1.03 * true_loss(params)


@pytest.mark.parametrize("taken", [True, False])
@pytest.mark.parametrize("first", [0.01, 4.0])
def test_the_rate_settles_where_a_move_ends_at_the_vertex(first, taken):
    def validate(rate, noise):
        length, start = rate["value"], 0.2 + noise
        f = lambda t: ((taken + t) * length - start) ** 2  # noqa: E731
        rate = learning_rate.validated(rate, fit_parabola(f(0), f(1), f(-1)), 1)
        return rate, length

    rate = learning_rate.first_rate() | {"value": jnp.float32(first), "taken": jnp.bool_(taken)}
    _, lengths = jax.lax.scan(validate, rate, 0.3 * jax.random.normal(KEY, (6000,)))
    assert lengths[2000:].mean() == pytest.approx(0.2, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [True, False])
def test_a_steady_model_never_gets_worse(fixed):
    def steady(params):
        return loss(params, KEY)

    opt = adaptive(tau=4)
    state = opt.init(START, value=steady(START) if fixed else None)
    assert set(opt.explain(START, state, steady).values()) == {"low-rank"}
    path, states = trajectory(opt, steady, START, 30, fixed=fixed)
    assert np.all(np.diff(states.value) <= (0 if fixed else 1e-5))
    assert states.value[-1] < 0.9 * steady(START)
    np.testing.assert_allclose(states.value, jax.vmap(steady)(path), rtol=1e-5)


@pytest.mark.parametrize("fixed", [True, slow(False)])
def test_a_network_of_zeros_leaves_its_saddle(fixed):
    zeros, steady = jax.tree.map(np.zeros_like, START), lambda params: loss(params, KEY)
    _, states = trajectory(adaptive(tau=4), steady, zeros, 30, fixed=fixed)
    assert states.value[-1] < 0.9 * steady(zeros)


@pytest.mark.slow
def test_a_host_sees_the_points_that_are_never_made(x64, lenient):
    def run(fun):
        options = {"optimizer": adaptive(tau=2), "stochastic": True, "max_steps": 12}
        return minimize(fun, jax.tree.map(np.float64, START), key=KEY, **options)

    traced, hosted = run(loss), run(stp_jax.host(jax.jit(loss)))
    assert_same_bits(traced.num_evals, hosted.num_evals)
    np.testing.assert_allclose(traced.params[0], hosted.params[0], atol=1e-8)


@pytest.mark.slow
def test_half_precision_weights_train_and_keep_their_own_value(optimized):
    def widened(params, key):
        return loss([leaf.astype(float) for leaf in params], key)

    def step(pair, key):
        return opt.update(KEY, *pair, widened, key), None

    opt, params = adaptive(tau=16), [leaf.astype(jnp.bfloat16) for leaf in START]
    keys = jax.random.split(KEY, 600)
    (params, state), _ = jax.lax.scan(step, (params, opt.init(params)), keys)
    np.testing.assert_allclose(state.value, widened(params, keys[-1]), rtol=1e-5)
    assert state.value < 1
