"""Figures and tables from saved measurements."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from examples.benchmarks.tasks import table
from examples.paper.methods import METHODS, TOLERANCES
from stp_jax import profiles

STYLES = {name: {"color": m.color, "linestyle": m.linestyle} for name, m in METHODS.items()}
# The accuracy at which the table compares curves. Every size reaches it with the better methods.
CURVE_TOLERANCE = 0.1


def mean_cost(runs: list[float]) -> float:
    """The mean over the runs that succeeded, if at least half did, and else a failure."""
    solved = [cost for cost in runs if np.isfinite(cost)]
    return float(np.mean(solved)) if 2 * len(solved) >= len(runs) else np.inf


def report_profiles(costs: dict[str, list[Any]], file: Path) -> str:
    """Draws a panel for each tolerance. Returns each method's shares: best on, and solved."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    rows: dict[str, list[str]] = {name: [name] for name in costs}
    for index, ax in enumerate(figure.subplots(1, len(TOLERANCES), sharey=True)):
        means = {name: [mean_cost(runs[index]) for runs in bed] for name, bed in costs.items()}
        found = profiles.performance_profiles(means)
        profiles.plot(found, ax, styles=STYLES).get_legend().remove()
        ax.set(title=f"ε = {TOLERANCES[index]:g}", xlabel="evaluations over the best method's")
        ax.label_outer()
        for name, profile in found.items():
            rows[name].append(f"{profile(1):.0%} / {profile(np.inf):.0%}")
    _save(figure, file)
    return table(["Best / solved", *(f"ε = {eps:g}" for eps in TOLERANCES)], list(rows.values()))


def report_curves(curves: dict[str, dict[int, Any]], file: Path) -> str:
    """Draws a panel for each n. Returns the evaluations to CURVE_TOLERANCE, and the last gap."""
    sizes = list(next(iter(curves.values())))
    columns = min(len(sizes), 4)
    figure = Figure(figsize=(10, 1 + 2.3 * -(-len(sizes) // columns)), layout="constrained")
    axes = figure.subplots(
        -(-len(sizes) // columns), columns, sharex=True, sharey=True, squeeze=False
    )
    rows = []
    for n, ax in zip(sizes, axes.flat, strict=False):
        rows.append([n])
        for name, by_size in curves.items():
            evals, precision = np.array(by_size[n]["evals"]), np.array(by_size[n]["precision"])
            ax.loglog(evals, np.maximum(precision, 1e-16), label=name, **STYLES[name])
            reached = evals[precision <= CURVE_TOLERANCE]
            rows[-1].append(
                f"{f'{reached[0]:,}' if len(reached) else 'never'} / {precision[-1]:.1e}"
            )
        ax.set(title=f"n = {n}", xlabel="evaluations", ylabel="mean relative gap", ylim=(1e-5, 2))
        ax.label_outer()
    _save(figure, file)
    return table(["n", *curves], rows)


def _save(figure: Figure, file: Path) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(file, dpi=110)
