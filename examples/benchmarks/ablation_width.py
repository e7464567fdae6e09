"""`adaptive(width=…)` with one mechanism off at a time, each on a problem that needs it.

Run it with `python -m examples.benchmarks.ablation_width`.
"""

import itertools
from pathlib import Path

import jax.numpy as jnp

from examples.benchmarks import calls
from examples.benchmarks.ablation import replaced
from examples.benchmarks.tasks import run_saved, table

NEWTON, REGION = "strategies.newton.", "strategies.wide_trust_region."
# What to replace, and the problem with its n, width and form.
VARIANTS = {
    "no pairs of axes": (
        {NEWTON + "Newton._probes_with": lambda self, block: 2 + 2 * self.n + 10**6 * block},
        ("ring", 36, 256, "float64"),
    ),
    "no secant": (
        {NEWTON + "bfgs_basis": lambda step, _: jnp.eye(len(step))},
        ("lorenz", 20, 41, "float64"),
    ),
    "no damping": ({NEWTON + "_DAMPINGS": 1}, ("lorenz", 30, 1024, "float64")),
    "errors not measured": (
        {NEWTON + "mean_of_roots": lambda *_: 1e-30},
        ("ring", 36, 128, "float32"),
    ),
    "probes do not grow": ({NEWTON + "_SHARES": (0.01, 0.01)}, ("rippled", 10, 256, "float64")),
    "no step is poor": ({NEWTON + "_POOR": 0.0}, ("kinks", 10, 64, "float64")),
    "no limit on a population's growth": (
        {"strategies.population._MAX_WIDE_GROWTH": 1.0},
        ("friction", 20, 1024, "float64"),
    ),
    "a stencil does not favour its candidate": (
        {REGION + "_BASE_SHARE": 1.0},
        ("lorenz", 30, 1024, "Terms"),
    ),
    "no end to a crawl": ({REGION + "_CRAWL": 0.0}, ("balls", 30, 1024, "Terms")),
}
MAX_CALLS, SEEDS = 200, range(1, 6)


def measure(variant: str, off: bool) -> float:
    replacements, problem = VARIANTS[variant]
    with replaced(replacements if off else {}):
        return calls.calls("width", *problem, MAX_CALLS, *SEEDS)


def main(folder: Path = Path("results/ablation_width")) -> None:
    found = run_saved(measure, itertools.product(VARIANTS, (False, True)), folder)
    rows = [
        [
            variant,
            *problem,
            *(f"{found[variant, off]:.0f}".replace("inf", "–") for off in (False, True)),
        ]
        for variant, (_, problem) in VARIANTS.items()
    ]
    print(table(["Calls", "Problem", "n", "Width", "Form", "All on", "Off"], rows))


if __name__ == "__main__":
    main()
