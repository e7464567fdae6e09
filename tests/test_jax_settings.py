"""JAX's flags and transformations around a run."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import stp_jax
from stp_jax import directions, host, minimize, multistart
from tests.support import (
    KEY,
    METHODS,
    OPTIMIZERS,
    QUICK,
    bowl,
    compilations,
    only,
    slow,
    trajectory,
)

X0 = np.array([1.5, -2.0], np.float32)
OPT = stp_jax.adaptive(lower=-9.0)


def by_update(fun, opt):
    x, state = X0, opt.init(X0)
    for _ in range(2):
        x, state = opt.update(KEY, x, state, fun)
    return x


def by_ask_tell(fun, opt):
    search = stp_jax.AskTell(opt, X0, key=KEY)
    while search.num_evals < 6:
        search.tell([fun(x) for x in search.ask()])
    return stp_jax.AskTell(opt, X0, key=KEY, state=search.state).params


OPTIONS = {"key": KEY, "max_steps": 2, "history": True}
DRIVERS = {
    "update": by_update,
    "minimize": lambda fun, opt: minimize(fun, X0, optimizer=opt, **OPTIONS).params,
    "multistart": lambda fun, opt: multistart(fun, X0[None], optimizer=opt, **OPTIONS).params,
    "host": lambda fun, opt: minimize(host(fun), X0, optimizer=opt, **OPTIONS).params,
    "ask_tell": by_ask_tell,
    "scipy": lambda fun, _: (
        optimize.minimize(fun, X0, method=stp_jax.scipy_method, options={"maxiter": 2}).x
    ),
}
CHECKS = (jax.debug_nans, jax.debug_infs, jax.checking_leaks)
NO_JIT = (jax.debug_nans, jax.disable_jit)


# Without jit each operation is compiled alone, once for each dtype and again under vmap.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "flags", "opt"),
    [
        *[pytest.param(d, CHECKS, OPT, id=f"checks-{d}") for d in DRIVERS],
        *[pytest.param(d, NO_JIT, OPT, id=f"no_jit-{d}") for d in DRIVERS],
        *[pytest.param(d, NO_JIT, QUICK, id=f"no_jit-stp-{d}") for d in ("update", "multistart")],
    ],
)
def test_debugging_flags_leave_a_finite_objective_alone(driver, flags, opt):
    with contextlib.ExitStack() as stack:
        for flag in flags:
            stack.enter_context(flag())
        found = DRIVERS[driver](bowl, opt)
    assert bowl(found) < (1e-6 if opt is OPT else bowl(X0))


@pytest.mark.parametrize("name", only(set(METHODS) - {"adaptive"}, METHODS))
def test_without_jit_the_objective_sees_numbers(name):
    seen = []

    def fun(x):
        seen.append(float(x[0]))
        return bowl(x)

    options = {"key": KEY, "optimizer": OPTIMIZERS[name](2), "max_steps": 2}
    with jax.disable_jit():
        result = minimize(fun, X0, **options)
    assert result.num_evals == len(seen)
    np.testing.assert_allclose(result.params, minimize(bowl, X0, **options).params, atol=1e-3)


@pytest.mark.parametrize("driver", ["update", "minimize", "host"])
@pytest.mark.parametrize(
    "opt", [stp_jax.stp(directions=directions.rademacher()), slow(OPT)], ids=["stp", "adaptive"]
)
def test_debug_nans_still_finds_the_objectives_own(driver, opt):
    def later(x):
        return bowl(x) + 0 * jnp.sqrt(x[0] - 1.4)

    with jax.debug_nans(), pytest.raises(FloatingPointError, match="log"):
        DRIVERS[driver](lambda x: jnp.log(x).sum(), opt)
    with jax.debug_nans(), jax.disable_jit(), pytest.raises(FloatingPointError, match="sqrt"):
        DRIVERS[driver](later, opt)


def tilted(x, slope):
    return jnp.sum(x**2 + slope * x)


RUN = {"key": KEY, "optimizer": QUICK, "max_steps": 40}
SOLVERS = {
    "args": lambda a: minimize(tilted, X0, args=(a,), **RUN).params,
    "closure": lambda a: minimize(lambda x: tilted(x, a), X0 * a, **RUN).params,
    "multistart": lambda a: multistart(tilted, X0[None], args=(a,), **RUN).params[0],
    "update": lambda a: trajectory(QUICK, lambda x: tilted(x, a), X0, 40)[0][-1],
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_derivative_of_a_minimum_is_that_at_the_stopped_params(solver):
    def least(slope):  # −slope²/2
        return tilted(jax.lax.stop_gradient(SOLVERS[solver](slope)), slope)

    np.testing.assert_allclose(jax.grad(least)(3.0), -3, atol=1e-2)
    slopes = jnp.array([1.0, 2.0])
    chex.assert_trees_all_close(jax.jit(jax.vmap(jax.grad(least)))(slopes), -slopes, atol=1e-2)


@pytest.mark.slow
def test_autodiff_can_pass_through_an_update_of_adaptive():
    def least(slope):
        opt = stp_jax.adaptive(tau=2)
        x, _ = opt.update(KEY, X0, opt.init(X0, value=tilted(X0, slope)), tilted, slope)
        return tilted(jax.lax.stop_gradient(x), slope)

    slopes = jnp.array([1.0, 2.0])
    chex.assert_trees_all_close(jax.jit(jax.vmap(jax.grad(least)))(slopes), -slopes, atol=1e-2)


def test_differentiating_through_a_run_is_refused():
    with pytest.raises(TypeError, match=r"cannot be differentiated.*stop_gradient"):
        jax.grad(lambda a: SOLVERS["args"](a).sum())(3.0)
    with pytest.warns(UserWarning, match="cannot be differentiated"):
        assert np.isnan(jax.jacfwd(SOLVERS["args"])(3.0)).all()


GENERATORS = ["threefry2x32", "rbg", "unsafe_rbg", "philox2x32", "philox4x32", "threefry4x32"]


@pytest.mark.parametrize("generator", GENERATORS)
def test_every_kind_of_key(generator):
    def fun(x, key):
        return bowl(x) + jax.random.uniform(key)

    options = {"optimizer": stp_jax.stp(), "stochastic": True, "max_steps": 40}
    with jax.default_prng_impl(generator):
        key = jax.random.key(1)
        ends = [
            minimize(fun, X0, key=key, **options).params,
            minimize(host(fun), X0, key=jax.random.PRNGKey(1), **options).params,
            *multistart(fun, np.stack([X0, X0]), key=key, **options).params,
        ]
    assert max(map(bowl, ends)) < 0.1
    np.testing.assert_allclose(ends[0], ends[1], atol=1e-4)
    assert np.all(ends[2] != ends[3])


@pytest.mark.parametrize(
    "flag", sorted({"jax_remat3", "jax_custom_vjp3", "jax_custom_jvp3"} & jax.config.values.keys())
)
def test_flags_that_a_later_jax_will_turn_on_keep_low_rank_and_the_cache(flag):
    def loss(w):
        forward, backward = jax.custom_jvp(jnp.matmul), jax.custom_vjp(lambda x, w: x @ w)
        forward.defjvps(None, None)
        backward.defvjp(lambda x, w: (x @ w, None), lambda *_: (None, None))
        x = jax.checkpoint(lambda w: jax.nn.relu(jnp.ones(20) @ w))(w)
        return bowl(backward(forward(x, w), w))

    opt, start = stp_jax.pstp(2, 0.1, directions.low_rank(), combine="best"), np.eye(20, dtype="f")
    options = {"key": KEY, "optimizer": opt, "max_steps": 3}
    usual, before = minimize(loss, start, **options), jax.config.values[flag]
    jax.config.update(flag, True)
    try:
        assert opt.explain(start, opt.init(start), loss) == {"": "low-rank"}
        minimize(loss, start, **options)
        with compilations() as compiled:
            again = minimize(loss, start, **options)
    finally:
        jax.config.update(flag, before)
    assert not compiled
    np.testing.assert_allclose(again.params, usual.params, atol=1e-6)
