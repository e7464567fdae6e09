"""Constraints above 200 parameters, and terms that a run does not keep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import Status, Terms, adaptive
from tests.support import KEY, OPTIMIZERS, assert_same_bits, slow

N = 300
AIM = np.sin(np.arange(N)) + 1


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "float64"), [(1, False), (8, True)])
def test_a_plane_and_a_ball(tau, float64):
    def fun(x):
        return Terms(jnp.sum((x - AIM) ** 2), inequalities=x @ x - 25, equalities=x.sum() - 1)

    way = AIM - AIM.mean()
    best = 1 / N + way * np.sqrt(25 - 1 / N) / np.linalg.norm(way)
    start = np.full(N, 1 / N)
    with jax.enable_x64(float64):
        result = stp_jax.minimize(
            fun, start, key=KEY, optimizer=adaptive(tau=tau), max_evals=100 * N
        )
    assert result.status == Status.BUDGET_SPENT
    first, least = (np.sum((x - AIM) ** 2) for x in (start, best))
    assert float(result.value) - least < 1e-3 * (first - least)
    x, tolerance = np.asarray(result.params, float), 1.1e-8 if float64 else 1.2e-4
    assert max(x @ x - 25, abs(x.sum() - 1)) < tolerance
    assert sum(leaf.size for leaf in jax.tree.leaves(result.state)) < 3 * N


@pytest.mark.slow
def test_a_network_on_minibatches_keeps_to_a_budget(lenient, optimized):
    def hidden(params, inputs):
        return jnp.tanh(inputs @ params["first"])

    def fun(params, inputs):
        error = hidden(params, inputs) @ params["second"] - inputs[:, :4]
        return Terms(jnp.mean(error**2), inequalities=jnp.sum(params["second"] ** 2) - 1)

    def step(pair, key):
        return opt.update(key, *pair, fun, jax.random.normal(key, (64, 64))), None

    keys, opt = jax.random.split(KEY, 600), adaptive(tau=16)
    shapes = {"first": (64, 160), "second": (160, 4)}
    params = {name: jax.random.normal(KEY, shape) / 8 for name, shape in shapes.items()}
    test = jax.random.normal(KEY, (1000, 64))
    state = opt.init(params, like=jax.eval_shape(fun, params, test))
    assert set(opt.explain(params, state, fun, test).values()) == {"low-rank"}
    assert fun(params, test).inequalities > 5
    (params, state), _ = jax.lax.scan(step, (params, state), keys)
    assert -0.5 < fun(params, test).inequalities <= 0
    assert fun(params, test).value < 0.6


@pytest.mark.parametrize("name", ["sphere", "ngd", "dds", slow("adaptive"), slow("pstp_weighted")])
def test_residuals_that_no_model_takes_are_added_up(name):
    options = {"key": KEY, "optimizer": OPTIMIZERS[name](N), "max_steps": 4}
    terms = stp_jax.minimize(lambda x: Terms(x[0], residuals=x - 1), jnp.zeros(N), **options)
    summed = stp_jax.minimize(lambda x: x[0] + jnp.sum((x - 1) ** 2), jnp.zeros(N), **options)
    assert_same_bits(terms, summed)


def test_so_are_those_whose_jacobian_would_be_too_large():
    def entries(residuals):
        like = Terms(residuals=jax.ShapeDtypeStruct((residuals,), jnp.float32))
        state = jax.eval_shape(lambda: adaptive().init(jnp.zeros(4), like=like))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert entries(2**20) < 1000 < 2**22 < entries(2**20 - 1)


@pytest.mark.parametrize("wrap", [lambda fun: fun, stp_jax.host])
@pytest.mark.parametrize("name", ["sphere", "pstp_best", "dds", "rgf"])
def test_other_optimizers_point_to_adaptive(name, wrap):
    with pytest.raises(ValueError, match=r"1 equalities, but .* Use stp_jax.adaptive"):
        stp_jax.minimize(
            wrap(lambda x: Terms(equalities=x[0])), [1.0], key=KEY, optimizer=OPTIMIZERS[name](1)
        )
