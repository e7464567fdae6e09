"""`adaptive` with one mechanism off at a time: `python -m examples.benchmarks.ablation`."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.benchmarks import mnist, rounding, stepped
from examples.benchmarks.tasks import run_saved, table
from examples.models.stepped import NETWORKS
from stp_jax._methods.adaptive.strategies import population


def weights(z: jax.Array, decades: float) -> jax.Array:
    return jnp.logspace(0, decades, len(z))


def valley(z: jax.Array) -> jax.Array:
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def chain(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) + 2 * jnp.sum(jnp.diff(x) ** 2)


def ripples(z: jax.Array) -> jax.Array:
    return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z))


def rings(z: jax.Array) -> jax.Array:
    """Schaffer's F7: narrow valleys that circle the minimum."""
    radii = jnp.hypot(z[1:], z[:-1])
    return jnp.mean(radii**0.5 * (1 + jnp.sin(50 * radii**0.2) ** 2)) ** 2


def stairs(z: jax.Array) -> jax.Array:
    """An ellipsoid of mixed entries, in steps that are ten times finer near its minimum."""
    z *= weights(z, 0.5)
    z = jnp.where(jnp.abs(z) > 0.5, jnp.round(z), jnp.round(10 * z) / 10)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(len(z), len(z))))[0]
    return jnp.sum(weights(z, 2) * (mixing @ z) ** 2)


def wells(z: jax.Array) -> jax.Array:
    """Twenty bowls, of which the deepest is one of the narrowest."""
    centres = 2 * np.random.default_rng(0).normal(size=(20, len(z)))
    return jnp.min(jnp.sum((z - centres) ** 2, 1) * np.linspace(2, 1, 20) + np.linspace(0, 2, 20))


def on_a_batch(exact: Any, x: jax.Array, key: jax.Array) -> jax.Array:
    return exact(x - jax.random.normal(key, x.shape))


def with_an_offset(exact: Any, x: jax.Array, key: jax.Array) -> jax.Array:
    return exact(x) + jax.random.normal(key)


def with_own_noise(relative: float, additive: float) -> Any:
    """Noise that the points of a step do not share, though they have one key."""

    def noisy(exact: Any, x: jax.Array, key: jax.Array) -> jax.Array:
        bits = jax.lax.bitcast_convert_type(x, jnp.uint32).sum(dtype=jnp.uint32)
        noise = jax.random.normal(jax.random.fold_in(key, bits))
        return exact(x) * (1 + relative * noise) + additive * noise

    return noisy


# Functions of x and of z, which is x rotated. The least value of each is 0.
LOCAL = {
    "ellipsoid": lambda x, z: jnp.sum(weights(z, 6) * z**2),
    "valley": lambda x, z: valley(z),
    "1-norm": lambda x, z: jnp.abs(z).sum(),
    "max-norm": lambda x, z: jnp.abs(weights(z, 1) * z).max(),
    "rippled": lambda x, z: jnp.sum(weights(z, 4) * z**2) * (1 + 1e-4 * jnp.sin(1e12 * z.sum())),
    "ridge": lambda x, z: (x[0] - 3) ** 2 + 100 * jnp.linalg.norm(x[1:] - x[0]),
    "cell": lambda x, z: jnp.where(jnp.abs(z).max() < 0.01, valley(z * 300), jnp.inf),
    "scales": lambda x, z: valley(x * weights(x, 8) / 1e6),
}
ROUGH = {
    "terraces": lambda x, z: jnp.sum(weights(z, 3) * jnp.round(3 * z) ** 2),
    "plateaus": lambda x, z: jnp.sum(jnp.round(z / 10 + 3) ** 2),
    "wall": lambda x, z: jnp.where(z[0] <= 1, jnp.sum((z - 3) ** 2) - 4, jnp.inf),
    "ripples": lambda x, z: ripples(z),
    "ripples on the axes": lambda x, z: ripples(x),
    "rings": lambda x, z: rings(z),
    "wells": lambda x, z: wells(z),
}
FROM_THE_ORIGIN = ("cell", "ridge", "wall")
MANY = {
    "chain": lambda x, z: chain(x),
    "scales": lambda x, z: chain(weights(x, 3) * x),
    "far": lambda x, z: chain(x / 1e5 - 1),
    "coupled": lambda x, z: jnp.sum(weights(z, 3) * z**2),
}
# Under noise, a problem is such a function and the way in which it is seen.
NOISY = {
    "valley, relative 0.01": (LOCAL["valley"], with_own_noise(0.01, 0)),
    "ellipsoid, additive 0.1": (LOCAL["ellipsoid"], with_own_noise(0, 0.1)),
    "1-norm, additive 0.1": (LOCAL["1-norm"], with_own_noise(0, 0.1)),
    "bowl, minibatch": (lambda x, z: jnp.sum(z**2), on_a_batch),
}
WIDE_STEPS = {"wide steps": (lambda x, z: jnp.sum(jnp.round(z / 60 + 3) ** 2), with_an_offset)}
MANY_NOISY = {
    "bowl": (lambda x, z: jnp.sum(z**2), on_a_batch),
    "scales": (lambda x, z: jnp.sum(weights(x, 2) * x**2) / 20, on_a_batch),
}


