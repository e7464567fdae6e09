"""Models of Flax Linen and Equinox go in and come out as they are."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from tests.support import KEY, assert_same_bits

INPUTS = np.random.default_rng(0).normal(size=(16, 2)).astype(np.float32)


def error(outputs):
    return jnp.mean((outputs[:, 0] - INPUTS[:, 0]) ** 2)


def linen():
    model = nn.Dense(1)
    return model.init(KEY, INPUTS), lambda variables: error(model.apply(variables, INPUTS))


def equinox():
    model = eqx.nn.Sequential([eqx.nn.MLP(2, 1, 3, 1, key=KEY), eqx.nn.Dropout(0.25)])
    return model, lambda model: error(jax.vmap(lambda x: model(x, key=KEY))(INPUTS))


def is_weight(leaf):
    return hasattr(leaf, "dtype") and leaf.dtype == jnp.float32


def assert_weights_move_and_the_rest_comes_back(make, how, copying):
    """`adaptive` keeps copies of the leaves, so it meets each driver and kind of object once."""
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


@pytest.mark.parametrize("make", [linen, equinox])
@pytest.mark.parametrize("how", ["minimize", "update", "host"])
def test_weights_move_and_the_rest_comes_back(make, how):
    assert_weights_move_and_the_rest_comes_back(make, how, (make, how) == (equinox, "minimize"))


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
