"""Objectives that `vmap` cannot take run point by point, in every driver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import stp_jax
from stp_jax import directions
from tests.support import KEY, Recorder, bowl, slow, trajectory

ROWS = np.random.default_rng(0).normal(size=(6, 66)).astype(np.float32)
EXPERTS = np.full((2, 66, 64), 0.01, np.float32)
WIDE, BEST = stp_jax.adaptive(width=16), stp_jax.pstp(2, combine="best")


def ragged(w):
    return bowl(jax.lax.ragged_dot(ROWS, w, np.array([2, 4], np.int32)))


def plain(w):
    return bowl(jnp.concatenate([ROWS[:2] @ w[0], ROWS[2:] @ w[1]]))


def pure(value):
    return jax.pure_callback(lambda v: v, jax.typeof(value), value)


def ordered(value):
    return io_callback(lambda v: v, jax.typeof(value), value, ordered=True)


ON_A_NETWORK = {
    "ragged_dot": ragged,
    "pure_callback": lambda w: pure(plain(w)),
    "ordered IO callback": lambda w: ordered(plain(w)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fixed"), [*((name, False) for name in ON_A_NETWORK), ("pure_callback", True)]
)
def test_adaptive_trains_a_network_point_by_point_and_says_why(name, fixed):
    opt, fun = stp_jax.adaptive(tau=2), ON_A_NETWORK[name]
    path, states = trajectory(opt, fun, EXPERTS, 12, fixed=fixed)
    np.testing.assert_allclose(states.value, jax.vmap(plain)(path), rtol=1e-4)
    assert states.value[-1] < 0.98 * plain(EXPERTS)
    [verdict] = opt.explain(EXPERTS, opt.init(EXPERTS, 1.0 if fixed else None), fun).values()
    assert verdict.startswith("point by point")
    assert name in verdict


@pytest.mark.parametrize("callback", [pure, ordered])
@pytest.mark.parametrize("law", [directions.sphere(), directions.low_rank()])
def test_the_run_is_the_batched_one_and_no_point_is_evaluated_twice(callback, law):
    def run(fun):
        opt = stp_jax.pstp(3, 0.1, law, combine="best")
        return stp_jax.minimize(fun, EXPERTS, key=KEY, optimizer=opt, max_steps=3)

    recorded = Recorder(lambda w: callback(plain(w)))
    result = run(recorded)
    np.testing.assert_allclose(result.params, run(plain).params, atol=1e-6)
    assert len(recorded.points) == result.num_evals == 19


@pytest.mark.parametrize("callback", [pure, ordered])
def test_chains_and_trials_run_in_turn(callback):
    def chains(fun):
        options = {"key": KEY, "optimizer": stp_jax.stp(), "max_steps": 9}
        return stp_jax.multistart(fun, ROWS[:3, :2], **options).params

    def trials(fun):
        result = stp_jax.tune(fun, stp_jax.knobs.uniform(0, 1), key=KEY, max_evals=6, batch=4)
        return [trial["value"] for trial in result.trials]

    for run in (chains, trials):
        np.testing.assert_allclose(run(lambda x: callback(bowl(x))), run(bowl), atol=1e-6)


@pytest.mark.parametrize(
    "run",
    [
        lambda f: stp_jax.multistart(f, ROWS[:3, :2], key=KEY, optimizer=BEST),
        slow(lambda f: stp_jax.minimize(f, ROWS[0, :2], key=KEY, optimizer=WIDE, max_steps=2)),
        lambda f: trajectory(BEST, f, ROWS[0], 2),
        lambda f: stp_jax.tune(f, stp_jax.knobs.uniform(0, 2), key=KEY, max_evals=3, batch=3),
    ],
    ids=["multistart", "width", "update", "tune"],
)
def test_one_warning_names_the_cause(run):
    with pytest.warns(UserWarning, match="one point at a time.*pure_callback") as caught:
        run(lambda x: pure(bowl(x)))
    assert len(caught) == 1
