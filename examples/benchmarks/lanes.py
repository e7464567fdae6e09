"""Optax trainings in eight lanes, in stages and whole: `python -m examples.benchmarks.lanes`."""

import functools
import itertools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import stp_jax
from examples import tune_optax
from examples.benchmarks.tasks import run_saved, table
from examples.benchmarks.trainings import Trained, adamw
from examples.benchmarks.tuning import mean_ranks
from examples.benchmarks.tuning_tasks import ADAMW, TASKS
from examples.models import digits, mnist

LANES, STAGES = 8, tune_optax.EPOCHS
SEEDS, TIMED_SEEDS = range(100, 120), range(100, 107)
# Whether a search has stages, and its budget in whole trainings.
SEARCHES = {"In stages, 32": (True, 32), "Whole, 32": (False, 32), "Whole, 64": (False, 64)}
TIMED_BUDGET = 48


def best_loss(name: str, search: str, seed: int) -> float:
    (fun, space), (in_stages, budget) = TASKS[name], SEARCHES[search]
    if in_stages:
        fun, budget = fun.staged(STAGES), budget * STAGES
    return stp_jax.tune(fun, space, key=jax.random.key(seed), max_evals=budget, batch=LANES).value


def in_order(optimizer: Any, units: int) -> tuple[Any, Any]:
    """An `init` and an `epoch` with no random numbers, so that the lanes share each batch."""

    def init(s: Any, train: digits.Data, valid: digits.Data) -> Any:
        params = digits.init(jax.random.key(0), train[0].shape[1], units)
        return params, optimizer(s).init(params)

    def epoch(carry: Any, s: Any, train: digits.Data, valid: digits.Data) -> tuple[Any, jax.Array]:
        def step(carry: Any, batch: digits.Data) -> Any:
            gradient = jax.grad(digits.loss)(carry[0], batch)
            updates, state = optimizer(s).update(gradient, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        batches = tuple(v.reshape(tune_optax.STEPS_AN_EPOCH, -1, *v.shape[1:]) for v in train)
        carry = jax.lax.scan(step, carry, batches)[0]
        return carry, digits.loss(carry[0], valid)

    return init, epoch


TIMED = {
    "AdamW, 128 units": (*in_order(adamw, 128), ADAMW),
    "SGD, 128 units": (*in_order(tune_optax.optimizer, 128), tune_optax.SPACE | {"noise": 0.0}),
    "SGD, 32 units, random batches": (tune_optax.init, tune_optax.epoch, tune_optax.SPACE),
}


def whole(init: Any, epoch: Any, s: Any, *data: digits.Data) -> jax.Array:
    carry = jax.lax.fori_loop(0, STAGES, lambda _, c: epoch(c, s, *data)[0], init(s, *data))
    return digits.loss(carry[0], data[1])


def history(fun: Any, space: Any, seed: int, budget: int) -> np.ndarray:
    """The seconds and the best loss so far on MNIST, whenever a trial has ended."""
    data, rows, began = mnist.load(), [], time.perf_counter()
    stp_jax.tune(
        fun,
        space,
        key=jax.random.key(seed),
        max_evals=budget * getattr(fun, "num_stages", 1),
        batch=LANES,
        args=data,
        callback=lambda result: rows.append((time.perf_counter() - began, result.value)),
    )
    return np.array(rows)


def median_loss(runs: list[np.ndarray], seconds: float) -> float:
    return np.median([np.fmin.reduce(r[r[:, 0] <= seconds, 1], initial=np.inf) for r in runs])


def timed(name: str) -> list[str]:
    init, epoch, space = TIMED[name]
    funs = functools.partial(whole, init, epoch), stp_jax.staged(init, epoch, STAGES)
    for fun in funs:
        history(fun, space, 0, 2 * LANES)  # It compiles.
    pairs = [[history(fun, space, seed, TIMED_BUDGET) for fun in funs] for seed in TIMED_SEEDS]
    searches = list(map(list, zip(*pairs, strict=True)))
    losses = [median_loss(runs, np.inf) for runs in searches]
    totals = [np.median([run[-1, 0] for run in runs]) for runs in searches]
    times = np.sort(np.concatenate(searches[1])[:, 0])
    reached = next((t for t in times if median_loss(searches[1], t) <= losses[0]), np.inf)
    ratios = (f"{seconds / totals[0]:.2f}" for seconds in (totals[1], reached))
    return [name, f"{totals[0]:.1f}", *(f"{loss:.4f}" for loss in losses), *ratios]


def main(folder: Path = Path("results/lanes")) -> None:
    names = [name for name, task in TASKS.items() if isinstance(task.fun, Trained)]
    saved = run_saved(best_loss, itertools.product(names, SEARCHES, SEEDS), folder)
    best = np.array([[[saved[n, s, seed] for seed in SEEDS] for n in names] for s in SEARCHES])
    rows = [[n, *(f"{v:.4f}" for v in np.median(best[:, i], axis=1))] for i, n in enumerate(names)]
    rows.append(["Mean rank", *(f"{rank:.2f}" for rank in mean_ranks(best))])
    print(table(["Median", *SEARCHES], rows), flush=True)
    header = ["MNIST", "Whole, s", "Its loss", "In stages", "Time in all", "Time to that loss"]
    print(table(header, list(map(timed, TIMED))))


if __name__ == "__main__":
    main()