def unranked(*args: Any, rates_of: Any = population.rates_of) -> Any:
    return rates_of(*args)._replace(rank_one=0.0, rank_mu=0.0)


def luckiest(*args: Any, choose: Any = population.choose) -> Any:
    return choose(*args[:-1], noisy=False)


class Bed(NamedTuple):
    """Problems of one size. Each variant says what to replace in `stp_jax._methods.adaptive`."""

    problems: dict[str, Any]
    n: int
    runs: int
    variants: dict[str, dict[str, Any]]
    noisy: bool = False


def at_the_centre(schedule: Any, step: Any, *_: Any) -> Any:
    return step.centre, False


FIXED_RADIUS = {"strategies.random_lines._RADIUS_RATE": 0.0}
FIXED_RATE = {"strategies.learning_rate.validated": lambda rate, *_: rate}
STRAIGHT = {"strategies.spsa._STRAIGHT_PERIOD": 1}
BEDS = {
    "sweep": Bed(LOCAL, 8, 20, {
        "all on": {},
        "no secant": {"metrics.bfgs_basis": lambda step, _: jnp.eye(len(step))},
        "no bound on the model": {"strategies.sweep._MAX_DISAGREEMENT": 1e30},
        "no shrinking at a wall": {"strategies.sweep._WALL": 1.0},
        "one try a search": {"on_lines.max_trials_at": lambda count: 0 * count + 1},
        "long probes": {"strategies.sweep._PROBE_SHARE": 1e-2},
        "blind to errors": {"strategies.sweep._MAX_ERROR": 0.0},
        "no end to a crawl": {"strategies.sweep.crawl": lambda *_: 0.0},
        "no patience if blind": {"strategies.sweep._BLIND_PATIENCE": 2},
    }),
    "restarts": Bed(ROUGH, 5, 20, {
        "all on": {},
        "no population": {"restarts.BasinHopping._next_role": lambda *_: jnp.int32(0)},
        "no shape from ranks": {"strategies.population.rates_of": unranked},
        "populations of one size": {"restarts._GROWTH": 1.0},
        "any minimum's shape handed on": {"strategies.sweep._GLOBAL_SHARE": 0.6},
        "no step uphill": {"schedule.Schedule.start": at_the_centre},
        "no scan": {"strategies.scan.Scan.is_done": lambda *_: jnp.array(True)},
    }),
    "plateaus": Bed({"stairs": lambda x, z: stairs(z)}, 20, 20, {
        "all on": {},
        "no shape handed on from a plateau": {"strategies.population._PLATEAU": np.inf},
    }),
    "noise": Bed(NOISY, 8, 20, {
        "all on": {},
        "noise not measured": {"noise.mean_of_roots": lambda level, *_: level},
        "probes not sized by it": {"strategies.sweep._CLEAR_OF_NOISE": 0.0},
        "metric not handed on": {"restarts._CLEAR_FALL": np.inf},
        "population not grown": {"strategies.population._MATTERS": np.inf},
        "luckiest point taken": {"strategies.population.choose": luckiest},
    }, noisy=True),
    "ties": Bed(WIDE_STEPS, 5, 20, {
        "all on": {},
        "no widening on ties": {"strategies.population._FLAT_GROWTH": 0.0},
    }, noisy=True),
    "pursuit": Bed(MANY, 250, 5, {
        "all on": {},
        "no metric": {"strategies.pursuit._MAX_CHANGE": 1.0},
        "fixed radius": FIXED_RADIUS,
        "no sweeps": {"plan._MAX_SWEPT": 0},
        "constant initial Hessian": {"metrics._CLEARLY": np.inf},
    }),
    "training": Bed(MANY_NOISY, 250, 5, {
        "all on": {},
        "fixed radius": FIXED_RADIUS,
        "fixed learning rate": FIXED_RATE,
        "straight lines": STRAIGHT,
    }, noisy=True),
}  # fmt: skip
ON_A_NETWORK = {
    "all on": {},
    "fixed learning rate": FIXED_RATE,
    "no scale for each leaf": {"strategies.spsa._AXIS_CHANGE": 1.0},
    "straight lines": STRAIGHT,
    "no early limit on the rate": {"strategies.learning_rate._EARLY_MAX": np.inf},
    "no wait for short probes": {"strategies.spsa._MAX_WAITED": 0},
}
SMOOTH_SHARE = {"strategies.random_lines.ROUGH_SHARE": 0.0}
ON_STEPPED_NETWORKS = {
    "all on": {},
    "no limit on the probes": {"strategies.evolution_strategy._LONGEST_PROBE": np.inf},
    "the rate does not fall": {"strategies.evolution_strategy._FALLING_LINES": np.inf},
    "factors keep their means": {"strategies.random_lines._CENTRING": 0.0},
}
ON_ROUNDED_FITS = {
    "all on": {},
    "probes as on a smooth loss": SMOOTH_SHARE,
    "searches of any length": {"strategies.random_lines.REACH": np.inf},
}


