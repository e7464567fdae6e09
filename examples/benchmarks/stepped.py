"""Networks with no gradient, beside a tuned ES: `python -m examples.benchmarks.stepped`."""

import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.benchmarks.tasks import run_saved, table
from examples.models import mnist
from examples.models.stepped import NETWORKS, Layer, Network, init

WIDTHS, TAU, EVALS = (784, 96, 48, 10), 32, 32_000
SEEDS, TUNING_SEEDS = range(11, 16), (1, 2)
# The ES's probe length σ for an entry, and its rate: the length of a move over that of a probe.
SETTINGS = list(itertools.product((0.01, 0.03, 0.1), (0.05, 0.1, 0.2, 0.4)))


@functools.partial(jax.jit, static_argnums=(0, 4))
def adaptive(network: Network, params: Any, key: jax.Array, data: Any, wide: bool = False) -> Any:
    opt = stp_jax.adaptive(width=2 * TAU + 1) if wide else stp_jax.adaptive(tau=TAU)

    def step(pair: Any) -> Any:
        batch = mnist.minibatch(jax.random.fold_in(key, pair[1].count), data)
        return opt.update(key, *pair, network.loss, batch)

    start = params, opt.init(params)
    return jax.lax.while_loop(lambda pair: pair[1].num_evals < EVALS, step, start)[0]


@functools.partial(jax.jit, static_argnums=0)
def evolution_strategy(
    network: Network, params: Any, key: jax.Array, data: Any, sigma: float, rate: float
) -> Any:
    """Antithetic, along outer products of ±1 vectors, with slopes scaled to a unit length."""

    def layer(length: jax.Array, pair: Any, signs: Any) -> Layer:
        (weights, bias), (rows, columns, shifts) = pair, signs
        if network.quantize is not None:
            weights += length * jnp.outer(rows, columns)
            return network.layer(weights, bias + length * shifts)
        centre = network.layer(weights, bias)
        return lambda x: centre(x) + length * ((x @ rows)[..., None] * columns + shifts)

    def step(params: Any, key: jax.Array) -> Any:
        keys = iter(jax.random.split(key, 1 + 3 * len(params)))
        images, labels = mnist.minibatch(next(keys), data)
        lines = [
            [jax.random.rademacher(next(keys), (TAU, size), float) for size in (*w.shape, len(b))]
            for w, b in params
        ]

        def loss(line: Any, length: jax.Array) -> jax.Array:
            layers = [layer(length, *both) for both in zip(params, line, strict=True)]
            return network.judge(network.forward(layers, images), labels)

        both_ways = jax.vmap(loss, (None, 0))
        plus, minus = jax.vmap(both_ways, (0, None))(lines, sigma * jnp.array([1.0, -1.0])).T
        moves = rate * sigma * (minus - plus) / (jnp.linalg.norm(minus - plus) + 1e-12)
        return [
            (w + (rows.T * moves[None]) @ columns, b + moves @ shifts)
            for (w, b), (rows, columns, shifts) in zip(params, lines, strict=True)
        ], None

    return jax.lax.scan(step, params, jax.random.split(key, EVALS // (2 * TAU)))[0]


def accuracy(name: str, seed: int, *setting: float) -> float:
    """On the test images: that of the ES with two settings, and else that of `adaptive`."""
    (train, test), (key, start) = mnist.load(), jax.random.split(jax.random.key(seed))
    search = evolution_strategy if len(setting) == 2 else adaptive
    params = search(NETWORKS[name], init(start, WIDTHS), key, train, *setting)
    return float(NETWORKS[name].accuracy(params, test))


def main(folder: Path = Path("results/stepped")) -> None:
    def accuracies(name: str, seeds: Any, settings: list[Any]) -> np.ndarray:
        tasks = [(name, seed, *setting) for setting in settings for seed in seeds]
        return np.reshape(list(run_saved(accuracy, tasks, folder).values()), (len(settings), -1))

    rows, means = [], []
    for name in NETWORKS:
        best = SETTINGS[accuracies(name, TUNING_SEEDS, SETTINGS).mean(axis=1).argmax()]
        both = accuracies(name, SEEDS, [(), (True,), best])
        spans = (f"{a.mean():.1%} ({a.min():.1%} to {a.max():.1%})" for a in both)
        rows.append([name, *spans, f"{best[0]}, {best[1]}"])
        means.append(both.mean(axis=1))
    rows.append(["Mean", *(f"{mean:.1%}" for mean in np.mean(means, axis=0)), ""])
    print(
        table(["Network", f"tau={TAU}", f"width={2 * TAU + 1}", "Tuned ES", "Its σ and rate"], rows)
    )


if __name__ == "__main__":
    main()
