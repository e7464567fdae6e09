"""Large steps draw their directions again instead of storing them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import directions
from stp_jax._step import evaluation
from tests.support import KEY, OPTIMIZERS, rugged, trajectory


@pytest.mark.parametrize(
    "name",
    [
        "sphere",
        "coordinate",
        "finite_difference",
        "pstp_mean",
        "pstp_weighted",
        "adaptive_parallel",
    ],
)
def test_redrawn_directions_give_the_same_run(name, monkeypatch, x64):
    x0 = np.linspace(-1, 1, 250)
    stored = trajectory(OPTIMIZERS[name](250), rugged, x0, 6)
    monkeypatch.setattr(evaluation, "_MOST_STORED", 0)
    chex.assert_trees_all_close(
        trajectory(OPTIMIZERS[name](250), rugged, x0, 6), stored, rtol=1e-5, atol=1e-9
    )


@pytest.mark.parametrize(
    "opt",
    [
        stp_jax.stp(),
        stp_jax.stp(directions=directions.rademacher()),
        stp_jax.adaptive(),
        stp_jax.pstp(32),
        stp_jax.pstp(32, combine="weighted"),
    ],
    ids=["sphere", "rademacher", "adaptive", "pstp", "weighted"],
)
def test_a_large_step_needs_room_for_one_trial_point(opt):
    def loss(layers, batch):
        for weights in layers:
            batch = jnp.tanh(batch @ weights)
        return jnp.mean(batch**2)

    params = [jax.ShapeDtypeStruct((1024, 1024), jnp.float32)] * 16
    state, batch = jax.eval_shape(opt.init, params), jnp.ones((32, 1024))
    step = jax.jit(lambda p, s, b: opt.update(KEY, p, s, loss, b), donate_argnums=(0, 1))
    used = step.lower(params, state, batch).compile().memory_analysis()
    total = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    assert (total - used.alias_size_in_bytes) / (16 * 4 * 2**20) - 1 <= 1.15
