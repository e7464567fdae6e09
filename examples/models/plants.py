"""Small plants to steer, each with its cost. All controls lie between −1 and 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import stp_jax

# From a key, the plan, a carry and the plant's state, to a better plan and the next carry.
Improve = Callable[[jax.Array, jax.Array, Any, jax.Array], tuple[jax.Array, Any]]


class Plant(NamedTuple):
    """`advance` takes a state and an action, and gives the next state and the cost of that tick."""

    advance: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
    start: np.ndarray
    controls: int
    horizon: int = 40
    ticks: int = 150

    def cost(self, plan: jax.Array, state: jax.Array) -> jax.Array:
        """The cost of following a plan from a state."""
        return jax.lax.scan(self.advance, state, plan)[1].sum()

    def closed_loop(self, key: jax.Array, improve: Improve, carry: Any = None) -> Any:
        """The states and the costs of a run that improves its plan once on each tick."""

        def tick(loop: Any, key: jax.Array) -> Any:
            state, plan, carry = loop
            plan, carry = improve(key, plan, carry, state)
            state, cost = self.advance(state, plan[0])
            return (state, jnp.concatenate([plan[1:], plan[-1:]]), carry), (state, cost)

        start = jnp.asarray(self.start), jnp.zeros((self.horizon, self.controls)), carry
        return jax.lax.scan(tick, start, jax.random.split(key, self.ticks))[1]

    def under_the_planner(self, key: jax.Array, tau: int = 64) -> Any:
        """The `closed_loop` of `stp_jax.planner`."""
        opt = stp_jax.planner(tau, lower=-1.0, upper=1.0)
        state = opt.init(jnp.zeros((self.horizon, self.controls)))
        return self.closed_loop(
            key, lambda k, plan, s, x: opt.update(k, plan, s, self.cost, x), state
        )


def cart_pole(state: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A pole to swing up, on a cart that must not leave its rail."""
    place, speed, angle, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (10 * action[0] + 0.05 * spin**2 * sin) / 1.1
    turn = (9.81 * sin - cos * push) / (0.5 * (4 / 3 - cos**2 / 11))
    speed, spin = speed + 0.03 * (push - turn * cos / 22), spin + 0.03 * turn
    place, angle = place + 0.03 * speed, angle + 0.03 * spin
    cost = 2 * (1 - jnp.cos(angle)) + 0.3 * place**2 + 0.01 * (speed**2 + spin**2)
    cost += 0.1 * action[0] ** 2 + jnp.where(jnp.abs(place) > 1.5, 10.0, 0.0)
    return jnp.stack([place, speed, angle, spin]), cost


def drone(state: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A planar drone with two rotors, which is to right itself and fly to the origin."""
    place, speed = state.reshape(2, 3)
    thrust, tilt = 9.81 * (1 + 0.4 * action.sum()), place[2]
    rates = [-thrust * jnp.sin(tilt), thrust * jnp.cos(tilt) - 9.81, 15 * (action[0] - action[1])]
    speed += 0.04 * (jnp.stack(rates) - 0.2 * speed)
    place += 0.04 * speed
    cost = jnp.sum(place[:2] ** 2) + 1 - jnp.cos(place[2]) + 0.02 * jnp.sum(speed**2)
    return jnp.concatenate([place, speed]), cost + 0.1 * jnp.sum(action**2)


def pusher(state: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A finger that must get behind a puck to push it to the origin. They touch at 0.2."""
    finger, speed, puck, slide = state.reshape(4, 2)
    gap = jnp.linalg.norm(puck - finger)
    contact = 150 * jnp.maximum(0.2 - gap, 0) * (puck - finger) / (gap + 1e-6)
    speed += 0.04 * (5 * action - 3 * speed - contact)
    slide += 0.04 * (contact - 4 * slide)
    finger, puck = finger + 0.04 * speed, puck + 0.04 * slide
    cost = jnp.linalg.norm(puck) + 0.1 * gap + 0.05 * jnp.sum(action**2)
    return jnp.concatenate([finger, speed, puck, slide]), cost


PLANTS = {
    "Cart-pole": Plant(cart_pole, np.array([0.0, 0.0, np.pi, 0.0]), 1),
    "Drone": Plant(drone, np.array([2.0, -1.0, 2.0, 0.0, 0.0, 0.0]), 2, horizon=30),
    "Pusher, with contacts": Plant(pusher, np.array([0.2, 0.0, 0, 0, 0.8, 0.4, 0, 0]), 2),
}
