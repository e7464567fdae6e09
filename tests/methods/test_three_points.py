"""STP and PSTP against plain NumPy loops that are fed the same directions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import directions, stepsizes
from tests.support import KEY, Recorder, bowl, rugged, trajectory

X0 = np.array([1.5, -2.0, 0.75, 0.3])


def numpy_rugged(x):
    return np.sum(x**2 + np.sin(7 * x) + 1)


@pytest.mark.parametrize(
    "law", [directions.sphere(), directions.rademacher(), directions.coordinate()]
)
@pytest.mark.parametrize("fixed", [True, False])
def test_stp_is_algorithm_1(law, fixed, x64):
    xs, states = trajectory(stp_jax.stp(directions=law), rugged, X0, 40, fixed=fixed)
    x = X0
    for k in range(40):
        step = np.asarray(law.sample(KEY, X0, count=k)) / np.sqrt(k + 1)
        x = min([x, x + step, x - step], key=numpy_rugged)
        np.testing.assert_allclose(xs[k], x, rtol=1e-12, atol=1e-14)
    assert states.num_evals[-1] == 40 * (2 if fixed else 3)


def noting_law(drawn):
    def law(key, params, *, count, value_fn):
        s = directions.sphere().sample(key, params)
        jax.debug.callback(lambda k, s: drawn.setdefault(int(k), []).append(np.array(s)), count, s)
        return s

    return law


def numpy_pstp_step(combine, x, s):
    if combine == "mean":
        return min([x, x + 0.3 * s.mean(0), x - 0.3 * s.mean(0)], key=numpy_rugged)
    points = [x, *(x + 0.3 * s), *(x - 0.3 * s)]
    if combine == "weighted":
        slopes = np.array([numpy_rugged(x + 0.3 * d) - numpy_rugged(x - 0.3 * d) for d in s])
        step = 0.3 * slopes @ s / np.sqrt(np.mean(slopes**2))
        points += [x + step, x - step]
    return min(points, key=numpy_rugged)


@pytest.mark.parametrize(("combine", "cost"), [("mean", 2), ("best", 10), ("weighted", 12)])
def test_pstp_matches_a_numpy_loop(combine, cost, x64):
    drawn = {}
    opt = stp_jax.pstp(5, 0.3, noting_law(drawn), combine=combine)
    xs, states = trajectory(opt, rugged, X0, 15)
    jax.effects_barrier()
    x = X0
    for k in range(15):
        assert np.linalg.matrix_rank(np.array(drawn[k])) == 4
        x = numpy_pstp_step(combine, x, np.array(drawn[k]))
        np.testing.assert_allclose(xs[k], x, rtol=1e-10)
    assert states.num_evals[-1] == 15 * cost


def test_the_mean_of_coordinate_directions_has_mean_square_one_over_tau():
    fun = Recorder(lambda x: 0.0)
    trajectory(stp_jax.pstp(8, 1.0, directions.coordinate()), fun, jnp.zeros(3), 1000)
    squares = np.sum(fun.points[1:] ** 2, axis=1)
    assert abs(squares.mean() - 1 / 8) < 5 * squares.std() / 1000**0.5


@pytest.mark.slow
def test_weighted_directions_gain_most_and_the_mean_gains_nothing():
    def steps(tau, combine):
        opt = stp_jax.pstp(tau, stepsizes.curvature(), directions.rademacher(), combine=combine)
        return int(
            stp_jax.minimize(bowl, jnp.zeros(400), key=KEY, optimizer=opt, target=0.1).num_steps
        )

    alone = steps(1, "mean")
    assert steps(16, "mean") > 0.8 * alone
    assert steps(16, "weighted") < alone / 12 < steps(16, "best") < alone / 3


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_a_minibatch_step_compares_on_one_batch(self):
        opt = stp_jax.stp(1.0)
        loss = lambda x, centre: jnp.sum((x - centre) ** 2)  # noqa: E731
        step = self.variant(lambda x, state, batch: opt.update(KEY, x, state, loss, batch))
        x, state = step(jnp.zeros(1), opt.init(jnp.zeros(1)), 0.0)
        x, state = step(x, state, 10.0)  # Worse than the last value, but the best on this batch.
        chex.assert_shape([state.value, state.count], ())
        chex.assert_trees_all_close((x[0], state.value), (1.0, 81.0))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: stp_jax.pstp(0), "tau must be at least 1"),
        (lambda: stp_jax.pstp(2.5), "tau must be an integer"),
        (lambda: jax.jit(stp_jax.pstp)(2), "tau .* cannot be traced"),
        (lambda: stp_jax.pstp(2, combine="sum"), "combine must be"),
        (lambda: stp_jax.pstp(2, combine="best", mesh=2), "mesh must be"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
