"""What XLA makes of our steps for an H100. `make test-gpu` runs these, with no GPU.

A bound on kernels is about a tenth above the count, so that a change which adds many of them shows.
Unless a test counts a loop's turns it has one, and so two waits: to enter, and to leave.
"""

import json
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import stp_jax
from examples.benchmarks.gpu import modelled, of_a_network, of_a_small_step
from examples.gpu import compiler, cost, timing
from examples.gpu.cases import Program, Small, valley
from examples.gpu.cost import cost_of, events_of
from stp_jax._transforms.small_programs import quick_compiler
from tests.support import KEY, OPTIMIZERS


def assert_within(found, kernels, waits):
    assert found.kernels <= kernels, found
    assert found.waits <= waits, found


def test_the_model_of_one_product_is_its_arithmetic_at_the_data_sheets_rate():
    for dtype, precision, rate in [
        (jnp.bfloat16, None, 989e12),
        (jnp.float32, None, 495e12),
        (jnp.float32, "highest", 67e12),
    ]:
        square = jax.ShapeDtypeStruct((4096, 4096), dtype)
        product = compiler.compiled(
            lambda a, b, p=precision: jnp.dot(a, b, precision=p), *[square] * 2
        )
        assert cost_of(product)[:3] == (1, 0, pytest.approx(2 * 4096**3 / rate + cost.LAUNCH))


def test_the_model_counts_each_turn_of_a_counted_loop_and_no_wait():
    def turn(x):
        return jnp.cumsum(jnp.sin(x))

    x = jax.ShapeDtypeStruct((8,), jnp.float32)
    short, long = (
        cost_of(
            compiler.compiled(lambda x, k=k: jax.lax.fori_loop(0, k, lambda _, x: turn(x), x), x)
        )
        for k in (100, 200)
    )
    assert (short.waits, long.waits) == (0, 0)
    assert long.kernels - short.kernels in (100, 200, 300, 400)


@pytest.mark.parametrize("chains", [1, 3])
def test_the_model_counts_a_wait_for_each_test_of_an_open_loop(chains):
    def halved(x, least):
        return jax.lax.while_loop(lambda x: x > least, lambda x: x / 2, x)

    def step(x):  # From 1024, these take 7 turns and 3. Under vmap the longest chain counts.
        return x, jax.vmap(lambda x: halved(halved(x, 8), 1))(x)

    program = Program(step, lambda: jnp.array([1024.0, 16.0, 2.0][:chains]))
    assert modelled(program).waits == 2 + 2
    assert modelled(program, program).waits == 8 + 4


def test_the_model_counts_a_wait_for_an_iterative_factorization():
    square = jax.ShapeDtypeStruct((20, 20), jnp.float32)
    assert cost_of(compiler.compiled(jnp.linalg.eigh, square)).waits == 1


def test_the_option_for_small_programs_on_a_cpu_is_harmless_here():
    one = jax.sharding.SingleDeviceSharding(compiler.devices()[0])
    lowered = jax.jit(jnp.sin).lower(jax.ShapeDtypeStruct((8,), jnp.float32, sharding=one))
    assert quick_compiler()
    assert cost_of(lowered.compile(quick_compiler())) == cost_of(lowered.compile())


