"""A network learns to swing up gymnax's Pendulum, by `adaptive` and by two strategies of evosax.

Run it with `python -m examples.pendulum`.
"""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import stp_jax
from examples.models.policies import BUDGET, TAU, Task, evosax

# A run either learns to swing up or gets stuck, so a median needs many.
SEEDS = 15


def adaptive(task: Task, key: jax.Array, budget: int) -> tuple[Any, Any, Any]:
    """The weights, and for each step the evaluations so far and the cost."""
    options = {"optimizer": stp_jax.adaptive(tau=TAU), "stochastic": True, "history": True}
    result = stp_jax.minimize(task.cost, task.init(key), key=key, max_evals=budget, **options)
    return result.params, result.history.num_evals, result.history.value


SEARCHES = {
    "adaptive": adaptive,
    "Sep_CMA_ES": functools.partial(evosax, "Sep_CMA_ES"),
    "Open_ES": functools.partial(evosax, "Open_ES"),
}


def main(seeds: int = SEEDS, plot: Path = Path("results/pendulum.png")) -> dict[str, float]:
    task, keys = Task("Pendulum-v1"), jax.random.split(jax.random.key(0), seeds)
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    ax, scores, grid = figure.subplots(), {}, np.linspace(0, BUDGET, 100)
    print(f"Mean return in 100 new episodes, after {BUDGET} evaluations (median of {seeds} runs):")
    for name, search in SEARCHES.items():
        weights, evaluations, costs = jax.vmap(lambda key, run=search: run(task, key, BUDGET))(keys)
        scores[name] = float(np.median(jax.vmap(task.score)(weights)))
        print(f"  {name:11}{scores[name]:6.0f}", flush=True)
        curves = [np.interp(grid, *curve) for curve in zip(evaluations, -costs, strict=True)]
        ax.plot(grid, np.median(curves, axis=0), label=name)

    ax.set(xlabel="evaluations", ylabel="return in training", title=task.name)
    ax.legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)
    print(f"The learning curves are in {plot}.")
    return scores


if __name__ == "__main__":
    main()
