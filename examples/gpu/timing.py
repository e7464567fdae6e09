"""The time and the memory that steps take on the device at hand, each beside a plain program."""

import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from examples.gpu import cases
from examples.gpu.cases import STEPS, Program
from examples.gpu.runner import Finding, Timing

MODELLED = Path(__file__).with_name("modelled.json")
# A time is the best of so many runs. Slow programs get fewer, to end within about these seconds.
_RUNS, _SECONDS = 7, 5.0
_MEGABYTE = 2**20


def race(*runs: Callable[[], Any]) -> list[float]:
    """The seconds that a step takes in each of these runs of `STEPS` steps. They take turns."""
    best, deadline = [math.inf] * len(runs), time.perf_counter() + _SECONDS
    for _ in range(_RUNS):
        for index, run in enumerate(runs):
            began = time.perf_counter()
            jax.block_until_ready(run())
            best[index] = min(best[index], (time.perf_counter() - began) / STEPS)
        if time.perf_counter() > deadline:
            break
    return best


def peak_rise(work: Callable[[], Any], device: Any) -> int | None:
    """By how many bytes the device's memory in use rises during `work`. None if it keeps no count.

    The allocator's peak cannot be reset, and compiling has raised it. So ballast fills the memory
    up to that peak first.
    """
    if not (before := device.memory_stats()):
        return None
    rows = math.ceil((before["peak_bytes_in_use"] - before["bytes_in_use"]) / _MEGABYTE)
    ballast = jax.block_until_ready(jnp.zeros((rows, _MEGABYTE // 4), jnp.float32))
    in_use = device.memory_stats()["bytes_in_use"]
    jax.block_until_ready(work())
    del ballast
    return device.memory_stats()["peak_bytes_in_use"] - in_use


class Stepping:
    """A compiled step that Python calls with its carry donated, as a training loop does."""

    def __init__(self, program: Program) -> None:
        self._carry = jax.jit(program.start)()
        self._inputs = list(map(jax.jit(program.inputs), range(STEPS)))
        step = jax.jit(program.function, donate_argnums=0)
        self.compiled = step.lower(self._carry, *self._inputs[0]).compile()
        self._warm_up = program.warm_up

    def warmed_up(self) -> Callable[[], Any]:
        """`run`, after the steps that do not count."""
        for steps in (1, *[STEPS] * self._warm_up):
            jax.block_until_ready(self.run(steps))
        return self.run

    def run(self, steps: int = STEPS) -> Any:
        for inputs in self._inputs[:steps]:
            self._carry, output = self.compiled(self._carry, *inputs)
        return self._carry, output


def network(case: str, quick: bool) -> Timing:
    """A step's share of the speed of inference, and its peak memory."""
    _, name, optimizer = case.split("/")
    bed, modelled = (cases.QUICK_NETWORKS if quick else cases.NETWORKS)[name], _modelled(case)
    step, inference = Stepping(bed.training(optimizer)), Stepping(bed.inference())

    def measure() -> Finding:
        ours, plain = race(step.warmed_up(), inference.warmed_up())
        rise, source = peak_rise(lambda: step.run(1), jax.devices()[0]), "allocator"
        if rise is None:
            rise, source = step.compiled.memory_analysis().temp_size_in_bytes, "compiler"
        figures = {
            "microseconds": 1e6 * ours,
            "inference_microseconds": 1e6 * plain,
            "share_of_inference": plain / ours,
            "weight_bytes": bed.size(),
            "peak_bytes": bed.size() + rise,
            "extra_memory": rise / bed.size(),
            "memory_counted_by": source,
        }
        return Finding(
            f"{plain / ours:.0%} of inference, at {1e6 * ours:,.0f} µs a step. By the {source}'s "
            f"count it peaks at {figures['peak_bytes'] / 1e6:,.1f} MB, with an extra memory of "
            f"{figures['extra_memory']:.2f} times the weights.\n{_label(quick)}: "
            f"{modelled['share_of_inference']:.0%} of inference, and an extra memory of "
            f"{modelled['extra_memory']:.2f}.",
            figures | {"modelled": modelled},
        )

    return measure


def small_step(case: str, quick: bool) -> Timing:
    """A step's time in a `scan`, beside that of a bare loop with as many evaluations."""
    bed = (cases.QUICK_SMALL if quick else cases.SMALL)[case.removeprefix("step/")]
    steps, modelled = _scanned(bed.step()), _modelled(case)
    evals = round(float(steps()[1].num_evals.mean()) / STEPS)
    bare = _scanned(bed.bare(evals))

    def measure() -> Finding:
        ours, plain = (1e6 * seconds for seconds in race(steps, bare))
        chains = f" of {bed.chains:,} chains" * (bed.chains > 1)
        return Finding(
            f"{ours:,.1f} µs a step{chains} at n = {bed.n:,}, which is {ours / plain:.1f} times a "
            f"bare loop of {evals} evaluations.\n"
            f"{_label(quick)}: {modelled['microseconds']:,.0f} µs.",
            {
                "microseconds": ours,
                "bare_loop_microseconds": plain,
                "evaluations": evals,
                "chains": bed.chains,
                "modelled": modelled,
            },
        )

    return measure


def _scanned(program: Program) -> Callable[[], Any]:
    start, run = jax.jit(program.start)(), jax.jit(program.run)
    jax.block_until_ready(run(start))
    return lambda: run(start)


def _modelled(case: str) -> dict[str, float]:
    return json.loads(MODELLED.read_text())[case]


def _label(quick: bool) -> str:
    return "Modelled for an H100" + ", at full size" * quick
