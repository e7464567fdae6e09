"""The key lemma and every theorem, on many chains and functions whose constants are known."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax
from stp_jax import directions, theory
from stp_jax._methods import three_points
from tests.support import KEY, orthonormal, rising

N, CHAINS = 4, 256
SPECTRUM = np.array([1.0, 2.0, 3.0, 4.0])
X0 = np.array([1.0, -1.0, 0.5, 0.5])
LAWS = {
    "sphere": directions.sphere(),
    "gaussian": directions.gaussian(),
    "rademacher": directions.rademacher(),
    "coordinate": directions.coordinate(),
    "weighted": directions.coordinate(rising(N)),
    "basis": directions.basis(orthonormal(N), rising(N)),
    "ngd": directions.normalized_gradient(),
    "signgd": directions.sign_gradient(),
    "nrcd": directions.gradient_coordinate(),
    "nsgd": directions.stochastic_gradient(),
}

pytestmark = pytest.mark.usefixtures("x64")


def quadratic(x):
    """L = 4, λ = 1 and f* = 0."""
    return jnp.sum(SPECTRUM * x**2) / 2


def wavy(x):
    """Not convex, with L = 4 and f* = 0."""
    return jnp.sum(x**2 / 2 + 1.5 * jnp.sin(x) ** 2)


GAP = float(np.sum(SPECTRUM * X0**2) / 2)
# In the Euclidean norm. The dual of the 1-norm is smaller, and λ larger, so both serve it too.
RADIUS = math.sqrt(2 * GAP)


def lemma_holds(name, tau):
    law, alpha = theory.constants(LAWS[name], N, tau=tau), 0.05
    opt = stp_jax.pstp(tau, alpha, LAWS[name])
    step = jax.vmap(lambda key: opt.update(key, X0, opt.init(X0, value=GAP), quadratic)[1].value)
    values = step(jax.random.split(KEY, 20_000))
    bound = GAP - law.mu * alpha * law.norm(SPECTRUM * X0) + 4 * law.gamma * alpha**2 / 2
    return values.mean() <= bound + 4 * values.std() / len(values) ** 0.5 + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tau"), [(name, 1) for name in LAWS] + [(name, 6) for name in list(LAWS)[:6]]
)
def test_key_lemma(name, tau):
    assert lemma_holds(name, tau)


CONVEX = {"lipschitz": 4.0, "radius": RADIUS, "gap": GAP, "eps": 0.1}
STRONG = {"lipschitz": 4.0, "convexity": 1.0, "gap": GAP, "eps": 1e-4}
NONCONVEX = {"lipschitz": 4.0, "gap": float(np.sum(X0**2 / 2 + 1.5 * np.sin(X0) ** 2)), "eps": 0.5}
THEOREMS = {
    theory.nonconvex_decreasing: NONCONVEX,
    theory.nonconvex_constant: NONCONVEX,
    theory.convex_constant: CONVEX,
    theory.convex_gap: CONVEX | {"f_min": 0.0},
    theory.convex_finite_difference: CONVEX,
    theory.strongly_convex_gap: STRONG | {"f_min": 0.0},
    theory.strongly_convex_finite_difference: STRONG,
}
PARALLEL = [theory.nonconvex_decreasing, theory.convex_gap, theory.strongly_convex_gap]
TEN = [(theorem, "sphere", 1) for theorem in THEOREMS] + [(t, "sphere", 4) for t in PARALLEL]


def bound_holds(theorem, name, tau):
    law, given = theory.constants(LAWS[name], N, tau=tau), THEOREMS[theorem]
    plan = theorem(law, **given)
    opt, fun = (
        stp_jax.pstp(tau, plan.stepsize, LAWS[name]),
        wavy if given is NONCONVEX else quadratic,
    )

    def chain(key):
        def step(carry, _):
            x, state = opt.update(key, *carry, fun)
            return (x, state), (state.value, law.norm(jax.grad(fun)(x)))

        return jax.lax.scan(step, (X0, opt.init(X0, value=fun(X0))), length=plan.steps)[1]

    values, gradients = jax.vmap(chain)(jax.random.split(KEY, CHAINS))
    return (gradients.mean(0).min() if fun is wavy else values[:, -1].mean()) <= given["eps"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("theorem", "name", "tau"),
    TEN
    + [(theorem, "signgd", 1) for theorem in PARALLEL]
    + [(theorem, "coordinate", 3) for theorem in PARALLEL],
)
def test_the_bound_holds(theorem, name, tau):
    assert bound_holds(theorem, name, tau)


@pytest.fixture
def broken_step(monkeypatch):
    """A step that is a thousand times too short."""
    monkeypatch.setattr(three_points, "safe_stepsize", lambda stepsize: stepsize / 1000)


@pytest.mark.slow
@pytest.mark.parametrize(("theorem", "name", "tau"), TEN)
def test_the_bound_fails_for_a_broken_step(theorem, name, tau, broken_step):
    assert not bound_holds(theorem, name, tau)


def test_the_lemma_fails_for_a_step_that_tries_one_side_only(monkeypatch):
    probe = three_points.probe

    def one_sided(step, lines, stepsize, shift, mesh):
        found = probe(step, lines, stepsize, shift, mesh)
        return found._replace(best=found.best._replace(evaluation=found.plus.at(0)))

    monkeypatch.setattr(three_points, "probe", one_sided)
    assert not lemma_holds("sphere", 1)


def test_mu_of_the_sphere_has_its_known_values():
    found = [theory.constants(directions.sphere(), n).mu for n in (1, 2, 3, 100, 10**8)]
    np.testing.assert_allclose(found, [1, 2 / np.pi, 0.5, 0.0800, 0.79788e-4], rtol=2e-4)


def test_steps_are_those_of_the_papers_formulas():
    law = theory.Constants(1.0, 0.5, jnp.linalg.norm, True)
    shared = {"lipschitz": 2.0, "gap": 3.0, "eps": 0.07}
    expected = [
        (theory.nonconvex_decreasing, {}, 4 * 2**0.5 * 3 * 2 / (0.25 * 0.07**2)),
        (theory.nonconvex_constant, {}, 2 * 2 * 3 / (0.25 * 0.07**2) - 1),
        (theory.convex_constant, {"radius": 5}, 2 * 25 / (0.25 * 0.07) * math.log(6 / 0.07)),
        (theory.convex_gap, {"radius": 5, "f_min": 0}, 2 * 25 * 2 / 0.25 * (1 / 0.07 - 1 / 3)),
        (theory.convex_finite_difference, {"radius": 5}, 4 * 2 * 25 / 0.25 * (1 / 0.07 - 1 / 3)),
        (theory.strongly_convex_gap, {"convexity": 0.1, "f_min": 0}, 80 * math.log(3 / 0.07)),
        (theory.strongly_convex_finite_difference, {"convexity": 0.1}, 80 * math.log(6 / 0.07)),
    ]
    for theorem, more, steps in expected:
        assert theorem(law, **shared, **more).steps == math.ceil(steps)


SPHERE = theory.constants(directions.sphere(), N)
GAUSSIAN = theory.constants(directions.gaussian(), N)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: theory.convex_finite_difference(GAUSSIAN, **CONVEX), "unit length"),
        (lambda: theory.constants(directions.sign_gradient(), N, tau=2), "mean 0"),
        (lambda: theory.constants(directions.coordinate([1.0, 0.0]), 2), "probs is above 0"),
        (lambda: theory.constants(lambda key, params, **_: params, N), "theory.Constants"),
        (lambda: theory.constants(directions.stochastic_gradient(abs), N), "gamma"),
        (lambda: theory.convex_constant(directions.sphere(), **CONVEX), r"constants\(law, n\)"),
        (lambda: theory.convex_constant(SPHERE, **CONVEX | {"eps": 1e4}), "0 < eps <"),
        (lambda: theory.convex_constant(SPHERE, **CONVEX | {"radius": 0}), "radius must be"),
        (lambda: theory.convex_gap(SPHERE, **CONVEX, f_min=0, alpha0=1.0), "0 < alpha0 <"),
        (lambda: theory.nonconvex_constant(SPHERE, **NONCONVEX, alpha=1.0), "0 < alpha <"),
        (lambda: theory.strongly_convex_gap(SPHERE, **STRONG, f_min=0, theta=2), "0 < theta < 2"),
        (
            lambda: theory.strongly_convex_gap(SPHERE, **STRONG | {"convexity": 99}, f_min=0),
            "No obj",
        ),
    ],
)
def test_what_lies_outside_the_assumptions_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
