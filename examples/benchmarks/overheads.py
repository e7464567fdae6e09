"""How time grows, and what the conveniences cost: `python -m examples.benchmarks.overheads`."""

import contextlib
import functools
import multiprocessing
import re
import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import CMA_ES

import stp_jax
from examples.benchmarks.speed import STEPSIZE, Timed, build, evosax, quadratic, race
from examples.benchmarks.speed import through_minimize as run
from examples.benchmarks.tasks import table
from stp_jax import directions
from stp_jax._methods.adaptive.strategy import POPULATION

KEY = jax.random.key(0)
RADEMACHER = stp_jax.stp(STEPSIZE, directions.rademacher())


def against_cma(chains: int, n: int) -> list[Any]:
    """Microseconds an evaluation, over short runs that begin with each strategy."""
    population, generations = 4 + int(3 * jnp.log(n)), 200 // chains + 3

    def in_the_population(key: jax.Array, x: jax.Array) -> Any:
        state = stp_jax.adaptive().init(x, value=quadratic(x))
        state.memory["schedule"]["active"] = jnp.int32(POPULATION)
        return stp_jax.minimize(quadratic, x, key=key, state=state, max_steps=10 * n)

    runs = {
        "sweep": build(run(stp_jax.adaptive(), 10 * n), chains, n),
        "population": build(in_the_population, chains, n),
        "cma": build(evosax(CMA_ES(population, jnp.zeros(n)), generations), chains, n),
    }
    race(runs)
    theirs = runs.pop("cma").seconds / (chains * population * generations) * 1e6
    ours = [one.seconds / float(one.run().num_evals.sum()) * 1e6 for one in runs.values()]
    return [f"{chains} × {n}", f"{theirs:.2f}", *(f"{t:.2f} ({t / theirs:.2f})" for t in ours)]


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


def loss(leaves: list[jax.Array]) -> Any:
    return sum(jnp.sum((leaf - 2) ** 2) for leaf in leaves)


def compiling(step: Any, *arguments: Any) -> float:
    """Seconds to trace and compile."""
    jax.clear_caches()
    began = time.perf_counter()
    jax.jit(step).lower(*arguments).compile()
    return time.perf_counter() - began


def compiling_ours(opt: stp_jax.Optimizer, params: list[jax.Array]) -> float:
    return compiling(lambda *pair: opt.update(KEY, *pair, loss), params, opt.init(params))


def small_leaves(count: int) -> list[Any]:
    """One step on many small leaves, beside Adam's."""
    shapes = [(8,), (4, 4), (16,), (3, 5), (), (2, 3, 4), (32,), (8, 8), (7,), (64, 64)]
    params, adam = [jnp.ones(shapes[index % 10]) for index in range(count)], optax.adam(1e-3)

    def adam_step(params: Any, state: Any) -> Any:
        updates, state = adam.update(jax.grad(loss)(params), state)
        return optax.apply_updates(params, updates), state

    def in_turn() -> list[float]:
        ours = [compiling_ours(opt, params) for opt in (stp_jax.stp(), stp_jax.adaptive(tau=4))]
        return [compiling(adam_step, params, adam.init(params)), *ours]

    theirs, *ours = map(min, in_turn(), in_turn())
    return [count, f"{theirs:.1f}", *(f"{s:.1f} ({s / theirs:.1f})" for s in ours)]


def large_leaves(count: int = 100) -> None:
    params = [jnp.ones((96 + index % 3, 96)) for index in range(count)]
    fenced = compiling_ours(stp_jax.stp(), params)
    with mock.patch("stp_jax._transforms.fusion._MANY_PARTS", count):
        unfenced = compiling_ours(stp_jax.stp(), params)
    print(f"stp compiles for {count} large leaves in {fenced:.1f} s, or {unfenced:.1f} s unfenced.")


def first_call(case: str) -> float:
    """Seconds for a call, in a process that has compiled nothing."""

    def noisy(x: jax.Array, key: jax.Array) -> jax.Array:
        return quadratic(x) + 0.01 * jax.random.normal(key)

    def plain(x0: Any) -> Any:
        return stp_jax.minimize(quadratic, x0, key=KEY)

    options = {"optimizer": stp_jax.adaptive(lower=-2.0, upper=2.0), "stochastic": True}
    example = re.findall(r"```python\n(.*?)```", Path("README.md").read_text("utf-8"), re.DOTALL)[0]
    call = {
        "minimize": lambda: plain(np.zeros(5)),
        "under vmap": lambda: jax.vmap(plain)(np.zeros((8, 5))),
        "with bounds and noise": lambda: stp_jax.minimize(noisy, np.zeros(5), key=KEY, **options),
        "README": lambda: exec(example, {}),
    }[case]
    began = time.perf_counter()
    with contextlib.redirect_stdout(None):
        jax.block_until_ready(call())
    return time.perf_counter() - began


def first_calls() -> None:
    cases = ["minimize", "under vmap", "with bounds and noise", "README"]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        seconds = np.reshape(pool.map(first_call, cases * 2, chunksize=1), (2, -1)).min(axis=0)
    print(table(["First call", *cases], [["Seconds", *(f"{s:.1f}" for s in seconds)]]))


def second_call(layers: int) -> None:
    """A `minimize` that takes no step and compiles nothing, beside a trace of its objective."""
    rows, x = jnp.ones((8, 4)), [jnp.eye(4)] * layers

    def fun(weights: list[jax.Array]) -> jax.Array:
        return functools.reduce(lambda h, w: jax.nn.gelu(h @ w), weights, rows).sum()

    def call() -> Any:
        return jax.block_until_ready(stp_jax.minimize(fun, x, key=KEY, max_steps=0))

    call()
    runs = {
        "call": Timed(call, 0.0),
        "trace": Timed(lambda: jax.make_jaxpr(lambda x: fun(x))(x), 0.0),
    }
    race(runs)
    ours, trace = (1e3 * one.seconds for one in runs.values())
    print(f"On {layers} layers a second minimize takes {ours:.1f} ms, and a trace {trace:.1f} ms.")


def idle_strategy(chains: int, n: int) -> list[Any]:
    """Microseconds a step of pursuit, with the population standing by and with none at all."""
    steps = 200
    runs = {"both": build(run(stp_jax.adaptive(), steps), chains, n)}
    jax.clear_caches()
    with mock.patch("stp_jax._methods.adaptive.plan._MAX_POPULATION", 0):
        runs["alone"] = build(run(stp_jax.adaptive(), steps), chains, n)
    race(runs)
    both, alone = (one.seconds / steps * 1e6 for one in runs.values())
    return [f"{chains} × {n}", f"{both:.1f}", f"{alone:.1f}", f"{both / alone:.2f}"]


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
    print(table(["µs an evaluation", "evosax CMA_ES", "sweep", "population"], rows), flush=True)
    print(table(["Ten times the", "Times the time", "Seconds to compile"], tenfold()), flush=True)
    rows = [idle_strategy(chains, n) for chains in (1, 16) for n in (300, 3000)]
    print(table(["µs a step", "with the population idle", "without it", "ratio"], rows))
    conveniences()
    first_calls()
    second_call(1)
    second_call(40)
    rows = [small_leaves(count) for count in (300, 500)]
    print(table(["Leaves", "optax Adam", "stp", "adaptive(tau=4)"], rows))
    large_leaves()


if __name__ == "__main__":
    main()
