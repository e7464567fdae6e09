"""A batch that says nothing changes nothing, and a true plateau is still left."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stp_jax import Terms, adaptive, minimize, pstp, stepsizes, stp
from tests.support import KEY, assert_same_bits, slow


def regression(w, key, share, blank, as_terms):
    for_rows, for_dice = jax.random.split(key)
    errors = jax.random.rademacher(for_rows, (32, len(w)), w.dtype) @ (w - 1) / 32**0.5
    errors = jnp.where(jax.random.uniform(for_dice) < share, blank, errors)
    return Terms(residuals=errors) if as_terms else jnp.sum(errors**2)


@pytest.mark.parametrize(
    ("opt", "n", "steps", "as_terms"),
    [
        (adaptive(tau=8), 10, 300, False),
        (stp(stepsizes.curvature()), 5, 600, False),
        (pstp(4, stepsizes.success_rule(), combine="best"), 5, 600, False),
        slow(adaptive(), 40, 3000, False),
        slow(adaptive(), 10, 100, True),
        slow(adaptive(width=33), 10, 600, False),
        slow(adaptive(tau=8), 210, 1000, False),
        slow(adaptive(width=33), 210, 1000, False),
    ],
)
def test_a_run_ends_about_where_the_other_batches_alone_take_it(opt, n, steps, as_terms, optimized):
    # At n = 210 a population lingers on about one key in twenty, with blank batches or without.
    key = jax.random.key(1)

    def error(share, blank):
        options = {"optimizer": opt, "stochastic": True, "max_steps": int(steps / (1 - share))}
        args = share, blank, as_terms
        return jnp.mean(
            (minimize(regression, jnp.zeros(n), key=key, args=args, **options)[0] - 1) ** 2
        )

    alone = max(error(0.0, 0.0), 1e-7)
    assert alone < 1e-2
    assert max(error(2 / 3, 0.0), error(0.2, np.nan)) < 10 * alone


@pytest.mark.parametrize("blank", [0.0, np.nan])
@pytest.mark.parametrize("n", [4, 210])
def test_nothing_that_was_learned_changes(n, blank):
    opt, w = adaptive(tau=2), jnp.ones(n) / 2
    state = opt.init(w)
    step = jax.jit(lambda w, state, *args: opt.update(KEY, w, state, regression, *args, False))
    for count in range(9):
        w, state = step(w, state, jax.random.key(count), 0.0, blank)
    after = w, state
    for _ in range(5):
        after = step(*after, KEY, 1.0, blank)
    assert_same_bits((after[0], after[1].memory["strategies"]), (w, state.memory["strategies"]))


@pytest.mark.parametrize("n", [3, slow(250)])
def test_a_plateau_whose_level_is_noisy_is_left(n):
    def stairs(x, key):
        return jnp.floor(jnp.abs(x[0] - 40) / 30) + jax.random.uniform(key)

    options = {"optimizer": adaptive(tau=2), "stochastic": True, "max_steps": 600}
    assert abs(minimize(stairs, jnp.ones(n), key=KEY, **options).params[0] - 40) < 30
