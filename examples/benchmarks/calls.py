"""Calls to a solution where a wide call costs no more: `python -m examples.benchmarks.calls`.

A call is one batch of evaluations, or a single point. The call at the start is not counted.
"""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import stp_jax
from examples.benchmarks.tasks import run_saved, table
from examples.models import simulators

WIDTH, SEEDS, MOST_CALLS = 1024, (11, 12, 13), 400
SMOOTH = [
    ("ellipsoid", 30), ("rosenbrock", 30), ("ring", 36), ("lorenz", 30), ("kinetics", 20),
    ("arm", 40), ("arm", 10),
]  # fmt: skip
ROUGH = [("balls", 30), ("friction", 20), ("friction", 10), ("plateaus", 20), ("rastrigin", 20)]
# The figure has one seed. A run of a CMA-ES at n = 1,000 ends sooner, as its steps take seconds.
WIDTHS, SIZES, MOST_PLOTTED = (16, 64, 256, 1024, 4096), (10, 30, 100, 1000), 2000
MOST_WITH_A_LARGE_MATRIX = 100
# In float32, no target is below this share of the first value.
LEAST_SHARE = 1e-9
BBOB_SIZE, BBOB_WIDTH, BBOB_BUDGETS, BBOB_INSTANCES = 10, 256, (10, 30, 100), (11, 12)

# From a batch of points to their values, or to None when the run is to end.
Evaluate = Callable[[np.ndarray], np.ndarray | None]


def asked(opt: stp_jax.Optimizer, evaluate: Evaluate, n: int, seed: int) -> None:
    search = stp_jax.AskTell(opt, np.zeros(n), key=jax.random.key(seed))
    while (values := evaluate(search.ask())) is not None:
        search.tell(values)


def pycma(evaluate: Evaluate, n: int, width: int, seed: int, spread: float) -> None:
    """It starts again whenever it stops."""
    import cma

    for restart in itertools.count():
        options = {"popsize": width, "seed": seed + 100 * restart, "verbose": -9, "verb_log": 0}
        strategy = cma.CMAEvolutionStrategy(np.zeros(n), spread, options)
        while not strategy.stop():
            if (values := evaluate(np.array(points := strategy.ask()))) is None:
                return
            strategy.tell(points, np.nan_to_num(values, nan=1e300, posinf=1e300).tolist())


def evosax(evaluate: Evaluate, n: int, width: int, seed: int, spread: float) -> None:
    from evosax.algorithms import CMA_ES

    strategy, key = CMA_ES(width, jnp.zeros(n)), jax.random.key(seed)
    params = strategy.default_params.replace(std_init=spread)
    state = strategy.init(key, jnp.zeros(n), params)
    for generation in itertools.count():
        own = jax.random.fold_in(key, generation)
        points, state = strategy.ask(own, state, params)
        if (values := evaluate(np.asarray(points))) is None:
            return
        state, _ = strategy.tell(own, points, values, state, params)


SOLVERS: dict[str, Callable[..., None]] = {
    "width": lambda f, n, width, seed, _: asked(stp_jax.adaptive(width=width), f, n, seed),
    "tau=n": lambda f, n, width, seed, _: asked(stp_jax.adaptive(tau=n), f, n, seed),
    "pycma": pycma,
    "evosax CMA_ES": evosax,
}


def calls(solver: str, name: str, n: int, width: int, form: str, most: int, *seeds: int) -> Any:
    """The median calls to the target, or +inf. The `form` is float64, float32 or Terms."""
    with jax.enable_x64(form != "float32"):
        problem = getattr(simulators, name)(n)
        share = max(problem.share, LEAST_SHARE * (form == "float32"))
        target, values_of = problem._replace(share=share).target(), jax.jit(jax.vmap(problem.value))
        terms_of = jax.jit(jax.vmap(problem.terms))

        def run(seed: int) -> float:
            least: list[float] = []

            def evaluate(points: np.ndarray) -> Any:
                values = np.asarray(values_of(points))
                least.append(np.fmin.reduce(values))
                if least[-1] <= target or len(least) > most:
                    return None
                return terms_of(points) if form == "Terms" else values

            SOLVERS[solver](evaluate, n, width, seed, 1.0)
            # An AskTell that does not know of the terms spends its first call on the start.
            start = solver == "tau=n" or form == "Terms"
            return len(least) - start if least[-1] <= target else np.inf

        return float(np.median(list(map(run, seeds))))


