"""Trains a spiking network on real digits: `make demo`.

A spike is a step, so the gradient of its hidden layer is zero and backpropagation cannot train it.
First comes a vmapped sweep of the paper's STP over stepsizes and seeds, then `adaptive`, which
has nothing to sweep. A validation set picks the winner, and a test set scores it.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import stp_jax
from examples.models import digits, spiking
from examples.models.spiking import CHECKS, SEEDS, TRAIN
from stp_jax import directions

STEPSIZES = (0.1, 0.3, 1.0, 3.0)


def stp(stepsize: jax.Array) -> stp_jax.Optimizer:
    return stp_jax.stp(stepsize, directions.rademacher())


def train(make: Any, settings: jax.Array, evals: int, name: str) -> tuple[Any, np.ndarray]:
    """A chain for each setting and seed. Returns their parameters and validation curves."""
    checks, curves = spiking.training(make, settings, evals), []
    for check in (bar := tqdm(checks, name, CHECKS, unit="check")):
        curves.append(check.accuracies)
        bar.set_postfix_str(f"best validation accuracy {check.accuracies.max():.1%}")
    return check.params, np.transpose(curves)


def draw(names: list[str], curves: np.ndarray, evals: int, file: Path) -> None:
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    ax, spent = figure.subplots(), np.linspace(0, evals, CHECKS + 1)[1:]
    for name, runs in zip(names, 100 * curves, strict=True):
        style = {"color": "black", "linewidth": 2} if name == "adaptive" else {}
        [line] = ax.plot(spent, runs.mean(0), label=name, **style)
        ax.fill_between(spent, runs.min(0), runs.max(0), color=line.get_color(), alpha=0.15, lw=0)
    ax.set(xlabel="evaluations", ylabel="validation accuracy (%)", ylim=(0, 100))
    ax.set_title(f"A spiking network on digits: mean and range of {SEEDS} seeds")
    ax.legend(loc="lower right")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110)


def main(evals: int = spiking.EVALS, plot: Path = Path("results/demo.png")) -> float:
    began = time.perf_counter()
    device = jax.devices()[0].device_kind
    print(f"Training spiking 64-32-10 networks on {len(TRAIN[1])} digits, on {device}.")
    print(f"Each chain gets {evals} evaluations, on batches of {digits.BATCH_SIZE}.")
    swept = train(stp, jnp.array(STEPSIZES), evals, f"{SEEDS * len(STEPSIZES)} STP chains")
    untuned = train(spiking.untuned, jnp.zeros(1), evals, "adaptive")
    params, curves = jax.tree.map(lambda *parts: np.concatenate(parts), swept, untuned)

    names = [f"STP, stepsize {stepsize}" for stepsize in STEPSIZES] + ["adaptive"]
    print(f"\n{'optimizer':<20} validation accuracy by seed")
    for name, row in zip(names, curves[:, -1].reshape(-1, SEEDS), strict=True):
        print(f"{name:<20}", *(f"{accuracy:7.1%}" for accuracy in row))
    best = int(curves[:, -1].argmax())
    accuracy = spiking.accuracy_on_the_test_set(params, best)
    print(f"\nBest on validation: {names[best // SEEDS]}. Test accuracy: {accuracy:.1%}")
    draw(names, curves.reshape(-1, SEEDS, CHECKS), evals, plot)
    print(f"The curves are in {plot}. That took {time.perf_counter() - began:.0f} s.")
    return accuracy


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("results/demo.png"))
    main(plot=parser.parse_args().plot)
