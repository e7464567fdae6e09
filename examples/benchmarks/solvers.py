"""The solvers. Each runs until it gives up, or until the counted objective stops it.

Under noise the lowest value is mostly luck, so a solver that keeps a better estimate returns that.
"""

import contextlib
import functools
import itertools
import warnings
from typing import Any

import cma
import jax
import numpy as np
import scipy.optimize
from evosax.algorithms import CMA_ES

import stp_jax
from examples.benchmarks.beds import Counted, Finished


def _options(fun: Counted) -> dict[str, Any]:
    noisy = fun.case.flaw == "noisy"
    return {"stochastic": noisy, "max_evals": fun.case.budget - 1 if noisy else 10**9}


def adaptive(fun: Counted, seed: int) -> Any:
    objective, key = stp_jax.host(lambda x, *key: fun(x)), jax.random.key(seed)
    return stp_jax.minimize(objective, fun.case.x0, key=key, **_options(fun)).params


class Compiled:
    """The same run in a compiled loop that calls back: quicker, if the objective uses no JAX.

    The objective is no argument, so one program serves all problems of a size. An exception cannot
    pass through the loop, so −inf ends it.
    """

    fun: Counted | None = None

    @classmethod
    def adaptive(cls, fun: Counted, seed: int) -> Any:
        cls.fun = fun
        x = np.array(cls._run(fun.case.x0, seed, **_options(fun)))
        return None if cls.fun is None else x

    @staticmethod
    @functools.partial(jax.jit, static_argnames="stochastic")
    def _run(x0: jax.Array, seed: int, **options: Any) -> Any:
        def fun(x: jax.Array, *key: jax.Array) -> jax.Array:
            # As raw words, since a callback's thread may not have float64 on.
            words, like = x.view(np.uint32), np.zeros(2, np.uint32)
            value = jax.pure_callback(Compiled._value, like, words, vmap_method="sequential")
            return value.view(np.float64)[0]

        return stp_jax.minimize(fun, x0, key=jax.random.key(seed), target=-np.inf, **options).params

    @classmethod
    def _value(cls, words: jax.Array) -> np.ndarray:
        try:
            value = -np.inf if cls.fun is None else cls.fun(np.asarray(words).view(np.float64))
        except Finished:
            cls.fun, value = None, -np.inf
        return np.array([value]).view(np.uint32)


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


def pycma(fun: Counted, seed: int) -> Any:
    """With restarts that double the population. Under noise, one run that returns its mean."""
    case, options = fun.case, {"seed": seed, "verbose": -9, "verb_log": 0}
    if case.flaw == "noisy":
        strategy = cma.CMAEvolutionStrategy(case.x0, case.spread, options)
        with contextlib.suppress(Finished):
            while True:
                points = strategy.ask()
                strategy.tell(points, list(map(fun, points)))
        return strategy.result.xfavorite
    rng = np.random.default_rng(seed)

    def start() -> np.ndarray:
        return case.x0 + (fun.calls > 0) * rng.uniform(-case.reach, case.reach, len(case.x0))

    cma.fmin2(fun, start, case.spread, options, restarts=9)
    return None


def py_bobyqa(fun: Counted, seed: int) -> Any:
    """With its noise option on any flawed objective. It needs finite values, so a failed trial
    gets the worst so far."""
    import pybobyqa

    worst = -np.inf

    def finite(x: np.ndarray) -> float:
        nonlocal worst
        value = fun(x)
        worst = max(worst, value) if value < np.inf else worst
        return min(value, worst) if worst > -np.inf else 1e30

    np.random.seed(seed)
    options = {"maxfun": fun.case.budget - 1, "objfun_has_noise": bool(fun.case.flaw)}
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        return pybobyqa.solve(finite, fun.case.x0, rhoend=1e-12, do_logging=False, **options).x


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

    def solver(fun: Counted, seed: int) -> None:
        scipy.optimize.minimize(fun, fun.case.x0, method=method, options=options)

    return solver


SOLVERS = {
    "adaptive": adaptive,
    "compiled adaptive": Compiled.adaptive,
    "paper STP": paper_stp,
    "pycma": pycma,
    "evosax CMA_ES": evosax_cma,
    "Nelder-Mead": from_scipy("Nelder-Mead", adaptive=True, xatol=0, fatol=0, maxfev=10**9),
    "Powell": from_scipy("Powell", xtol=1e-8, ftol=0, maxfev=10**9),
    "BFGS": from_scipy("BFGS", gtol=0),
    "COBYQA": from_scipy("COBYQA", final_tr_radius=1e-12, maxfev=10**9),
    "Py-BOBYQA": py_bobyqa,
}


def answer(solver: str, fun: Counted, seed: int) -> np.ndarray:
    """Runs a solver in float64. Returns its point, or else the best that it has evaluated."""
    x = None
    quiet = warnings.catch_warnings(action="ignore")
    with jax.enable_x64(True), quiet, contextlib.suppress(Finished):
        x = SOLVERS[solver](fun, seed)
    return fun.best_x if x is None else np.array(x)
