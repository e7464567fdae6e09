"""The paper's five experiments: `python -m examples.paper [full | quick | slice]`."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

from examples.benchmarks.tasks import run_saved
from examples.paper.measure import measure
from examples.paper.methods import CURVES, PROFILES, SIZES
from examples.paper.report import report_curves, report_profiles


class Scale(NamedTuple):
    """How much to run: which instances of each bed and which sizes, how often and how long."""

    instances: slice
    sizes: slice
    runs: int
    max_steps: int


SCALES = {
    "full": Scale(slice(None), slice(None), 10, 100_000),
    "quick": Scale(slice(0, 13, 4), slice(2), 3, 5_000),
    "slice": Scale(slice(1), slice(1), 2, 200),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scale", nargs="?", default="full", choices=SCALES)
    parser.add_argument("--results", type=Path, default=Path("results/paper"))
    options = parser.parse_args()
    scale, folder = SCALES[options.scale], options.results / options.scale
    figures = Path("docs/figures") if options.scale == "full" else folder

    def task(method: str, name: str, n: int) -> tuple[Any, ...]:
        return method, name, n, scale.runs, scale.max_steps

    profiles = {
        title: {
            name: [task(name, *instance) for instance in bed[scale.instances]] for name in names
        }
        for title, (bed, names) in PROFILES.items()
    }
    curves = {
        title: {name: [task(name, "quadratic", n) for n in SIZES[scale.sizes]] for name in names}
        for title, names in CURVES.items()
    }
    print(f"Saving to {folder} as the run goes. If interrupted, it goes on from there.")
    everything = [t for plan in (curves | profiles).values() for row in plan.values() for t in row]
    saved = run_saved(measure, everything, folder)

    figures.mkdir(parents=True, exist_ok=True)
    for title, plan in profiles.items():
        costs = {name: [saved[t] for t in row] for name, row in plan.items()}
        print(f"\n{title}\n\n{report_profiles(costs, figures / f'paper_{title}.png')}")
    for title, plan in curves.items():
        lines = {name: {t[2]: saved[t] for t in row} for name, row in plan.items()}
        print(f"\n{title}: evaluations to a relative gap of 0.1 / the gap at the end\n")
        print(report_curves(lines, figures / f"paper_{title}.png"))
    print(f"The figures are in {figures}.")


if __name__ == "__main__":
    main()
