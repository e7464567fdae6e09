"""What the strategies for a given width learn, and how many calls they take to a known minimum."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

from examples.models import simulators
from stp_jax import Terms, adaptive, minimize
from stp_jax._methods.adaptive.metrics import Full
from stp_jax._methods.adaptive.strategies.newton import Newton
from stp_jax._methods.adaptive.strategies.population import Ranking, WidePopulation
from tests.support import KEY, Menu, orthonormal, trajectory

N = 6
BASIS = orthonormal(N).astype(np.float32)


@hypothesis.settings(max_examples=200)
@hypothesis.given(st.integers(9, 5000), st.integers(1, 200))
def test_a_call_is_divided_with_nothing_left_over(points, n):
    newton = Newton(points, n, Full(n))
    division, pairs = newton.division, n * (n - 1) // 2
    assert division.candidates + division.num_bases * division.probes == points
    assert division.candidates >= max(4, division.num_bases)
    assert n + 2 < division.probes <= 2 + 2 * n + pairs
    assert (newton.block == n) == (division.probes == 2 + 2 * n + pairs)
    if points >= 2 * n and n >= 9:
        assert division.num_bases >= 1


def test_one_call_measures_the_hessian_of_a_quadratic_and_the_next_has_its_minimum(x64):
    basis = orthonormal(N)
    hessian, minimum = basis * np.logspace(0, 6, N) @ basis.T, np.linspace(-0.2, 0.2, N)
    path, states = trajectory(
        adaptive(width=64), lambda x: (x - minimum) @ hessian @ (x - minimum) / 2, np.zeros(N), 2
    )
    model = jax.tree.map(lambda v: np.asarray(v[0]), states.memory["strategies"]["newton"]["model"])
    inverse = model["axes"] / model["curvatures"] @ model["axes"].T
    np.testing.assert_allclose(inverse @ hessian, np.eye(N), atol=1e-3)
    np.testing.assert_allclose(path[1], minimum, atol=1e-7)


def test_a_wide_population_takes_the_update_of_the_tutorial(x64):
    rng = np.random.default_rng(0)
    axes, z, path = rng.normal(size=(3, 3)), rng.normal(size=(20, 3)), rng.normal(size=3)
    better, worse = np.zeros((2, 20))
    better[:10], worse[10:] = rng.dirichlet(np.ones(10), 2)
    c_1, c_mu = 0.1, 0.6
    ranking = Ranking(z, c_mu * (better - worse), path, c_1, 1.0, c_mu * worse)
    new = WidePopulation(20, Full(3)).covariance_update(jnp.asarray(axes), ranking)

    weights = better - worse * (1 - c_1 - c_mu) / (3 * c_mu)
    expected = (1 - c_1 - c_mu * weights.sum()) * axes @ axes.T
    expected += c_1 * np.outer(axes @ path, axes @ path)
    for weight, own in zip(weights, z, strict=True):
        weight *= 1 if weight > 0 else 3 / (own @ own)
        expected += c_mu * weight * np.outer(axes @ own, axes @ own)
    np.testing.assert_allclose(new @ new.T, expected, rtol=1e-10)


def ellipsoid(x):
    return jnp.sum((np.logspace(0, 2, N, dtype=np.float32) * (BASIS @ (x - 1))) ** 2)


def fails_now_and_then(x):
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32).sum() * jnp.uint32(2654435761)
    return jnp.where(bits >> 16 < 2**16 // 20, jnp.nan, ellipsoid(x))


# Each objective, beside the calls that it may take. All but one have a least value of 0.
CASES = {
    "ill-conditioned": (ellipsoid, 5),
    "far": (lambda x: ellipsoid(x / 1e3), 10),
    "near": (lambda x: ellipsoid(x * 1e3), 6),
    "tiny values": (lambda x: 1e-20 * ellipsoid(x), 5),
    "0 at the start": (lambda x: 1e9 * jnp.sum(x * (x - 2)), 5),
    "a saddle at the start": (lambda x: jnp.sum(((BASIS @ x) ** 2 - 1) ** 2), 14),
    "failures": (fails_now_and_then, 20),
    "NaN at the start": (lambda x: jnp.where(x[0] > 0.5, ellipsoid(x), jnp.nan), 20),
    "a wall": (lambda x: jnp.where(x[0] <= 1, jnp.sum((x - 2) ** 2) - 1, jnp.inf), 90),
    "kinks": (lambda x: jnp.abs(BASIS @ (x - 1)).sum() ** 2, 60),
    "plateaus": (lambda x: jnp.sum(jnp.round(3 * BASIS @ (x - 1)) ** 2), 20),
    "many minima": (
        lambda x: jnp.sum((x - 1) ** 2 + 20 * jnp.sin(np.pi * BASIS @ (x - 1)) ** 2),
        90,
    ),
}
MENU = Menu({name: fun for name, (fun, _) in CASES.items()})


@pytest.mark.parametrize("name", CASES)
def test_calls_to_a_minimum_in_float32(name):
    target = {"tiny values": 1e-26, "0 at the start": -5.9999e9}.get(name, 1e-6)
    options = {"optimizer": adaptive(width=256), "target": target, "max_evals": 256 * 200}
    results = [MENU.minimize(name, np.zeros(N), jax.random.key(s), **options) for s in range(5)]
    assert np.median([result.num_steps for result in results]) <= CASES[name][1]


@pytest.mark.slow
def test_a_start_on_a_bound_is_left_and_a_minimum_on_one_is_reached(x64):
    aim, opt = np.array([-1.0, 0.5, 3.0, 2.0, 0.0]), adaptive(width=64, lower=0.0, upper=2.5)
    result = minimize(
        lambda x: jnp.sum((x - aim) ** 2), np.zeros(5), key=KEY, optimizer=opt, max_steps=25
    )
    np.testing.assert_allclose(result.params, aim.clip(0, 2.5), atol=1e-4)


def hs71(x):
    value = x[0] * x[3] * x[:3].sum() + x[2]
    return Terms(value, inequalities=25 - x.prod(), equalities=x @ x - 40)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "calls"), [(128, 12), (11, 16)])
def test_the_published_minimum_of_hock_and_schittkowskis_problem_71(width, calls, x64):
    opt = adaptive(width=width, lower=1.0, upper=5.0)
    result = minimize(hs71, [1.0, 5, 5, 1], key=KEY, optimizer=opt, max_steps=calls)
    np.testing.assert_allclose(result.value, 17.0140173, atol=1e-6)
    np.testing.assert_allclose(result.params, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-3)


@pytest.mark.slow
def test_a_fit_under_noise_ends_far_closer_than_one_evaluation_could_tell():
    def noisy(x, key):
        own = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x, jnp.uint32).sum())
        return Terms(residuals=BASIS @ (x - 1) + 0.1 * jax.random.normal(own, (N,)))

    result = minimize(noisy, np.zeros(N), key=KEY, optimizer=adaptive(width=64), stochastic=True)
    np.testing.assert_allclose(result.params, 1, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("width", [11, 64])
def test_a_noisy_constraint_is_followed_to_its_best_point(width):
    def noisy(x, key):
        own = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x, jnp.uint32).sum())
        errors = 0.01 * jax.random.normal(own, (2,))
        return Terms(x.sum() + errors[0], inequalities=x @ x - N + errors[1], tolerance=0.05)

    options = {"optimizer": adaptive(width=width), "stochastic": True, "max_steps": 200}
    result = minimize(noisy, np.zeros(N), key=KEY, **options)
    np.testing.assert_allclose(result.params, -1, atol=0.1)


@pytest.mark.slow
def test_noise_that_all_points_of_a_call_share_is_averaged_over_the_steps():
    def on_a_batch(x, key):
        return jnp.sum((x - 1 - jax.random.normal(key, x.shape)) ** 2)

    options = {"optimizer": adaptive(width=128), "stochastic": True, "max_steps": 500}
    result = minimize(on_a_batch, np.zeros(N), key=KEY, **options)
    np.testing.assert_allclose(result.params, 1, atol=0.2)  # One batch's minimum is off by 1.


@pytest.mark.slow
def test_equalities_that_curve_do_not_shorten_the_steps(x64):
    def fun(x):
        return Terms(20 * (x @ x - 5) - x[1], equalities=x @ x - 5)

    result = minimize(fun, [2.0, -1, 0.5], key=KEY, optimizer=adaptive(width=64), max_steps=120)
    assert result.value < -(5**0.5) + 1e-9
    # Within the tolerance a point can gain 2e-7, and still win from the root of that away.
    np.testing.assert_allclose(result.params, [0, 5**0.5, 0], atol=1e-3)


@pytest.mark.slow
def test_many_parameters_under_a_constraint(x64):
    def fun(x):
        return Terms(jnp.sum((x - 1) ** 2), equalities=x.mean())

    result = minimize(fun, np.zeros(250), key=KEY, optimizer=adaptive(width=128), max_steps=1500)
    assert abs(result.params.mean()) < 1e-7
    np.testing.assert_allclose(result.params, 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n", "width", "as_terms", "calls"),
    [
        ("lorenz", 20, 41, False, 60),  # Quasi-Newton steps, with some axes probed on one side.
        ("ring", 36, 256, False, 25),  # Blocks of the Hessian.
        ("arm", 20, 16, False, 120),  # A stencil over several calls.
        ("arm", 20, 16, True, 30),
        ("balls", 12, 512, True, 60),
    ],
)
def test_calls_to_a_calibration(name, n, width, as_terms, calls, x64, lenient):
    problem = getattr(simulators, name)(n)
    fun, opt = problem.terms if as_terms else problem.value, adaptive(width=width)
    options = {"optimizer": opt, "target": problem.target(), "max_steps": calls}
    assert minimize(fun, np.zeros(n), key=KEY, **options).value <= options["target"]


@pytest.mark.slow
@pytest.mark.parametrize(("width", "calls", "share"), [(640, 150, 1e-8), (64, 600, 1e-6)])
def test_coupled_parameters_beyond_a_full_metric(width, calls, share, x64):
    weights = orthonormal(300) * np.logspace(0, 1, 300)[:, None]
    fun, opt = lambda x: jnp.sum((weights @ (x - 1)) ** 2), adaptive(width=width)
    result = minimize(fun, np.zeros(300), key=KEY, optimizer=opt, max_steps=calls)
    assert result.value < share * fun(np.zeros(300))


@pytest.mark.slow
def test_a_stencil_may_take_hundreds_of_calls():
    fun = lambda x: jnp.sum((x - 3) ** 2)  # noqa: E731
    result = minimize(fun, np.zeros(3000), key=KEY, optimizer=adaptive(width=16), max_steps=1600)
    assert result.value < 0.05 * fun(np.zeros(3000))
