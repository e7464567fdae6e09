"""Fine-tuning distilgpt2 beside MeZO and Adam: `python -m examples.benchmarks.language`."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import stp_jax
from examples import fine_tune
from examples.benchmarks.memory import peak_megabytes
from examples.benchmarks.tasks import run_saved, table

RUNS = [("adaptive", 0), ("Adam", 3e-5), *(("MeZO", rate) for rate in (3e-7, 1e-6, 3e-6))]
# Adam sees as many batches as `adaptive` does.
ADAM_STEPS = 110


class State(NamedTuple):
    num_evals: jax.Array
    inner: Any = None


class MeZO(NamedTuple):
    """θ ← θ − rate·z·(f(θ + εz) − f(θ − εz))/2ε, in place (Malladi and others).

    z has ±1 entries, since on a CPU Gaussian ones would take most of the time.
    """

    rate: float
    epsilon: float = 1e-3

    def init(self, params: Any) -> State:
        return State(jnp.int32(0))

    def update(self, key: jax.Array, params: Any, state: State, loss: Any, *args: Any) -> Any:
        def shifted(params: Any, length: jax.Array) -> Any:
            z = stp_jax.directions.rademacher().sample(key, params, count=state.num_evals)
            return optax.tree.add_scale(params, length * optax.tree.size(params) ** 0.5, z)

        def probe(params: Any, length: jax.Array) -> Any:
            params = shifted(params, length)
            return params, loss(params, *args)

        params, (plus, minus) = jax.lax.scan(probe, params, self.epsilon * jnp.array([1.0, -2.0]))
        length = self.epsilon - self.rate * (plus - minus) / (2 * self.epsilon)
        return shifted(params, length), State(state.num_evals + 2)


class Adam(NamedTuple):
    """optax's, where a gradient counts as one evaluation."""

    rate: float

    def init(self, params: Any) -> State:
        return State(jnp.int32(0), optax.adam(self.rate).init(params))

    def update(self, key: jax.Array, params: Any, state: State, loss: Any, *args: Any) -> Any:
        updates, inner = optax.adam(self.rate).update(jax.grad(loss)(params, *args), state.inner)
        return optax.apply_updates(params, updates), State(state.num_evals + 1, inner)


def run(name: str, rate: float) -> list[str]:
    """The accuracies, seconds and peak memory of a whole run, with loading and compiling."""
    opt = {"adaptive": stp_jax.adaptive(tau=4), "MeZO": MeZO(rate), "Adam": Adam(rate)}[name]
    began, max_evals = time.perf_counter(), ADAM_STEPS if name == "Adam" else fine_tune.MAX_EVALS
    curve = fine_tune.fine_tune(fine_tune.MODEL, opt, max_evals)
    costs = f"{time.perf_counter() - began:.0f}", f"{peak_megabytes():,.0f}"
    return [f"{name} at {rate:g}" if rate else name, *(f"{a:.1%}" for a in curve), *costs]


def main() -> None:
    # One at a time, each in a process of its own.
    rows = [run_saved(run, [task], Path("results/language"))[task] for task in RUNS]
    thirds = [f"{k}/{fine_tune.CHECKS}" for k in range(1, fine_tune.CHECKS + 1)]
    print(table(["Held-out accuracy", "Start", *thirds, "Seconds", "Peak MB"], rows))


if __name__ == "__main__":
    main()
