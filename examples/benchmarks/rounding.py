"""Fits with products that round as a device's do: `python -m examples.benchmarks.rounding`."""

import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.benchmarks.tasks import run_saved, table
from examples.models.stepped import rounded_product

# The widths of a network, and the rows of its data.
FITS = [("96-96-4", 16), ("96-96-4", 64), ("64-64-64-4", 32), ("32-48-4", 16), ("32-48-4", 64)]
OPTIMIZERS = {
    "adaptive": stp_jax.adaptive(),
    "tau=16": stp_jax.adaptive(tau=16),
    "stp": stp_jax.stp(0.03, stp_jax.directions.low_rank()),
}
BITS, SEEDS, EVALS = (23, 10, 7), (11, 12, 13), 12_000


def share_left(widths: str, rows: int, optimizer: str, bits: int, seed: int) -> float:
    """The squared error after the run, over that at its start."""
    rng, sizes = np.random.default_rng(seed), list(map(int, widths.split("-")))
    inputs, dot = rng.normal(size=(rows, sizes[0])).astype(np.float32), rounded_product(bits)
    targets = np.tanh(inputs @ rng.normal(size=(sizes[0], sizes[-1])) / sizes[0] ** 0.5)
    start = [np.float32(rng.normal(size=s) / s[0] ** 0.5) for s in itertools.pairwise(sizes)]

    def loss(layers: Any) -> jax.Array:
        hidden = inputs
        for layer in layers[:-1]:
            hidden = jnp.tanh(dot(hidden, layer))
        return jnp.mean((dot(hidden, layers[-1]) - np.float32(targets)) ** 2)

    options = {"optimizer": OPTIMIZERS[optimizer], "max_evals": EVALS}
    end = stp_jax.minimize(loss, start, key=jax.random.key(seed), **options).params
    return float(loss(end) / loss(start))


def main(folder: Path = Path("results/rounding")) -> None:
    axes = FITS, OPTIMIZERS, BITS, SEEDS
    tasks = [(*fit, *rest) for fit, *rest in itertools.product(*axes)]
    shares = np.reshape(list(run_saved(share_left, tasks, folder).values()), list(map(len, axes)))
    rows = [
        [*fit, *(" / ".join(f"{share:.0e}" for share in cell) for cell in row)]
        for fit, row in zip(FITS, np.median(shares, axis=-1), strict=True)
    ]
    print(table(["Network", "Rows", *OPTIMIZERS], rows))


if __name__ == "__main__":
    main()
