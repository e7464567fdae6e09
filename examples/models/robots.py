"""Linear policies for Gymnasium's MuJoCo robots, and two searches for them.

As in the paper on ARS, a policy sees normalized observations, and gets no bonus for staying up.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np

LINES = 16


class Moments(NamedTuple):
    """The number of observations so far, their sum, and the sum of their squares."""

    count: Any
    total: Any
    squares: Any

    def plus(self, other: "Moments") -> "Moments":
        return Moments(*(a + b for a, b in zip(self, other, strict=True)))

    def mean_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        mean = np.asarray(self.total, float) / self.count
        return mean, np.sqrt(np.asarray(self.squares, float) / self.count - mean**2)


@dataclasses.dataclass(frozen=True)
class Robot:
    """An environment, and the ticks after which its episodes are cut."""

    name: str
    ticks: int

    @functools.cached_property
    def env(self) -> Any:
        return gymnasium.make(self.name).unwrapped

    def start(self) -> tuple[np.ndarray, Moments]:
        """The policy that does nothing, and a prior that counts as one observation."""
        none = np.zeros(self.env.observation_space.shape, np.float32)
        policy = np.zeros((*self.env.action_space.shape, len(none)), np.float32)
        return policy, Moments(np.float32(1), none, none + 1)

    def episode(self, policy: Any, seen: Moments, seed: Any) -> tuple[np.float32, Moments]:
        """Minus the return, and the moments of this episode's observations."""
        mean, spread = Moments(*map(np.asarray, seen)).mean_and_spread()
        box = self.env.action_space
        gains, observations, cost = np.asarray(policy) / spread, [], 0.0
        observation, _ = self.env.reset(seed=int(seed))
        for _ in range(self.ticks):
            observations.append(observation)
            action = (gains @ (observation - mean)).clip(box.low, box.high)
            observation, reward, fallen, _, parts = self.env.step(action)
            cost -= reward - parts.get("reward_survive", 0)
            if fallen:
                break
        rows = np.array(observations)
        moments = len(rows), rows.sum(axis=0), np.square(rows).sum(axis=0)
        return np.float32(cost), Moments(*map(np.float32, moments))

    def score(self, policy: Any, seen: Moments) -> float:
        """The mean return in ten episodes that no search has seen."""
        return -float(np.mean([self.episode(policy, seen, 2**31 + k)[0] for k in range(10)]))


def adaptive(robot: Robot, seed: int, episodes: int, opt: Any) -> tuple[Any, Moments]:
    """The policy that `opt` finds, and the moments that it needs."""
    policy, seen = robot.start()

    def cost(policy: jax.Array, seen: Moments, seed: jax.Array) -> Any:
        like = jnp.float32(0), seen
        return jax.pure_callback(robot.episode, like, policy, seen, seed, vmap_method="sequential")

    @jax.jit
    def step(policy: Any, state: Any, seen: Moments, key: jax.Array) -> Any:
        # All episodes of a step have one seed, and the centre's adds to the moments.
        seed = jax.random.randint(jax.random.fold_in(key, state.count), (), 0, 2**31 - 1)
        policy, state, new = opt.update(key, policy, state, cost, seen, seed, has_aux=True)
        return policy, state, seen.plus(new)

    state = opt.init(policy)
    while state.num_evals < episodes:
        policy, state, seen = step(policy, state, seen, jax.random.key(seed))
    return policy, seen


def ars(
    robot: Robot, seed: int, episodes: int, sigma: float = 0.03, rate: float = 0.02
) -> tuple[Any, Moments]:
    """ARS V2-t on the better half of its lines, also with one seed for the episodes of a step.

    Reference: Mania, Guy and Recht, "Simple random search of static linear policies is competitive
    for reinforcement learning", 2018.
    """
    (policy, seen), rng = robot.start(), np.random.default_rng(seed)
    for _ in range(episodes // (2 * LINES)):
        lines, seed = rng.normal(size=(LINES, *policy.shape)), rng.integers(2**31)
        points = [policy + side * sigma * line for line in lines for side in (1, -1)]
        costs, moments = zip(*(robot.episode(point, seen, seed) for point in points), strict=True)
        pairs = np.reshape(costs, (LINES, 2))
        best = np.argsort(pairs.min(axis=1))[: LINES // 2]
        slopes = (pairs[best, 0] - pairs[best, 1]) / (pairs[best].std() + 1e-12)
        policy = policy - rate * np.tensordot(slopes, lines[best], 1) / len(best)
        seen = functools.reduce(Moments.plus, moments, seen)
    return policy, seen
