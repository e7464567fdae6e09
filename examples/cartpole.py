"""Policy search on gymnax's CartPole-v1, which counts as solved at a mean return of 475.

Run it with `python -m examples.cartpole`.
"""

from pathlib import Path
from typing import Any

import gymnax
import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import stp_jax

ENV, ENV_PARAMS = gymnax.make("CartPole-v1")
SOLVED = 475


def episode(weights: jax.Array, key: jax.Array) -> jax.Array:
    """The return of a linear policy in one episode."""

    def step(carry: Any, key: jax.Array) -> Any:
        observation, state, alive = carry
        action = (observation @ weights > 0).astype(int)
        observation, state, reward, *ended, _ = ENV.step(key, state, action, ENV_PARAMS)
        return (observation, state, alive & ~jnp.any(jnp.array(ended))), alive * reward

    first, rest = jax.random.split(key)
    keys = jax.random.split(rest, ENV_PARAMS.max_steps_in_episode)
    return jax.lax.scan(step, (*ENV.reset(first, ENV_PARAMS), True), keys)[1].sum()


def cost(weights: jax.Array, key: jax.Array, episodes: int = 16) -> jax.Array:
    return -jax.vmap(episode, (None, 0))(weights, jax.random.split(key, episodes)).mean()


def main(steps: int = 300, plot: Path = Path("results/cartpole.png")) -> float:
    # The points of a step share a key, so they are compared on the same episodes.
    result = stp_jax.minimize(
        cost, jnp.zeros(4), key=jax.random.key(0), stochastic=True, max_steps=steps, history=True
    )
    score = -float(cost(result.params, jax.random.key(1), episodes=100))
    print(f"Mean return in 100 new episodes: {score:.0f}. Solved is {SOLVED}.")

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.plot(result.history.num_evals, -result.history.value, label="mean of 16 episodes")
    ax.axhline(SOLVED, color="gray", linestyle="--", label="solved")
    ax.set(xlabel="evaluations", ylabel="return", title="CartPole-v1", xscale="log")
    ax.legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)
    print(f"The learning curve is in {plot}.")
    return score


if __name__ == "__main__":
    main()
