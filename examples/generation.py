"""Teaches distilgpt2 to write kindly of films, from a reward on its own text: `make generation`.

The model decodes greedily, with a KV cache under `scan`. The reward is plain Python: the sentiment
that VADER finds in the text (Hutto and Gilbert, 2014).
"""

import argparse
import functools
import re
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import stp_jax
from examples.models import gpt2, reviews
from examples.models.gpt2 import Model, Weights

MODEL, MAX_EVALS, WIDTH = "distilbert/distilgpt2", 1200, 17
# The tokens of a prompt, and those that the model adds.
PROMPT_LENGTH, LENGTH = 4, 8
# The prompts of a step, those that are held out, and those whose texts are printed.
BATCH_SIZE, HELD_OUT, SHOWN = 8, 256, 6

_generate = jax.jit(Model.generate, static_argnums=(0, 3))


@functools.cache
def _analyzer() -> Any:
    from vaderSentiment.vaderSentiment import SentimentIntensityAnalyzer

    return SentimentIntensityAnalyzer()


def sentiment(text: str) -> float:
    """From −1 to 1. Repeated words lower it, so that "great great great" does not win."""
    words = re.findall(r"\w+", text.lower())
    distinct = list(dict.fromkeys(words))
    score = _analyzer().polarity_scores(" ".join(distinct))["compound"]
    return score * len(distinct) / max(len(words), 1)


def reward(model: Model, weights: Weights, prompts: jax.Array) -> jax.Array:
    """The mean sentiment of what the model adds to the prompts."""

    def score(tokens: np.ndarray) -> np.ndarray:
        """Gets the texts of all points of a step at once, along leading axes."""
        texts = [model.decode(row) for row in np.reshape(tokens, (-1, LENGTH)).tolist()]
        return np.float32([sentiment(text) for text in texts]).reshape(tokens.shape[:-1])

    tokens, like = model.generate(weights, prompts, LENGTH), jnp.zeros(len(prompts), jnp.float32)
    return jax.pure_callback(score, like, tokens, vmap_method="expand_dims").mean()


def load_prompts(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The beginnings of reviews: some to train on, and others that are held out."""
    rows = [model.encode(text)[:PROMPT_LENGTH] for text in reviews.verdicts()]
    prompts = np.unique([row for row in rows if len(row) == PROMPT_LENGTH], axis=0)
    prompts = np.random.default_rng(0).permutation(prompts).astype(np.int32)
    held_out = min(HELD_OUT, len(prompts) // 2)
    return prompts[held_out:], prompts[:held_out]


def train(
    model: Model, weights: Weights, prompts: np.ndarray, opt: Any, max_evals: int, seed: int
) -> Weights:
    """The weights after so many evaluations, on new prompts each step. The old ones are used up."""

    def cost(weights: Weights, batch: jax.Array) -> jax.Array:
        return -reward(model, weights, batch)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(weights: Weights, state: Any, batch: jax.Array) -> Any:
        return opt.update(jax.random.key(seed), weights, state, cost, batch)

    state, rng = opt.init(weights), np.random.default_rng(seed)
    with tqdm(total=max_evals, unit="eval") as bar:
        while bar.n < max_evals:
            weights, state = step(weights, state, rng.choice(prompts, BATCH_SIZE, replace=False))
            bar.update(min(int(state.num_evals), max_evals) - bar.n)
    return weights


def judge(model: Model, weights: Weights, prompts: np.ndarray, when: str) -> float:
    """Prints what the model adds to the first prompts, and returns the mean reward of all."""
    tokens = _generate(model, weights, prompts, LENGTH).tolist()
    texts = [model.decode(row) for row in tokens]
    mean = float(np.mean([sentiment(text) for text in texts]))
    print(f"{when}, the reward on {len(prompts)} prompts that are held out is {mean:.2f}:")
    for prompt, text in zip(prompts[:SHOWN].tolist(), texts, strict=False):
        print(f"  {model.decode(prompt)!r:32}{text!r}", flush=True)
    return mean


def fine_tune(name: str, opt: Any, max_evals: int, seed: int = 0) -> tuple[float, float]:
    """The reward on held-out prompts, before and after."""
    model, weights = gpt2.load(name)
    prompts, held_out = load_prompts(model)
    before = judge(model, weights, held_out, "Before")
    weights = train(model, weights, prompts, opt, max_evals, seed)
    return before, judge(model, weights, held_out, "After")


def main(name: str = MODEL, max_evals: int = MAX_EVALS) -> tuple[float, float]:
    began = time.perf_counter()
    rewards = fine_tune(name, stp_jax.adaptive(width=WIDTH), max_evals)
    print(f"That took {time.perf_counter() - began:.0f} s.")
    return rewards


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default=MODEL, help="a GPT-2, by name or as a folder")
    main(parser.parse_args().model)
