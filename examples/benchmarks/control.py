"""Policy search beside evosax: `python -m examples.benchmarks.control`."""

import itertools
from pathlib import Path

import jax
import numpy as np

from examples.policies import BUDGET, SEARCHES, Task
from examples.tasks import run_saved, table

NAMES = ("Pendulum-v1", "Acrobot-v1", "MountainCar-v0", "Reacher-misc")
# With the wider layer, each policy has too many weights for a full metric.
WIDTHS = (16, 64)
SEEDS = range(11, 18)


def returns(search: str, name: str, hidden: int) -> list[float]:
    """The median return at the start and at the end."""
    task, keys = Task(name, hidden), jax.vmap(jax.random.key)(np.array(SEEDS))
    ends = jax.vmap(lambda key: SEARCHES[search](task, key, BUDGET)[0])(keys)
    return [float(np.median(jax.vmap(task.score)(w))) for w in (jax.vmap(task.init)(keys), ends)]


def main(folder: Path = Path("results/control")) -> None:
    saved = run_saved(returns, itertools.product(SEARCHES, NAMES, WIDTHS), folder)
    rows = []
    for hidden, name in itertools.product(WIDTHS, NAMES):
        (first, *_), ends = np.transpose([saved[search, name, hidden] for search in SEARCHES])
        ours, theirs = ends[0] - first, ends[1:].max() - first
        share = f"{ours / theirs:.2f}" if theirs > 0 else "–"
        rows.append([name, hidden, *(f"{r:.1f}" for r in (first, *ends)), share])
    print(table(["Return", "Units", "Start", *SEARCHES, "Gain over the better peer's"], rows))


if __name__ == "__main__":
    main()
