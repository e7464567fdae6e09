"""The steps that `make bench-gpu` models and `python -m examples.gpu` times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import stp_jax
from stp_jax import directions, stepsizes

# Counts and times are means over a run of this many steps.
STEPS = 20


class Layers(nn.Module):
    """Square layers, whose outputs should be small."""

    dtype: Any
    width: int = 4096
    depth: int = 8

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(self.depth):
            x = nn.relu(nn.Dense(self.width, use_bias=False, param_dtype=self.dtype)(x))
        return jnp.mean(x.astype(jnp.float32) ** 2)

    def batch(self, key: jax.Array, times: int) -> jax.Array:
        return jax.random.normal(key, (16 * times, self.width), self.dtype)


class Transformer(nn.Module):
    """Blocks in bfloat16 with tied embeddings, and their loss on the next tokens."""

    width: int = 2048
    depth: int = 4
    vocabulary: int = 32_000

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        half = {"dtype": jnp.bfloat16, "param_dtype": jnp.bfloat16}
        embedding = nn.Embed(self.vocabulary, self.width, **half)
        x, mask = embedding(tokens[:, :-1]), nn.make_causal_mask(tokens[:, :-1])
        for _ in range(self.depth):
            x += nn.MultiHeadDotProductAttention(16, **half)(nn.LayerNorm(**half)(x), mask=mask)
            hidden = nn.gelu(nn.Dense(4 * self.width, **half)(nn.LayerNorm(**half)(x)))
            x += nn.Dense(self.width, **half)(hidden)
        logits = embedding.attend(x).astype(jnp.float32)
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()

    def batch(self, key: jax.Array, times: int) -> jax.Array:
        return jax.random.randint(key, (2 * times, 129), 0, self.vocabulary)


class Program(NamedTuple):
    """One step of a loop."""

    # From the carry and the inputs to the next carry and an output. It may overwrite the carry.
    function: Callable[..., Any]
    start: Callable[[], Any]  # Makes the first carry.
    inputs: Callable[[Any], tuple[Any, ...]] = lambda step: ()  # Makes those of a step.
    warm_up: int = 0  # The runs that come before those which count.

    def run(self, start: Any) -> Any:
        """The carry after `STEPS` steps."""

        def step(carry: Any, number: jax.Array) -> Any:
            return self.function(carry, *self.inputs(number))

        return jax.lax.scan(step, start, jnp.arange(STEPS))[0]


class Network(NamedTuple):
    """A model, and the directions of a step on it."""

    model: Any
    tau: int

    def weights(self) -> Any:
        return self.model.init(jax.random.key(0), self.model.batch(jax.random.key(1), 1))

    def size(self) -> int:
        """The bytes of the weights."""
        leaves = jax.tree.leaves(jax.eval_shape(self.weights))
        return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)

    def inference(self) -> Program:
        """The loss on as many inputs at once as the 2τ points of a step see."""
        return Program(
            lambda params, batch: (params, self.model.apply(params, batch)),
            self.weights,
            lambda step: (self.model.batch(jax.random.key(step), 2 * self.tau),),
        )

    def training(self, optimizer: str) -> Program:
        """One `update`. Each step has a new batch, or `adaptive` would take the loss for fixed."""
        opt = OPTIMIZERS[optimizer](self.tau)
        return Program(
            lambda pair, key, batch: (opt.update(key, *pair, self.model.apply, batch), None),
            lambda: (params := self.weights(), opt.init(params)),
            lambda step: (jax.random.key(2), self.model.batch(jax.random.key(step), 1)),
            warm_up=6,  # In its first hundred steps, `adaptive` may leave out moves and checks.
        )


def valley(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def fit(x: jax.Array) -> stp_jax.Terms:
    """The valley as a sum of squares."""
    return stp_jax.Terms(residuals=[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def constrained(x: jax.Array) -> stp_jax.Terms:
    return stp_jax.Terms(valley(x), inequalities=jnp.sum(x**2) - 2, equalities=x.sum() - 1)


class Small(NamedTuple):
    """An optimizer on Rosenbrock's function, under `vmap` if there are several chains."""

    opt: stp_jax.Optimizer
    n: int
    fun: Callable[[jax.Array], Any] = valley
    fixed: bool = True
    chains: int = 1

    def step(self) -> Program:
        """One `update`."""

        def start() -> Any:
            x = jnp.zeros(self.n)
            return x, self.opt.init(x, value=self.fun(x) if self.fixed else None)

        return self._chained(lambda pair, key: (self.opt.update(key, *pair, self.fun), None), start)

    def bare(self, evals: int) -> Program:
        """A step that only evaluates so many fixed neighbours at once, and moves to the best."""
        offsets = np.float32(np.random.default_rng(0).normal(size=(evals, self.n)) / 100)

        def total(x: jax.Array) -> jax.Array:
            return sum(jnp.sum(terms) for terms in jax.tree.leaves(self.fun(x)))

        def step(x: jax.Array, key: jax.Array) -> Any:
            points = x[None] + offsets
            return points[jnp.argmin(jax.vmap(total)(points))], None

        return self._chained(step, lambda: jnp.zeros(self.n))

    def _chained(self, step: Callable[..., Any], start: Callable[[], Any]) -> Program:
        if self.chains == 1:
            return Program(step, start, lambda _: (jax.random.key(0),))
        return Program(
            jax.vmap(step),
            jax.vmap(start, axis_size=self.chains),
            lambda _: (jax.random.split(jax.random.key(0), self.chains),),
        )


OPTIMIZERS = {
    "adaptive": lambda tau: stp_jax.adaptive(tau=tau),
    "adaptive-width": lambda tau: stp_jax.adaptive(width=max(2 * tau, 11)),
    "pstp-weighted": lambda tau: stp_jax.pstp(tau, 0.1, directions.low_rank(), combine="weighted"),
    "pstp-best": lambda tau: stp_jax.pstp(tau, 0.1, directions.low_rank(), combine="best"),
}
NETWORKS = {
    "layers-bfloat16": Network(Layers(jnp.bfloat16), 128),
    "layers-float32": Network(Layers(jnp.float32), 128),
    "transformer": Network(Transformer(), 32),
}
# The same networks at a size that a CPU runs.
QUICK_NETWORKS = {
    "layers-bfloat16": Network(Layers(jnp.bfloat16, width=96, depth=2), 4),
    "layers-float32": Network(Layers(jnp.float32, width=96, depth=2), 4),
    "transformer": Network(Transformer(width=32, depth=1, vocabulary=64), 2),
}
SMALL = {
    "stp": Small(stp_jax.stp(), 20),
    "pstp-weighted": Small(stp_jax.pstp(20, stepsizes.curvature(), combine="weighted"), 20),
    "adaptive": Small(stp_jax.adaptive(tau=20), 20),
    "changing": Small(stp_jax.adaptive(tau=20), 20, fixed=False),
    "chains": Small(stp_jax.adaptive(tau=20), 20, chains=4096),
    "large": Small(stp_jax.adaptive(tau=32), 1000),
    "terms-fit": Small(stp_jax.adaptive(tau=20), 20, fit),
    "terms-constraints": Small(stp_jax.adaptive(tau=20), 20, constrained),
    "wide": Small(stp_jax.adaptive(width=1024), 30),
    "wide-fit": Small(stp_jax.adaptive(width=1024), 30, fit),
    "terms-large": Small(stp_jax.adaptive(tau=32), 1000, constrained),
}
QUICK_SMALL = SMALL | {"chains": SMALL["chains"]._replace(chains=16)}
