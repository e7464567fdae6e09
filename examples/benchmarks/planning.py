"""`planner` beside tuned predictive sampling and MPPI: `python -m examples.benchmarks.planning`."""

import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from examples.benchmarks.tasks import run_saved, table
from examples.models.plants import PLANTS, Plant

ROLLOUTS, TUNING_SEEDS, SEEDS = 129, range(8), range(100, 164)
SIGMAS = (0.06, 0.12, 0.25, 0.5, 1.0, 2.0)
# For each peer, the knots between which its noise is interpolated, and MPPI's temperature as a
# share of the costs' spread. With None each tick is a knot. At 0, MPPI is predictive sampling.
PEERS = {
    "Predictive sampling": ((None,), (0.0,)),
    "MPPI": ((None,), (0.03, 0.1, 0.3, 1.0)),
    "Either, on splines": ((10, 5, 3), (0.0, 0.03, 0.1, 0.3)),
}


def interpolation(horizon: int, knots: int | None) -> np.ndarray:
    """The matrix that takes values at the knots to values at each tick."""
    places = np.linspace(0, horizon - 1, knots or horizon)
    columns = [np.interp(np.arange(horizon), places, unit) for unit in np.eye(len(places))]
    return np.stack(columns, axis=1)


def sampled(plant: Plant, knots: int | None, sigma: Any, temperature: Any, key: Any) -> jax.Array:
    """The closed-loop cost of a peer. The plan itself is one of its rollouts."""
    spread = interpolation(plant.horizon, knots)

    def improve(key: jax.Array, plan: jax.Array, _: Any, state: jax.Array) -> Any:
        noise = jax.random.normal(key, (ROLLOUTS, spread.shape[1], plant.controls)).at[0].set(0)
        plans = jnp.clip(plan[None] + sigma * jnp.einsum("tk,rkc->rtc", spread, noise), -1, 1)
        costs = jax.vmap(plant.cost, (0, None))(plans, state)
        weights = jax.nn.softmax((costs.min() - costs) / (temperature * costs.std() + 1e-12))
        return jnp.tensordot(weights, plans, 1), None

    return plant.closed_loop(key, improve)[1].sum()


def costs(name: str, controller: str) -> tuple[list[float], str]:
    """The cost with each seed, and the setting that was best on other seeds."""
    plant = PLANTS[name]
    if controller == "planner":
        run = jax.jit(lambda key: plant.under_the_planner(key, ROLLOUTS // 2)[1].sum())
        return [float(run(jax.random.key(seed))) for seed in SEEDS], ""
    knots, temperatures = PEERS[controller]
    runs = {count: jax.jit(functools.partial(sampled, plant, count)) for count in knots}

    def with_seeds(setting: tuple[Any, ...], seeds: range) -> list[float]:
        return [float(runs[setting[0]](*setting[1:], jax.random.key(seed))) for seed in seeds]

    settings = itertools.product(knots, SIGMAS, temperatures)
    best = min(settings, key=lambda setting: np.median(with_seeds(setting, TUNING_SEEDS)))
    return with_seeds(best, SEEDS), ", ".join(str(v) for v in best if v)


def main(folder: Path = Path("results/planning")) -> None:
    saved = run_saved(costs, itertools.product(PLANTS, ["planner", *PEERS]), folder)

    def cell(name: str, peer: str) -> str:
        ours, theirs = (np.median(saved[name, own][0]) for own in ("planner", peer))
        return f"{theirs:.1f}, {ours / theirs - 1:+.0%} ({saved[name, peer][1]})"

    rows = [
        [name, f"{np.median(saved[name, 'planner'][0]):.1f}", *(cell(name, p) for p in PEERS)]
        for name in PLANTS
    ]
    print(table(["Plant", "planner", *PEERS], rows))


if __name__ == "__main__":
    main()
