"""The six promises, for every row of the table of optimizers."""

import functools
import pickle
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stp_jax
from examples.models.stepped import rounded_product
from stp_jax import Status, directions, stepsizes
from tests.support import (
    FIRST_ORDER,
    KEY,
    METHODS,
    OPTIMIZERS,
    Recorder,
    assert_same_bits,
    bowl,
    every_method,
    every_optimizer,
    methods_first,
    only,
    rugged,
    slow,
    trajectory,
)

pytestmark = pytest.mark.device
X0 = np.array([1.25, -2.5, 1.0], np.float32)


@every_optimizer
@pytest.mark.parametrize("fixed", [True, False])
def test_value_never_rises_and_evaluations_are_counted(name, fixed):
    fun = Recorder(rugged)
    xs, states = trajectory(OPTIMIZERS[name](3), fun, X0, 30, fixed=fixed)
    values = np.concatenate([[rugged(X0)], states.value])
    assert name == "rgf" or np.all(np.diff(values) <= (0 if fixed else 1e-6))
    assert values[-1] < values[0]
    np.testing.assert_allclose(states.value, jax.vmap(rugged)(xs), rtol=1e-5)
    assert int(states.num_evals[-1]) + fixed == len(fun.points)
    np.testing.assert_array_equal(states.count, np.arange(1, 31))


def hostile(x, case):
    """Several bad objectives in one compilation."""
    cases = [jnp.nan, jnp.inf, 7.0, bowl(x), jnp.sum(jnp.log(x) ** 2), -jnp.sum(jnp.arctan(x))]
    return jax.lax.select_n(case, *(jnp.asarray(value, float) for value in cases))


@every_optimizer
def test_hostile_objectives(name):
    def run(case, x0):
        opt, x0 = OPTIMIZERS[name](2), jnp.array(x0)
        result = stp_jax.minimize(
            hostile, x0, key=KEY, optimizer=opt, args=(jnp.int32(case),), max_steps=400
        )
        assert 0 < result.state.stepsize < np.inf
        return result

    for case in (0, 1):
        result = run(case, [-0.0, 1.0])
        assert result.status == Status.NO_FINITE_VALUE
        assert_same_bits(result.params, jnp.array([-0.0, 1.0]))
    assert np.all(np.isfinite(run(5, [3e38, 1.0]).params))
    if name == "rgf":  # It always moves, and never by more than its probe from a NaN.
        return
    assert_same_bits(run(2, [-0.0, 1.0]).params, jnp.array([-0.0, 1.0]))
    assert_same_bits(run(3, [0.5, 0.5]).params, jnp.array([0.5, 0.5]))
    if name not in FIRST_ORDER:  # There is no gradient to leave a NaN by.
        np.testing.assert_allclose(run(4, [-0.05, 1.0]).params, 1, atol=0.25)


class Model(NamedTuple):
    weights: jax.Array
    half: jax.Array
    counter: jax.Array
    flag: jax.Array
    key: jax.Array
    nothing: None
    empty: jax.Array


@every_optimizer
def test_what_goes_in_comes_out(name):
    half = jnp.array([1.0, -1.0], jnp.bfloat16)
    model = Model(jnp.ones((1, 2)), half, jnp.int32(7), jnp.array(True), KEY, None, jnp.zeros(0))
    opt = OPTIMIZERS[name](4)
    state = opt.init(model, value=bowl(model))
    step = jax.jit(chex.assert_max_traces(lambda p, s: opt.update(KEY, p, s, bowl), n=1))
    chex.clear_trace_counter()
    new, new_state = model, state
    with jax.numpy_dtype_promotion("standard" if name == "schedule" else "strict"):
        for _ in range(12):
            new, new_state = step(new, new_state)
    chex.assert_trees_all_equal_shapes_and_dtypes((new[:2], new_state), (model[:2], state))
    assert_same_bits(new[2:], model[2:])
    assert bowl(new) < bowl(model)
    np.testing.assert_allclose(new_state.value, bowl(new), rtol=1e-5, atol=1e-7)
    assert all(leaf.size > 0 and leaf.dtype.kind in "fiub" for leaf in jax.tree.leaves(state))


@methods_first
def test_same_key_gives_the_same_run_in_scan_minimize_and_vmap(name, x64):
    opt, x0 = OPTIMIZERS[name](3), X0.astype(float)
    xs, states = trajectory(opt, rugged, x0, 8)

    def run(key):
        return stp_jax.minimize(rugged, x0, key=key, optimizer=opt, max_steps=8)

    single, batch = run(KEY), jax.jit(jax.vmap(run))(jnp.stack([jax.random.key(1), KEY]))
    np.testing.assert_allclose(single.params, xs[-1], rtol=1e-8)
    np.testing.assert_allclose(batch.params[1], xs[-1], rtol=1e-8)
    assert single.num_evals == batch.num_evals[1] == states.num_evals[-1] + 1


