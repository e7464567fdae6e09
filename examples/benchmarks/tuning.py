"""`tune` beside Optuna: `python -m examples.benchmarks.tuning`.

Optuna's GPSampler needs PyTorch. `--development` runs the tasks on which the constants were chosen.
"""

import functools
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optuna

import stp_jax
from examples.benchmarks.tasks import run_saved, table
from examples.benchmarks.trainings import Trained
from examples.benchmarks.tuning_tasks import DEVELOPMENT, HELD_OUT, TASKS

BUDGETS, SEEDS = (25, 100), range(100, 120)
Objective = Callable[[dict[str, Any]], float]


def suggest(trial: optuna.Trial, name: str, knob: Any) -> Any:
    """A value from the same range, on the same scale."""
    if hasattr(knob, "options"):
        return trial.suggest_categorical(name, knob.options)
    draw = trial.suggest_int if isinstance(knob.low, int) else trial.suggest_float
    return draw(name, knob.low, knob.high, log=knob.log)


def with_optuna(sampler: str, fun: Objective, space: Any, seed: int, trials: int) -> None:
    """Optuna learns nothing from a NaN, so it is told infinity instead."""

    def objective(trial: optuna.Trial) -> float:
        value = fun({name: suggest(trial, name, knob) for name, knob in space.items()})
        return np.inf if np.isnan(value) else value

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed))
    study.optimize(objective, trials)


def with_tune(batch: int, fun: Objective, space: Any, seed: int, trials: int) -> None:
    stp_jax.tune(stp_jax.host(fun), space, key=jax.random.key(seed), max_evals=trials, batch=batch)


def with_adaptive(fun: Objective, space: Any, seed: int, trials: int) -> None:
    """In the unit box from a random start, with integers and choices as rounded numbers."""

    def in_the_box(x: np.ndarray) -> float:
        pairs = zip(space.items(), np.float64(x), strict=True)
        return fun({name: knob.value(knob.code_at(place)) for (name, knob), place in pairs})

    start, opt = np.random.default_rng(seed).random(len(space)), stp_jax.adaptive(lower=0, upper=1)
    options = {"key": jax.random.key(seed), "optimizer": opt, "max_evals": trials}
    stp_jax.minimize(stp_jax.host(in_the_box), start, **options)


SEARCHES = {
    "tune": functools.partial(with_tune, 1),
    "tune, batch=8": functools.partial(with_tune, 8),
    "TPE": functools.partial(with_optuna, "TPESampler"),
    "GPSampler": functools.partial(with_optuna, "GPSampler"),
    "random": functools.partial(with_optuna, "RandomSampler"),
    "adaptive": with_adaptive,
}


@functools.cache
def objective_of(name: str) -> Callable[..., Any]:
    fun = TASKS[name].fun
    return jax.jit(fun) if isinstance(fun, Trained) else fun


def values(search: str, name: str, seed: int) -> list[float]:
    """The values of one search's trials, in their order."""
    found = []

    def recorded(settings: dict[str, Any]) -> float:
        found.append(float(objective_of(name)(settings)))
        return found[-1]

    SEARCHES[search](recorded, TASKS[name].space, seed, BUDGETS[-1])
    return found


def mean_ranks(best: Any) -> list[float]:
    """From each search's values by task and seed, its rank as a mean over the tasks.

    That is also a mean over all ways to pick one run of each search, so seeds need not be paired.
    """

    def behind(ours: np.ndarray, theirs: np.ndarray) -> float:
        ours, theirs = ours[:, :, None], theirs[:, None, :]
        return np.mean((ours > theirs) + (ours == theirs) / 2)

    return [0.5 + sum(behind(ours, theirs) for theirs in best) for ours in best]


def main(names: list[str], folder: Path = Path("results/tuning")) -> None:
    seeds = dict.fromkeys(SEARCHES, SEEDS) | {"GPSampler": SEEDS[:10]}  # It is by far the slowest.
    tasks = [
        (search, *pair) for search in seeds for pair in itertools.product(names, seeds[search])
    ]
    saved = run_saved(values, tasks, folder)
    for budget in BUDGETS:
        least = {task: np.fmin.reduce(run[:budget], initial=np.inf) for task, run in saved.items()}
        best = [np.array([[least[s, n, seed] for seed in seeds[s]] for n in names]) for s in seeds]
        rows = [
            [name, len(TASKS[name].space), *(f"{np.median(runs[i]):.4f}" for runs in best)]
            for i, name in enumerate(names)
        ]
        rows.append(["Mean rank", "", *(f"{rank:.2f}" for rank in mean_ranks(best))])
        print(table([f"Median after {budget} trials", "Knobs", *SEARCHES], rows))


if __name__ == "__main__":
    main(list(DEVELOPMENT if "--development" in sys.argv else HELD_OUT))
