"""Pareto fronts beside Optuna's: `python -m examples.benchmarks.fronts [model.onnx]`.

Optuna's GPSampler needs PyTorch. With LCBench's surrogate, as in `cutting`, it also measures what
cutting trials short gains.
"""

import functools
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optuna

import stp_jax
from examples.benchmarks import curves, cutting
from examples.benchmarks.front_tasks import TASKS
from examples.benchmarks.tasks import run_saved, table
from examples.benchmarks.tuning import suggest

TRIALS, SEEDS = 60, range(100, 110)
# On LCBench, in whole trainings.
BUDGETS, LCBENCH_SEEDS = (25,), (100,)
Objective = Callable[[dict[str, Any]], Any]


def hypervolume(points: np.ndarray, reference: np.ndarray) -> float:
    """The volume that the points dominate below the reference, slice by slice."""
    points = points[(points < reference).all(axis=1)]
    points = points[np.argsort(points[:, 0])]
    widths = np.diff(points[:, 0], append=reference[0])
    if len(reference) == 2:
        return float(widths @ (reference[1] - np.minimum.accumulate(points[:, 1])))
    slices = (hypervolume(points[: i + 1, 1:], reference[1:]) for i in range(len(points)))
    return float(widths @ np.fromiter(slices, float))


def front_of(points: np.ndarray) -> np.ndarray:
    points = np.unique(points, axis=0)
    return points[[(points <= point).all(axis=1).sum() == 1 for point in points]]


def missed(runs: list[np.ndarray], known: np.ndarray, margin: float) -> list[float]:
    """For each run, the share that it misses of the hypervolume of the `known` front.

    The reference point lies behind that front's worst values, by `margin` times its extent.
    """
    extent = np.ptp(known, axis=0)
    reference = known.max(axis=0) + margin * np.where(extent > 0, extent, 1)
    whole = hypervolume(known, reference)
    return [1 - hypervolume(run, reference) / whole for run in runs]


def with_tune(batch: int, fun: Objective, space: Any, count: int, seed: int) -> None:
    objectives = dict.fromkeys("abc"[:count], "minimize")
    named = stp_jax.host(lambda s: dict(zip(objectives, fun(s), strict=True)))
    options = {"key": jax.random.key(seed), "max_evals": TRIALS, "batch": batch}
    stp_jax.tune(named, space, objectives=objectives, **options)


def with_optuna(make: Any, fun: Objective, space: Any, count: int, seed: int) -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(directions=["minimize"] * count, sampler=make(seed=seed))
    study.optimize(lambda t: fun({name: suggest(t, name, k) for name, k in space.items()}), TRIALS)


SEARCHES = {
    "tune": functools.partial(with_tune, 1),
    "tune, batch=6": functools.partial(with_tune, 6),
    "TPE": functools.partial(with_optuna, optuna.samplers.TPESampler),
    # Its default population of 50 would leave it a random search.
    "NSGA-II": functools.partial(
        with_optuna, functools.partial(optuna.samplers.NSGAIISampler, population_size=12)
    ),
    "GPSampler": functools.partial(with_optuna, optuna.samplers.GPSampler),
}


def values(search: str, name: str, seed: int) -> list[Any]:
    """The objectives of each trial of one search."""
    (fun, space), found = TASKS[name], []

    def recorded(settings: dict[str, Any]) -> Any:
        found.append(list(fun(settings)))
        return found[-1]

    middle = {key: knob.value(knob.code_at(np.array(0.5))) for key, knob in space.items()}
    SEARCHES[search](recorded, space, len(fun(middle)), seed)
    return found


def size_of(settings: dict[str, Any]) -> float:
    """The decimal logarithm of the weights between LCBench's layers, which narrow as a funnel."""
    widths = np.linspace(settings["units"], 0, settings["layers"], endpoint=False)
    return math.log10(np.r_[100, widths[:-1]] @ widths)


def lcbench_front(task: int, times: int, seed: int, budget: int) -> list[Any]:
    """The front in stages if `times` is 0, or else of `times * budget` whole trainings."""
    bed = cutting.task_of(task)

    def train(settings: dict[str, Any]) -> Iterator[dict[str, float]]:
        return ({"error": v, "size": size_of(settings)} for v in cutting.curve(bed, settings))

    result = stp_jax.tune(
        stp_jax.host((lambda settings: list(train(settings))[-1]) if times else train),
        bed.space,
        key=jax.random.key(100 * seed + task),  # With one key, all tasks would open alike.
        max_evals=budget * (times or 52),
        objectives={"error": "minimize", "size": "minimize"},
    )
    return [list(found.values()) for _, found in result.front]


def on_lcbench(folder: Path) -> None:
    kinds = {"In stages": 0, "Whole trainings": 1, "Twice as many whole trainings": 2}
    tasks = itertools.product(curves.LCBENCH_TASKS, kinds.values(), LCBENCH_SEEDS, BUDGETS)
    saved, shares = run_saved(lcbench_front, tasks, folder), {}
    for task in curves.LCBENCH_TASKS:
        runs = {key: np.array(run) for key, run in saved.items() if key[0] == task}
        known = front_of(np.concatenate(list(runs.values())))
        shares |= zip(runs, missed(list(runs.values()), known, 0.1), strict=True)

    def mean(times: int, budget: int) -> str:
        return f"{np.mean([v for key, v in shares.items() if key[1::2] == (times, budget)]):.3f}"

    rows = [[kind, *(mean(times, budget) for budget in BUDGETS)] for kind, times in kinds.items()]
    print(table(["LCBench", *(f"Epochs of {budget} trainings" for budget in BUDGETS)], rows))


def main(model: str | None, folder: Path = Path("results/fronts")) -> None:
    seeds = dict.fromkeys(SEARCHES, SEEDS) | {"GPSampler": SEEDS[:3]}  # It is by far the slowest.
    tasks = [(s, name, seed) for s in seeds for name in TASKS for seed in seeds[s]]
    saved, rows = run_saved(values, tasks, folder), []
    for name in TASKS:
        runs = {s: [np.array(saved[s, name, seed]) for seed in seeds[s]] for s in seeds}
        known = front_of(np.concatenate([front_of(run) for each in runs.values() for run in each]))
        cells = [
            " / ".join(f"{np.mean(missed(each, known, margin)):.3f}" for margin in (0.1, 1.0))
            for each in runs.values()
        ]
        rows.append([name, f"{len(TASKS[name].space)}, {known.shape[1]}", *cells])
    print(table(["Hypervolume missed", "Knobs, objectives", *SEARCHES], rows), flush=True)
    if model is not None:
        os.environ["LCBENCH"] = model  # That is how it reaches the workers.
        on_lcbench(folder)


if __name__ == "__main__":
    main(*sys.argv[1:2] or [None])
