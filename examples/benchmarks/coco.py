"""All of BBOB beside pycma, at three budgets: `python -m examples.benchmarks.coco`."""

import itertools
from pathlib import Path

import numpy as np

from examples.benchmarks.beds import MULTIMODAL, Counted, bbob_case
from examples.benchmarks.solvers import answer
from examples.benchmarks.tasks import run_saved, table

SOLVERS = ("compiled adaptive", "pycma")
SIZES = (5, 10)
INSTANCES = (11, 12, 13, 14, 15)
NUMBERS = range(1, 25)
BUDGETS = (20, 200, 2000)
TARGETS = np.logspace(2, -8, 51)


def shares(solver: str, number: int, n: int, instance: int) -> list[float]:
    """The share of COCO's targets that one run has reached within each budget."""
    fun = Counted(bbob_case(number, n, instance, precision=TARGETS[-1]))
    answer(solver, fun, instance)
    calls, values = np.transpose(fun.records)
    gaps = [values[calls <= budget * n][-1] - fun.case.fun.best_value() for budget in BUDGETS]
    return [np.mean(gap <= TARGETS) for gap in gaps]


def main(folder: Path = Path("results/coco")) -> None:
    saved = run_saved(shares, itertools.product(SOLVERS, NUMBERS, SIZES, INSTANCES), folder)
    rows = []
    for n in SIZES:
        scores = {}
        for solver in SOLVERS:
            runs = [[saved[solver, number, n, i] for i in INSTANCES] for number in NUMBERS]
            means = np.mean(runs, axis=1)
            scores[solver] = np.r_[means.mean(axis=0), means[np.array(MULTIMODAL) - 1, -1].mean()]
            print(f"{solver}, n = {n}:", *(f"f{k} {s:.2f}" for k, s in enumerate(means[:, -1], 1)))
        scores["ratio"] = scores[SOLVERS[0]] / scores["pycma"]
        rows += [[n, name, *(f"{s:.2f}" for s in row)] for name, row in scores.items()]
    print(table(["n", "", *(f"{b}n" for b in BUDGETS), "2000n, many minima"], rows))


if __name__ == "__main__":
    main()
