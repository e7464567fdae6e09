"""Models of Flax and Equinox go in and come out as they are."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import stp_jax
from tests.support import KEY, OPTIMIZERS, QUICK, assert_same_bits

INPUTS = np.random.default_rng(0).normal(size=(16, 2)).astype(np.float32)


def error(outputs):
    return jnp.mean((outputs[:, 0] - INPUTS[:, 0]) ** 2)


class NnxNet(nnx.Module):
    def __init__(self, rngs):
        self.linear, self.dropout = nnx.Linear(2, 1, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)

    def __call__(self, x):
        return self.dropout(self.linear(x))


def nnx_module():
    return NnxNet(nnx.Rngs(0)), lambda model: error(model(INPUTS))


def nnx_state():
    graph, state = nnx.split(NnxNet(nnx.Rngs(0)))
    return state, lambda state: error(nnx.merge(graph, state, copy=True)(INPUTS))


def linen():
    model = nn.Dense(1)
    return model.init(KEY, INPUTS), lambda variables: error(model.apply(variables, INPUTS))


def equinox():
    model = eqx.nn.Sequential([eqx.nn.MLP(2, 1, 3, 1, key=KEY), eqx.nn.Dropout(0.25)])
    return model, lambda model: error(jax.vmap(lambda x: model(x, key=KEY))(INPUTS))


def is_weight(leaf):
    return hasattr(leaf, "dtype") and leaf.dtype == jnp.float32


@pytest.mark.filterwarnings("ignore:The objective changes an NNX object")
@pytest.mark.parametrize("make", [nnx_module, nnx_state, linen, equinox])
@pytest.mark.parametrize("how", ["minimize", "update", "host"])
def test_weights_move_and_the_rest_comes_back(make, how):
    # `adaptive` keeps copies of the leaves, so it meets each driver and each kind of object once.
    copying = (make, how) in [(nnx_module, "update"), (equinox, "minimize"), (nnx_state, "host")]
    (model, loss), opt = make(), stp_jax.adaptive(0.1) if copying else stp_jax.stp(0.1)
    if how == "update":
        trained, state, update = model, opt.init(model), eqx.filter_jit(opt.update)
        for _ in range(5):
            trained, state = update(KEY, trained, state, loss)
    else:
        fun = stp_jax.host(loss) if how == "host" else loss
        trained, *_, state, _ = stp_jax.minimize(fun, model, key=KEY, optimizer=opt, max_steps=5)
    assert type(trained) is type(model)
    assert_same_bits(
        *([v for v in jax.tree.leaves(m) if not is_weight(v)] for m in (trained, make()[0]))
    )
    np.testing.assert_allclose(state.value, loss(trained), rtol=1e-5)
    assert state.value < loss(make()[0])


def test_a_mask_that_is_a_callable_module_is_a_tree():
    model = eqx.nn.MLP(2, 1, 3, 1, key=KEY)
    mask = eqx.tree_at(lambda m: m.layers[1].bias, jax.tree.map(lambda _: False, model), True)
    trained = stp_jax.minimize(
        lambda model: error(jax.vmap(model)(INPUTS)),
        model,
        key=KEY,
        optimizer=stp_jax.stp(mask=mask),
        max_steps=20,
    ).params
    assert_same_bits(trained.layers[0], model.layers[0])
    assert trained.layers[1].bias != model.layers[1].bias


def test_tied_weights_are_refused_with_the_recipe_that_keeps_them_tied():
    layer = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    model, loss = nnx.Sequential(layer, layer), lambda model: error(model(INPUTS))
    for begin in (stp_jax.stp().init, lambda model: stp_jax.minimize(loss, model, key=KEY)):
        with pytest.raises(ValueError, match=r"are tied.*nnx\.split"):
            begin(model)
    graph, params = nnx.split(model)
    options = {"key": KEY, "optimizer": QUICK, "max_steps": 2000}
    result = stp_jax.minimize(lambda p: loss(nnx.merge(graph, p)), params, **options)
    trained = nnx.merge(graph, result.params)
    assert trained.layers[0] is trained.layers[1]
    assert loss(trained) < 0.01


@pytest.mark.parametrize("wrap", [lambda fun: fun, stp_jax.host], ids=["compiled", "host"])
def test_a_change_of_the_module_that_is_lost_gets_a_warning(wrap):
    model, loss = nnx_module()
    with pytest.warns(UserWarning, match=r"dropout keeps one mask.*nnx\.split"):
        stp_jax.minimize(wrap(loss), model, key=KEY, optimizer=stp_jax.stp(), max_steps=1)


def with_stream(x, rngs):
    return jnp.sum(x**2) + 100 * jax.random.normal(rngs.noise())


@pytest.mark.parametrize("name", ["sphere", "pstp_weighted", "adaptive"])
def test_the_points_of_a_step_see_one_stream_which_then_moves_on(name):
    opt, x, rngs = OPTIMIZERS[name](3), jnp.full(3, 4.0), nnx.Rngs(noise=0)
    step = nnx.jit(lambda x, state, rngs: opt.update(KEY, x, state, with_stream, rngs))
    state, truth, noise = opt.init(x), [], []
    for _ in range(30):
        x, state = step(x, state, rngs)
        truth.append(float(jnp.sum(x**2)))
        noise.append(round(float(state.value) - truth[-1], 1))
    assert np.all(np.diff(truth) < 1e-4)
    assert len(set(noise)) > 25


def test_the_points_of_a_host_step_see_one_stream_too():
    truth, fun = [], stp_jax.host(lambda x, key, rngs: with_stream(x, rngs))
    options = {"args": (nnx.Rngs(noise=0),), "stochastic": True, "max_steps": 30}
    note = lambda result: truth.append(float(jnp.sum(result.params**2)))  # noqa: E731
    stp_jax.minimize(fun, jnp.full(3, 4.0), key=KEY, optimizer=QUICK, callback=note, **options)
    assert np.all(np.diff(truth) < 1e-4)


def test_a_stream_among_the_args_of_a_compiled_run_gets_a_warning():
    options = {"args": (nnx.Rngs(noise=0),), "optimizer": stp_jax.stp(), "max_steps": 50}
    with pytest.warns(UserWarning, match="changes an NNX object in args"):
        result = stp_jax.minimize(with_stream, jnp.ones(3), key=KEY, **options)
    assert jnp.sum(result.params**2) < 0.1
