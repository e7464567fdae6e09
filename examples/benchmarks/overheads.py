"""How time grows, and what the conveniences cost: `python -m examples.benchmarks.overheads`."""

import time
from typing import Any

import jax
import jax.numpy as jnp
from evosax.algorithms import CMA_ES

import stp_jax
from examples.benchmarks.speed import STEPSIZE, Timed, build, evosax, quadratic, race
from examples.benchmarks.speed import through_minimize as run
from examples.tasks import table
from stp_jax import directions

KEY = jax.random.key(0)
RADEMACHER = stp_jax.stp(STEPSIZE, directions.rademacher())


def against_cma(chains: int, n: int) -> list[Any]:
    """Microseconds an evaluation, over a run that ends before `adaptive` converges."""
    population, generations = 4 + int(3 * jnp.log(n)), 200 // chains + 3
    runs = {
        "adaptive": build(run(stp_jax.adaptive(), 10 * n), chains, n),
        "cma": build(evosax(CMA_ES(population, jnp.zeros(n)), generations), chains, n),
    }
    race(runs)
    ours = runs["adaptive"].seconds / float(runs["adaptive"].run().num_evals.sum()) * 1e6
    theirs = runs["cma"].seconds / (chains * population * generations) * 1e6
    return [f"{chains} × {n}", f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]


def tenfold() -> list[list[Any]]:
    def weighted(tau: int) -> stp_jax.Optimizer:
        return stp_jax.pstp(tau, STEPSIZE, directions.rademacher(), combine="weighted")

    cases = {
        "chains, from 1024 × 100": [(RADEMACHER, 30, chains, 100) for chains in (1024, 10240)],
        "n, from 10⁵": [(RADEMACHER, 20, 1, n) for n in (10**5, 10**6)],
        "n, from 10⁶": [(RADEMACHER, 4, 1, n) for n in (10**6, 10**7)],
        "τ, from 32 at n = 1000": [(weighted(tau), 100, 1, 1000) for tau in (32, 320)],
        "steps, from 10⁴ at n = 100": [(RADEMACHER, steps, 1, 100) for steps in (10**4, 10**5)],
    }
    rows = []
    for name, pair in cases.items():
        small, large = (build(run(opt, steps), chains, n) for opt, steps, chains, n in pair)
        race({"small": small, "large": large})
        compiling = f"{small.compile_seconds:.1f}, {large.compile_seconds:.1f}"
        rows.append([name, f"{large.seconds / small.seconds:.1f}", compiling])
    return rows


def many_leaves(opt: stp_jax.Optimizer, count: int) -> float:
    """Seconds to trace and compile a run on many small leaves."""

    def fun(leaves: list[jax.Array]) -> jax.Array:
        return jnp.sum(jnp.concatenate(leaves) ** 2)

    began, x0 = time.perf_counter(), [jnp.ones(8 + i % 5) for i in range(count)]
    stp_jax.minimize(fun, x0, key=KEY, optimizer=opt, max_steps=1).value.block_until_ready()
    return time.perf_counter() - began


def conveniences() -> None:
    x = jnp.zeros(100)

    def timed(function: Any) -> Timed:
        return Timed(lambda: jax.block_until_ready(function()), 0.0)

    def whole(progress: bool) -> Timed:
        options = {"optimizer": RADEMACHER, "max_steps": 10**6, "progress": progress}
        return timed(lambda: stp_jax.minimize(quadratic, x, key=KEY, **options))

    state = RADEMACHER.init(x)
    jitted = jax.jit(lambda x, state: RADEMACHER.update(KEY, x, state, quadratic))
    runs = {
        "bar": whole(True),
        "no bar": whole(False),
        "eager": timed(lambda: RADEMACHER.update(KEY, x, state, quadratic)),
        "jit": timed(lambda: jitted(x, state)),
    }
    race(runs)
    bar, plain, eager, jit = (one.seconds for one in runs.values())
    print(f"A progress bar makes a run of {plain:.2f} s take {bar / plain:.3f} times as long.")
    print(f"An update takes {eager * 1e3:.1f} ms without jit, {eager / jit:.0f} times as long.")


def main() -> None:
    rows = [against_cma(chains, n) for chains in (1, 64) for n in (10, 100)]
    print(table(["µs an evaluation", "adaptive", "evosax CMA_ES", "ratio"], rows), flush=True)
    print(table(["Ten times the", "Times the time", "Seconds to compile"], tenfold()), flush=True)
    conveniences()
    for name, count in (("stp", 500), ("adaptive", 100)):
        seconds = many_leaves(getattr(stp_jax, name)(), count)
        print(f"`{name}` compiles for {count} leaves in {seconds:.0f} s.", flush=True)


if __name__ == "__main__":
    main()
