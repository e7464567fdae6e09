"""What a step costs on an H100, modelled from its compiler's output: `make bench-gpu`.

It renews examples/gpu/modelled.json, which `python -m examples.gpu` shows beside its timings.
"""

import argparse
import json
import sys
from typing import Any

import jax

from examples.benchmarks.tasks import table
from examples.gpu import cases, command, compiler, loops, timing
from examples.gpu.cases import Program
from examples.gpu.cost import Cost, cost_of, one_turn_each


def modelled(program: Program, stand_in: Program | None = None) -> Cost:
    """The cost of a step. Its loops turn as often as in a run of `stand_in`, or else once."""
    shapes = jax.eval_shape(lambda: (program.start(), *program.inputs(0)))
    with loops.numbered():
        compiled = compiler.compiled(program.function, *shapes, donate=(0,))
    return cost_of(compiled, one_turn_each if stand_in is None else loops.counted(stand_in))


def figures(cost: Cost) -> dict[str, float]:
    found = {"kernels": cost.kernels, "waits": cost.waits, "microseconds": 1e6 * cost.seconds}
    return {name: round(number, 1) for name, number in found.items()}


def of_a_network(name: str, optimizer: str) -> dict[str, float]:
    """The figures of a step, with its share of inference and its memory over the weights'."""
    network = cases.NETWORKS[name]
    step = inference = modelled(network.inference())
    if optimizer != "inference":
        step = modelled(network.training(optimizer), cases.QUICK_NETWORKS[name].training(optimizer))
    return figures(step) | {
        "share_of_inference": round(inference.seconds / step.seconds, 3),
        "extra_memory": round(step.memory / network.size(), 3),
    }


def of_a_small_step(name: str) -> dict[str, float]:
    return figures(modelled(cases.SMALL[name].step(), cases.SMALL[name].step()))


def print_table(found: dict[str, Any]) -> None:
    rows = [[name, *row.values()] for name, row in found.items()]
    print(table(["Modelled", *next(iter(found.values()))], rows), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", action="store_true", help="time the cases on this device instead")
    if parser.parse_args().time:
        sys.exit(command.main(["network", "step"]))
    compiler.devices()
    found = {f"step/{name}": of_a_small_step(name) for name in cases.SMALL}
    print_table(found)
    for name in cases.NETWORKS:
        steps = ("inference", *cases.OPTIMIZERS)
        print_table(rows := {f"network/{name}/{step}": of_a_network(name, step) for step in steps})
        found |= rows
    timing.MODELLED.write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    main()
