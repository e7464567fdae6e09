"""A reward on distilgpt2's text, beside a tuned ES: `python -m examples.benchmarks.generation`."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import stp_jax
from examples import generation
from examples.benchmarks.language import State
from examples.benchmarks.tasks import run_saved, table

LINES = generation.WIDTH // 2
# The ES's probe length σ for an entry, and its rate.
SETTINGS = list(itertools.product((0.003, 0.006, 0.012), (0.04, 0.12)))
SEEDS, TUNING_SEED = range(11, 14), 1


@dataclasses.dataclass
class RankOne:
    """The matrix `base + outer(rows, columns)`, as far as `gpt2.Model` uses one."""

    base: jax.Array
    rows: jax.Array
    columns: jax.Array

    def __getattr__(self, name: str) -> Any:
        if name == "T":
            return RankOne(self.base.T, self.columns, self.rows)
        if name in ("shape", "dtype"):
            return getattr(self.base, name)
        raise AttributeError(name)

    def __rmatmul__(self, x: jax.Array) -> jax.Array:
        return x @ self.base + jnp.tensordot(x @ self.rows, self.columns, 0)

    def __getitem__(self, index: jax.Array) -> jax.Array:
        return self.base[index] + jnp.tensordot(self.rows[index], self.columns, 0)


class PlainEs(NamedTuple):
    """Mirrored outer products of ±1 vectors, with slopes over their root mean square."""

    sigma: float
    rate: float  # A move along a line with a typical slope, as a share of a probe.

    def init(self, params: Any) -> State:
        return State(jnp.int32(0))

    def update(self, key: jax.Array, params: Any, state: State, loss: Any, *args: Any) -> Any:
        keys = iter(jax.random.split(jax.random.fold_in(key, state.num_evals), 2 * len(params)))
        lines = {
            name: [jax.random.rademacher(next(keys), (LINES, size), float) for size in leaf.shape]
            for name, leaf in params.items()
        }

        def shifted(leaf: jax.Array, factors: list[jax.Array], length: jax.Array) -> Any:
            first, *rest = factors
            return RankOne(leaf, length * first, *rest) if rest else leaf + length * first

        def value(line: Any, length: jax.Array) -> jax.Array:
            return loss(jax.tree.map(lambda *pair: shifted(*pair, length), params, line), *args)

        both_ways = jax.vmap(value, (None, 0))
        plus, minus = jax.vmap(both_ways, (0, None))(lines, self.sigma * jnp.array([1.0, -1.0])).T
        typical = optax.tree.norm(plus - minus) / LINES**0.5 + 1e-12
        moves = self.rate * self.sigma * (minus - plus) / typical

        def moved(leaf: jax.Array, factors: list[jax.Array]) -> jax.Array:
            first, *rest = factors
            return leaf + ((first.T * moves[None]) @ rest[0] if rest else moves @ first)

        return jax.tree.map(moved, params, lines), State(state.num_evals + 2 * LINES)


def rewards(seed: int, *setting: float) -> tuple[float, float]:
    """The reward before and after the ES with this setting, or `adaptive` if none is given."""
    opt = PlainEs(*setting) if setting else stp_jax.adaptive(width=generation.WIDTH)
    return generation.fine_tune(generation.MODEL, opt, generation.MAX_EVALS, seed)


def main(folder: Path = Path("results/generation")) -> None:
    tried = run_saved(rewards, [(TUNING_SEED, *setting) for setting in SETTINGS], folder)
    print(table(["σ", "Rate", "Reward"], [[*task[1:], f"{r[1]:.2f}"] for task, r in tried.items()]))
    best = max(tried, key=lambda task: tried[task][1])[1:]
    searches = {"adaptive": (), "ES, σ = {} at a rate of {}".format(*best): best}
    saved = run_saved(rewards, [(seed, *s) for s in searches.values() for seed in SEEDS], folder)
    rows = []
    for name, setting in searches.items():
        before, after = np.transpose([saved[(seed, *setting)] for seed in SEEDS])
        span = f"{after.mean():.2f} ({after.min():.2f} to {after.max():.2f})"
        rows.append([name, f"{before.mean():.2f}", span])
    print(table(["Held-out reward", "Before", "After"], rows))


if __name__ == "__main__":
    main()
