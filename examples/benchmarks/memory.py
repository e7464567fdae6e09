"""The memory of a step on large networks: `python -m examples.benchmarks.memory`."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import stp_jax
from examples.benchmarks.tasks import table

OPTIMIZERS = {
    "stp, sphere": stp_jax.stp(),
    "stp, rademacher": stp_jax.stp(directions=stp_jax.directions.rademacher()),
    "adaptive": stp_jax.adaptive(),
    "adaptive(tau=32)": stp_jax.adaptive(tau=32),
    "adaptive(tau=320)": stp_jax.adaptive(tau=320),
    "pstp(32), weighted, low_rank": stp_jax.pstp(
        32, directions=stp_jax.directions.low_rank(), combine="weighted"
    ),
    "pstp(32)": stp_jax.pstp(32),
    "pstp(32), weighted": stp_jax.pstp(32, combine="weighted"),
    "pstp(320), weighted": stp_jax.pstp(320, combine="weighted"),
}


def loss(layers: list[jax.Array], batch: jax.Array) -> jax.Array:
    for weights in layers:
        batch = jnp.tanh(batch @ weights)
    return jnp.mean(batch**2)


def make_step(name: str) -> tuple[Callable[..., Any], Any]:
    """An `init`, and a jitted step that donates its parameters and state."""
    adam = optax.adam(1e-4)

    def step(params: Any, state: Any, batch: jax.Array) -> Any:
        if name == "inference":
            return params, loss(params, batch)
        if name == "optax Adam":
            updates, state = adam.update(jax.grad(loss)(params, batch), state)
            return optax.apply_updates(params, updates), state
        return OPTIMIZERS[name].update(jax.random.key(0), params, state, loss, batch)

    inits = {"inference": lambda params: jnp.zeros(()), "optax Adam": adam.init}
    return inits.get(name) or OPTIMIZERS[name].init, jax.jit(step, donate_argnums=(0, 1))


def extra_memory(name: str) -> float:
    """What a step on sixteen 1024 × 1024 layers needs beyond the parameters, over their size."""
    params, (init, step) = [jax.ShapeDtypeStruct((1024, 1024), jnp.float32)] * 16, make_step(name)
    program = step.lower(params, jax.eval_shape(init, params), jnp.ones((32, 1024))).compile()
    used = program.memory_analysis()
    total = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    return (total - used.alias_size_in_bytes) / (16 * 4 * 2**20) - 1


def peak_megabytes() -> float:
    """The most memory that this process has held, on the device if that keeps count."""
    unit = 1 if sys.platform == "darwin" else 1024
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", on_host) / 1e6


def real_run(name: str) -> list[str]:
    """Four steps on 105 million parameters: the peak memory of the process, and the last's time."""
    keys, (init, step) = jax.random.split(jax.random.key(0), 25), make_step(name)
    params = [
        (jax.random.normal(key, (2048, 2048)) / 2048**0.5).block_until_ready() for key in keys
    ]
    state, batch = init(params), jnp.ones((32, 2048))
    for _ in range(4):
        began = time.perf_counter()
        params, state = jax.block_until_ready(step(params, state, batch))
    return [name, f"{peak_megabytes():,.0f}", f"{time.perf_counter() - began:.2f}"]


def main() -> None:
    # Each run has a process of its own, before this one has grown or taken a device's memory.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(real_run, ["inference", "stp, rademacher", "adaptive", "optax Adam"], 1)
    print(table(["420 MB of parameters", "Peak MB", "Seconds a step"], rows), flush=True)
    rows = [[name, f"{extra_memory(name):.2f}"] for name in [*OPTIMIZERS, "optax Adam"]]
    print(table(["Step", "Extra memory over the parameters' size"], rows))


if __name__ == "__main__":
    main()
