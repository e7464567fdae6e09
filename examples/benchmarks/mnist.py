"""Networks trained from scratch, beside evosax's Open_ES: `python -m examples.benchmarks.mnist`."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import stp_jax
from examples.benchmarks.tasks import run_saved, table
from examples.models import mnist, stepped

NETWORK = stepped.Network()
TAU, SEEDS = 32, range(11, 16)
# The widths of each network, and the evaluations after which it is scored.
NETWORKS = {"784-128-10": (32_000, 320_000), "784-96-48-10": (64_000,)}
# Open_ES's σ, and the rate of its Adam.
SETTINGS = list(itertools.product((0.003, 0.01, 0.03), (0.001, 0.003, 0.01)))

# A start, a step on a batch, and what a carry holds: some networks, and the evaluations of each.
Search = tuple[Any, Callable[[jax.Array, Any, Any], Any], Callable[[Any], tuple[Any, jax.Array]]]


def adaptive(params: Any) -> Search:
    opt = stp_jax.adaptive(tau=TAU)
    return (
        (params, opt.init(params)),
        lambda key, pair, batch: opt.update(key, *pair, NETWORK.loss, batch),
        lambda pair: ([pair[0]], pair[1].num_evals),
    )


def open_es(params: Any) -> Search:
    """All settings in one program, so they share their random numbers, which cost the most."""
    from evosax.algorithms import Open_ES  # The ablations use this file, and need no peer.

    strategies = [
        Open_ES(
            2 * TAU, params, optimizer=optax.adam(rate), std_schedule=optax.constant_schedule(s)
        )
        for s, rate in SETTINGS
    ]

    def generation(key: jax.Array, states: Any, batch: Any) -> Any:
        def one(es: Open_ES, state: Any) -> Any:
            points, state = es.ask(key, state, es.default_params)
            values = jax.vmap(NETWORK.loss, (0, None))(points, batch)
            return es.tell(key, points, values, state, es.default_params)[0]

        return list(map(one, strategies, states))

    def read(states: Any) -> Any:
        return list(map(strategies[0].get_mean, states)), 2 * TAU * states[0].generation_counter

    start = [es.init(jax.random.key(0), params, es.default_params) for es in strategies]
    return start, generation, read


def accuracies(network: str, seed: int, peer: bool = False) -> list[float]:
    """On the test images after each budget: of `adaptive`, or of Open_ES with each setting."""
    (train, test), (key, start) = mnist.load(), jax.random.split(jax.random.key(seed))
    params = stepped.init(start, list(map(int, network.split("-"))))
    carry, update, read = open_es(params) if peer else adaptive(params)

    @jax.jit
    def step(carry: Any, train: Any) -> Any:
        keys = jax.random.split(jax.random.fold_in(key, read(carry)[1]))
        carry = update(keys[1], carry, mnist.minibatch(keys[0], train))
        return carry, read(carry)[1]

    found, evals = [], 0
    for budget in NETWORKS[network]:
        while evals < budget:
            carry, evals = step(carry, train)
        found += [float(NETWORK.accuracy(p, test)) for p in read(carry)[0]]
    return found


def main(folder: Path = Path("results/mnist")) -> None:
    for network, budgets in NETWORKS.items():
        ours = run_saved(accuracies, [(network, seed) for seed in SEEDS], folder)
        by_seed = np.array(list(ours.values())).T
        spans = (f"{a.mean():.1%} ({a.min():.1%} to {a.max():.1%})" for a in by_seed)
        print(table([network, *budgets], [["adaptive", *spans]]), flush=True)
    network = next(iter(NETWORKS))
    [theirs] = run_saved(accuracies, [(network, SEEDS[0], True)], folder).values()
    by_setting = np.reshape(theirs, (-1, len(SETTINGS))).T
    rows = [[s, *(f"{a:.1%}" for a in row)] for s, row in zip(SETTINGS, by_setting, strict=True)]
    print(table([f"Open_ES on {network}: σ, rate", *NETWORKS[network]], rows))


if __name__ == "__main__":
    main()
