"""Tunes a learning rate, a weight decay and a momentum around a whole optax training run.

Run it with `python -m examples.tune_optax`.
"""

from typing import Any

import jax
import optax

import stp_jax
from examples import digits

TRAIN, VALID, TEST = digits.load()

# Knobs that span decades are searched by their logarithms.
START = {"log_rate": -2.0, "log_decay": -2.0, "momentum": 0.5}
LOWER = {"log_rate": -4.0, "log_decay": -6.0, "momentum": 0.0}
UPPER = {"log_rate": 1.0, "log_decay": -1.0, "momentum": 0.99}


def fit(knobs: dict[str, Any], steps: int = 200) -> Any:
    """The network after training. The seed is fixed, so the objective is too."""
    sgd = optax.chain(
        optax.add_decayed_weights(10 ** knobs["log_decay"]),
        optax.sgd(10 ** knobs["log_rate"], knobs["momentum"]),
    )

    def step(carry: Any, key: jax.Array) -> Any:
        params, state = carry
        gradient = jax.grad(digits.loss)(params, digits.minibatch(key, TRAIN))
        updates, state = sgd.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    params = digits.init(jax.random.key(0))
    keys = jax.random.split(jax.random.key(1), steps)
    return jax.lax.scan(step, (params, sgd.init(params)), keys)[0][0]


def main(max_evals: int = 100) -> float:
    result = stp_jax.minimize(
        lambda knobs: digits.loss(fit(knobs), VALID),
        START,
        key=jax.random.key(0),
        optimizer=stp_jax.adaptive(lower=LOWER, upper=UPPER),
        max_evals=max_evals,
        progress=True,
    )
    for name, knobs in (("Start", START), ("Tuned", result.params)):
        accuracy = float(digits.accuracy(fit(knobs), TEST))
        print(
            f"{name}: rate {10 ** knobs['log_rate']:.3g}, decay {10 ** knobs['log_decay']:.3g}, "
            f"momentum {knobs['momentum']:.2f}, test accuracy {accuracy:.1%}"
        )
    return accuracy


if __name__ == "__main__":
    main()
