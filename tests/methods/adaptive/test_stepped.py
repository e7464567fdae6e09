"""`adaptive` on networks that have no gradient, and on products that are rounded."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from examples.benchmarks import rounding
from examples.models import digits, stepped
from stp_jax import adaptive, minimize
from stp_jax._methods.adaptive.strategies import roughness
from tests.support import KEY, assert_same_bits, slow

pytestmark = pytest.mark.usefixtures("optimized")
TRAIN, _, TEST = digits.load()
START, OPT = stepped.init(KEY, (64, 128, 10)), adaptive(tau=16)
SIGNS = stepped.NETWORKS["Sign activations"]


@functools.partial(jax.jit, static_argnums=0)
def trained(network, params, steps, scale=1.0, wall=np.inf):
    """The loss is `scale` times the network's, plus an offset, and NaN beyond a wall."""

    def loss(params, batch, offset):
        value = scale * network.loss(params, batch) + offset
        return jnp.where(jnp.sum(params[1][0] ** 2) < wall, value, jnp.nan)

    def step(count, pair):
        batch = digits.minibatch(jax.random.fold_in(KEY, count), TRAIN)
        return OPT.update(KEY, *pair, loss, batch, jnp.where(scale == 0, count.astype(float), 0))

    return jax.lax.fori_loop(0, steps, step, (params, OPT.init(params)))


def train(network, params, steps, scale=1.0, wall=np.inf):
    return trained(network, params, steps, jnp.float32(scale), jnp.float32(wall))


def is_stepped(state):
    return roughness.is_stepped(state.memory["strategies"]["pursuit"]["roughness"])


@pytest.mark.slow
@pytest.mark.parametrize("name", stepped.NETWORKS)
def test_a_stepped_network_learns_the_digits(name):
    params, state = train(stepped.NETWORKS[name], START, 600)
    assert is_stepped(state)
    assert stepped.NETWORKS[name].accuracy(params, TEST) > 0.8


@pytest.mark.slow
def test_a_smooth_network_is_not_taken_for_a_stepped_one():
    assert not any(is_stepped(train(stepped.Network(), START, n)[1]) for n in (10, 100, 600))


def backpropagated(teacher):
    adam = optax.adam(3e-3)

    def step(pair, _):
        updates, state = adam.update(jax.grad(teacher.loss)(pair[0], TRAIN), pair[1])
        return (optax.apply_updates(pair[0], updates), state), None

    return jax.lax.scan(step, (START, adam.init(START)), length=150)[0][0]


@pytest.mark.slow
def test_weights_that_backpropagation_has_trained_survive(lenient):
    straight_through = lambda x: jnp.tanh(x) + jax.lax.stop_gradient(jnp.sign(x) - jnp.tanh(x))  # noqa: E731
    params = backpropagated(stepped.Network(stepped.with_activation(straight_through)))
    before = SIGNS.accuracy(params, TEST)
    assert before > 0.9
    for steps in (3, 30, 300):
        assert SIGNS.accuracy(train(SIGNS, params, steps)[0], TEST) > before - 0.02


@pytest.mark.slow
def test_trained_sign_weights_do_not_decay_beside_a_far_larger_leaf(lenient):
    signs = lambda w: w + jax.lax.stop_gradient(jnp.sign(w) / 8 - w)  # noqa: E731
    network = stepped.Network(quantize=signs)
    (first, bias), second = backpropagated(network)
    params = [(first / 30, bias), second]
    before = network.accuracy(params, TEST)
    assert before > 0.9
    assert network.accuracy(train(network, params, 400)[0], TEST) > before - 0.04


@pytest.mark.parametrize("stochastic", [False, slow(True)])
def test_a_stepped_network_learns_a_fixed_set_of_digits(stochastic):
    rows = jax.tree.map(lambda column: column[:128], TRAIN)
    options = {"optimizer": OPT, "stochastic": stochastic, "max_evals": 16_000}
    result = minimize(lambda params, *_: SIGNS.loss(params, rows), START, key=KEY, **options)
    assert SIGNS.accuracy(result.params, rows) > 0.6


@pytest.mark.slow
def test_one_line_a_step_trains_a_stepped_network():
    def loss(params, key):
        return SIGNS.loss(params, digits.minibatch(key, TRAIN))

    result = minimize(loss, START, key=KEY, stochastic=True, max_evals=30_000)
    assert SIGNS.accuracy(result.params, TEST) > 0.75


@pytest.mark.slow
def test_a_fixed_loss_that_ties_everywhere_moves_nothing_and_keeps_its_probes_near():
    start, tied = OPT.init(START, value=1.0), lambda params: 1 + 0 * SIGNS.loss(params, TEST)
    step = lambda _, pair: OPT.update(KEY, *pair, tied)  # noqa: E731
    params, state = jax.lax.fori_loop(0, 200, step, (START, start))
    assert_same_bits(params, START)
    assert 0.3 < state.stepsize / optax.tree.norm(START) < 2000


