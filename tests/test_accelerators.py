"""What only an accelerator does or needs, checked on a CPU."""

import contextlib
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import stp_jax
from stp_jax import directions
from tests.factors.test_steps import WEIGHTS, network
from tests.support import (
    KEY,
    OPTIMIZERS,
    assert_same_bits,
    bowl,
    every_optimizer,
    rugged,
    trajectory,
)
from tests.terms.problems import HS71, hs71


@contextlib.contextmanager
def as_on_an_accelerator():
    taken = []

    def other_branch(*args, cpu, default):
        taken.append(default)
        return default(*args)

    jax.clear_caches()
    with mock.patch("jax.lax.platform_dependent", other_branch):
        yield
    jax.clear_caches()
    assert taken


@pytest.mark.slow
def test_chains_that_select_in_place_of_branching_take_the_same_paths(x64):
    def fun(x):  # Or the last bit of a value would decide on which step a search stalls.
        return jnp.round(rugged(x), 8)

    def runs():
        starts = jax.random.normal(KEY, (3, 4))
        return jax.vmap(lambda x: trajectory(stp_jax.adaptive(tau=2), fun, x, 60))(starts)

    path, states = runs()
    assert len(np.unique(states.memory["schedule"]["active"])) > 1
    with as_on_an_accelerator():
        other_path, other_states = runs()
    np.testing.assert_allclose(other_path, path, atol=1e-6)
    np.testing.assert_array_equal(other_states.num_evals, states.num_evals)


@pytest.mark.slow
def test_a_search_on_terms_that_selects_takes_the_same_path(x64):
    def run():
        return trajectory(stp_jax.adaptive(**HS71["box"]), hs71, HS71["x0"], 8)

    path, states = run()
    with as_on_an_accelerator():
        other_path, other_states = run()
    np.testing.assert_allclose(other_path, path, atol=1e-6)
    np.testing.assert_array_equal(other_states.num_evals, states.num_evals)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_low_rank_steps_keep_their_promises(dtype, lenient):
    opt = stp_jax.pstp(4, 0.5, directions.low_rank(), combine="weighted")
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), WEIGHTS)
    with as_on_an_accelerator():
        path, states = trajectory(opt, network, start, 40)
        stuck, _ = trajectory(opt, lambda params: 0 * network(params), start, 1)
    np.testing.assert_allclose(states.value, jax.lax.map(network, path), rtol=1e-5)
    assert np.all(np.diff(states.value) <= 0)
    assert states.value[-1] < network(start) / 2
    assert_same_bits(jax.tree.map(lambda leaf: leaf[0], stuck), start)


def unordered_sums(jaxpr):
    """The scatters that may add floats to one entry twice. A GPU does so in no fixed order."""
    for equation in jaxpr.eqns:
        adds = equation.primitive.name in ("scatter-add", "scatter-sub", "scatter-mul")
        if adds and not equation.params["unique_indices"]:
            yield from (v for v in equation.outvars if jnp.issubdtype(v.aval.dtype, jnp.floating))
        for inner in jaxprs_in_params(equation.params):
            yield from unordered_sums(inner)


def test_a_segment_sum_counts_as_unordered():
    summed = jax.jit(lambda x: jax.ops.segment_sum(x, np.array([0, 0, 1]), 2))
    assert list(unordered_sums(jax.make_jaxpr(summed)(jnp.ones(3)).jaxpr))


def constrained(params):
    return stp_jax.Terms(bowl(params), residuals=params[-1] ** 2, inequalities=params[0].sum())


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("fun", [bowl, constrained])
@pytest.mark.parametrize("shapes", [[4, 3], [250, 3], [(96, 96), 3]], ids=str)
def test_a_step_adds_in_a_fixed_order(shapes, fun, fixed):
    opt, params = stp_jax.adaptive(tau=7), list(map(jnp.ones, shapes))

    def step(params):
        state = opt.init(params, **{"value" if fixed else "like": fun(params)})
        return opt.update(KEY, params, state, fun)

    assert not list(unordered_sums(jax.make_jaxpr(step)(params).jaxpr))


def test_no_trace_asks_for_the_default_backend():
    opt, params = stp_jax.adaptive(tau=4), {"a": jnp.ones((99, 99)), "b": jnp.ones((99, 9))}

    def run(params):
        loss = lambda p: jnp.sum(p["a"][0] @ p["a"] @ p["b"])  # noqa: E731
        return stp_jax.minimize(loss, params, key=KEY, optimizer=opt, max_steps=2).value

    with mock.patch("jax.default_backend", side_effect=AssertionError):
        assert jax.eval_shape(run, params).shape == ()


@pytest.mark.slow
@every_optimizer
def test_every_optimizer_lowers_for_accelerators(name):
    def run(x0):
        return stp_jax.minimize(bowl, x0, key=KEY, optimizer=OPTIMIZERS[name](3), target=0.1).value

    export = jax.export.export(jax.jit(jax.vmap(run)), platforms=["cuda", "tpu"])
    with jax.default_matmul_precision(None):
        text = export(jnp.ones((2, 3))).mlir_module()
    assert "callback" not in text
    assert not re.search(r"tensor<(\d+x)*f64>", text)
    assert not re.search(r"stablehlo\.(add|multiply|xor|shift\w+) .*tensor<(\d+x)*u?i64>", text)
    products = [line for line in text.splitlines() if "dot_general %" in line]
    assert products or name != "adaptive"
    assert all("HIGHEST" in line for line in products)
