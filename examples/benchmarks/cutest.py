"""CUTEst with flawed values, through OptiProfiler: `python -m examples.benchmarks.cutest`."""

import functools
import itertools
from pathlib import Path

import numpy as np
from optiprofiler import Feature, FeaturedProblem, Problem
from optiprofiler.problem_libs.s2mpj import s2mpj_load

from examples.benchmarks.beds import Case, Counted
from examples.benchmarks.solvers import answer
from examples.tasks import run_saved, table

SOLVERS = ("compiled adaptive", "pycma", "Nelder-Mead", "COBYQA", "Py-BOBYQA")
FLAWS = {
    "": Feature("plain"),
    "noisy": Feature("noisy", noise_level=1e-3, noise_type="mixed"),
    "truncated": Feature("truncated", significant_digits=4),
    "failures": Feature("random_nan", nan_rate=0.05),
}
# Of S2MPJ's problems with 3 to 10 free variables and a minimum, we took the 84 that evaluate
# fastest. These are every other one of them, and the constants of `adaptive` were chosen on others.
PROBLEMS = """
ALLINITU BOX3 BROWNDEN BROYDNBDLS CHNRSNBM DENSCHND DEVGLA1 DIXON3DQ ECKERLE4LS EIGENALS ENGVAL1
ERRINRSM FREUROTH GENHUMPS HATFLDD HATFLDFL HEART6LS HELIX HILBERTB KOWOSB LANCZOS2LS LSC1LS
MEYER3 MGH10LS MOREBV NONCVXU2 NONDIA OSCIGRAD PALMER5C PALMER7C PENALTY1 QING RAT42LS RECIPELS
SCOSINE SENSORS SPARSINE SSCOSINE STREG THURBERLS TQUARTIC VARDIM
""".split()  # noqa: SIM905
TOLERANCES = np.logspace(-1, -6, 6)
SEED = 11

load = functools.cache(s2mpj_load)


def ends(solver: str, name: str, flaw: str) -> tuple[float, float]:
    """The true values at the start, and at the point that the solver returns."""
    problem, budget = load(name), 200 * load(name).n
    # OptiProfiler evaluates each point a second time for its own records.
    value_at = functools.lru_cache(1)(lambda point: problem.fun(np.array(point)))
    cached = Problem(lambda x: value_at(tuple(x)), problem.x0)
    flawed = FeaturedProblem(cached, FLAWS[flaw], budget, SEED)
    x = answer(solver, Counted(Case(flawed.fun, problem.x0, -np.inf, budget, 1.0, flaw=flaw)), SEED)
    return problem.fun(problem.x0), float(np.nan_to_num(problem.fun(x), nan=np.inf))


def main(folder: Path = Path("results/cutest")) -> None:
    saved = run_saved(ends, itertools.product(SOLVERS, PROBLEMS, FLAWS), folder)
    least = {
        name: min(saved[solver, name, flaw][1] for solver in SOLVERS for flaw in FLAWS)
        for name in PROBLEMS
    }

    def score(solver: str, name: str, flaw: str) -> float:
        first, last = saved[solver, name, flaw]
        return np.mean(last - least[name] <= TOLERANCES * (first - least[name]))

    rows = [
        [flaw or "plain"]
        + [f"{np.mean([score(solver, name, flaw) for name in PROBLEMS]):.2f}" for solver in SOLVERS]
        for flaw in FLAWS
    ]
    print(table([f"{len(PROBLEMS)} problems", *SOLVERS], rows))


if __name__ == "__main__":
    main()
