"""`adaptive` as a whole, on what users bring to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from examples.models import digits
from examples.paper.beds import load
from stp_jax import Status, adaptive, minimize, problems, stepsizes
from tests.support import KEY, Menu, Recorder, bowl, orthonormal, trajectory

# One size for the full metric, and one for the diagonal.
both_metrics = pytest.mark.parametrize("n", [4, 250])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rosenbrock", "brown_badly_scaled", "meyer", "osborne_2"])
def test_standard_problems_are_solved(name, x64):
    fun, x0, f_min = load(name)
    target = f_min + 1e-5 * (fun(x0) - f_min)

    def objective(x, rounded):
        return jax.lax.select(rounded, jax.lax.reduce_precision(fun(x), 8, 23), fun(x))

    for rounded in (False, True):
        result = minimize(objective, x0, key=KEY, target=target, args=(np.array(rounded),))
        assert result.status == Status.TARGET_REACHED


def test_a_rotated_ellipsoid_costs_a_few_sweeps_a_dimension(x64):
    rotation, weights = orthonormal(10), np.logspace(0, 6, 10)
    result = minimize(lambda x: weights @ (rotation @ x) ** 2, np.ones(10), key=KEY, target=1e-8)
    assert result.num_evals < 3 * 10 * 22


ROUGH = Menu({
    "kinks": lambda x: jnp.sum(jnp.abs(orthonormal(4) @ x)),
    "ridge": lambda x: x[0] ** 2 + 100 * jnp.linalg.norm(x[1:] - x[0]),
    "plateaus": lambda x: jnp.sum(jnp.round(x / 30 + 1) ** 2),
    "from a maximum": lambda x: jnp.sum(((x - 3) ** 2 - 1) ** 2),
})  # fmt: skip


@pytest.mark.parametrize("name", ROUGH)
def test_rough_ground(name, x64):
    # Here the last digit decides a path, so no single run is sure on every compiler.
    keys = jax.random.split(KEY, 10)
    runs = [ROUGH.minimize(name, np.full(4, 3.0), key=key, target=1e-5) for key in keys]
    assert [int(run.status) for run in runs].count(Status.TARGET_REACHED) >= 8


@both_metrics
def test_scaling_and_shifting_the_values_leaves_the_path_alone(n, x64):
    @jax.jit
    def path(scale, shift):
        return trajectory(adaptive(), lambda x: scale * rosenbrock(x) + shift, np.zeros(n), 24)[0]

    plain, *others = map(path, [1.0, 1e-30, 1e30, 3.0], [0.0, 0.0, 0.0, 100.3])
    for other in others:
        np.testing.assert_allclose(other, plain, atol=1e-5)


def sizes_like(x):
    return np.resize([1e-6, 1e6], len(x)).astype(np.float32)


HARD = Menu({
    "bowl": bowl,
    "raised bowl": lambda x: bowl(x) + 1,
    "cell": lambda x: jnp.where(jnp.abs(x).max() < 1e-3, jnp.mean((x / 5e-4 - 1) ** 2), jnp.nan),
    "hole": lambda x: jnp.where(jnp.abs(x).max() > 20, bowl(x / 100), jnp.nan),
    "sizes": lambda x: jnp.sum((x / sizes_like(x) - 1) ** 2),
    "far valley": lambda x: rosenbrock(x - 1000),
})  # fmt: skip


@pytest.mark.slow
@both_metrics
def test_convergence_is_reported_only_at_the_end(n):
    result = HARD.minimize("raised bowl", np.zeros(n))
    assert result.status == Status.CONVERGED
    assert result.value < 1 + 1e-4
    assert result.num_evals < 750 * (n + 1)  # Well within the default budget.


@both_metrics
def test_an_objective_that_is_finite_only_near_the_start(n):
    assert HARD.minimize("cell", np.zeros(n), target=1e-6).status == Status.TARGET_REACHED


@both_metrics
def test_a_nan_start_is_left_even_if_the_way_out_is_far(n):
    assert HARD.minimize("hole", np.zeros(n), max_evals=3000).value < np.inf


@both_metrics
@pytest.mark.parametrize("stepsize", [1e-12, 1e6])
def test_an_initial_stepsize_that_is_far_off(n, stepsize):
    result = HARD.minimize("bowl", np.full(n, 100.0), optimizer=adaptive(stepsize), target=1e-3)
    assert result.status == Status.TARGET_REACHED


@pytest.mark.slow
@both_metrics
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_parameters_of_very_different_sizes(n, start):
    x0, keys = start * sizes_like(range(n)), jax.random.split(KEY, 200) if n == 4 else [KEY]
    runs = [HARD.minimize("sizes", x0, key=key, target=1e-5) for key in keys]
    assert np.mean([run.status == Status.TARGET_REACHED for run in runs]) >= 0.9


def test_probes_stay_clear_of_the_rounding_of_large_parameters():
    keys = jax.random.split(KEY, 5)
    runs = [HARD.minimize("far valley", np.full(4, 1e3), key=key, target=1e-4) for key in keys]
    assert max(run.num_evals for run in runs) < 1000


def test_chains_from_one_start_part_at_once():
    keys = jax.random.split(KEY)
    one, other = (HARD.minimize("bowl", np.full(4, 3.0), key=key, max_evals=7) for key in keys)
    assert np.all(one.params[:2] != other.params[:2])


def test_initial_stepsizes_may_be_a_prefix():
    fun = Recorder(lambda x: 0.0)
    opt = adaptive({"big": 1e3, "small": 1e-3})
    x0 = {"big": {"w": jnp.zeros(())}, "small": jnp.zeros(())}
    trajectory(opt, lambda p: fun(jnp.stack(jax.tree.leaves(p))), x0, 2)
    np.testing.assert_allclose(np.abs(fun.points).max(axis=0), [1e3, 1e-3], rtol=0.21)


def test_a_parameter_that_the_objective_ignores_stays_near_its_start():
    result = minimize(lambda x: rosenbrock(x[:2]), [-1.2, 1.0, 5.0], key=KEY)
    assert result.value < 1e-8
    assert abs(result.params[2] - 5) < 100


@pytest.mark.slow
@pytest.mark.parametrize(("n", "budget"), [(8, 700), (250, 40_000)])
def test_a_minimum_on_the_bounds_is_reached_fast(n, budget, x64):
    from scipy.optimize import lsq_linear

    matrix = np.linspace(1, 4, n)[:, None] * orthonormal(n)
    wanted = matrix @ np.random.default_rng(1).normal(size=n) * 2
    exact = lsq_linear(matrix, wanted, (-1, 1), method="bvls")
    assert np.abs(exact.active_mask).sum() >= n // 4

    def fun(x):
        return jnp.sum((matrix @ x - wanted) ** 2) / 2

    opt, target = adaptive(lower=-1, upper=1), exact.cost * (1 + 1e-6)
    result = minimize(fun, np.zeros(n), key=KEY, optimizer=opt, target=target, max_evals=budget)
    assert result.status == Status.TARGET_REACHED


@pytest.mark.slow
def test_parallel_directions_divide_the_steps():
    weights = np.linspace(1, 10, 1000, dtype=np.float32)

    def steps(opt):
        fun = lambda x: jnp.sum(weights * x**2 + jnp.diff(x, append=0) ** 2)  # noqa: E731
        x0 = jax.random.normal(KEY, (1000,))
        return int(minimize(fun, x0, key=KEY, optimizer=opt, target=fun(x0) / 1000).num_steps)

    alone = steps(adaptive())
    assert steps(adaptive(tau=32)) <= alone / 16
    assert alone <= steps(stp_jax.stp(stepsizes.curvature()))


@pytest.mark.slow
def test_a_steady_objective_needs_no_declaration(x64):
    fun, x0, _ = problems.mgh("rosenbrock")
    assert trajectory(adaptive(), fun, x0, 120, fixed=False)[1].value[-1] < 1e-10


@pytest.mark.slow
@both_metrics
def test_minibatch_noise_is_averaged_out(n, optimized):
    def fun(x, key):
        return jnp.sum((x - jax.random.normal(key, x.shape)) ** 2)

    steps = min(400 * n, 20_000)
    result = minimize(fun, np.full(n, 5.0), key=KEY, stochastic=True, max_steps=steps)
    assert jnp.mean(result.params**2) < 0.1  # Steps to each batch's vertex would leave about 1.
    assert result.status == Status.BUDGET_SPENT


@pytest.mark.slow
def test_the_digits_network_trains_untuned(optimized):
    train, _, test = digits.load()
    result = minimize(
        lambda params, key: digits.loss(params, digits.minibatch(key, train)),
        digits.init(KEY),
        key=KEY,
        stochastic=True,
        max_evals=30_000,
    )
    assert digits.accuracy(result.params, test) >= 0.93


@pytest.mark.parametrize(("n", "most"), [(10**4, 200), (2**20, 200)])
def test_the_state_shrinks_with_size(n, most):
    state = jax.eval_shape(adaptive().init, [jnp.zeros(n // 2)] * 2)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= most


@pytest.mark.slow
def test_a_huge_model_learns_a_scale_for_each_leaf(optimized):
    x0 = {"soft": jnp.ones(2**20), "stiff": jnp.ones(1000)}
    _, states = jax.lax.scan(
        lambda carry, _: (adaptive().update(KEY, *carry, stiff_and_soft), None),
        (x0, adaptive().init(x0)),
        length=60,
    )[0]
    soft, stiff = states.memory["strategies"]["pursuit"]["axes"]
    assert soft / stiff > 30


def stiff_and_soft(params):
    return jnp.sum(params["soft"] ** 2) / 1e6 + jnp.sum(params["stiff"] ** 2)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: adaptive(0.0), "initial_stepsize must be positive"),
        (lambda: adaptive({"a": -1.0}), "initial_stepsize must be positive"),
        (lambda: adaptive(stepsizes.constant(1.0)), "initial_stepsize must hold numbers"),
        (lambda: adaptive(np.ones(2)).init(jnp.ones(3)), "initial_stepsize has shape"),
        (lambda: adaptive({"a": 1.0}).init({"a": 1.0, "b": 1.0}), r"no entry for params\['b'\]"),
        (lambda: adaptive(tau=0), "tau must be at least 1"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
