"""The turns that a step's loops take, which no compiler can tell. A run on the CPU counts them.

Each `lax.while_loop` gets a number as it is traced. XLA keeps that in the loop's metadata, so the
counts can be matched with the loops of the same step compiled for a GPU.
"""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

from examples.gpu.cases import STEPS, Program
from examples.gpu.cost import Loop, Loops
from examples.gpu.program import Instruction


@contextlib.contextmanager
def numbered(note: Callable[[int, str], None] = lambda number, event: None) -> Iterator[None]:
    """Numbers the loops that are traced meanwhile. `note` is traced at each entry and each turn."""
    numbers, while_loop = itertools.count(), jax.lax.while_loop

    def numbered_loop(goes_on: Any, advance: Any, carry: Any) -> Any:
        number = next(numbers)

        def turn(carry: Any) -> Any:
            note(number, "turns")
            return advance(carry)

        note(number, "entries")
        with jax.named_scope(f"loop_{number}"):
            return while_loop(goes_on, turn, carry)

    with mock.patch("jax.lax.while_loop", numbered_loop):
        yield


def counted(program: Program) -> Loops:
    """How often a step enters each of its `numbered` loops and turns it, as means over a run."""
    counts: dict[tuple[int, str], int] = {}

    def count(event: tuple[int, str]) -> None:
        counts[event] += 1

    def note(*event: Any) -> None:
        counts[event] = 0
        jax.debug.callback(lambda: count(event))

    carry, run = jax.jit(program.start)(), jax.jit(program.run)
    for _ in range(program.warm_up + 1):
        counts.update(dict.fromkeys(counts, 0))
        with numbered(note):
            carry = jax.block_until_ready(run(carry))
        jax.effects_barrier()

    def of(loop: Instruction) -> Loop:
        number = int(re.findall(r"loop_(\d+)", loop.details)[-1])
        return Loop(*(counts[number, event] / STEPS for event in Loop._fields))

    return of
