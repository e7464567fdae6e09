"""Packing small leaves changes no run and no state."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stp_jax
from stp_jax._arrays import layout
from stp_jax._arrays.layout import Layout
from tests.support import KEY, OPTIMIZERS, assert_same_bits, bowl, trajectory

SHAPES = [(), (3,), (2, 2), (1, 3, 1), (2**13 + 1,)]


@given(st.lists(st.tuples(st.sampled_from(SHAPES), st.booleans()), min_size=30, max_size=40))
def test_each_entry_keeps_its_value_and_its_position(kinds):
    numbered, n = [], 0
    for shape, wide in kinds:
        size = int(np.prod(shape))
        numbered.append(
            np.arange(n, n + size, dtype=np.int32 if wide else np.uint32).reshape(shape)
        )
        n += size
    plan = Layout.of(numbered)

    @jax.jit
    def views(leaves):
        x = plan.pack(leaves)
        flat = plan.to_flat([part.astype(jnp.int32) for part in x])
        return (
            x,
            plan.unpack(x, leaves, plan.offsets()),
            plan.positions(x),
            flat,
            plan.from_flat(flat, x),
        )

    x, leaves, positions, flat, again = jax.device_get(views(numbered))
    assert_same_bits(
        (leaves, plan.unpack(x, leaves, plan.offsets()), again), (numbered, numbered, x)
    )
    chex.assert_trees_all_equal((positions, flat), (x, np.arange(n)))


def test_small_leaves_are_packed_by_dtype_and_large_ones_stay_apart():
    leaves = [np.ones(3, np.float32), np.ones(2**14, np.float32), np.ones(3, np.float16)] * 20
    assert sorted(map(len, Layout.of(leaves).parts)) == [1] * 20 + [20, 20]


def own_law(key, params, *, count, value_fn):
    return jax.grad(value_fn)(params)


def tree_of(large):
    """Small leaves of two dtypes, around one other."""
    sizes = [2, 1, 3, large, 1, 2]
    leaves = [np.linspace(-1, 2 + index, size) for index, size in enumerate(sizes)]
    return [leaf.astype(np.float32) if i in (1, 4) else leaf for i, leaf in enumerate(leaves)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "large", "fixed"),
    [
        *[(name, 20, True) for name in ("sphere", "coordinate", "basis", "nrcd", "own")],
        ("sphere", 5, True),
        ("adaptive_parallel", 20, True),
        ("adaptive", 300, True),
        ("adaptive_parallel", 300, False),
    ],
)
def test_a_packed_run_is_the_run_leaf_by_leaf(name, large, fixed, monkeypatch, x64):
    x0, box = tree_of(large), {"lower": [-2.0, -3, np.array([-1, 0.7, -1]), -2, -2, -2], "upper": 9}
    opt = stp_jax.stp(0.1, own_law, **box) if name == "own" else OPTIMIZERS[name](large + 9, **box)
    x0[2][1] = 1.0
    apart = trajectory(opt, bowl, x0, 12, fixed=fixed)
    monkeypatch.setattr(layout, "_MIN_PACKED", 2)
    monkeypatch.setattr(layout, "SMALL_LEAF", 4)
    assert len(Layout.of(x0).parts) == 3
    packed = trajectory(opt, bowl, x0, 12, fixed=fixed)
    chex.assert_trees_all_equal_shapes_and_dtypes(packed, apart)
    chex.assert_trees_all_close(packed, apart, rtol=1e-4, atol=1e-5)


def test_the_drivers_hand_out_and_store_leaves():
    x0, options = [np.full((2, 1), i, np.float32) for i in range(14)], {"key": KEY, "max_steps": 4}
    calls, opt = [], stp_jax.stp()

    def crashing(x):
        calls.append(x)
        return 1 / (len(calls) != 5) * bowl(x)

    with pytest.raises(ZeroDivisionError) as caught:
        stp_jax.minimize(stp_jax.host(crashing), x0, optimizer=opt, **options)
    part = caught.value.stp_result
    end = stp_jax.minimize(
        stp_jax.host(bowl), part.params, optimizer=opt, state=part.state, **options
    )
    search = stp_jax.AskTell(opt, x0, key=KEY)
    while search.num_evals < 9:
        search.tell(jax.vmap(bowl)(search.ask()))
        search = pickle.loads(pickle.dumps(search))
    whole = stp_jax.minimize(bowl, x0, optimizer=opt, **options)
    stored = [search.state["params"][str(index)] for index in range(14)]
    chex.assert_trees_all_close(
        whole.params, end.params, search.params, stored, rtol=1e-5, atol=1e-6
    )
