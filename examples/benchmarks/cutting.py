"""Cutting trials short, beside whole trainings and Optuna's pruners.

Run `python -m examples.benchmarks.cutting [model.onnx]`. The file is LCBench's surrogate, in the
folder lcbench of github.com/slds-lmu/yahpo_data. Without it, only the deceptive curves run.
"""

import functools
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optuna

import stp_jax
from examples.benchmarks import curves
from examples.benchmarks.tasks import run_saved, table
from examples.benchmarks.tuning import suggest

# In whole trainings.
BUDGETS = (5, 10, 25)
LCBENCH_SEEDS, DECEPTIVE_SEEDS = range(100, 105), range(100, 120)


def curve(task: curves.Task, settings: dict[str, Any]) -> list[float]:
    columns = {name: np.array([[value]]) for name, value in settings.items()}
    return task.curves(**columns)[0].tolist()


def with_stages(task: curves.Task, seed: int, budget: int, stages: int) -> float:
    def train(settings: dict[str, Any]) -> Iterator[float]:
        yield from curve(task, settings)

    options = {"key": jax.random.key(seed), "max_evals": budget * stages}
    return stp_jax.tune(stp_jax.host(train), task.space, **options).value


def whole(times: int, task: curves.Task, seed: int, budget: int, stages: int) -> float:
    fun = stp_jax.host(lambda settings: curve(task, settings)[-1])
    return stp_jax.tune(fun, task.space, key=jax.random.key(seed), max_evals=times * budget).value


def with_tpe(pruner: str, task: curves.Task, seed: int, budget: int, stages: int) -> float:
    """The pruners have their defaults, and Hyperband is told the number of stages."""
    spent = itertools.count(1)

    def objective(trial: optuna.Trial) -> float:
        losses = curve(task, {name: suggest(trial, name, k) for name, k in task.space.items()})
        for stage, loss in enumerate(losses, 1):
            if next(spent) > budget * stages:
                trial.study.stop()
                raise optuna.TrialPruned
            trial.report(loss, stage)
            if stage < stages and trial.should_prune():
                raise optuna.TrialPruned
        return loss

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options = {"max_resource": stages} if pruner == "Hyperband" else {}
    study = optuna.create_study(
        study_name=str(seed),  # Hyperband draws its brackets from the name.
        sampler=optuna.samplers.TPESampler(seed=seed),
        pruner=getattr(optuna.pruners, f"{pruner}Pruner")(**options),
    )
    study.optimize(objective)
    return study.best_value


SEARCHES = {
    "tune, in stages": with_stages,
    "tune, whole trainings": functools.partial(whole, 1),
    "tune, twice as many whole trainings": functools.partial(whole, 2),
    "TPE, whole trainings": functools.partial(with_tpe, "Nop"),
    "TPE, median pruner": functools.partial(with_tpe, "Median"),
    "TPE, successive halving": functools.partial(with_tpe, "SuccessiveHalving"),
    "TPE, Hyperband": functools.partial(with_tpe, "Hyperband"),
}


def task_of(name: int | str) -> curves.Task:
    """A number is a task of LCBench."""
    return curves.DECEPTIVE.get(name) or curves.lcbench(os.environ["LCBENCH"], name)


@functools.cache
def scale_of(name: int | str) -> tuple[float, float, int]:
    """The least and the median last loss of 20,000 random settings, and the number of stages."""
    task, rng = task_of(name), np.random.default_rng(0)

    def drawn(count: int) -> dict[str, np.ndarray]:
        return {name: knob.code_at(rng.random((count, 1))) for name, knob in task.space.items()}

    ends = [(task.ends or task.curves)(**drawn(500))[:, -1] for _ in range(40)]
    return float(np.min(ends)), float(np.median(ends)), task.curves(**drawn(1)).shape[1]


def regrets(name: int | str, search: str, seed: int) -> list[float]:
    """One for each budget, from a search of its own."""
    least, median, stages = scale_of(name)
    found = (SEARCHES[search](task_of(name), seed, budget, stages) for budget in BUDGETS)
    return [(loss - least) / (median - least) for loss in found]


def mean(saved: dict[Any, list[float]], search: str, names: Any, digits: int) -> str:
    runs = [run for (name, own, _), run in saved.items() if own == search and name in names]
    return " / ".join(f"{regret:.{digits}f}" for regret in np.mean(runs, axis=0))


def main(model: str | None, folder: Path = Path("results/cutting")) -> None:
    if model is not None:
        os.environ["LCBENCH"] = model  # That is how it reaches the workers.
        tasks = itertools.product(curves.LCBENCH_TASKS, SEARCHES, LCBENCH_SEEDS)
        saved = run_saved(regrets, tasks, folder)
        rows = [[search, mean(saved, search, curves.LCBENCH_TASKS, 2)] for search in SEARCHES]
        print(table(["LCBench", "Regret"], rows), flush=True)
    searches = ["tune, in stages", "tune, whole trainings", "TPE, Hyperband"]
    saved = run_saved(
        regrets, itertools.product(curves.DECEPTIVE, searches, DECEPTIVE_SEEDS), folder
    )
    rows = [[name, *(mean(saved, s, [name], 3) for s in searches)] for name in curves.DECEPTIVE]
    print(table(["Regret", *searches], rows))


if __name__ == "__main__":
    main(*sys.argv[1:2] or [None])
