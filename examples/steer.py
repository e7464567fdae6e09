"""Swings up a pole on a cart by model-predictive control, as one compiled loop.

On each tick, `planner` improves a plan of 40 forces with one call of 129 rollouts. The first force
is applied, and the rest is the next tick's plan. Run it with `python -m examples.steer`.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import stp_jax
from examples.models.plants import cart_pole

HORIZON, TICKS, SECONDS_A_TICK = 40, 150, 0.03


def cost(plan: jax.Array, observed: jax.Array) -> jax.Array:
    return jax.lax.scan(cart_pole, observed, plan)[1].sum()


def main(picture: Path = Path("results/steering.png")) -> float:
    opt, key = stp_jax.planner(64, lower=-1.0, upper=1.0), jax.random.key(0)

    def tick(carry: Any, _: None) -> Any:
        observed, plan, state = carry
        plan, state = opt.update(key, plan, state, cost, observed)
        action, plan = plan[0], jnp.concatenate([plan[1:], plan[-1:]])
        observed, _ = cart_pole(observed, action)
        return (observed, plan, state), (observed, action)

    hanging, plan = jnp.array([0.0, 0.0, jnp.pi, 0.0]), jnp.zeros((HORIZON, 1))
    _, (path, actions) = jax.lax.scan(tick, (hanging, plan, opt.init(plan)), length=TICKS)
    places, angles = np.asarray(path[:, 0]), np.asarray(path[:, 2])
    tilt = float(np.degrees(np.arccos(np.cos(angles[-1]))))
    print(f"After {TICKS * SECONDS_A_TICK} s the pole stands within {tilt:.1f}° of upright.")

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    scene, curves = figure.subplots(1, 2)
    for index in range(0, TICKS, 2):
        ends = places[index] + np.array([0, np.sin(angles[index])]), [0, np.cos(angles[index])]
        scene.plot(*ends, color="C0", alpha=0.15 + 0.85 * index / TICKS)
    scene.set(xlabel="metres", title="The pole, darker with time", aspect="equal")
    times = SECONDS_A_TICK * np.arange(TICKS)
    curves.plot(times, np.cos(angles), label="height of the tip")
    curves.plot(times, actions, label="force, as a share of its limit")
    curves.set(xlabel="seconds")
    curves.legend()
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"The run is drawn in {picture}.")
    return tilt


if __name__ == "__main__":
    main()
