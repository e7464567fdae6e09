"""CUTEst with flawed values, through OptiProfiler: `python -m examples.benchmarks.cutest`."""

import collections
import functools
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from optiprofiler import Feature, FeaturedProblem, Problem
from optiprofiler.problem_libs.s2mpj import s2mpj_load

from examples.benchmarks.beds import Case, Counted
from examples.benchmarks.solvers import answer
from examples.benchmarks.tasks import Task, run_saved, table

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
# With these, the list has all that a budget evaluates in a few seconds. Only two solvers are quick
# enough for so many.
MORE_PROBLEMS = """
BARD BDQRTIC BENNETT5LS BIGGS6 BROWNAL BROYDN3DLS CHNROSNB CHWIRUT2LS COSINE DENSCHNE DEVGLA2
DQRTIC EG2 EIGENBLS ENGVAL2 EXTROSNB GAUSSIAN GROWTHLS GULF HATFLDE HATFLDFLS HEART8LS HILBERTA
HIMMELBF INDEFM KSSLS LANCZOS1LS LANCZOS3LS LSC2LS MGH09LS MGH10SLS NONCVXUN NONDQUAR OSCIPATH
PALMER6C PALMER8C POWER POWERSUM QUARTC RAT43LS ROSZMAN1LS SCHMVETT SCURLY10 SINQUAD SINQUAD2
SPARSQUR SSI STRTCHDV TOINTGSS TRIDIA YFITU
""".split()  # noqa: SIM905
TOLERANCES = np.logspace(-1, -6, 6)
SEED = 11

load = functools.cache(s2mpj_load)


def ends(solver: str, name: str, flaw: str) -> tuple[float, float, float]:
    """The true values at the start, at the point returned, and at the best one evaluated."""
    problem, budget, seen = load(name), 200 * load(name).n, []

    @functools.lru_cache(1)  # OptiProfiler evaluates each point a second time for its own records.
    def value_at(point: tuple[float, ...]) -> float:
        seen.append(problem.fun(np.array(point)))
        return seen[-1]

    cached = Problem(lambda x: value_at(tuple(x)), problem.x0)
    flawed = FeaturedProblem(cached, FLAWS[flaw], budget, SEED)
    x = answer(solver, Counted(Case(flawed.fun, problem.x0, -np.inf, budget, 1.0, flaw=flaw)), SEED)
    last = float(np.nan_to_num(problem.fun(x), nan=np.inf))
    return problem.fun(problem.x0), last, float(np.nanmin(seen))


def scores(saved: dict[Task, Any], which: int) -> dict[tuple[str, str], float]:
    """For each solver and flaw, the share of the tolerances that this one of the `ends` meets."""
    least: dict[str, float] = {}
    for (_, name, _), values in saved.items():
        least[name] = min(least.get(name, np.inf), values[which])
    met = collections.defaultdict(list)
    for (solver, name, flaw), values in saved.items():
        met[solver, flaw] += [values[which] - least[name] <= TOLERANCES * (values[0] - least[name])]
    return {cell: float(np.mean(flags)) for cell, flags in met.items()}


def main(folder: Path = Path("results/cutest")) -> None:
    names, pair = PROBLEMS + MORE_PROBLEMS, SOLVERS[:2]
    saved = run_saved(ends, itertools.product(pair, names, ("", "truncated")), folder)
    rows = [
        [point, *(f"{scores(saved, which)[solver, 'truncated']:.2f}" for solver in pair)]
        for which, point in [(1, "returned"), (2, "best evaluated")]
    ]
    print(table([f"{len(names)} problems, truncated", *pair], rows), flush=True)

    found = scores(run_saved(ends, itertools.product(SOLVERS, PROBLEMS, FLAWS), folder), 1)
    rows = [[flaw or "plain", *(f"{found[s, flaw]:.2f}" for s in SOLVERS)] for flaw in FLAWS]
    print(table([f"{len(PROBLEMS)} problems", *SOLVERS], rows))


if __name__ == "__main__":
    main()
