"""`adaptive` with one mechanism off at a time: `python -m examples.benchmarks.ablation`."""

import contextlib
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.tasks import run_saved, table

N, RUNS = 8, 20
WEIGHTS = np.logspace(0, 2, N)
PROBLEMS = {
    "ellipsoid": lambda z: jnp.sum(WEIGHTS**3 * z**2),
    "valley": lambda z: jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2),
    "quartic": lambda z: jnp.sum(WEIGHTS * z**4) * 1e6,
    "1-norm": lambda z: jnp.abs(z).sum(),
    "max-norm": lambda z: jnp.abs(WEIGHTS**0.5 * z).max(),
    "rough": lambda z: jnp.sum((WEIGHTS * z) ** 2) * (1 + 1e-4 * jnp.sin(1e12 * z.sum())),
}
# What to replace in stp_jax._methods.adaptive, and with what.
VARIANTS = {
    "all on": {},
    "no secant": {"sweep.secant_change": lambda step, difference: jnp.eye(len(step))},
    "one try a leap": {"sweep.tries_at": lambda count: jnp.int32(1)},
    "no bound on the model": {"sweep._MOST_DISAGREEMENT": 1e30},
    "short probes only": {"sweep._PROBE_SHARES": (1e-6, 1e-6)},
    "long probes only": {"sweep._PROBE_SHARES": (1e-2, 1e-2)},
    "no excursions": {"excursion.value_to_beat": lambda trip, value: value},
}


def measure(variant: str) -> list[str]:
    """For each problem, how many runs reach 1e-6, and their median cost."""

    def fun(x: jax.Array, rotation: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.switch(index, list(PROBLEMS.values()), rotation @ x)

    def cost(index: int, seed: int) -> float:
        rng = np.random.default_rng(1000 + seed)
        x0, args = (
            2 * rng.normal(size=N),
            (np.linalg.qr(rng.normal(size=(N, N)))[0], np.int32(index)),
        )
        result = stp_jax.minimize(fun, x0, key=jax.random.key(seed), args=args, target=1e-6)
        return int(result.num_evals) if result.value <= 1e-6 else np.inf

    with jax.enable_x64(True), contextlib.ExitStack() as patches:
        for name, replacement in VARIANTS[variant].items():
            patches.enter_context(mock.patch(f"stp_jax._methods.adaptive.{name}", replacement))
        costs = np.array([[cost(i, seed) for seed in range(RUNS)] for i in range(len(PROBLEMS))])
    solved = [row[np.isfinite(row)] for row in costs]
    return [variant, *(f"{len(row)} ({np.median(row):.0f})" if len(row) else "0" for row in solved)]


if __name__ == "__main__":
    rows = run_saved(measure, [(variant,) for variant in VARIANTS], Path("results/ablation"))
    print(table([f"Solved of {RUNS} (evaluations)", *PROBLEMS], list(rows.values())))