@contextlib.contextmanager
def replaced(variant: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as patches:
        for place, replacement in variant.items():
            patches.enter_context(mock.patch(f"stp_jax._methods.adaptive.{place}", replacement))
        jax.clear_caches()  # The objective is the same, and so the program would be.
        yield


def accuracy(variant: str, seed: int) -> float:
    with replaced(ON_A_NETWORK[variant]):
        return mnist.accuracies("784-96-48-10", seed)[-1]


def stepped_accuracy(variant: str, name: str) -> float:
    with replaced(ON_STEPPED_NETWORKS[variant]):
        return np.mean([stepped.accuracy(name, seed) for seed in stepped.SEEDS[:2]])


def shares_left(variant: str) -> list[float]:
    with replaced(ON_ROUNDED_FITS[variant]):
        return [rounding.share_left("96-96-4", 16, "adaptive", 7, seed) for seed in range(11, 23)]


def measure(name: str, variant: str) -> list[str]:
    """How many runs reach 1e-6 and their median cost, or under noise the median true value."""
    bed = BEDS[name]
    functions = [p[0] if bed.noisy else p for p in bed.problems.values()]

    def exact(x: jax.Array, rotation: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.switch(index, functions, x, rotation @ x)

    def noisy(x: jax.Array, key: jax.Array, rotation: jax.Array, index: jax.Array) -> jax.Array:
        at = functools.partial(exact, rotation=rotation, index=index)
        views = [functools.partial(view, at) for _, view in bed.problems.values()]
        return jax.lax.switch(index, views, x, key)

    def outcome(index: int, seed: int) -> float:
        rng = np.random.default_rng(1000 + seed)
        x0, rotation = 2 * rng.normal(size=bed.n), np.linalg.qr(rng.normal(size=(bed.n,) * 2))[0]
        x0 *= list(bed.problems)[index] not in FROM_THE_ORIGIN
        options = {"key": jax.random.key(seed), "args": (rotation, np.int32(index))}
        if bed.noisy:
            result = stp_jax.minimize(noisy, x0, stochastic=True, **options)
            return float(jax.jit(exact)(result.params, *options["args"]))
        result = stp_jax.minimize(exact, x0, target=1e-6, max_evals=2000 * bed.n, **options)
        return int(result.num_evals) if result.value <= 1e-6 else np.inf

    with jax.enable_x64(True), replaced(bed.variants[variant]):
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
    seeds = mnist.SEEDS[:3]
    found = run_saved(accuracy, itertools.product(ON_A_NETWORK, seeds), Path("results/ablation"))
    rows = [[variant, *(f"{found[variant, s]:.1%}" for s in seeds)] for variant in ON_A_NETWORK]
    print(table(["MNIST, by seed", *seeds], rows))
    tasks = itertools.product(ON_STEPPED_NETWORKS, NETWORKS)
    found = run_saved(stepped_accuracy, tasks, Path("results/ablation/stepped"))
    rows = [[v, *(f"{found[v, n]:.1%}" for n in NETWORKS)] for v in ON_STEPPED_NETWORKS]
    print(table(["Stepped", *NETWORKS], rows))
    found = run_saved(shares_left, zip(ON_ROUNDED_FITS), Path("results/ablation/rounded"))
    rows = [[v, f"{np.median(left):.0e}", f"{max(left):.0e}"] for [v], left in found.items()]
    print(table(["Share of the loss left", "Median", "Worst"], rows))


if __name__ == "__main__":
    main()
