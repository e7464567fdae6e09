"""The spiking network of the demo, and its training on the digits in several chains at once."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax
from examples.models import digits, stepped

EVALS, SEEDS, CHECKS = 30_000, 3, 40
NETWORK, WIDTHS = stepped.NETWORKS["Spiking"], (64, 32, 10)

TRAIN, VALID, TEST = digits.load()


class Check(NamedTuple):
    """The parameters of all chains, and their accuracies on the validation set."""

    params: Any
    accuracies: np.ndarray


def untuned(setting: jax.Array) -> stp_jax.Optimizer:
    return stp_jax.adaptive(tau=16)


def training(
    make: Callable[[jax.Array], stp_jax.Optimizer], settings: jax.Array, evals: int
) -> Iterator[Check]:
    """Trains a chain for each setting and seed, and validates them `CHECKS` times on the way."""

    def start(setting: jax.Array, key: jax.Array) -> Any:
        params = stepped.init(key, WIDTHS)
        return params, make(setting).init(params)

    def stretch(setting: jax.Array, key: jax.Array, chain: Any, until: int) -> Any:
        def step(chain: Any) -> Any:
            params, state = chain
            batch = digits.minibatch(jax.random.fold_in(key, state.count), TRAIN)
            return make(setting).update(key, params, state, NETWORK.loss, batch)

        chain = jax.lax.while_loop(lambda chain: chain[1].num_evals < until, step, chain)
        return chain, NETWORK.accuracy(chain[0], VALID)

    keys = jnp.tile(jax.random.split(jax.random.key(0), SEEDS), len(settings))
    settings = jnp.repeat(settings, SEEDS)
    chains = jax.vmap(start)(settings, keys)
    advance = jax.jit(jax.vmap(stretch, (0, 0, 0, None)))
    for check in range(1, CHECKS + 1):
        chains, accuracies = advance(settings, keys, chains, evals * check // CHECKS)
        yield Check(chains[0], np.asarray(accuracies))


def accuracy_on_the_test_set(params: Any, chain: int) -> float:
    return float(NETWORK.accuracy(jax.tree.map(lambda leaf: leaf[chain], params), TEST))
