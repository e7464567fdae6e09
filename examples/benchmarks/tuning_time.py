"""The time that `tune` takes, beside Optuna: `python -m examples.benchmarks.tuning_time`."""

import time
from typing import Any

import jax
import numpy as np

import stp_jax
from examples import tune_optax
from examples.benchmarks.tasks import table
from examples.benchmarks.tuning import SEARCHES
from examples.benchmarks.tuning_tasks import TASKS
from examples.models import digits

TEN_KNOBS = TASKS["AdamW, autoencoder, loss"].space
# The lengths of each search, by the last 20 trials of which it is timed.
TRIALS = {"tune": (100, 1000), "TPE": (100, 1000), "GPSampler": (100,)}
BATCHES = {"tune, batch=8": 8, "tune": 1}


def choosing(search: str) -> list[str]:
    """The longest wait in the first 20 trials, which is the set-up, and the later ones."""
    times = []

    def free(settings: dict[str, Any]) -> float:
        times.append(time.perf_counter())
        return sum(np.log(0.01 + value) ** 2 for value in settings.values())

    SEARCHES[search](free, TEN_KNOBS, 0, max(TRIALS[search]))
    waits = np.diff(times)
    later = [f"{1000 * waits[count - 21 : count].mean():.0f}" for count in TRIALS[search]]
    return [search, f"{waits[:20].max():.1f}", *later, ""][:4]


def last_loss(settings: dict[str, Any], train: digits.Data, valid: digits.Data) -> jax.Array:
    return digits.loss(tune_optax.fit(settings, train, valid), valid)


def tuned(search: str, seed: int) -> tuple[float, float]:
    """The seconds for 100 trials of the optax example with all its compiling, and the best loss."""
    jax.clear_caches()
    began, space, data = time.perf_counter(), tune_optax.SPACE, (tune_optax.TRAIN, tune_optax.VALID)
    if search == "TPE":
        found, loss = [], jax.jit(lambda settings: last_loss(settings, *data))
        SEARCHES[search](lambda s: found.append(float(loss(s))) or found[-1], space, seed, 100)
        best = np.nanmin(found)
    else:
        options = {"key": jax.random.key(seed), "max_evals": 100, "batch": BATCHES[search]}
        best = stp_jax.tune(last_loss, space, args=data, **options).value
    return time.perf_counter() - began, best


def main() -> None:
    header = ["Choosing a trial", "Set-up, s", "At 100 trials, ms", "At 1,000, ms"]
    print(table(header, list(map(choosing, TRIALS))), flush=True)
    searches = *BATCHES, "TPE"
    runs = np.median([[tuned(search, seed) for search in searches] for seed in range(5)], axis=0)
    rows = [
        [search, f"{seconds:.1f}", f"{seconds / runs[-1, 0]:.2f}", f"{best:.4f}"]
        for search, (seconds, best) in zip(searches, runs, strict=True)
    ]
    print(table(["100 trials", "Seconds", "Over TPE's", "Loss"], rows))


if __name__ == "__main__":
    main()
