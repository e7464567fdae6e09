"""The solvers. Each runs until it gives up, or until the counted objective stops it."""

import functools
import itertools
from typing import Any

import cma
import jax
import numpy as np
import scipy.optimize
from evosax.algorithms import CMA_ES

import stp_jax
from examples.benchmarks.beds import Counted


def adaptive(fun: Counted, seed: int) -> None:
    stp_jax.minimize(stp_jax.host(fun), fun.case.x0, key=jax.random.key(seed), max_evals=10**9)


def multistart(fun: Counted, seed: int) -> None:
    """Twenty starts in BBOB's box, with a twentieth of the budget each."""
    starts = np.random.default_rng(seed).uniform(-4, 4, (20, len(fun.case.x0)))
    share = fun.case.budget // len(starts)
    stp_jax.multistart(stp_jax.host(fun), starts, key=jax.random.key(seed), max_evals=share)


def paper_stp(fun: Counted, seed: int) -> None:
    """A NumPy loop over the directions of `stp()`: its run, without the cost of `host`."""
    x, value = fun.case.x0, fun(fun.case.x0)
    for count, direction in enumerate(np.asarray(_directions(seed, len(x), fun.case.budget))):
        for point in (x + direction / (count + 1) ** 0.5, x - direction / (count + 1) ** 0.5):
            if (found := fun(point)) < value:
                x, value = point, found


@functools.partial(jax.jit, static_argnums=(1, 2))
def _directions(seed: int, n: int, steps: int) -> jax.Array:
    law, key = stp_jax.directions.sphere(), jax.random.key(seed)
    return jax.vmap(lambda count: law.sample(key, np.zeros(n), count=count))(np.arange(steps))


def pycma(fun: Counted, seed: int) -> None:
    """With restarts that double the population."""
    options = {"seed": seed, "verbose": -9, "verb_log": 0}
    cma.fmin2(fun, fun.case.x0, fun.case.spread, options, restarts=9)


@functools.cache
def _cma_es(n: int) -> Any:
    return CMA_ES(4 + int(3 * np.log(n)), np.zeros(n))


def evosax_cma(fun: Counted, seed: int) -> None:
    strategy, key = _cma_es(len(fun.case.x0)), jax.random.key(seed)
    params = strategy.default_params.replace(std_init=fun.case.spread)
    state = strategy.init(key, fun.case.x0, params)
    for generation in itertools.count():
        step_key = jax.random.fold_in(key, generation)
        population, state = strategy.ask(step_key, state, params)
        values = np.array([fun(x) for x in np.asarray(population)])
        state, _ = strategy.tell(step_key, population, values, state, params)


def from_scipy(method: str, **options: Any) -> Any:
    """With tolerances of zero, so that it does not stop short of the target."""
    options |= {"maxiter": 10**9}
    return lambda fun, seed: scipy.optimize.minimize(
        fun, fun.case.x0, method=method, options=options
    )


SOLVERS = {
    "adaptive": adaptive,
    "multistart": multistart,
    "paper STP": paper_stp,
    "pycma": pycma,
    "evosax CMA_ES": evosax_cma,
    "Nelder-Mead": from_scipy("Nelder-Mead", adaptive=True, xatol=0, fatol=0, maxfev=10**9),
    "Powell": from_scipy("Powell", xtol=1e-8, ftol=0, maxfev=10**9),
    "BFGS": from_scipy("BFGS", gtol=0),
}