@every_method
def test_a_nan_chain_leaves_the_others_alone(name):
    opt = OPTIMIZERS[name](3)

    @jax.vmap
    def run(poison):
        return stp_jax.minimize(
            lambda x: rugged(x) + poison, X0, key=KEY, optimizer=opt, max_steps=30
        )

    sick, healthy = run(jnp.array([0.0, jnp.nan, 1.0])), run(jnp.array([0.0, 0.0, 1.0]))
    assert_same_bits(sick.params[::2], healthy.params[::2])
    assert sick.status[1] == Status.NO_FINITE_VALUE


@pytest.mark.parametrize("name", only(set(METHODS) - {"adaptive"}, METHODS))
def test_python_loop_without_jit_and_with_a_raw_key_agrees(name, x64):
    opt, x = OPTIMIZERS[name](3), X0.astype(float)
    xs, _ = trajectory(opt, rugged, x, 4)
    state = opt.init(x, value=rugged(x))
    for _ in range(4):
        x, state = opt.update(jax.random.PRNGKey(0), x, state, rugged)
    np.testing.assert_allclose(x, xs[-1], rtol=1e-8)


@every_method
def test_weak_types_cause_no_second_trace(name):
    opt, params = OPTIMIZERS[name](3), {"a": jnp.full(2, 1.0), "b": 2.0}
    traces = []

    @jax.jit
    def step(params, state):
        traces.append(1)
        return opt.update(KEY, params, state, bowl)

    params = jax.tree.map(jnp.asarray, params)
    state = opt.init(params, value=3)
    for _ in range(3):
        params, state = step(params, state)
    assert len(traces) == 1


@st.composite
def trees(draw):
    shapes = st.lists(st.integers(1, 3), max_size=2).map(tuple)
    dtypes = st.sampled_from([jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64])
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    specs = draw(st.lists(st.tuples(shapes, dtypes), min_size=1, max_size=3))
    leaves = [np.asarray(rng.normal(size=shape), dtype) for shape, dtype in specs]
    return draw(
        st.sampled_from([{"a": leaves[0], "b": leaves[1:], "n": np.int8(3)}, tuple(leaves)])
    )


@pytest.mark.slow
@settings(max_examples=15)
@given(params=trees(), name=st.sampled_from(list(OPTIMIZERS)), wide=st.booleans())
def test_promises_hold_on_random_trees(params, name, wide):
    with jax.enable_x64(wide):
        params = jax.tree.map(jnp.asarray, params)
        n = sum(leaf.size for leaf in jax.tree.leaves(params) if leaf.dtype != jnp.int8)
        path, states = trajectory(OPTIMIZERS[name](n), bowl, params, 10)
        chex.assert_trees_all_equal_dtypes(path, params)
        np.testing.assert_allclose(states.value, jax.vmap(bowl)(path), rtol=1e-5, atol=1e-7)
        for k in np.flatnonzero(np.diff(states.value) == 0) if name != "rgf" else ():
            assert_same_bits(*(jax.tree.map(lambda v, i=i: v[i], path) for i in (k, k + 1)))
        assert name == "rgf" or np.all(np.diff(states.value) <= 0)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32])
def test_a_point_that_overflows_is_never_accepted(dtype):
    largest = float(jnp.finfo(dtype).max)
    x0, opt = jnp.array([0.9 * largest], dtype), stp_jax.stp(0.5 * largest)

    def rewards_infinity(x):
        return jnp.where(x[0].astype(float) > 0.95 * largest, -1.0, 0.0)

    assert_same_bits(trajectory(opt, rewards_infinity, x0, 2)[0][-1], x0)


@pytest.mark.parametrize("dtype", [jnp.float16, slow(jnp.bfloat16), jnp.float32])
def test_a_low_rank_point_is_accepted_only_if_it_is_finite(dtype):
    largest, shape = float(jnp.finfo(dtype).max), (96, 96)
    opt = stp_jax.stp(0.002 * largest * 96, directions.low_rank())  # 0.2% of it for each entry.

    @jax.jit
    def step(w):
        # It reads one entry, which always gains by a move, and so sees none of the others overflow.
        return opt.update(KEY, w, opt.init(w), lambda w: w[0, 0].astype(float))[0]

    def start(entry):
        return jnp.full(shape, entry, dtype).at[0, 0].set(0)

    assert step(start(0.9 * largest))[0, 0] < 0
    for entry in (largest, -largest, np.inf):
        assert_same_bits(step(start(entry)), start(entry))


