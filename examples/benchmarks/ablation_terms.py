"""`adaptive` on `Terms`, with one mechanism off at a time.

Run it with `python -m examples.benchmarks.ablation_terms`. The problems of a bed are padded to one
form, so that each variant is compiled once for all of them.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.benchmarks.ablation import replaced, ripples, valley, weights
from examples.benchmarks.tasks import run_saved, table
from stp_jax import Terms

TOLERANCES = np.logspace(-1, -6, 6)
SIZES = {"residuals": 12, "inequalities": 6, "equalities": 3}
FIRSTS = np.cumsum([1, *SIZES.values()])[:-1]
TIMES = np.linspace(0, 5.5, 12)
ROWS = np.random.default_rng(0).normal(size=(6, 250))
UNITS = np.logspace(-3, 3, 5)


class Problem(NamedTuple):
    """Runs start at random within `spread` of `start`. The `tolerance` is that of `Terms`."""

    terms: Callable[[jax.Array], Terms]
    start: Any = 0.0
    spread: Any = 2.0
    box: tuple[Any, Any] = (-np.inf, np.inf)
    tolerance: float = 1e-8
    digits: int | None = None  # The optimizer sees only so many digits of each term.


def hs46(x: jax.Array) -> Terms:
    value = (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6
    equalities = [x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 1, x[1] + x[2] ** 4 * x[3] ** 2 - 2]
    return Terms(value, equalities=equalities)


def hs78(x: jax.Array) -> Terms:
    equalities = [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]
    return Terms(x.prod(), equalities=equalities)


def hs80(x: jax.Array) -> Terms:
    return Terms(jnp.exp(x.prod()), equalities=hs78(x).equalities)


def hs83(x: jax.Array) -> Terms:
    a, b, c, d, e = x
    first = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    second = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    third = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    inequalities = [-first, first - 92, 90 - second, second - 110, 20 - third, third - 25]
    value = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return Terms(value, inequalities=inequalities)


def on_a_sphere(value: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], Terms]:
    return lambda x: Terms(value(x), inequalities=0.3 - x[0], equalities=x @ x - len(x))


def polytope(x: jax.Array) -> Terms:
    return Terms(x @ np.arange(1.0, 6), inequalities=[*(-x - 1)[:4], -x.sum(), x @ x - 100])


def parcel(x: jax.Array) -> Terms:
    """The largest volume of a given girth. Off the constraints it has no bound."""
    return Terms(-x.prod(), inequalities=[*(-x), x @ np.arange(1.0, 6) - 30])


def truss(x: jax.Array) -> Terms:
    return Terms(x.sum(), inequalities=jnp.sum(np.array([600.0, 40, 19, 7, 0.1]) / x**3) - 1)


def cusp(x: jax.Array) -> Terms:
    """At the minimum, the constraints have no multipliers."""
    return Terms((x[0] - 2) ** 2 + x[1:] @ x[1:], inequalities=[x[1] - (1 - x[0]) ** 3, -x[1]])


def minimax(x: jax.Array) -> Terms:
    a, b, c, d, top = x
    pieces = [a**4 + b**2 + c**2, (2 - a) ** 2 + (2 - b) ** 2 + d**2, 2 * jnp.exp(b - a + c * d)]
    return Terms(top, inequalities=[piece - top for piece in pieces])


def decays(x: jax.Array, times: Any = TIMES) -> Terms:
    curve = x[0] + x[1] * jnp.exp(-x[3] * times) + x[2] * jnp.exp(-x[4] * times)
    measured = 0.4 + 2 * np.exp(-0.6 * TIMES) - 1.5 * np.exp(-2 * TIMES) + np.sin(9 * TIMES) / 999
    return Terms(residuals=curve - measured)


def thermistor(x: jax.Array) -> Terms:
    def curve(x: Any) -> jax.Array:
        return x[0] * jnp.exp(x[1] / (50 + 14 * TIMES + x[2])) + x[3] + x[4] * TIMES

    return Terms(residuals=curve(x) - curve(np.array([0.0056, 6181, 345, 20, 3])))


def large_residuals(x: jax.Array) -> Terms:
    parts = x[0] + TIMES * x[1] - np.exp(TIMES / 2), x[2] + x[3] * np.sin(TIMES) - np.cos(TIMES)
    return Terms(residuals=parts[0] ** 2 + parts[1] ** 2 + x[4] ** 2)


def singular(x: jax.Array) -> Terms:
    squares = (x[1] - 2 * x[2]) ** 2, 3 * (x[0] - x[3]) ** 2, x[4] ** 3
    return Terms(residuals=[x[0] + 10 * x[1], 2 * (x[2] - x[3]), *squares])


def chain(x: jax.Array) -> Terms:
    return Terms(residuals=[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def bowl(x: jax.Array) -> jax.Array:
    return jnp.sum(weights(x, 1) * (x - 2) ** 2)


CONSTRAINTS = {
    "HS46": Problem(hs46, 1.0),
    "HS78": Problem(hs78),
    "HS80": Problem(hs80, box=(-2.3, 3.2)),
    "HS83": Problem(hs83, [90, 39, 36, 36, 36], 6.0, ([78, 33, 27, 27, 27], [102, 45, 45, 45, 45])),
    "valley": Problem(on_a_sphere(lambda x: valley(x - 0.5))),
    "curved": Problem(on_a_sphere(lambda x: 20 * (x @ x - 5) - x[1])),
    "polytope": Problem(polytope),
    "parcel": Problem(parcel, 3.0),
    "truss": Problem(truss, 2.0, 1.9, (1e-6, np.inf)),
    "cusp": Problem(cusp),
    "minimax": Problem(minimax),
    "units": Problem(lambda x: on_a_sphere(bowl)(x / UNITS), UNITS, UNITS / 2),
    "far": Problem(on_a_sphere(bowl), spread=1e5),
}
FITS = {
    "decays": Problem(decays, [0.5, 1.5, -1, 1, 2], 0.5),
    "slow decays": Problem(lambda x: decays(x, 1e3 * TIMES), [0.5, 1.5, -1, 1e-3, 2e-3], 5e-4),
    "thermistor": Problem(thermistor, [0.02, 4000, 250, 1, 1], [0.01, 500, 50, 1, 1]),
    "large residuals": Problem(large_residuals, spread=25.0),
    "singular": Problem(singular),
    "chain": Problem(chain),
    "almost linear": Problem(lambda x: Terms(residuals=[(x + x.sum() - 6)[1:], x.prod() - 1])),
}
ROUGH = {
    "kinks": Problem(on_a_sphere(lambda x: jnp.abs(weights(x, 1) * (x - 2)).sum())),
    "ridge": Problem(lambda x: Terms(jnp.abs(x - np.arange(5.0)).max(), equalities=x.sum())),
    "ripples": Problem(lambda x: Terms(ripples(x), inequalities=1.6 - x.sum())),
    "stairs": Problem(lambda x: Terms(bowl(jnp.round(4 * x) / 4), inequalities=x.sum() - 3)),
    "wall": Problem(on_a_sphere(lambda x: jnp.where(x[1] < 1.5, bowl(x), jnp.nan))),
    "cut HS78": Problem(hs78, digits=5, tolerance=1e-4),
    "cut truss": CONSTRAINTS["truss"]._replace(digits=4, tolerance=1e-4),
    "cut decays": FITS["decays"]._replace(digits=3),
    "cut chain": Problem(chain, digits=4),
}
MANY = {
    "sphere": Problem(on_a_sphere(bowl), spread=1.0),
    "planes": Problem(lambda x: Terms(bowl(x), equalities=ROWS[:3] @ x - 1), spread=1.0),
    "halves": Problem(lambda x: Terms(bowl(x), inequalities=abs(ROWS) @ x - 1), spread=1.0),
    "far": Problem(on_a_sphere(bowl), spread=100.0),
}


class Bed(NamedTuple):
    """Groups of problems of one size. Under `noise`, each term is off by this share of its size."""

    groups: dict[str, dict[str, Problem]]
    n: int
    runs: int
    variants: dict[str, dict[str, Any]]
    noise: float = 0.0
    budgets: tuple[int, int] = (20, 200)  # In evaluations for each parameter.


def in_the_region(module: str = "trust_region", **replacements: Any) -> dict[str, Any]:
    return {f"strategies.{module}.{name}": new for name, new in replacements.items()}


UNSIZED = {"entry_sizes": lambda here: here.scales}


SMOOTH = {"Constraints": CONSTRAINTS, "Fits": FITS}
FEW = SMOOTH | {"Rough": ROUGH}
BEDS = {
    "few": Bed(FEW, 5, 20, {
        "all on": {},
        "one threshold to accept and shrink": in_the_region(_ACCEPT_ABOVE=0.1),
        "no errors in the ratio": in_the_region(_SLACK=0.0),
        "region not sized by the entries": (
            in_the_region(**UNSIZED) | in_the_region("derivatives", **UNSIZED)
        ),
        "no second-order correction": in_the_region(_offsets=lambda _, __, missed: 0 * missed),
        "any part of the penalty matters": in_the_region(_MATTERS=0.0),
        "done after one failure": in_the_region(_MAX_FAILURES=1),
        "no gain is clear": in_the_region(_CLEAR=np.inf),
        "flat values believed": in_the_region(_FEW_DIGITS=0.0),
        "unfit probes not repeated": in_the_region(_UNFIT=np.inf),
        "whole radius for the constraints": in_the_region("subproblem", _NORMAL_SHARE=1.0),
        "no margin on the penalty": in_the_region("subproblem", _MARGIN=1.0),
        "no damping of BFGS": in_the_region("derivatives", _KEPT=0.0),
        "no Broyden update": in_the_region(_secant=lambda *_: 0.0),
        "long single probes": in_the_region(one_sided_lengths=lambda _, __, lengths: lengths),
        "a population at once": {"model_restarts._FIRST_CREDIT": 0.0},
    }),
    "few, to the end": Bed(FEW, 5, 6, {
        "all on": {},
        "no population": {"model_restarts.PolishedRestarts._next_role": lambda *_: jnp.int32(0)},
        "populations run to their end": {"model_restarts._CONTRACTED": 0.0},
        "no multipliers for a population": {"augmented_lagrangian._GENERATION_RATE": 0.0},
    }, budgets=(500, 2000)),
    "few, noisy": Bed(SMOOTH, 5, 20, {
        "all on": {},
        "no longest probe": in_the_region("derivatives", _MAX_SHARE=np.inf),
        "no shrinking on turns": in_the_region(_caution=lambda _: 1.0),
    }, noise=0.03),
    "many": Bed({"Constraints": MANY}, 250, 3, {
        "all on": {},
        "no multipliers": {"augmented_lagrangian._LINE_RATE": 0.0},
        "multipliers follow far violations": {"augmented_lagrangian._FAR": np.inf},
        "no restoration": {"augmented_lagrangian._is_restoring": lambda *_: jnp.array(False)},
        "restorations of any length": {"augmented_lagrangian._MAX_LINES": (np.inf, 0.0)},
        "no longer wait after a long one": {"augmented_lagrangian._WAIT_SHARE": 0},
    }),
}  # fmt: skip


def as_row(problem: Problem, x: jax.Array) -> jax.Array:
    """The value and all terms, with zeros for those that it lacks, and −1 for inequalities."""
    terms = problem.terms(x)
    parts = [jnp.asarray(terms.value, float)[None]]
    for kind, size in SIZES.items():
        given = jnp.concatenate(
            [jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(getattr(terms, kind)))]
        )
        parts.append(jnp.pad(given, (0, size - len(given)), constant_values=-(kind[0] == "i")))
    return jnp.concatenate(parts)


def as_terms(row: Any, tolerance: Any) -> Terms:
    value, *kinds = jnp.split(row, FIRSTS)
    return Terms(value[0], **dict(zip(SIZES, kinds, strict=True)), tolerance=tolerance)


def ends(name: str, variant: str) -> list[Any]:
    """For each problem, run and budget: the true value or +inf if infeasible, and the calls."""
    bed = BEDS[name]
    problems = [problem for group in bed.groups.values() for problem in group.values()]

    @jax.jit
    def exact(x: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.switch(index, [lambda x, p=p: as_row(p, x) for p in problems], x)

    def seen(x: jax.Array, index: jax.Array, digits: jax.Array, tolerance: jax.Array) -> Terms:
        row = exact(x, index)
        unit = 10 ** (jnp.ceil(jnp.log10(jnp.maximum(abs(row), 1))) - digits)
        return as_terms(jnp.where(digits > 0, jnp.round(row / unit) * unit, row), tolerance)

    def noisy(
        x: jax.Array, key: jax.Array, index: jax.Array, _: Any, tolerance: jax.Array
    ) -> Terms:
        row, bits = exact(x, index), jax.lax.bitcast_convert_type(x, jnp.uint32)
        noise = jax.random.normal(jax.random.fold_in(key, bits.sum(dtype=jnp.uint32)), row.shape)
        sizes = bed.noise * jnp.maximum(abs(row), 1) * (row != 0)
        return as_terms(row + sizes * noise, tolerance)

    @jax.jit
    def run(x0: Any, seed: Any, box: Any, args: Any, budget: Any) -> Any:
        options = {"optimizer": stp_jax.adaptive(**box), "stochastic": bool(bed.noise)}
        fun, key = noisy if bed.noise else seen, jax.random.key(seed)
        result = stp_jax.minimize(fun, x0, key=key, args=args, max_evals=budget, **options)
        return exact(result.params, args[0]), result.num_evals

    def end(index: int, seed: int, calls: int) -> tuple[float, int]:
        problem, rng = problems[index], np.random.default_rng(seed)
        lower, upper = (np.broadcast_to(np.array(side, float), bed.n) for side in problem.box)
        x0 = np.clip(problem.start + problem.spread * rng.uniform(-1, 1, bed.n), lower, upper)
        tolerance = max(problem.tolerance, 3 * bed.noise)
        args = np.int32(index), np.float64(problem.digits or 0), np.float64(tolerance)
        row, spent = run(x0, seed, {"lower": lower, "upper": upper}, args, calls * bed.n)
        value, residuals, inequalities, equalities = np.split(np.asarray(row), FIRSTS)
        total = value[0] + residuals @ residuals
        feasible = max(*inequalities, *abs(equalities)) <= 2 * tolerance
        return float(total) if feasible and total < np.inf else np.inf, int(spent)

    with jax.enable_x64(True), replaced(bed.variants[variant]):
        return [
            [[end(index, seed, calls) for calls in bed.budgets] for seed in range(bed.runs)]
            for index in range(len(problems))
        ]


def scores(values: np.ndarray) -> np.ndarray:
    """The share of tolerances met by each variant on each problem, after each budget.

    They are relative to max(1, |least|), where the least is the best of all runs.
    """
    least = values.min(axis=(0, 2, 3), keepdims=True)
    gaps = (values - least) / np.maximum(abs(least), 1)
    return (gaps[..., None] <= TOLERANCES).mean(axis=(2, 4))


def main() -> None:
    tasks = [(name, variant) for name, bed in BEDS.items() for variant in bed.variants]
    saved = run_saved(ends, tasks, Path("results/ablation/terms"))
    for name, bed in BEDS.items():
        found = np.array([saved[name, variant] for variant in bed.variants])
        met, spent = scores(found[..., 0]), np.median(found[..., -1, 1], axis=(1, 2))
        problems = [problem for group in bed.groups.values() for problem in group]
        firsts = np.cumsum(list(map(len, bed.groups.values())))[:-1]
        rows = []
        for variant, own, calls in zip(bed.variants, met, spent, strict=True):
            cells = [" / ".join(f"{v:.2f}" for v in g.mean(axis=0)) for g in np.split(own, firsts)]
            losses = (met[0] - own).max(axis=1)
            worst = f"{losses.max():.2f}, {problems[losses.argmax()]}" if losses.max() > 0 else ""
            rows.append([variant, *cells, worst, f"{calls:.0f}"])
        print(table([name.capitalize(), *bed.groups, "Largest loss", "Calls"], rows), flush=True)


if __name__ == "__main__":
    main()
