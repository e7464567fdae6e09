"""Evaluations a second on networks, beside inference: `python -m examples.benchmarks.inference`."""

import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from evosax.algorithms import Open_ES
from matplotlib.figure import Figure

import stp_jax
from examples.benchmarks.speed import Timed, race
from examples.benchmarks.tasks import table
from stp_jax import directions

KEY = jax.random.key(0)
CLASSES = 10


class Layers(nn.Module):
    """Square layers. The first few units of the last are the logits."""

    depth: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(self.depth - 1):
            x = nn.relu(nn.Dense(x.shape[-1])(x))
        return nn.Dense(x.shape[-1])(x)


class Rewritten(nn.Module):
    """Three square layers, whose weights pass through a function before their product."""

    rewrite: Callable[[jax.Array], jax.Array]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for layer in range(3):
            kernel = self.param(f"kernel{layer}", nn.initializers.lecun_normal(), x.shape[-1:] * 2)
            x = jnp.tanh(x @ self.rewrite(kernel))
        return x


class Normalized(nn.Module):
    """Three square layers with Flax's weight normalization."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(3):
            x = jnp.tanh(nn.WeightNorm(nn.Dense(x.shape[-1]))(x))
        return x


class Adapted(nn.Module):
    """Three square layers with the weights W + A·B, as in LoRA, where A has eight columns."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        width, init = x.shape[-1], nn.initializers.lecun_normal()
        shapes = {"W": (width, width), "A": (width, 8), "B": (8, width)}
        for layer in range(3):
            w, a, b = (self.param(f"{name}{layer}", init, shape) for name, shape in shapes.items())
            x = jnp.tanh(x @ (w + a @ b))
        return x


class Transformer(nn.Module):
    """Four blocks of width 256, with tied embeddings. It predicts one token."""

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        embedding = nn.Embed(1000, 256)
        x = embedding(tokens) + nn.Embed(tokens.shape[1], 256)(jnp.arange(tokens.shape[1]))
        for _ in range(4):
            x += nn.MultiHeadDotProductAttention(4)(nn.LayerNorm()(x))
            x += nn.Dense(256)(nn.gelu(nn.Dense(1024)(nn.LayerNorm()(x))))
        return embedding.attend(x[:, -1])


