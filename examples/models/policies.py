"""A small network as the policy of a gymnax task, and evosax's searches for its weights."""

import dataclasses
import functools
from typing import Any

import gymnax
import jax
import jax.numpy as jnp
import optax
from evosax.algorithms import Open_ES, Sep_CMA_ES

TAU, BUDGET, EPISODES = 16, 4800, 4


@dataclasses.dataclass(frozen=True)
class Task:
    """A gymnax environment, and the width of the policy's hidden layer."""

    name: str
    hidden: int = 16

    @functools.cached_property
    def env(self) -> Any:
        with jax.ensure_compile_time_eval():  # Its arrays must not belong to a trace.
            return gymnax.make(self.name)[0]

    def init(self, key: jax.Array) -> list[Any]:
        [inputs] = self.env.observation_space(self.env.default_params).shape
        actions = self.env.action_space(self.env.default_params)
        shapes = [(inputs, self.hidden), (self.hidden, *(actions.shape or [actions.n]))]
        return [
            (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
            for key, shape in zip(jax.random.split(key), shapes, strict=True)
        ]

    def act(self, weights: list[Any], observation: jax.Array) -> jax.Array:
        (first, first_bias), (second, second_bias) = weights
        output = jnp.tanh(observation @ first + first_bias) @ second + second_bias
        actions = self.env.action_space(self.env.default_params)
        return actions.high * jnp.tanh(output) if actions.shape else output.argmax()

    def episode(self, weights: list[Any], key: jax.Array) -> jax.Array:
        """The return of one episode."""

        def step(carry: Any, key: jax.Array) -> Any:
            observation, state, alive = carry
            action = self.act(weights, observation)
            observation, state, reward, *ended, _ = self.env.step(key, state, action)
            return (observation, state, alive & ~jnp.array(ended).any()), alive * reward

        keys = jax.random.split(key, 1 + self.env.default_params.max_steps_in_episode)
        return jax.lax.scan(step, (*self.env.reset(keys[0]), True), keys[1:])[1].sum()

    def cost(self, weights: list[Any], key: jax.Array, episodes: int = EPISODES) -> jax.Array:
        """Minus the mean return. The points of a step share a key, and so their episodes."""
        return -jax.vmap(self.episode, (None, 0))(weights, jax.random.split(key, episodes)).mean()

    def score(self, weights: list[Any]) -> jax.Array:
        """The mean return in 100 episodes that no search has seen."""
        return -self.cost(weights, jax.random.key(2**31), episodes=100)


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
def evosax(name: str, task: Task, key: jax.Array, budget: int) -> tuple[Any, Any, Any]:
    """A strategy's weights, and for each step of 2τ points the evaluations so far and the cost."""
    start = task.init(key)
    if name == "Sep_CMA_ES":
        strategy = Sep_CMA_ES(2 * TAU, start)
        settings = strategy.default_params.replace(std_init=0.3)
    else:
        spread = optax.constant_schedule(0.1)
        strategy = Open_ES(2 * TAU, start, optimizer=optax.adam(0.05), std_schedule=spread)
        settings = strategy.default_params

    def generation(state: Any, key: jax.Array) -> Any:
        ask, episodes, tell = jax.random.split(key, 3)
        points, state = strategy.ask(ask, state, settings)
        costs = jax.vmap(task.cost, (0, None))(points, episodes)
        state, _ = strategy.tell(tell, points, costs, state, settings)
        return state, task.cost(strategy.get_mean(state), episodes)  # For the curve, uncounted.

    keys = jax.random.split(key, budget // (2 * TAU))
    state, costs = jax.lax.scan(generation, strategy.init(key, start, settings), keys)
    return strategy.get_mean(state), 2 * TAU * jnp.arange(1, len(keys) + 1), costs
