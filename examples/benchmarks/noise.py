"""Digits gained under independent noise, beside pycma: `python -m examples.benchmarks.noise`."""

import itertools
from pathlib import Path

import numpy as np

from examples.benchmarks.beds import Case, Counted
from examples.benchmarks.solvers import answer
from examples.benchmarks.tasks import run_saved, table

SOLVERS = ("compiled adaptive", "pycma")
N, BUDGET, SEEDS = 8, 4000, (11, 12, 13, 14, 15)
MAX_DIGITS = 8
WEIGHTS = np.logspace(0, 1, N)
# Functions of the rotated and shifted point. The least value of each is 0.
FUNCTIONS = {
    "sphere": lambda z: z @ z,
    "ellipsoid": lambda z: WEIGHTS**4 @ z**2,
    "Rosenbrock": lambda z: np.sum(100 * (z[1:] - z[:-1] ** 2 - 2 * z[:-1]) ** 2 + z[:-1] ** 2),
    "1-norm": lambda z: np.abs(z).sum(),
    "max-norm": lambda z: np.abs(WEIGHTS * z).max(),
}
NOISES = list(itertools.product(("additive", "relative"), (1e-4, 1e-2, 1e-1)))


def digits(solver: str, name: str, kind: str, level: float, seed: int) -> float:
    """By how many digits the true value falls. Additive noise is `level` times the first value."""
    rng = np.random.default_rng(seed)
    rotation, minimum = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.uniform(-2, 2, N)

    def exact(x: np.ndarray) -> float:
        return FUNCTIONS[name](rotation @ (x - minimum))

    def noisy(x: np.ndarray) -> float:
        return (value := exact(x)) + level * rng.normal() * (first if kind == "additive" else value)

    first = exact(np.zeros(N))
    x = answer(solver, Counted(Case(noisy, np.zeros(N), -np.inf, BUDGET, 1.0, flaw="noisy")), seed)
    return -np.log10(max(exact(x) / first, 10.0**-MAX_DIGITS))


def main(folder: Path = Path("results/noise")) -> None:
    axes = SOLVERS, FUNCTIONS, NOISES, SEEDS
    tasks = [(solver, name, *noise, seed) for solver, name, noise, seed in itertools.product(*axes)]
    runs = np.reshape(list(run_saved(digits, tasks, folder).values()), list(map(len, axes)))
    ours, theirs = np.median(runs, axis=-1)
    rows = [
        [name, *(f"{a:.1f} / {b:.1f}" for a, b in zip(*pair, strict=True))]
        for name, *pair in zip(FUNCTIONS, ours, theirs, strict=True)
    ]
    print(table(["Digits, adaptive / pycma", *(f"{k} {level:g}" for k, level in NOISES)], rows))
    print(f"Mean {ours.mean():.1f} / {theirs.mean():.1f}. Least lead {(ours - theirs).min():.1f}.")


if __name__ == "__main__":
    main()
