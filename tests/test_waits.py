"""The loops and branches that make an accelerator wait, as docs/devices.md lists them."""

import collections

import jax
import jax.numpy as jnp
import pytest

import stp_jax
from stp_jax import stepsizes
from tests.support import KEY, bowl


def waits(function, *args):
    """The loops and the branches in the CUDA program that the data decide."""
    lowered = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",))
    functions = {
        f.name.value: f for f in lowered.compiler_ir().body.operations if "func" in f.operation.name
    }
    found = collections.Counter()

    def inside(op):
        return [inner.operation for region in op.regions for block in region for inner in block]

    def is_constant(value):
        op = getattr(value.owner, "operation", None)
        return op is not None and all(map(is_constant, op.operands))

    def visit(op):
        if op.name == "stablehlo.while":
            # A counted loop does no more than compare its counter with a constant.
            test = [inner.operation.name for inner in op.regions[0].blocks[0]]
            found["loops"] += test != [
                "stablehlo.constant",
                "stablehlo.compare",
                "stablehlo.return",
            ]
        if op.name == "stablehlo.case":
            found["branches"] += not is_constant(op.operands[0])
        for inner in inside(
            functions[op.attributes["callee"].value] if op.name == "func.call" else op
        ):
            visit(inner)

    visit(functions["main"].operation)
    return found["loops"], found["branches"]


@pytest.mark.parametrize(
    ("opt", "n", "fixed", "loops", "branches"),
    [
        (stp_jax.stp(), 20, True, 0, 0),
        (stp_jax.stp(lower=0.0), 20, False, 0, 0),
        (stp_jax.stp(lower=0.0), 20, True, 1, 0),
        (stp_jax.pstp(8, stepsizes.curvature(), combine="weighted"), 2**22, False, 0, 0),
        (stp_jax.adaptive(), 20, True, 1, 9),
        (stp_jax.adaptive(), 20, False, 1, 7),
        (stp_jax.adaptive(tau=8), 1000, True, 1, 12),
        (stp_jax.adaptive(tau=8), 1000, False, 2, 6),
        (stp_jax.adaptive(tau=8), 10_000, False, 2, 1),
        (stp_jax.adaptive(tau=8), 10_000, True, 1, 10),
        (stp_jax.adaptive(tau=8), 200_000, True, 1, 2),
    ],
)
def test_a_scan_over_update(opt, n, fixed, loops, branches):
    def run(x):
        start = x, opt.init(x, value=bowl(x) if fixed else None)
        return jax.lax.scan(lambda c, _: (opt.update(KEY, *c, bowl), None), start, length=9)[0]

    assert waits(run, jax.ShapeDtypeStruct((n,), jnp.float32)) == (loops, branches)


def test_minimize_adds_its_own_loops():
    def run(x):
        return stp_jax.minimize(bowl, x, key=KEY, optimizer=stp_jax.stp(), max_steps=9)

    assert waits(run, jnp.ones(20)) == (2, 0)
