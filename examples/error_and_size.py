"""Tunes a network's error against its size, and cuts the trials that will not reach the front.

Run it with `python -m examples.error_and_size`. It draws the front into results/front.png.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import stp_jax
from examples.models import digits
from stp_jax import knobs

TRAIN, VALID, _ = digits.load()
EPOCHS, STEPS_AN_EPOCH, MAX_UNITS, MAX_PIXELS = 25, 16, 64, 64
# The pixels' ranks, from the one that varies most to the one that varies least.
RANKS = (-TRAIN[0].std(axis=0)).argsort().argsort()

SPACE = {
    "units": knobs.integer(2, MAX_UNITS, log=True),
    "pixels": knobs.integer(4, MAX_PIXELS, log=True),
    "rate": knobs.log_uniform(1e-3, 1.0),
    "decay": knobs.log_uniform(1e-4, 1.0),
}

Settings = dict[str, Any]


def pruned(params: Any, s: Settings) -> Any:
    """A traced knob cannot set a shape, so the pixels and units that are left out are masked."""
    weights, biases = params["hidden"]
    has_pixel, has_unit = s["pixels"] > RANKS, jnp.arange(MAX_UNITS) < s["units"]
    return params | {"hidden": (weights * jnp.outer(has_pixel, has_unit), biases * has_unit)}


def init(s: Settings) -> Any:
    params = digits.init(jax.random.key(0), MAX_PIXELS, MAX_UNITS)
    return params, optax.adamw(s["rate"]).init(params), jax.random.key(1)


def epoch(carry: Any, s: Settings) -> tuple[Any, dict[str, jax.Array]]:
    optimizer = optax.adamw(s["rate"], weight_decay=s["decay"])

    def step(_: jax.Array, carry: Any) -> Any:
        params, state, key = carry
        key, for_batch = jax.random.split(key)
        batch = digits.minibatch(for_batch, TRAIN)
        gradient = jax.grad(lambda params: digits.loss(pruned(params, s), batch))(params)
        updates, state = optimizer.update(gradient, state, params)
        return optax.apply_updates(params, updates), state, key

    carry = jax.lax.fori_loop(0, STEPS_AN_EPOCH, step, carry)
    error = 1 - digits.accuracy(pruned(carry[0], s), VALID)
    return carry, {"error": error, "weights": (s["pixels"] + 11) * s["units"] + 10}


def main(trainings: int = 50, picture: Path = Path("results/front.png")) -> stp_jax.Tuning:
    result = stp_jax.tune(
        stp_jax.staged(init, epoch, EPOCHS),
        SPACE,
        key=jax.random.key(0),
        max_evals=trainings * EPOCHS,
        batch=4,
        objectives={"error": "minimize", "weights": "minimize"},
        progress=True,
    )
    print(f"{len(result.trials)} trials for the epochs of {trainings} whole trainings. The front:")
    for s, values in result.front:
        print(
            f"{values['error']:6.1%} wrong with {values['weights']:5.0f} weights: "
            f"{s['pixels']} pixels and {s['units']} units"
        )
    picture.parent.mkdir(parents=True, exist_ok=True)
    result.plot().savefig(picture)
    print(f"It is drawn in {picture}.")
    return result


if __name__ == "__main__":
    main()
