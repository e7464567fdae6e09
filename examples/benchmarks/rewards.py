"""Stepped objectives on fixed data and on new: `python -m examples.benchmarks.rewards`."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import stp_jax
from examples.benchmarks.tasks import run_saved, table
from examples.models import digits, sorting, stepped

LINES, SEEDS = 16, range(11, 16)
OURS = {"tau=16": stp_jax.adaptive(tau=LINES), "width=33": stp_jax.adaptive(width=2 * LINES + 1)}
# The ES moves by this share of a probe along a line with a typical slope.
RATE = 0.025


class Bed(NamedTuple):
    start: Callable[[jax.Array], Any]
    batch: Callable[[jax.Array], Any]
    loss: Callable[[Any, Any], jax.Array]
    score: Callable[[Any], jax.Array]  # On data that no search has seen.
    evals: int
    # The lengths of the ES's probes, over the root mean square of the weights.
    lengths: tuple[float, ...]


def sorter() -> Bed:
    start, test = (
        sorting.pretrained(jax.random.key(0)),
        sorting.draw_prompts(jax.random.key(1), 1000),
    )
    return Bed(
        lambda key: start,
        lambda key: sorting.draw_prompts(key, 64),
        lambda weights, prompts: -sorting.accuracy(weights, prompts),
        lambda weights: sorting.accuracy(weights, test),
        3200,
        (0.025, 0.05, 0.1, 0.2, 0.4),
    )


def on_digits(network: stepped.Network) -> Bed:
    train, _, test = digits.load()
    return Bed(
        lambda key: stepped.init(key, (64, 32, 10)),
        lambda key: digits.minibatch(key, train),
        network.loss,
        lambda weights: network.accuracy(weights, test),
        16_000,
        (0.1, 0.2, 0.4, 0.8, 1.6),
    )


BEDS = {
    "Sorting": sorter,
    "Error rate": lambda: on_digits(stepped.Network(judge=stepped.error_rate)),
    "One-bit weights": lambda: on_digits(stepped.Network(quantize=stepped.one_bit)),
}


def adaptive(bed: Bed, opt: stp_jax.Optimizer, fixed: bool, key: jax.Array) -> jax.Array:
    def step(pair: Any) -> Any:
        return opt.update(key, *pair, bed.loss, batch(pair[1].count))

    def batch(count: Any) -> Any:
        return bed.batch(jax.random.fold_in(key, 0 if fixed else count))

    start = bed.start(key)
    state = opt.init(start, bed.loss(start, batch(0)) if fixed else None)
    end, _ = jax.lax.while_loop(lambda pair: pair[1].num_evals < bed.evals, step, (start, state))
    return bed.score(end)


def plain_es(bed: Bed, fixed: Any, key: jax.Array, length: Any) -> jax.Array:
    """Mirrored ±1 directions, with slopes that are divided by their root mean square."""
    start, unravel = ravel_pytree(bed.start(key))
    sigma = length * jnp.sqrt(jnp.mean(start**2))

    def step(count: jax.Array, x: jax.Array) -> jax.Array:
        batch = bed.batch(jax.random.fold_in(key, jnp.where(fixed, 0, count)))
        lines = sigma * jax.random.rademacher(
            jax.random.fold_in(key, ~count), (LINES, len(x)), float
        )
        loss = jax.vmap(lambda way: bed.loss(unravel(x + way), batch))
        odd = loss(lines) - loss(-lines)
        return x - RATE * odd @ lines / (optax.tree.norm(odd) / LINES**0.5 + 1e-12)

    return bed.score(unravel(jax.lax.fori_loop(0, bed.evals // (2 * LINES), step, start)))


def scores(name: str) -> list[list[float]]:
    """For fixed data and for new ones, the mean score of each of ours and of each ES."""
    bed = BEDS[name]()
    peer = jax.jit(functools.partial(plain_es, bed))

    def mean(search: Callable[[jax.Array], jax.Array]) -> float:
        return float(np.mean([search(jax.random.key(seed)) for seed in SEEDS]))

    return [
        [mean(jax.jit(functools.partial(adaptive, bed, opt, fixed))) for opt in OURS.values()]
        + [mean(functools.partial(peer, fixed, length=length)) for length in bed.lengths]
        for fixed in (True, False)
    ]


def main(folder: Path = Path("results/rewards")) -> None:
    rows = []
    for [name], found in run_saved(scores, itertools.product(BEDS), folder).items():
        for data, row in zip(("fixed", "new each step"), found, strict=True):
            ours, theirs = row[: len(OURS)], row[len(OURS) :]
            rows.append([name, data, *(f"{a:.1%}" for a in (*ours, max(theirs), min(theirs)))])
    print(table(["Task", "Data", *OURS, "Best ES", "Worst ES"], rows))


if __name__ == "__main__":
    main()