def test_a_loss_that_ties_everywhere_moves_nothing_and_keeps_its_probes_near():
    params, state = train(SIGNS, START, 400, scale=0.0)
    assert_same_bits(params, START)
    assert 0.3 < state.stepsize / optax.tree.norm(START) < 2000


@pytest.mark.slow
def test_a_move_to_a_value_that_is_not_finite_is_never_taken():
    wall = 2 * jnp.sum(START[1][0] ** 2)
    free, walled = (train(SIGNS, START, 600, wall=limit) for limit in (np.inf, wall))
    assert jnp.sum(walled[0][1][0] ** 2) < wall < jnp.sum(free[0][1][0] ** 2)
    assert walled[1].value < SIGNS.loss(START, TRAIN)


@pytest.mark.parametrize(
    ("widths", "bits"),
    [("96-96-4", 7), slow("96-96-4", 10), slow("32-48-4", 7), slow("32-48-4", 10)],
)
def test_rounded_products_do_not_stall_a_fit(widths, bits):
    assert rounding.share_left(widths, 16, "adaptive", bits, 0) < 0.01


@pytest.mark.parametrize("seed", [13, slow(22), slow(34)])
def test_an_early_search_does_not_saturate_a_network(seed):
    """On these seeds, the loss falls for hundreds of radii along one of the first lines."""
    assert rounding.share_left("96-96-4", 16, "adaptive", 7, seed) < 0.01


ONE_BIT = stepped.Network(quantize=stepped.one_bit)
ERRORS, ROWS = stepped.NETWORKS["Error rate as the loss"], jax.tree.map(lambda v: v[:256], TRAIN)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "opt"),
    [(32, OPT), (128, OPT), (32, adaptive(width=33)), (128, adaptive(width=33))],
    ids=["dense", "low-rank", "dense and wide", "low-rank and wide"],
)
def test_a_fixed_error_rate_falls_at_any_scale_and_never_rises(units, opt):
    @jax.jit
    def run(scale):
        def errors(params):
            return ERRORS.loss(jax.tree.map(lambda v: v / scale, params), ROWS)

        def step(pair, _):
            params, state = opt.update(KEY, *pair, errors)
            return (params, state), (state.value, errors(params))

        start = jax.tree.map(lambda v: v * scale, stepped.init(KEY, (64, units, 10)))
        return jax.lax.scan(step, (start, opt.init(start, errors(start))), length=500)[1]

    for scale in (2.0**-7, 1.0, 2.0**7):
        values, truths = run(np.float32(scale))
        np.testing.assert_array_equal(values, truths)
        assert np.all(np.diff(values) <= 0)
        assert values[-1] < 0.22  # A search that never goes uphill leaves about 0.3.


@pytest.mark.slow
def test_one_bit_weights_train_in_a_small_network():
    params, _ = train(ONE_BIT, stepped.init(KEY, (64, 32, 10)), 500)
    assert ONE_BIT.accuracy(params, TEST) > 0.68


@pytest.mark.slow
def test_a_fixed_staircase_is_descended_from_zero():
    best = np.float32(3 * np.random.default_rng(0).normal(size=300))
    stairs = lambda x: jnp.sum(jnp.round(x - best) ** 2)  # noqa: E731
    result = minimize(stairs, np.zeros(300), key=KEY, max_evals=20_000)
    assert result.value < 0.01 * stairs(0)


@pytest.mark.parametrize(
    ("opt", "fixed"), [(adaptive(0.01, width=17), False), slow(adaptive(0.01, tau=8), True)]
)
def test_a_model_that_long_probes_wreck_is_tuned_with_short_ones(opt, fixed):
    """Like a language model's, its reward is about 0 both at the start and far from it."""
    start = stepped.init(KEY, (64, 128, 8))
    flat = ravel_pytree(start)[0]

    def cost(params, key):
        way = 10 * (ravel_pytree(params)[0] - flat) / jnp.linalg.norm(flat)
        margins = (1 + jax.random.normal(key, (16,))) * 20 * way.sum() + jnp.linspace(-1.5, 1.5, 16)
        nonsense = jnp.where(jnp.sin(1e3 * way[0]) > 0.9, 0.1, 0.0)
        return jnp.where(jnp.linalg.norm(way) < 1, -jnp.sign(margins).mean(), nonsense)

    @jax.jit
    def tuned(key):
        def step(pair, batch):
            return opt.update(key, *pair, cost, key if fixed else batch), None

        state = opt.init(start, cost(start, key) if fixed else None)
        (params, _), _ = jax.lax.scan(step, (start, state), jax.random.split(key, 100))
        return jax.vmap(cost, (None, 0))(params, jax.random.split(key, 50)).mean()

    costs = np.array([tuned(jax.random.key(seed)) for seed in range(6)])
    assert (costs < -0.5).all(), costs  # The least is about −0.68.
