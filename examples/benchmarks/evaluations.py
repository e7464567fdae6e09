"""Evaluations to a target beside other solvers: `python -m examples.benchmarks.evaluations`."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from examples.benchmarks.beds import BEDS, Counted, make_case
from examples.benchmarks.solvers import answer
from examples.benchmarks.tasks import run_saved, table
from stp_jax import profiles

# The constants of `adaptive` were chosen with seeds, and so BBOB instances, 1 to 3.
SEEDS = (11, 12, 13)
TITLES = {
    "standard": "35 standard problems",
    "float32": "The same, rounded to float32",
    "unimodal": "BBOB unimodal, n = 5 and 20",
    "multimodal": "BBOB multimodal, n = 5",
}
COLORS = {
    "adaptive": "black",
    "paper STP": "tab:blue",
    "pycma": "tab:red",
    "evosax CMA_ES": "tab:orange",
    "Nelder-Mead": "tab:green",
    "Powell": "tab:olive",
    "BFGS": "tab:purple",
}


def solve(solver: str, bed: str, name: str, n: int) -> list[tuple[float, float]]:
    """The evaluations and seconds of each seed's run, or infinity where it failed."""
    runs = []
    for seed in SEEDS:
        with jax.enable_x64(True):
            fun, began = Counted(make_case(bed, name, n, seed)), time.perf_counter()
            answer(solver, fun, seed)
        runs.append((fun.calls, time.perf_counter() - began) if fun.solved else (np.inf, np.inf))
        if len(runs) == 2 and np.isinf(runs).all():
            break  # The median of three is a failure already.
    return runs


def summary(medians: dict[str, np.ndarray]) -> list[list[Any]]:
    """For each solver: problems solved, evaluations over pycma's, and milliseconds a solve."""
    rows = []
    for solver, (evals, seconds) in medians.items():
        solved, ratios = (
            np.isfinite(evals),
            evals / np.nan_to_num(medians["pycma"][0], posinf=np.nan),
        )
        shared = ratios[np.isfinite(ratios)]
        cost = f"{np.exp(np.log(shared).mean()):.2f}" if len(shared) else "–"
        wall = f"{1000 * np.median(seconds[solved]):.0f}" if solved.any() else "–"
        rows.append([solver, f"{solved.sum()} of {len(evals)}", cost, wall])
    return rows


def main(folder: Path = Path("results/evaluations"), figures: Path = Path("docs/figures")) -> None:
    tasks = [(solver, bed, *case) for bed in BEDS for solver in COLORS for case in BEDS[bed]]
    saved = run_saved(solve, tasks, folder)
    figure = Figure(figsize=(10, 7), layout="constrained")
    styles = {solver: {"color": color} for solver, color in COLORS.items()}
    for bed, ax in zip(BEDS, figure.subplots(2, 2).flat, strict=True):
        medians = {
            solver: np.transpose(
                [np.median(saved[solver, bed, *case], axis=0) for case in BEDS[bed]]
            )
            for solver in COLORS
        }
        found = profiles.performance_profiles({solver: row[0] for solver, row in medians.items()})
        profiles.plot(found, ax, styles=styles).get_legend().remove()
        ax.set(title=TITLES[bed], xlabel="evaluations over the best solver's")
        missed = [
            case
            for case, cost in zip(BEDS[bed], medians["adaptive"][0], strict=True)
            if cost == np.inf
        ]
        print(f"\n{TITLES[bed]}. adaptive misses {missed}\n")
        print(
            table(["Solver", "Solved", "Evaluations over pycma's", "ms a solve"], summary(medians))
        )
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(figures / "evaluations.png", dpi=110)


if __name__ == "__main__":
    main()
