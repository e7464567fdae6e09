"""The time to calibrate a simulator, with `adaptive(width=…)` and with a plain CMA-ES."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.gpu.cases import STEPS
from examples.gpu.runner import Finding, Timing
from examples.gpu.timing import race
from examples.models import simulators
from examples.models.simulators import Problem

# The simulators, of which the second has contacts.
NAMES = ("ring", "balls")
# The parameters and the points of a call, on an accelerator and on a CPU.
_SIZES, _QUICK_SIZES = (30, 1024), (6, 128)
_MOST_CALLS = 500


def cma_es(problem: Problem, width: int, target: float, key: jax.Array) -> tuple[Any, Any]:
    """The calls and the least value of CMA-ES from 0 with σ = 1, as in Hansen's tutorial."""
    n, dot = problem.n, functools.partial(jnp.matmul, precision="highest")
    weights = np.log((width + 1) / 2 / np.arange(1, width // 2 + 1))
    weights /= weights.sum()
    mu = 1 / np.sum(weights**2)
    c_s, c_c = (mu + 2) / (n + mu + 5), (4 + mu / n) / (n + 4 + 2 * mu / n)
    c_1, damping = 2 / ((n + 1.3) ** 2 + mu), 1 + c_s + 2 * max(((mu - 1) / (n + 1)) ** 0.5 - 1, 0)
    c_mu = min(1 - c_1, 2 * (mu - 2 + 1 / mu) / ((n + 2) ** 2 + mu))

    def generation(state: Any) -> Any:
        count, _, mean, sigma, covariance, p_s, p_c = state
        variances, axes = jnp.linalg.eigh(covariance)
        z = jax.random.normal(jax.random.fold_in(key, count), (width, n))
        y = dot(z * jnp.sqrt(jnp.abs(variances))[None], axes.T)
        values = jnp.nan_to_num(jax.vmap(problem.value)(mean[None] + sigma * y), nan=jnp.inf)
        better = jnp.argsort(values)[: len(weights)]
        z, y = z[better], y[better]
        p_s = (1 - c_s) * p_s + (c_s * (2 - c_s) * mu) ** 0.5 * dot(axes, dot(weights, z))
        length = jnp.linalg.norm(p_s) / (n**0.5 * (1 - 1 / (4 * n)))
        move, steady = dot(weights, y), jnp.where(length < 1.4 + 2 / (n + 1), 1.0, 0.0)
        p_c = (1 - c_c) * p_c + steady * (c_c * (2 - c_c) * mu) ** 0.5 * move
        covariance = (1 - c_1 - c_mu) * covariance + c_1 * jnp.outer(p_c, p_c)
        covariance += c_mu * dot(y.T, weights[:, None] * y)
        growth = jnp.exp(c_s / damping * (length - 1))
        return count + 1, values.min(), mean + sigma * move, sigma * growth, covariance, p_s, p_c

    zeros = jnp.zeros(n)
    start = 0, jnp.inf, zeros, 1.0, jnp.eye(n), zeros, zeros
    return jax.lax.while_loop(lambda s: (s[0] < _MOST_CALLS) & (s[1] > target), generation, start)[
        :2
    ]


def adaptive(problem: Problem, width: int, target: float, key: jax.Array) -> tuple[Any, Any]:
    """The same of `adaptive`."""
    options = {"optimizer": stp_jax.adaptive(width=width), "max_steps": _MOST_CALLS}
    result = stp_jax.minimize(
        problem.value, jnp.zeros(problem.n), key=key, target=target, **options
    )
    return result.num_steps, result.value


def timed(name: str, quick: bool) -> Timing:
    """Each solver's calls and seconds to the target, with compilation left out."""
    n, width = _QUICK_SIZES if quick else _SIZES
    problem, key = getattr(simulators, name)(n), jax.random.key(0)
    target, solvers = problem.target(), {"adaptive": adaptive, "CMA-ES": cma_es}
    runs = [jax.jit(functools.partial(s, problem, width, target)) for s in solvers.values()]
    ends = [run(key) for run in runs]

    def measure() -> Finding:
        times = race(*(functools.partial(run, key) for run in runs))
        figures = {
            solver: {"calls": int(calls), "seconds": STEPS * time, "solved": bool(value <= target)}
            for solver, (calls, value), time in zip(solvers, ends, times, strict=True)
        }
        lines = [
            f"{solver}: {own['calls']} calls in {own['seconds']:.3g} s"
            + (", and short of the target." if not own["solved"] else ".")
            for solver, own in figures.items()
        ]
        summary = "\n".join([f"n = {n}, with {width:,} points a call.", *lines])
        return Finding(summary, figures, "passed" if figures["adaptive"]["solved"] else "failed")

    return measure