BOUNDS = {
    "pstp_weighted": (24, 0),
    "adaptive": (140, 2),
    "adaptive_parallel": (140, 2),
    "adaptive_wide": (175, 2),
    "dds": (20, 2),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer(name):
    assert_within(modelled(Small(OPTIMIZERS[name](20), 20).step()), *BOUNDS.get(name, (16, 0)))


@pytest.mark.parametrize(
    ("tau", "n", "options", "kernels", "waits"),
    [
        (20, 20, {}, 165, 2),
        (20, 20, {"fixed": False}, 190, 2),
        (20, 20, {"chains": 256}, 122, 2),
        (32, 1000, {}, 315, 2),
    ],
)
def test_adaptive(tau, n, options, kernels, waits):
    assert_within(modelled(Small(stp_jax.adaptive(tau=tau), n, **options).step()), kernels, waits)


def test_a_wide_step_waits_only_for_its_two_factorizations():
    figures = of_a_small_step("wide")
    assert_within(SimpleNamespace(**figures), 146, 2)
    assert_is_on_record("step/wide", figures)


def assert_is_on_record(case, figures, rel=0.1):
    recorded = json.loads(timing.MODELLED.read_text())[case]
    assert figures == pytest.approx(recorded, rel=rel), "Renew the record with `make bench-gpu`."


@pytest.mark.parametrize(
    ("name", "kernels", "waits"),
    [
        ("wide-fit", 370, 13),
        ("terms-fit", 340, 17),
        ("terms-constraints", 520, 25),
        ("terms-large", 114, 3),
    ],
)
def test_a_step_on_terms_with_the_turns_that_its_loops_take(name, kernels, waits):
    figures = of_a_small_step(name)
    assert_within(SimpleNamespace(**figures), kernels, waits)
    # The turns depend on rounding, and so on the CPU that counts them.
    assert_is_on_record(f"step/{name}", figures, rel=0.3)


@pytest.mark.parametrize(
    ("name", "kernels", "waits", "share"),
    [
        ("adaptive", 330, 4, 0.43),
        ("adaptive-width", 235, 0, 0.6),
        ("pstp-weighted", 240, 0, 0.39),
        ("pstp-best", 145, 0, 0.55),
    ],
)
def test_a_network_in_bfloat16(name, kernels, waits, share):
    figures = of_a_network("layers-bfloat16", name)
    assert_within(SimpleNamespace(**figures), kernels, waits)
    assert figures["share_of_inference"] > share
    assert figures["extra_memory"] < 0.45
    assert_is_on_record(f"network/layers-bfloat16/{name}", figures)


@pytest.mark.parametrize(
    ("driver", "shape", "kernels", "waits"),
    [(stp_jax.minimize, (20,), 185, 6), (stp_jax.multistart, (64, 20), 200, 6)],
)
def test_a_whole_run(driver, shape, kernels, waits):
    def run(x, key):
        return driver(valley, x, key=key, max_evals=1000)

    assert_within(modelled(Program(run, lambda: jnp.ones(shape), lambda _: (KEY,))), kernels, waits)


@pytest.mark.parametrize(("n", "kernels", "waits"), [(20, 365, 15), (1000, 145, 6)])
def test_a_run_under_constraints(n, kernels, waits):
    def fun(x):
        return stp_jax.Terms(valley(x), equalities=x.sum() - 1)

    def run(x, key):
        return stp_jax.minimize(fun, x, key=key, optimizer=stp_jax.adaptive(tau=8))

    assert_within(modelled(Program(run, lambda: jnp.ones(n), lambda _: (KEY,))), kernels, waits)


def sharded_step(opt, n, mesh, spec):
    def placed(tree, spec):
        on_the_mesh = NamedSharding(mesh, spec)
        return jax.tree.map(
            lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=on_the_mesh), tree
        )

    def step(x, state, key):
        return opt.update(key, x, state, lambda x: jnp.sum((x - 1) ** 2))

    x = jax.ShapeDtypeStruct((n,), jnp.float32)
    rest = placed((jax.eval_shape(opt.init, x), KEY), P())
    return compiler.compiled(step, placed(x, spec), *rest)


def bytes_sent(compiled):
    steps = [event.instruction for event in events_of(compiled)]
    return [step.operands[0].bytes for step in steps if step.opcode.startswith("all-")]


def test_directions_on_four_devices_send_only_their_values():
    mesh = Mesh(np.array(compiler.devices(4)), ("devices",))
    step = sharded_step(stp_jax.adaptive(tau=16, mesh=mesh), 64, mesh, P())
    assert_within(cost_of(step), 125, 2)
    assert 0 < sum(bytes_sent(step)) <= 2 * 16 * 4


def test_parameters_on_four_devices_are_not_gathered():
    mesh = Mesh(np.array(compiler.devices(4)), ("devices",))
    step = sharded_step(stp_jax.adaptive(tau=8), 2**21, mesh, P("devices"))
    assert_within(cost_of(step), 450, 4)
    assert 0 < max(bytes_sent(step)) < 1000
