"""Time per step beside evosax and the floor: `python -m examples.benchmarks.speed`."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from evosax.algorithms import ARS, HillClimbing, Open_ES
from matplotlib.figure import Figure

import stp_jax
from examples.benchmarks.tasks import table
from stp_jax import directions, stepsizes

Chain = Callable[[jax.Array, jax.Array], Any]

SHAPES = [(1, 10), (1, 100), (1024, 10), (1024, 100), (1, 10**6), (37, 333), (1, 10007)]
STEPSIZE = stepsizes.inverse_sqrt(0.1)
REPEATS = 7
quadratic = stp_jax.problems.nesterov_quadratic(1).fun  # The same function for any n.


def through_minimize(opt: stp_jax.Optimizer, steps: int) -> Chain:
    return lambda key, x: stp_jax.minimize(quadratic, x, key=key, optimizer=opt, max_steps=steps)


def through_scan(opt: stp_jax.Optimizer, steps: int) -> Chain:
    def chain(key: jax.Array, x: jax.Array) -> Any:
        start = (x, opt.init(x, value=quadratic(x)))
        return jax.lax.scan(
            lambda c, _: (opt.update(key, *c, quadratic), None), start, length=steps
        )[0]

    return chain


def floor(steps: int) -> Chain:
    """The same step along one direction, drawn before the loop."""

    def chain(key: jax.Array, x: jax.Array) -> Any:
        fixed = directions.rademacher().sample(key, x)
        return through_minimize(stp_jax.stp(STEPSIZE, lambda *_, **__: fixed), steps)(key, x)

    return chain


def evosax(strategy: Any, steps: int) -> Chain:
    def chain(key: jax.Array, x: jax.Array) -> Any:
        params = strategy.default_params

        def generation(state: Any, key: jax.Array) -> Any:
            population, state = strategy.ask(key, state, params)
            return strategy.tell(key, population, jax.vmap(quadratic)(population), state, params)[
                0
            ], None

        return jax.lax.scan(
            generation, strategy.init(key, x, params), jax.random.split(key, steps)
        )[0]

    return chain


@dataclasses.dataclass
class Timed:
    """A compiled run of some chains, and its best time so far."""

    run: Callable[[], Any]
    compile_seconds: float
    seconds: float = float("inf")


def build(chain: Chain, chains: int, n: int) -> Timed:
    keys, starts = jax.random.split(jax.random.key(0), chains), jnp.zeros((chains, n))
    arguments = (keys[0], starts[0]) if chains == 1 else (keys, starts)
    began = time.perf_counter()
    program = jax.jit(chain if chains == 1 else jax.vmap(chain)).lower(*arguments).compile()
    return Timed(lambda: jax.block_until_ready(program(*arguments)), time.perf_counter() - began)


def race(runs: dict[str, Timed]) -> None:
    """Times the runs in turn, again and again, so that a busy moment hits all of them."""
    for _ in range(REPEATS):
        for timed in runs.values():
            began = time.perf_counter()
            timed.run()
            timed.seconds = min(timed.seconds, time.perf_counter() - began)


def steps_for(chains: int, n: int) -> int:
    return max(20, min(20_000, 10**7 // (chains * max(n, 40))))


def unfenced(steps: int, chains: int, n: int) -> Timed:
    """Rademacher steps without the conditional that keeps XLA from drawing them repeatedly."""
    jax.clear_caches()
    with mock.patch("stp_jax._laws.dense.computed_once", lambda make: make()):
        opt = stp_jax.stp(STEPSIZE, directions.rademacher())
        timed = build(through_minimize(opt, steps), chains, n)
    jax.clear_caches()
    return timed


def per_step(chains: int, n: int) -> dict[str, Any]:
    """Microseconds a step, for all chains together."""
    steps = steps_for(chains, n)
    runs = {"unfenced": unfenced(steps, chains, n), "floor": build(floor(steps), chains, n)}
    for peer in (HillClimbing, ARS, Open_ES):
        runs[peer.__name__] = build(evosax(peer(2, jnp.zeros(n)), steps), chains, n)
    for law in (directions.rademacher, directions.sphere):
        opt = stp_jax.stp(STEPSIZE, law())
        runs[law.__name__] = build(through_minimize(opt, steps), chains, n)
        runs[f"{law.__name__} scan"] = build(through_scan(opt, steps), chains, n)
    race(runs)
    row = {name: timed.seconds / steps * 1e6 for name, timed in runs.items()}
    row["evosax"] = min(row.pop(peer.__name__) for peer in (HillClimbing, ARS, Open_ES))
    return row | {"compile": runs["sphere"].compile_seconds}


def main(shapes: list[tuple[int, int]] = SHAPES, plot: Path = Path("results/speed.png")) -> None:
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}. Microseconds a step, and in")
    print("brackets how many times evosax's speed that is. Compiling is timed apart, in seconds.\n")
    rows = {f"{chains} × {n}": per_step(chains, n) for chains, n in shapes}
    ours = ["rademacher", "sphere", "rademacher scan", "sphere scan", "floor", "unfenced"]
    cells = [
        [shape, f"{row['evosax']:,.2f}"]
        + [f"{row[name]:,.2f} ({row['evosax'] / row[name]:.1f})" for name in ours]
        + [f"{row['rademacher'] / row['floor']:.2f}", f"{row['compile']:.1f}"]
        for shape, row in rows.items()
    ]
    print(table(["chains × n", "evosax", *ours, "rademacher / floor", "compile"], cells))

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    ax = figure.subplots()
    for place, name in enumerate(("sphere", "rademacher", "floor")):
        speeds = [row["evosax"] / row[name] for row in rows.values()]
        ax.bar([i + 0.27 * (place - 1) for i in range(len(rows))], speeds, 0.27, label=name)
    ax.axhline(1, color="black", linestyle="--", label="evosax")
    ax.set_xticks(range(len(rows)), list(rows), fontsize=8)
    ax.set(xlabel="chains × n", ylabel="times evosax's speed", yscale="log", ylim=(0.8, None))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.legend(ncols=4)
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)
    print(f"The plot is in {plot}.")


if __name__ == "__main__":
    main()
