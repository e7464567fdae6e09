"""Large steps draw their directions again instead of storing them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from examples.benchmarks import memory
from stp_jax._arrays.vectors import Scaled
from stp_jax._evaluation import evaluator
from stp_jax._evaluation.points import Evaluation
from stp_jax._methods.lines import Stored
from tests.support import OPTIMIZERS, rugged, trajectory


@pytest.mark.slow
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
def test_redrawn_directions_give_the_same_run(name, monkeypatch, x64, optimized):
    def run():
        path, states = trajectory(OPTIMIZERS[name](250), rugged, np.linspace(-1, 1, 250), 6)
        return path, states[:4]  # Lines that are drawn again leave no room for other strategies.

    stored = run()
    monkeypatch.setattr(evaluator, "_MAX_STORED", 0)
    chex.assert_trees_all_close(run(), stored, rtol=1e-5, atol=1e-9)


def test_a_bent_line_goes_back_along_its_twin():
    rows, origin = np.random.default_rng(0).normal(size=(4, 5)).astype(np.float32), [jnp.zeros(5)]
    lines = Stored(Scaled([jnp.array(rows)], jnp.ones(4)), size=2)
    weights = np.float32([1, -2, 3, 0.5])
    move = lines.combined_unpaired(weights[:2], weights[2:])
    found = [lines.along(1, 2.0), lines.along(1, -2.0), move.along(0, 1.0)]
    for step, wanted in zip(found, [2 * rows[1], -2 * rows[3], weights @ rows], strict=True):
        np.testing.assert_allclose(step.added_to(origin)[0], wanted, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", memory.OPTIMIZERS)
def test_a_large_step_needs_room_for_one_trial_point(name, on_the_cpu):
    assert memory.extra_memory(name) <= 1.15


@pytest.mark.parametrize("bad", [np.inf, -np.inf, np.nan])
def test_a_large_point_with_one_bad_entry_is_unusable(bad):
    x = jnp.zeros(2**22)
    assert evaluator.usable([x], Evaluation(jnp.array(1.0))).value == 1
    assert (
        jax.jit(evaluator.usable)([x.at[12345].set(bad)], Evaluation(jnp.array(1.0))).value
        == np.inf
    )