def bbob_shares(solver: str, number: int, instance: int) -> list[float]:
    """The share of COCO's targets that one run has reached within each budget of calls."""
    from examples.benchmarks.beds import bbob_case
    from examples.benchmarks.coco import TARGETS

    fun, gaps = bbob_case(number, BBOB_SIZE, instance, precision=TARGETS[-1]).fun, []

    def evaluate(points: np.ndarray) -> np.ndarray | None:
        values = np.array(list(map(fun, points)))
        gaps.append(values.min() - fun.best_value())
        return None if gaps[-1] <= TARGETS[-1] or len(gaps) > BBOB_BUDGETS[-1] else values

    with jax.enable_x64(True):
        SOLVERS[solver](evaluate, BBOB_SIZE, BBOB_WIDTH, instance, 2.0)
    return [np.mean(min(gaps[: most + (solver == "tau=n")]) <= TARGETS) for most in BBOB_BUDGETS]


def at_one_width(folder: Path) -> None:
    columns = [("pycma", "float64"), ("tau=n", "float64")]
    columns += [("width", form) for form in ("float64", "float32", "Terms")]
    tasks = [
        (solver, name, n, WIDTH, form, MOST_CALLS, *SEEDS)
        for name, n in SMOOTH + ROUGH
        for solver, form in columns
    ]
    found = np.reshape(list(run_saved(calls, tasks, folder).values()), (-1, len(columns)))

    def cell(count: float, peer: float = np.inf) -> str:
        ratio = f" ({count / peer:.2f})" * bool(peer < np.inf)
        return f"{count:.0f}{ratio}" if count < np.inf else "–"

    rows = [
        [*problem, *map(cell, row[:2]), *(cell(count, row[0]) for count in row[2:])]
        for problem, row in zip(SMOOTH + ROUGH, found, strict=True)
    ]
    print(table(["Problem", "n", "pycma", "tau=n", "width", "In float32", "With Terms"], rows))


def against_the_width(folder: Path, path: Path) -> None:
    def task(solver: str, n: int, width: int) -> tuple[Any, ...]:
        large = n > 100 and solver in ("pycma", "evosax CMA_ES")
        most = MOST_WITH_A_LARGE_MATRIX if large else MOST_PLOTTED
        return solver, "chain", n, width * (solver != "tau=n"), "float64", most, SEEDS[0]

    found = run_saved(
        calls, itertools.starmap(task, itertools.product(SOLVERS, SIZES, WIDTHS)), folder
    )
    labels = "adaptive(width=…)", "adaptive(tau=n)", "pycma", "evosax CMA_ES"
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for n, axes in zip(
        SIZES, figure.subplots(1, len(SIZES), sharex=True, sharey=True), strict=True
    ):
        for solver, label in zip(SOLVERS, labels, strict=True):
            counts = np.array([found[task(solver, n, width)] for width in WIDTHS])
            [line] = axes.loglog(WIDTHS, counts, "--" if solver == "tau=n" else "o-", label=label)
            most = np.where(counts == np.inf, task(solver, n, WIDTH)[-2], np.nan)
            axes.plot(WIDTHS, most, "^", color=line.get_color(), fillstyle="none")
            print(f"n = {n}, {label}:", *counts)
        axes.set(title=f"n = {n:,}", xlabel="Points in a call")
        axes.set_xticks(WIDTHS, map(str, WIDTHS))
        axes.minorticks_off()
    figure.axes[0].set_ylabel("Calls to the target")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def on_bbob(folder: Path) -> None:
    solvers, numbers = ("width", "tau=n", "pycma"), range(1, 25)
    saved = run_saved(bbob_shares, itertools.product(solvers, numbers, BBOB_INSTANCES), folder)
    means = np.reshape(list(saved.values()), (len(solvers), -1, len(BBOB_BUDGETS))).mean(axis=1)
    rows = [[name, *(f"{v:.2f}" for v in row)] for name, row in zip(solvers, means, strict=True)]
    print(table(["BBOB, calls", *BBOB_BUDGETS], rows))


def main(folder: Path = Path("results/calls")) -> None:
    at_one_width(folder)
    on_bbob(folder)
    against_the_width(folder, Path("docs/figures/calls.png"))


if __name__ == "__main__":
    main()
