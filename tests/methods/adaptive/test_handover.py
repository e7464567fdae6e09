"""Above 200 parameters, a pursuit hands over to sweeps with a limited-memory metric."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from examples.benchmarks import coupled
from stp_jax import State, adaptive, host, minimize
from stp_jax._methods.adaptive.strategy import LOCAL, SWEEPING
from tests.stored import FOLDER, opened
from tests.support import KEY, Menu, bowl, trajectory

pytestmark = pytest.mark.usefixtures("x64", "lenient")
N = 210


@pytest.fixture(scope="module")
def menu():
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        return Menu({name: make(N) for name, make in coupled.PROBLEMS.items()} | {"bowl": bowl})


@pytest.mark.slow
@pytest.mark.parametrize("name", coupled.PROBLEMS)
def test_it_is_within_half_a_digit_of_l_bfgs_b_with_exact_gradients(name, menu, optimized):
    fun = jax.jit(menu[name])
    values = coupled.l_bfgs_b(fun, jax.jit(jax.grad(fun)), N, 2000)
    result = menu.minimize(name, np.zeros(N), max_evals=200 * N)
    assert result.value - values[-1] < 10**0.5 * (values[99] - values[-1])
    np.testing.assert_allclose(result.value, fun(result.params), rtol=1e-10)


@pytest.mark.slow
def test_a_pursuit_that_converges_fast_is_left_alone(menu, optimized):
    result = menu.minimize("bowl", np.zeros(N), max_evals=30 * N)
    assert result.state.memory["pace"]["handovers"] == 0
    assert result.value < 1e-3 * bowl(np.zeros(N))


@pytest.mark.slow
def test_the_parameters_wait_for_the_sweeps_and_the_pursuit_returns_on_kinks():
    def fun(x):
        return jnp.abs(jnp.cumsum(x - 1)).max()

    path, states = trajectory(adaptive(tau=N + 5, upper=0.9), fun, np.zeros(N), 200)
    active, behind = states.memory["schedule"]["active"], states.memory["iterate"]["away"]
    began = np.argmax(active == SWEEPING)
    assert behind[began]
    np.testing.assert_array_equal(states.memory["iterate"]["x"][0][began], 0)
    assert LOCAL in active[began:]
    assert np.all(np.diff(states.value) <= 0)
    np.testing.assert_allclose(states.value, jax.vmap(fun)(path), rtol=1e-12)


def test_the_state_grows_linearly():
    def numbers(n):
        state = jax.eval_shape(adaptive().init, jnp.zeros(n), 0.0)
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert numbers(10**5) < 51 * 10**5


def laplacian(params):
    x = jnp.concatenate([leaf.astype(float) for leaf in jax.tree.leaves(params)])
    return jnp.sum(jnp.diff(x, prepend=0.0, append=1.0) ** 2)


@pytest.mark.slow
def test_sweeps_are_the_same_through_a_host_and_across_a_checkpoint():
    x0, options = {"a": np.zeros(N), "b": np.zeros(3)}, {"optimizer": adaptive(tau=N // 2)}

    def run(key, fun=laplacian, x0=x0, max_steps=30, **more):
        return minimize(fun, x0, key=key, max_steps=max_steps, **options, **more)

    whole, part = run(KEY), pickle.loads(pickle.dumps(run(KEY, max_steps=22)))
    assert part.state.memory["schedule"]["active"] == SWEEPING
    for end in (
        run(KEY, x0=part.params, state=part.state).params["a"],
        run(KEY, host(jax.jit(laplacian))).params["a"],
    ):
        np.testing.assert_allclose(end, whole.params["a"], atol=1e-6)


@pytest.mark.slow
def test_a_state_of_format_2_sweeps_from_its_best_point(optimized):
    (params, fields), _ = opened(FOLDER / "v2_adaptive_diagonal.npz")
    with jax.enable_x64(False):
        state = State(**fields)._replace(value=laplacian(params))
        end = minimize(laplacian, params, key=KEY, state=state, max_evals=200 * 250)
    assert end.state.memory["pace"]["handovers"] > 0
    assert end.value < 0.1  # A pursuit alone leaves 0.7.
