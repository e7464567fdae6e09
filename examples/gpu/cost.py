"""A model of the time that an H100 takes for a compiled program. It is no timing.

A kernel takes the longer of its products and its memory traffic, at the data sheet's rates, and a
launch. The device waits for the host at each branch, at each test of a loop whose length the data
decide, and in each iterative factorization. Every branch counts, and a loop for each of its turns.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from examples.gpu.program import Instruction, Program

BYTES_A_SECOND = 3.35e12
# Operations a second in half precision, in TF32, and with all of float32's digits.
HALF, TF32, FULL = 989e12, 495e12, 67e12
# Seconds to launch a kernel, and for the host to read a predicate. Both are assumed.
LAUNCH, WAIT = 2e-6, 10e-6

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"after-all", "add-dependency", "partition-id", "replica-id"}
_PIECES = {"slice", "dynamic-slice", "gather"}
# cuSOLVER's eigenvalue and singular value solvers, whose convergence the host tests.
_ITERATIVE = re.compile(r'custom_call_target="cusolver_(syev|gesvd)')


class Loop(NamedTuple):
    """How often a loop whose length the data decide is entered, and its turns in all."""

    entries: float
    turns: float


Loops = Callable[[Instruction], Loop]


def one_turn_each(loop: Instruction) -> Loop:
    """For the size of a program. `examples.gpu.loops` finds the turns that a run takes."""
    return Loop(1, 1)


class Event(NamedTuple):
    """A kernel or a wait, the seconds that it takes, and how often it happens."""

    instruction: Instruction
    is_wait: bool
    seconds: float
    times: float


class Cost(NamedTuple):
    """What a whole program costs. `memory` is the bytes of its temporary arrays."""

    kernels: float
    waits: float
    seconds: float
    memory: int


def cost_of(compiled: Any, loops: Loops = one_turn_each) -> Cost:
    found = events_of(compiled, loops)
    return Cost(
        kernels=sum(event.times for event in found if not event.is_wait),
        waits=sum(event.times for event in found if event.is_wait),
        seconds=sum(event.times * event.seconds for event in found),
        memory=compiled.memory_analysis().temp_size_in_bytes,
    )


def events_of(compiled: Any, loops: Loops = one_turn_each) -> list[Event]:
    program = Program(compiled.as_text())
    return list(_events(program, loops, program.entry, 1))


def _events(
    program: Program, loops: Loops, body: list[Instruction], times: float
) -> Iterator[Event]:
    for step in body:
        if step.opcode == "while":
            test, turn = program.called_by(step)
            # The host counts the turns of a counted loop, and never runs its test.
            [turns] = step.numbers("known_trip_count") or [None]
            if turns is None:
                entries, turns = loops(step)
                yield Event(step, True, WAIT, times * (entries + turns))
                yield from _events(program, loops, test, times * (entries + turns))
            yield from _events(program, loops, turn, times * turns)
        elif step.opcode in ("conditional", "call"):
            if step.opcode == "conditional":
                yield Event(step, True, WAIT, times)
            for inner in program.called_by(step):
                yield from _events(program, loops, inner, times)
        elif step.opcode not in _FREE and not step.opcode.endswith("-done"):
            fused = program.called_by(step)[0] if step.opcode == "fusion" else [step]
            arithmetic = sum(map(_seconds_of_product, fused))
            traffic = _bytes_moved(step, fused) / BYTES_A_SECOND
            yield Event(step, False, LAUNCH + max(arithmetic, traffic), times)
            if _ITERATIVE.search(step.details):
                yield Event(step, True, WAIT, times)


def _seconds_of_product(step: Instruction) -> float:
    if step.opcode != "dot" and "__cublas" not in step.details:
        return 0.0
    [left] = step.operands[0].results
    inner = math.prod(left.shape[axis] for axis in step.numbers("lhs_contracting_dim[a-z]*"))
    dtypes = {operand.results[0].dtype for operand in step.operands[:2]}
    if dtypes <= {"bf16", "f16"}:
        rate = HALF
    else:
        is_full = "f64" in dtypes or re.search("highest|dot_f32_f32_f32", step.details, re.I)
        rate = FULL if is_full else TF32
    return 2 * inner * math.prod(step.results[0].shape) / rate


def _bytes_moved(kernel: Instruction, fused: list[Instruction]) -> int:
    """What it reads and writes. Of an array that it only slices or updates, that is the piece."""
    if kernel.opcode != "fusion":
        # A library's further results are its workspace.
        written = kernel.results[0].bytes if kernel.opcode == "custom-call" else kernel.bytes
        return written + sum(operand.bytes for operand in kernel.operands)
    total, read = kernel.bytes, {}
    for array in (step for step in fused if step.opcode == "parameter"):
        users = [step for step in fused if any(operand is array for operand in step.operands)]
        whole = [step for step in users if step.operands[0] is not array]
        if not whole and all(step.opcode in _PIECES for step in users):
            size = min(array.bytes, sum(step.bytes for step in users))
        elif not whole and all(step.opcode == "dynamic-update-slice" for step in users):
            size = sum(step.operands[1].bytes for step in users)
            total += size - array.bytes
        else:
            size = array.bytes
        source = kernel.operands[array.number].name  # A kernel may take one array twice.
        read[source] = max(read.get(source, 0), size)
    return total + sum(read.values())
