"""One method on one problem, with all its runs in one vmapped loop, in float64."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.paper import beds
from examples.paper.methods import METHODS, TOLERANCES


def measure(method: str, name: str, n: int, runs: int, max_steps: int) -> Any:
    """The curve on "quadratic", or the costs on any other problem."""
    with jax.enable_x64(True):
        # DDS uses no random numbers, so its runs would all be the same.
        keys = jax.random.split(jax.random.key(0), 1 if method == "DDS" else runs)
        if name == "quadratic":
            return _curve(method, n, keys, max_steps)
        return _costs(method, beds.load(name, n), keys, max_steps)


def _costs(method: str, problem: Any, keys: jax.Array, max_steps: int) -> list[list[float]]:
    """For each tolerance, each run's evaluations to reach it: infinity if it did not."""
    fun, x0, f_min = problem
    targets = f_min + np.array(TOLERANCES) * (float(fun(x0)) - f_min)

    def run(key: jax.Array, eps: Any, target: Any, history: bool = False) -> stp_jax.Result:
        opt = METHODS[method].make(len(x0), eps)
        return stp_jax.minimize(
            fun, x0, key=key, optimizer=opt, max_steps=max_steps, target=target, history=history
        )

    if METHODS[method].needs_eps:
        results = [
            jax.vmap(run, (0, None, None))(keys, eps, target)
            for eps, target in zip(TOLERANCES, targets, strict=True)
        ]
        return [
            np.where(r.status == stp_jax.Status.TARGET_REACHED, r.num_evals, np.inf).tolist()
            for r in results
        ]
    values, evals = jax.vmap(lambda key: run(key, None, targets.min(), True).history)(keys)
    return [np.where(values <= target, evals, np.inf).min(axis=1).tolist() for target in targets]


def _curve(method: str, n: int, keys: jax.Array, max_steps: int) -> dict[str, list[float]]:
    """The mean over runs of (f − f*)/(f(x₀) − f*), at steps spread evenly on a log scale."""
    fun, x0, f_min = stp_jax.problems.nesterov_quadratic(n)
    opt = METHODS[method].make(n, None)
    values, evals = jax.vmap(
        lambda key: (
            stp_jax.minimize(
                fun, x0, key=key, optimizer=opt, max_steps=max_steps, history=True
            ).history
        )
    )(keys)
    precision = jnp.mean((values - f_min) / (fun(x0) - f_min), axis=0)
    kept = np.unique(np.geomspace(1, max_steps, 400).round().astype(int)) - 1
    return {"evals": evals[0, kept].tolist(), "precision": precision[kept].tolist()}