def test_a_direction_with_an_infinite_entry_is_never_taken():
    opt = stp_jax.stp(0.5, lambda key, params, **_: jnp.array([jnp.inf, 1.0]))
    xs, _ = trajectory(opt, lambda x: x[1] ** 2, jnp.ones(2), 2)
    assert_same_bits(xs[-1], jnp.ones(2))


# Over 8,192 parameters in matrices, which is where directions are carried as factors.
LAYERS = {
    name: np.random.default_rng(0).normal(size=shape).astype(np.float32) / 10
    for name, shape in {"bias": (1, 96), "hidden": (90, 96), "output": (96, 4)}.items()
}
INPUTS = np.random.default_rng(1).normal(size=(16, 90)).astype(np.float32)
ON_A_NETWORK = {
    "sphere": stp_jax.stp(0.1),
    "low_rank": stp_jax.stp(0.1, directions.low_rank()),
    "low_rank_best": stp_jax.pstp(3, 0.1, directions.low_rank(2), combine="best"),
    "low_rank_weighted": stp_jax.pstp(
        3, stepsizes.curvature(0.1), directions.low_rank(), combine="weighted"
    ),
    "adaptive": stp_jax.adaptive(tau=3),
}
on_a_network = pytest.mark.parametrize("name", ON_A_NETWORK)


def network(params, offset=0.0, bits=23):
    w, dot = {name: params[name].astype(float) for name in LAYERS}, rounded_product(bits)
    hidden = jnp.tanh(dot(INPUTS.astype(w["bias"].dtype), w["hidden"]) + w["bias"])
    outputs = dot(hidden, w["output"])
    return jnp.mean((outputs - 1) ** 2) + offset


@on_a_network
@pytest.mark.parametrize(
    ("dtype", "bits"),
    [(jnp.float32, 23), (jnp.bfloat16, 23), (jnp.float32, 7), slow(jnp.float32, 10)],
)
def test_a_network_never_gets_worse_and_keeps_its_types_and_its_trace(name, dtype, bits, optimized):
    opt, traces, fun = ON_A_NETWORK[name], [], functools.partial(network, bits=bits)
    start = {**jax.tree.map(lambda v: jnp.asarray(v, dtype), LAYERS), "steps": jnp.int32(7)}

    @jax.jit
    def step(params, state, scale, offset):
        traces.append(1)
        return opt.update(KEY, params, state, lambda p: scale * fun(p, offset))

    params, state = start, opt.init(start, value=fun(start))
    for _ in range(25):
        new, new_state = step(params, state, 1.0, 0.0)
        chex.assert_trees_all_equal_shapes_and_dtypes((new, new_state), (params, state))
        np.testing.assert_allclose(new_state.value, fun(new), rtol=2e-6)
        assert new_state.value <= state.value
        if new_state.value == state.value:
            assert_same_bits(new, params)
        params, state = new, new_state
    assert (state.value < fun(start), params["steps"]) == (True, 7)

    for value in (np.nan, np.inf):
        assert_same_bits(step(params, state, 1.0, value)[0], params)
    assert_same_bits(step(params, opt.init(params, value=0.0), 0.0, 0.0)[0], params)  # All tie.
    assert np.isfinite(step(params, opt.init(params, value=np.nan), 1.0, 0.0)[1].value)
    assert len(traces) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_A_NETWORK)
def test_a_network_takes_one_path_in_every_driver_and_across_a_checkpoint(name, x64):
    opt, start = ON_A_NETWORK[name], jax.tree.map(np.float64, LAYERS)

    def run(key, offset=0.0, fun=network, params=start, **options):
        options = {"optimizer": opt, "args": (offset,), "max_steps": 6, **options}
        return stp_jax.minimize(fun, params, key=key, **options)

    scanned = jax.tree.map(lambda path: path[-1], trajectory(opt, network, start, 6)[0])
    part = pickle.loads(pickle.dumps(run(KEY, max_steps=2)))
    chains = jax.vmap(run)(jnp.stack([KEY, KEY]), jnp.array([np.nan, 0.0]))
    for end in (
        run(KEY).params,
        run(KEY, params=part.params, state=part.state).params,
        run(KEY, fun=stp_jax.host(jax.jit(network))).params,
        jax.tree.map(lambda leaf: leaf[1], chains.params),
    ):
        chex.assert_trees_all_close(end, scanned, atol=1e-9)
    assert chains.status[0] == Status.NO_FINITE_VALUE


@on_a_network
def test_a_mistake_in_a_network_is_named_while_tracing(name):
    opt = ON_A_NETWORK[name]
    with pytest.raises(ValueError, match=r"value_fn returned shape \(16, 96\).*\.mean"):
        jax.eval_shape(
            lambda: opt.update(KEY, LAYERS, opt.init(LAYERS, 1.0), lambda p: INPUTS @ p["hidden"])
        )
