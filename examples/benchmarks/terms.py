"""Constraints and fits from CUTEst, exact and noisy: `python -m examples.benchmarks.terms`."""

import functools
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load

from examples.benchmarks.beds import Finished
from examples.benchmarks.tasks import run_saved, table
from examples.benchmarks.term_solvers import Task, solve
from stp_jax import Terms

# S2MPJ's problems with 3 to 9 free variables, up to 16 inequalities and 8 equalities, that evaluate
# in about a millisecond. These are every other one, and the constants were chosen on the rest.
CONSTRAINED = """
AVGASB BT11 BT13 BT3 BT6 BT9 CANTILVR CHACONN1 CONGIGMZ EIGENACO EIGMAXA FLETCHER GIGOMEZ3 HONG
HS100MOD HS101 HS103 HS21MOD HS26 HS28 HS30 HS32 HS34 HS35 HS37 HS40 HS42 HS44 HS47 HS49 HS51 HS53
HS55 HS60 HS62 HS64 HS66 HS69 HS72 HS75 HS76 HS79 HS81 HS84 HS87 HS95 HS97 HS99 KIWCRESC LSNNODOC
MAKELA1 MATRIX2 MIFFLIN2 MINPERM PENTAGON POLAK4 POLAK6 S365MOD SPINOP STANCMIN WACHBIEG ZY2
""".split()  # noqa: SIM905
# Likewise of its systems of up to 64 equations with no bounds.
FITS = """
ARGLALE BARDNE BROWNDENE DENSCHNDNE EIGENB FREURONE HATFLDDNE HATFLDFLNE HELIXNE KOWOSBNE LANCZOS2
LSC1 MEYER3NE MGH10 RAT42 RECIPE THURBER ZANGWIL3
""".split()  # noqa: SIM905
BUDGETS, TOLERANCES, SEED = (20, 200), np.logspace(-1, -6, 6), 11
# Each term has this noise times max(1, |term|). The second of each pair is that of a noisy run.
NOISE, FEASIBLE = (0.0, 1e-4), (1e-6, 1e-3)

load = functools.cache(s2mpj_load)


def true_terms(name: str, fit: bool, x: np.ndarray) -> list[np.ndarray]:
    """The value, residuals, inequalities and equalities. CUTEst lists a fit as equalities."""
    problem, none = load(name), np.zeros(0)
    equalities = np.concatenate([problem.aeq @ x - problem.beq, problem.ceq(x)])
    if fit:
        return [np.zeros(1), equalities, none, none]
    inequalities = np.concatenate([problem.aub @ x - problem.bub, problem.cub(x)])
    return [np.array([problem.fun(x)]), none, inequalities, equalities]


class Counted:
    """Adds the noise, and notes the true value of each point, or +inf if that is not feasible."""

    def __init__(self, name: str, fit: bool, noisy: bool, seed: int, budget: int) -> None:
        self._name, self._fit, self._noisy, self._budget = name, fit, noisy, budget
        self._rng, self.values = np.random.default_rng(seed), list[float]()

    def __call__(self, x: np.ndarray) -> Terms:
        if len(self.values) == self._budget:
            raise Finished
        problem, tolerance = load(self._name), FEASIBLE[self._noisy]
        value, residuals, inequalities, equalities = parts = true_terms(self._name, self._fit, x)
        off = np.concatenate([inequalities, abs(equalities), problem.xl - x, x - problem.xu])
        total = value[0] + np.sum(residuals**2)
        self.values.append(total if off.max() <= tolerance and total < np.inf else np.inf)
        sizes = [NOISE[self._noisy] * np.maximum(1, abs(part)) for part in parts]
        value, *rest = (
            p + s * self._rng.normal(size=p.shape) for p, s in zip(parts, sizes, strict=True)
        )
        kinds = dict(zip(("residuals", "inequalities", "equalities"), rest, strict=True))
        return Terms(
            0.0 if self._fit else value[0], **kinds, tolerance=tolerance if self._noisy else None
        )


def least_values(solver: str, name: str, fit: bool, noisy: bool) -> list[float]:
    """The true value at the start, and the least feasible one within each budget."""
    problem = load(name)
    x0, budget = np.clip(problem.x0, problem.xl, problem.xu), BUDGETS[-1] * problem.n
    terms = Counted(name, fit, noisy, SEED, budget)
    solve(solver, Task(terms, x0, problem.xl, problem.xu, budget, noisy, FEASIBLE[noisy]), SEED)
    value, residuals, *_ = true_terms(name, fit, x0)
    first = float(value[0] + np.sum(residuals**2))
    return [first, *(float(min(terms.values[: calls * problem.n])) for calls in BUDGETS)]


def score(saved: dict[Any, list[float]], solver: str, noisy: bool) -> np.ndarray:
    """For each budget, the share of tolerances met, beside the best of all exact runs."""
    met = []
    for (own, name, _, flaw), (first, *ends) in saved.items():
        least = min(v[-1] for (_, other, _, f), v in saved.items() if other == name and not f)
        if (own, flaw) == (solver, noisy) and least < np.inf:
            # From an infeasible start the value may have to rise, or need not change.
            way = (
                abs(first - least) if abs(first - least) > 1e-6 * abs(least) else max(1, abs(least))
            )
            met.append(np.subtract(ends, least)[:, None] <= TOLERANCES * way)
    return np.mean(met, axis=(0, 2))


def main(folder: Path = Path("results/terms")) -> None:
    for title, names, fit, solvers in [
        ("with constraints", CONSTRAINED, False, ("adaptive", "SLSQP", "COBYQA", "pycma")),
        ("fits", FITS, True, ("adaptive", "least_squares", "DFO-LS")),
    ]:
        tasks = itertools.product(solvers, names, [fit], (False, True))
        saved = run_saved(least_values, tasks, folder)
        rows = [
            [row, *(" / ".join(f"{v:.2f}" for v in score(saved, s, noisy)) for s in solvers)]
            for row, noisy in [("Exact", False), ("Noisy", True)]
        ]
        print(table([f"{len(names)} {title}", *solvers], rows), flush=True)


if __name__ == "__main__":
    main()
