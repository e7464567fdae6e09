"""The problems on which solvers are compared, as plain Python functions that count their calls."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cocoex
import jax
import numpy as np

from examples.paper.beds import load
from stp_jax import problems

UNIMODAL = (1, 2, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14)
MULTIMODAL = (3, 4, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24)

# Each bed lists (problem, n). A run's seed is also the number of its BBOB instance.
BEDS = {
    "standard": [(name, 0) for name in problems.mgh_names()],
    "float32": [(name, 0) for name in problems.mgh_names()],
    "unimodal": [(f"f{number}", n) for n in (5, 20) for number in UNIMODAL],
    "multimodal": [(f"f{number}", 5) for number in MULTIMODAL],
}


class Case(NamedTuple):
    """A problem to solve.

    Attributes:
        spread: The first standard deviation that CMA-ES is given.
        reach: CMA-ES restarts from anywhere within this of `x0`, in each entry.
        flaw: "noisy", "truncated", "failures" or "", for the solvers that can be told.
    """

    fun: Callable[[np.ndarray], float]
    x0: np.ndarray
    target: float
    budget: int
    spread: float
    reach: float = 0.0
    flaw: str = ""


def make_case(bed: str, name: str, n: int, seed: int) -> Case:
    if bed in ("unimodal", "multimodal"):
        return bbob_case(int(name[1:]), n, seed, precision=1e-6)
    fun, x0, f_min = _standard(name)
    target = f_min + 1e-5 * (fun(x0) - f_min)
    if bed == "float32":
        return Case(
            lambda x: _in_float32(fun(x)), x0, _in_float32(target), 1000 * (len(x0) + 1), 1.0
        )
    return Case(fun, x0, target, 1000 * (len(x0) + 1), spread=1.0)


def bbob_case(number: int, n: int, instance: int, precision: float) -> Case:
    bbob = cocoex.BareProblem("bbob", number, n, instance)
    return Case(bbob, np.zeros(n), bbob.best_value() + precision, 2000 * n, spread=2.0, reach=4.0)


def _in_float32(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(value))


@functools.cache
def _standard(name: str) -> tuple[Callable[[np.ndarray], float], np.ndarray, float]:
    problem = load(name)
    program = jax.jit(problem.fun).lower(problem.x0).compile()
    return lambda x: float(program(x)), np.array(problem.x0), problem.f_min


class Finished(Exception):
    """The target is reached or the budget is spent."""


class Counted:
    """The objective as every solver sees it. It alone counts, and it ends the run."""

    def __init__(self, case: Case) -> None:
        self.case, self.calls, self.solved = case, 0, False
        self.best_x, self.records = case.x0, [(0, np.inf)]

    def __call__(self, x: np.ndarray) -> float:
        self.calls += 1
        value = float(self.case.fun(np.asarray(x, np.float64)))
        if value < self.records[-1][1]:
            self.best_x = np.array(x, np.float64)
            self.records.append((self.calls, value))
        self.solved = value <= self.case.target
        if self.solved or self.calls >= self.case.budget:
            raise Finished
        return np.inf if np.isnan(value) else value
