"""Calibrates a simulator with contacts, with 1,024 simulations in each call.

Ten coupled balls bounce on an uneven floor. Their 30 parameters are to be found from their heights.
A contact comes a whole time step sooner or later, so the loss is full of jumps. Run it with
`python -m examples.contacts`.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import stp_jax
from examples.models.simulators import bouncing


def main(balls: int = 10, picture: Path = Path("results/contacts.png")) -> float:
    truth, guess = jax.random.normal(jax.random.key(0), (3 * balls,)), jnp.zeros(3 * balls)
    observed = bouncing(truth)

    def loss(x: jax.Array) -> jax.Array:
        return jnp.mean((bouncing(x) - observed) ** 2)

    result = stp_jax.minimize(
        loss,
        guess,
        key=jax.random.key(0),
        optimizer=stp_jax.adaptive(width=1024),
        target=1e-4 * loss(guess),
        max_steps=300,
        history=True,
    )
    print(f"{result.status} after {result.num_steps} calls.")
    print(f"The loss fell from {loss(guess):.2g} to {result.value:.2g}.")

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    heights, losses = figure.subplots(1, 2)
    times = 0.1 * jnp.arange(1, len(observed) + 1)
    heights.plot(times, observed[:, -1], "o", label="observed")
    heights.plot(times, bouncing(guess)[:, -1], ":", label="first guess")
    heights.plot(times, bouncing(result.params)[:, -1], label="calibrated")
    heights.set(xlabel="seconds", ylabel="height of the last ball")
    heights.legend()
    losses.semilogy(result.history.value[: result.num_steps + 1])
    losses.set(xlabel="calls of 1,024 simulations", ylabel="mean squared error")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"The fit is drawn in {picture}.")
    return float(result.value / loss(guess))


if __name__ == "__main__":
    main()
