"""Tunes six knobs around a whole optax training run, eight runs to a compiled call.

Run it with `python -m examples.tune_optax`. It draws the search into results/tuning.png.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import stp_jax
from examples import digits
from stp_jax import knobs

TRAIN, VALID, TEST = digits.load()

SPACE = {
    "rate": knobs.log_uniform(1e-4, 10.0),
    "decay": knobs.log_uniform(1e-6, 0.1),
    "momentum": knobs.uniform(0.0, 0.99),
    "noise": knobs.uniform(0.0, 0.5),
    "warmup": knobs.integer(1, 200, log=True),
    "anneal": knobs.choice(False, True),
    "steps": 400,
}
GUESS = {"rate": 0.01, "decay": 1e-4, "momentum": 0.5, "noise": 0.0, "warmup": 1, "anneal": False}


def fit(s: dict[str, Any]) -> Any:
    """The network after training. The seed is fixed, so the objective is too."""

    def rate(count: jax.Array) -> jax.Array:
        cosine = optax.cosine_decay_schedule(1.0, s["steps"])(count)
        rising = jnp.minimum(1.0, (count + 1) / s["warmup"])
        return s["rate"] * rising * jnp.where(s["anneal"], cosine, 1.0)

    sgd = optax.chain(optax.add_decayed_weights(s["decay"]), optax.sgd(rate, s["momentum"]))

    def step(carry: Any, keys: jax.Array) -> Any:
        (params, state), (images, labels) = carry, digits.minibatch(keys[0], TRAIN)
        images += s["noise"] * jax.random.normal(keys[1], images.shape)
        updates, state = sgd.update(jax.grad(digits.loss)(params, (images, labels)), state, params)
        return (optax.apply_updates(params, updates), state), None

    params = digits.init(jax.random.key(0))
    keys = jax.random.split(jax.random.key(1), (s["steps"], 2))
    return jax.lax.scan(step, (params, sgd.init(params)), keys)[0][0]


def validation_loss(settings: dict[str, Any]) -> jax.Array:
    return digits.loss(fit(settings), VALID)


def main(max_evals: int = 100, picture: Path = Path("results/tuning.png")) -> float:
    options = {"max_evals": max_evals, "batch": 8, "start": GUESS, "progress": True}
    result = stp_jax.tune(validation_loss, SPACE, key=jax.random.key(0), **options)
    for name, settings in (("Guess", SPACE | GUESS), ("Tuned", result.params)):
        accuracy = float(digits.accuracy(fit(settings), TEST))
        print(f"{name}: test accuracy {accuracy:.1%} with {settings}")
    picture.parent.mkdir(parents=True, exist_ok=True)
    result.plot().savefig(picture)
    print(f"The search is drawn in {picture}.")
    return accuracy


if __name__ == "__main__":
    main()
