"""Masks and bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import minimize
from tests.support import (
    KEY,
    OPTIMIZERS,
    Recorder,
    assert_same_bits,
    bowl,
    every_method,
    every_optimizer,
    trajectory,
)

PARAMS = {
    "body": {"w": np.ones((2, 2), np.float32), "b": np.float32(9)},
    "head": np.ones(3, np.float32),
}


@pytest.mark.slow
@every_method
def test_frozen_leaves_play_no_part(name):
    masked = OPTIMIZERS[name](3, mask={"body": False, "head": True}, upper=2.0)
    plain = OPTIMIZERS[name](3, upper=2.0)
    whole = minimize(lambda p: bowl(p["head"]), PARAMS, key=KEY, optimizer=masked, max_steps=6)
    part = minimize(bowl, PARAMS["head"], key=KEY, optimizer=plain, max_steps=6)
    assert_same_bits(whole.params["body"], PARAMS["body"])
    np.testing.assert_allclose(whole.params["head"], part.params, rtol=1e-5)


def test_a_mask_may_be_a_function_and_sets_the_default_budget():
    opt = stp_jax.stp(mask=lambda params: jax.tree.map(lambda leaf: leaf.ndim == 0, params))
    result = minimize(bowl, PARAMS, key=KEY, optimizer=opt)
    assert result.num_evals == 1999
    assert abs(result.params["body"]["b"] - 0.5) < 0.05


@every_optimizer
def test_the_objective_is_never_called_outside_the_box(name):
    # No float32 equals 0.1, 0.3 or 0.7. The start is on a bound, outside, fixed and free.
    lower, upper = np.array([0.1, 0.7, 0.3, -np.inf]), np.array([1.0, 0.9, 0.3, 0.1])
    opt, fun = OPTIMIZERS[name](4, lower=lower, upper=list(upper)), Recorder(bowl)
    result = minimize(fun, [1.0, 5.0, 0.3, 0.0], key=KEY, optimizer=opt, max_steps=100)
    free = [0, 1, 3]
    assert np.all((fun.points >= lower)[:, free] & (fun.points <= upper)[:, free])
    assert np.all(fun.points[:, 2] == np.float32(0.3))
    assert result.params[0] < 0.9


@every_method
@pytest.mark.parametrize("fixed", [True, False])
def test_update_moves_an_outside_centre_in_and_evaluates_it_again(name, fixed):
    opt, x0, fun = OPTIMIZERS[name](2, lower=1.0), jnp.full(2, 0.5), Recorder(bowl)
    xs, states = trajectory(opt, fun, x0, 3, fixed=fixed)
    np.testing.assert_allclose(states.value, jax.vmap(bowl)(xs), rtol=1e-6)
    assert np.sum(fun.points.min(axis=1) < 1) == fixed  # The caller's own evaluation, for init.
    assert int(states.num_evals[-1]) + fixed == len(fun.points)


def test_half_precision_bounds_are_rounded_inward():
    opt = stp_jax.stp(upper=0.3)
    x = minimize(bowl, jnp.zeros(2, jnp.bfloat16), key=KEY, optimizer=opt, max_steps=50).params
    assert x.dtype == jnp.bfloat16
    assert 0.29 < float(x.max()) <= 0.3


@pytest.mark.slow
@pytest.mark.parametrize("factory", [stp_jax.stp, stp_jax.adaptive])
def test_bounds_may_be_prefixes_and_tracers(factory):
    def run(bound):
        opt = factory(lower={"body": bound, "head": None})
        return minimize(bowl, PARAMS, key=KEY, optimizer=opt, max_steps=3000).params

    params = jax.vmap(run)(jnp.array([0.0, 0.8]))
    np.testing.assert_allclose(params["body"]["b"], [0.5, 0.8], atol=0.05)
    np.testing.assert_allclose(params["head"], 0.5, atol=0.05)


def start(**options):
    return stp_jax.stp(**options).init(PARAMS)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: start(mask=False), "nothing to optimize"),
        (lambda: start(mask={"body": True}), r"mask has no entry for params\['head'\]"),
        (lambda: start(mask={"body": True, "head": True, "tail": True}), r"entry at \['tail'\]"),
        (lambda: start(mask={"body": True, "head": np.ones(3, bool)}), "whole leaves"),
        (lambda: start(mask={"body": "yes", "head": True}), "True or False"),
        (lambda: stp_jax.stp(lower=1, upper=0), "lower must not exceed upper"),
        (lambda: start(lower=1, upper={"body": 2, "head": [2, 0, 2]}), "lower must not exceed"),
        (lambda: start(lower={"body": 0, "head": [0, 0]}), "lower has shape"),
        (lambda: stp_jax.stp(lower=[(0, 1), (0, 1)]).init(jnp.ones(2)), "lower has an entry"),
        (lambda: stp_jax.stp(upper=np.nan), "upper holds NaN"),
        (lambda: stp_jax.stp(lower="0"), "lower must hold numbers"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