class Convolutions(nn.Module):
    """Three 3 × 3 convolutions, and a dense layer."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for channels, stride in [(32, 1), (64, 2), (64, 2)]:
            x = nn.relu(nn.Conv(channels, (3, 3), stride)(x))
        return nn.Dense(CLASSES)(x.reshape(len(x), -1))


class Case(NamedTuple):
    """A model, the shape of a batch, τ, and the steps of a timed run."""

    model: nn.Module
    shape: tuple[int, ...]
    tau: int
    steps: int

    def loss(self, params: Any, batch: Any) -> jax.Array:
        logits = self.model.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    def batches(self, times: int) -> Any:
        """A batch for each step, `times` as large as usual."""
        shape = (self.steps, times * self.shape[0], *self.shape[1:])
        labels, tokens = (jax.random.randint(KEY, s, 0, CLASSES) for s in (shape[:2], shape))
        is_text = isinstance(self.model, Transformer)
        return tokens if is_text else jax.random.normal(KEY, shape), labels


CASES = {
    "4 × 1024², batch 8, τ = 32": Case(Layers(4), (8, 1024), 32, 6),
    "3 × 256², batch 32, τ = 32": Case(Layers(3), (32, 256), 32, 20),
    "3 × 256², batch 1, τ = 64": Case(Layers(3), (1, 256), 64, 20),
    "Transformer, 4 × 16 tokens, τ = 16": Case(Transformer(), (4, 16), 16, 2),
    "Convolutions, 16 images, τ = 16": Case(Convolutions(), (16, 16, 16, 3), 16, 4),
}

REWRITTEN = {
    "times a mask": Rewritten(lambda w: w * jnp.tri(len(w))),
    "normalized": Normalized(),
    "W + A @ B": Adapted(),
    "rounded to a grid": Rewritten(lambda w: jnp.round(32 * w) / 32),
    "replaced by their signs": Rewritten(lambda w: jnp.sign(w) / 16),
}


class Run(NamedTuple):
    """A timed run, and the batches that it evaluates."""

    timed: Timed
    evaluations: int


def scanned(step: Any, start: Any, batches: Any) -> tuple[Timed, Any]:
    """A timed scan, after an untimed one that compiles it, and the carry that it starts from."""
    program = jax.jit(lambda start, batches: jax.lax.scan(step, start, batches))
    start = program(start, batches)[0]
    return Timed(lambda: jax.block_until_ready(program(start, batches)), 0.0), start


def inference(case: Case, params: Any) -> Run:
    """The loss on as many inputs at once as the 2τ points of a step see."""
    timed, _ = scanned(
        lambda p, batch: (p, case.loss(p, batch)), params, case.batches(2 * case.tau)
    )
    return Run(timed, 2 * case.tau * case.steps)


def training(case: Case, params: Any, opt: stp_jax.Optimizer) -> Run:
    """Steps of `update`, on a new batch each."""

    def step(pair: Any, batch: Any) -> Any:
        return opt.update(KEY, *pair, case.loss, batch), None

    timed, start = scanned(step, (params, opt.init(params)), case.batches(1))
    return Run(timed, int(timed.run()[0][1].num_evals - start[1].num_evals))


def open_es(case: Case, params: Any) -> Run:
    strategy = Open_ES(2 * case.tau, params)
    settings = strategy.default_params

    def generation(state: Any, batch: Any) -> Any:
        key = jax.random.fold_in(KEY, state.generation_counter)
        points, state = strategy.ask(key, state, settings)
        values = jax.vmap(case.loss, (0, None))(points, batch)
        return strategy.tell(key, points, values, state, settings)[0], None

    timed, _ = scanned(generation, strategy.init(KEY, params, settings), case.batches(1))
    return Run(timed, 2 * case.tau * case.steps)


def shares(case: Case) -> dict[str, float]:
    """Evaluations a second, over those of inference."""
    params = case.model.init(KEY, case.batches(1)[0][0])

    def pstp(law: directions.Law) -> Run:
        return training(case, params, stp_jax.pstp(case.tau, 0.1, law, combine="weighted"))

    runs = {
        "inference": inference(case, params),
        "adaptive": training(case, params, stp_jax.adaptive(tau=case.tau)),
        "pstp, low_rank": pstp(directions.low_rank()),
        "pstp, rademacher": pstp(directions.rademacher()),
        "Open_ES": open_es(case, params),
    }
    race({name: run.timed for name, run in runs.items()})
    speeds = {name: run.evaluations / run.timed.seconds for name, run in runs.items()}
    most = speeds.pop("inference")
    return {name: speed / most for name, speed in speeds.items()}


def share_of(model: nn.Module) -> float:
    """The share of `adaptive` on 3 × 256², with a batch of 16 and τ = 32."""
    case = Case(model, (16, 256), 32, 10)
    params = case.model.init(KEY, case.batches(1)[0][0])
    plain, ours = inference(case, params), training(case, params, stp_jax.adaptive(tau=case.tau))
    race({"inference": plain.timed, "adaptive": ours.timed})
    return ours.evaluations / ours.timed.seconds / (plain.evaluations / plain.timed.seconds)


def draw(found: dict[str, dict[str, float]], file: Path) -> None:
    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    ax = figure.subplots()
    for shift, name, label in [(-0.2, "adaptive", "stp_jax"), (0.2, "Open_ES", "evosax Open_ES")]:
        widths = [100 * row[name] for row in found.values()]
        bars = ax.barh([i + shift for i in range(len(found))], widths, 0.4, label=label)
        ax.bar_label(bars, [f"{w:.{0 if w >= 10 else 1}f}%" for w in widths], padding=2)
    ax.axvline(100, color="black", linestyle="--", linewidth=1, zorder=0, label="inference")
    ax.set_yticks(range(len(found)), list(found))
    ax.set(xlabel="evaluations a second, in % of inference")
    ax.margins(x=0.12)
    ax.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110)


def main(names: Sequence[str] = tuple(CASES), plot: Path = Path("results/inference.png")) -> None:
    found = {name: shares(CASES[name]) for name in names}
    rows = [
        [
            name,
            *(f"{share:.1%}" for share in row.values()),
            f"{row['adaptive'] / row['Open_ES']:.0f}",
        ]
        for name, row in found.items()
    ]
    print(table(["Share of inference", *found[names[0]], "adaptive over Open_ES"], rows))
    draw(found, plot)
    print(f"The plot is in {plot}.")


if __name__ == "__main__":
    main()
    medians = {n: statistics.median(map(share_of, [model] * 5)) for n, model in REWRITTEN.items()}
    rows = [[name, f"{share:.0%}"] for name, share in medians.items()]
    print(table(["Weights that are", "Share of inference"], rows))
