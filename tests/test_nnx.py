"""Modules of Flax NNX go in and come out as they are, and its streams of keys move on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import stp_jax
from tests.support import KEY, OPTIMIZERS, QUICK
from tests.test_models import INPUTS, assert_weights_move_and_the_rest_comes_back, error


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


@pytest.mark.filterwarnings("ignore:The objective changes an NNX object")
@pytest.mark.parametrize("make", [nnx_module, nnx_state])
@pytest.mark.parametrize("how", ["minimize", "update", "host"])
def test_weights_move_and_the_rest_comes_back(make, how):
    copying = (make, how) in [(nnx_module, "update"), (nnx_state, "host")]
    assert_weights_move_and_the_rest_comes_back(make, how, copying)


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
