"""Fine-tunes distilgpt2 on film reviews with forward passes only: `make fine-tune`."""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import stp_jax
from examples.models import gpt2, reviews
from examples.models.gpt2 import Model, Weights
from examples.models.reviews import Reviews

MODEL, MAX_EVALS, CHECKS = "distilbert/distilgpt2", 1200, 3


def train(model: Model, weights: Weights, data: Reviews, opt: Any) -> Iterator[tuple[Weights, int]]:
    """The weights and the evaluations so far, after each step. The next step takes their memory."""

    def step(weights: Weights, state: Any, batch: Reviews) -> Any:
        return opt.update(jax.random.key(0), weights, state, loss, batch)

    def loss(weights: Weights, batch: Reviews) -> jax.Array:
        return reviews.loss(model, weights, batch)

    state, rng = opt.init(weights), np.random.default_rng(0)
    compiled = jax.jit(step, donate_argnums=(0, 1))
    while True:
        weights, state = compiled(weights, state, data.minibatch(rng))
        yield weights, int(state.num_evals)


def fine_tune(name: str, opt: Any, max_evals: int) -> list[float]:
    """The accuracy on held-out reviews at the start, and after each third of the evaluations."""
    model, weights = gpt2.load(name)
    data, held_out = reviews.load(model)
    curve = [reviews.accuracy(model, weights, held_out)]
    print(f"{len(data.labels)} reviews to train on. Of {len(held_out.labels)} others,", end=" ")
    print(f"the model gets {curve[0]:.1%} right. Compiling takes a moment.", flush=True)
    steps = train(model, weights, data, opt)
    with tqdm(total=max_evals, unit="eval") as bar:
        while len(curve) <= CHECKS:
            weights, evals = next(steps)
            bar.update(min(evals, max_evals) - bar.n)
            if evals >= max_evals * len(curve) / CHECKS:
                curve.append(reviews.accuracy(model, weights, held_out))
                bar.write(f"{curve[-1]:.1%} after {evals} evaluations")
    return curve


def main(name: str = MODEL, max_evals: int = MAX_EVALS) -> list[float]:
    began = time.perf_counter()
    curve = fine_tune(name, stp_jax.adaptive(tau=4), max_evals)
    print(f"That took {time.perf_counter() - began:.0f} s.")
    return curve


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default=MODEL, help="a GPT-2, by name or as a folder")
    main(parser.parse_args().model)
