"""A transformer of 17,000 weights that has learned to sort, reverse or copy five digits.

No prompt says which is wanted. A reward on its greedy answers must teach it to sort, as in the
fine-tuning of a language model.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

DIGITS, WIDTH, HEADS, BLOCKS = 5, 32, 4, 2
PRETRAINING_STEPS = 1200
_BLOCK = {
    "attention": (WIDTH, 3 * WIDTH),
    "mix": (WIDTH, WIDTH),
    "up": (WIDTH, 2 * WIDTH),
    "down": (2 * WIDTH, WIDTH),
}


def init(key: jax.Array) -> Any:
    shapes = {"tokens": (10, WIDTH), "places": (2 * DIGITS - 1, WIDTH), "output": (WIDTH, 10)}
    shapes |= {f"{name}{block}": shape for block in range(BLOCKS) for name, shape in _BLOCK.items()}
    return {
        name: jax.random.normal(key, shape) / shape[0] ** 0.5
        for key, (name, shape) in zip(
            jax.random.split(key, len(shapes)), shapes.items(), strict=True
        )
    }


def logits(weights: Any, prompts: jax.Array, answers: jax.Array) -> jax.Array:
    """The logits of each digit of an answer, given the prompt and the digits before it."""
    tokens = jnp.concatenate([prompts, answers[:, :-1]], axis=1)
    x = weights["tokens"][tokens] + weights["places"][None]
    for block in range(BLOCKS):
        heads = jax.nn.standardize(x) @ weights[f"attention{block}"]
        heads = jnp.split(heads.reshape(*tokens.shape, 3 * HEADS, -1), 3, axis=2)
        mixed = jax.nn.dot_product_attention(*heads, is_causal=True)
        x += mixed.reshape(x.shape) @ weights[f"mix{block}"]
        x += jax.nn.relu(jax.nn.standardize(x) @ weights[f"up{block}"]) @ weights[f"down{block}"]
    return jax.nn.standardize(x[:, -DIGITS:]) @ weights["output"]


def draw_prompts(key: jax.Array, count: int) -> jax.Array:
    return jax.random.randint(key, (count, DIGITS), 0, 10)


def accuracy(weights: Any, prompts: jax.Array) -> jax.Array:
    """The share of prompts that greedy decoding sorts exactly.

    It does so just if each right digit is the likeliest after the right ones, so one pass tells.
    """
    answers = jnp.sort(prompts)
    return jnp.mean(jnp.all(logits(weights, prompts, answers).argmax(-1) == answers, axis=1))


@jax.jit
def pretrained(key: jax.Array) -> Any:
    """The weights after Adam, on answers of which a quarter are sorted."""
    adam = optax.adam(optax.cosine_decay_schedule(1e-2, PRETRAINING_STEPS))

    def loss(weights: Any, key: jax.Array) -> jax.Array:
        prompts = draw_prompts(key, 64)
        answers = jnp.concatenate([jnp.sort(prompts[:16]), prompts[16:40, ::-1], prompts[40:]])
        scores = logits(weights, prompts, answers)
        return optax.softmax_cross_entropy_with_integer_labels(scores, answers).mean()

    def step(count: jax.Array, pair: Any) -> Any:
        updates, state = adam.update(
            jax.grad(loss)(pair[0], jax.random.fold_in(key, count)), pair[1]
        )
        return optax.apply_updates(pair[0], updates), state

    start = init(key)
    return jax.lax.fori_loop(0, PRETRAINING_STEPS, step, (start, adam.init(start)))[0]
