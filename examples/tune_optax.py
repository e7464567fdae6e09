"""Tunes six knobs of an optax training in eight lanes, and cuts the trials that will not win.

Run it with `python -m examples.tune_optax`. It draws the search into results/tuning.png.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import stp_jax
from examples.models import digits
from stp_jax import knobs

TRAIN, VALID, TEST = digits.load()
EPOCHS, STEPS_AN_EPOCH = 25, 16

SPACE = {
    "rate": knobs.log_uniform(1e-4, 10.0),
    "decay": knobs.log_uniform(1e-6, 0.1),
    "momentum": knobs.uniform(0.0, 0.99),
    "noise": knobs.uniform(0.0, 0.5),
    "warmup": knobs.integer(1, 200, log=True),
    "anneal": knobs.choice(False, True),
}
GUESS = {"rate": 0.01, "decay": 1e-4, "momentum": 0.5, "noise": 0.0, "warmup": 1, "anneal": False}

Settings = dict[str, Any]


def optimizer(s: Settings) -> optax.GradientTransformation:
    def rate(count: jax.Array) -> jax.Array:
        cosine = optax.cosine_decay_schedule(1.0, EPOCHS * STEPS_AN_EPOCH)(count)
        rising = jnp.minimum(1.0, (count + 1) / s["warmup"])
        return s["rate"] * rising * jnp.where(s["anneal"], cosine, 1.0)

    return optax.chain(optax.add_decayed_weights(s["decay"]), optax.sgd(rate, s["momentum"]))


def init(s: Settings, train: digits.Data, valid: digits.Data) -> Any:
    """The seeds are fixed, so the objective is too."""
    params = digits.init(jax.random.key(0), train[0].shape[1])
    return params, optimizer(s).init(params), jax.random.key(1)


def epoch(carry: Any, s: Settings, train: digits.Data, valid: digits.Data) -> tuple[Any, jax.Array]:
    def step(_: jax.Array, carry: Any) -> Any:
        params, state, key = carry
        key, for_batch, for_noise = jax.random.split(key, 3)
        images, labels = digits.minibatch(for_batch, train)
        images += s["noise"] * jax.random.normal(for_noise, images.shape)
        gradient = jax.grad(digits.loss)(params, (images, labels))
        updates, state = optimizer(s).update(gradient, state, params)
        return optax.apply_updates(params, updates), state, key

    carry = jax.lax.fori_loop(0, STEPS_AN_EPOCH, step, carry)
    return carry, digits.loss(carry[0], valid)


def fit(s: Settings, *data: digits.Data) -> Any:
    """The network after a whole training."""
    return jax.lax.fori_loop(0, EPOCHS, lambda _, c: epoch(c, s, *data)[0], init(s, *data))[0]


def main(trainings: int = 50, picture: Path = Path("results/tuning.png")) -> float:
    result = stp_jax.tune(
        stp_jax.staged(init, epoch, EPOCHS),
        SPACE,
        key=jax.random.key(0),
        max_evals=trainings * EPOCHS,
        batch=8,
        start=GUESS,
        args=(TRAIN, VALID),
        progress=True,
    )
    print(f"{len(result.trials)} trials for the epochs of {trainings} whole trainings.")
    for name, settings in (("Guess", GUESS), ("Tuned", result.params)):
        accuracy = float(digits.accuracy(fit(settings, TRAIN, VALID), TEST))
        print(f"{name}: test accuracy {accuracy:.1%} with {settings}")
    picture.parent.mkdir(parents=True, exist_ok=True)
    result.plot().savefig(picture)
    print(f"The search is drawn in {picture}.")
    return accuracy


if __name__ == "__main__":
    main()
