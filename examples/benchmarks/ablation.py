"""`adaptive` with one mechanism off at a time: `python -m examples.benchmarks.ablation`."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.tasks import run_saved, table


def weights(z: jax.Array, decades: float) -> jax.Array:
    return jnp.logspace(0, decades, len(z))


def valley(z: jax.Array) -> jax.Array:
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def chain(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) + 2 * jnp.sum(jnp.diff(x) ** 2)


# Functions of x and of z, which is x rotated. The least value of each is 0.
FEW = {
    "ellipsoid": lambda x, z: jnp.sum(weights(z, 6) * z**2),
    "valley": lambda x, z: valley(z),
    "quartic": lambda x, z: jnp.sum(weights(z, 2) * z**4) * 1e6,
    "1-norm": lambda x, z: jnp.abs(z).sum(),
    "max-norm": lambda x, z: jnp.abs(weights(z, 1) * z).max(),
    "rough": lambda x, z: jnp.sum(weights(z, 4) * z**2) * (1 + 1e-4 * jnp.sin(1e12 * z.sum())),
    "plateaus": lambda x, z: jnp.sum(jnp.round(z / 3 + 10) ** 2),
    "float32": lambda x, z: valley(z).astype(jnp.float32).astype(float),
    "ridge": lambda x, z: (x[0] - 3) ** 2 + 100 * jnp.linalg.norm(x[1:] - x[0]),
    "walls": lambda x, z: jnp.where(jnp.abs(z).max() < 0.01, valley(z * 300), jnp.inf),
    "scales": lambda x, z: valley(x * weights(x, 8) / 1e6),
}
FROM_THE_ORIGIN = ("walls", "ridge")
MANY = {
    "chain": lambda x, z: chain(x),
    "scales": lambda x, z: chain(weights(x, 3) * x),
    "far": lambda x, z: chain(x / 1e5 - 1),
}
NOISY = {
    "bowl": lambda x, z: jnp.sum(z**2),
    "scales": lambda x, z: jnp.sum(weights(x, 2) * x**2) / 20,
    "1-norm": lambda x, z: jnp.abs(z).sum(),
}


class Bed(NamedTuple):
    """Problems of one size. Each variant says what to replace in `stp_jax._methods.adaptive`."""

    problems: dict[str, Any]
    n: int
    runs: int
    variants: dict[str, dict[str, Any]]
    noisy: bool = False


BEDS = {
    "sweep": Bed(FEW, 8, 20, {
        "all on": {},
        "no secant": {"quasi_newton.secant_change": lambda step, _: jnp.eye(len(step))},
        "no bound on the model": {"quasi_newton._MOST_DISAGREEMENT": 1e30},
        "no shrinking at a wall": {"quasi_newton._WALL": 1.0},
        "no bound on growth": {"quasi_newton.MOST_GROWTH": 1e4, "sweep.MOST_GROWTH": 1e4},
        "one try a search": {"sweep.tries_at": lambda count: jnp.int32(1)},
        "all tries a search": {"line_search._NEAR_ENOUGH": 0.0},
        "short probes only": {"sweep._PROBE_SHARES": (1e-6, 1e-6)},
        "long probes only": {"sweep._PROBE_SHARES": (1e-2, 1e-2)},
        "no patience at a wall": {"sweep._PATIENCE_AT_A_WALL": 2},
        "restarts of one size": {"sweep._RESTART_RANGE": (1.0, 1.0)},
        "no excursions": {"excursion.value_to_beat": lambda excursion, value: value},
    }),
    "pursuit": Bed(MANY, 250, 5, {
        "all on": {},
        "no metric": {"pursuit._MOST_CHANGE": (1.0, 1.0)},
        "fixed radius": {"pursuit._RADIUS_RATE": 0.0},
    }),
    "noise": Bed(NOISY, 8, 20, {
        "all on": {},
        "no metric": {"pursuit._MOST_CHANGE": (1.0, 1.0)},
        "quick metric": {"pursuit._MOST_CHANGE": (30.0, 30.0)},
        "metric every other step": {"pursuit._GROUP_PERIOD": (2, 2)},
        "no running means": {"pursuit._MEAN_RATE": 1.0},
        "fixed radius": {"pursuit._RADIUS_RATE": 0.0},
        "full steps": {"pursuit._DAMPING": 1.0},
        "no annealing": {"pursuit._ANNEALING": 1e30},
    }, noisy=True),
}  # fmt: skip


def measure(name: str, variant: str) -> list[str]:
    """How many runs reach 1e-6 and their median cost, or under noise the median true value."""
    bed = BEDS[name]

    def exact(x: jax.Array, rotation: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.switch(index, list(bed.problems.values()), x, rotation @ x)

    def on_a_batch(x: jax.Array, key: jax.Array, *args: jax.Array) -> jax.Array:
        return exact(x - jax.random.normal(key, x.shape), *args)

    def outcome(index: int, seed: int) -> float:
        rng = np.random.default_rng(1000 + seed)
        x0, rotation = 2 * rng.normal(size=bed.n), np.linalg.qr(rng.normal(size=(bed.n,) * 2))[0]
        x0 *= list(bed.problems)[index] not in FROM_THE_ORIGIN
        options = {"key": jax.random.key(seed), "args": (rotation, np.int32(index))}
        if bed.noisy:
            result = stp_jax.minimize(on_a_batch, x0, stochastic=True, **options)
            return float(jax.jit(exact)(result.params, *options["args"]))
        result = stp_jax.minimize(exact, x0, target=1e-6, **options)
        return int(result.num_evals) if result.value <= 1e-6 else np.inf

    with jax.enable_x64(True), contextlib.ExitStack() as patches:
        for place, replacement in bed.variants[variant].items():
            patches.enter_context(mock.patch(f"stp_jax._methods.adaptive.{place}", replacement))
        rows = np.array(
            [[outcome(i, s) for s in range(bed.runs)] for i in range(len(bed.problems))]
        )
    if bed.noisy:
        return [variant, *(f"{np.median(row):.2g}" for row in rows)]
    solved = [row[np.isfinite(row)] for row in rows]
    return [variant, *(f"{len(row)} ({np.median(row):.0f})" if len(row) else "0" for row in solved)]


def main() -> None:
    tasks = [(name, variant) for name, bed in BEDS.items() for variant in bed.variants]
    rows = run_saved(measure, tasks, Path("results/ablation"))
    for name, bed in BEDS.items():
        title = "Value left" if bed.noisy else f"Solved of {bed.runs} (evaluations)"
        print(table([title, *bed.problems], [rows[name, variant] for variant in bed.variants]))


if __name__ == "__main__":
    main()
