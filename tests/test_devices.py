"""Eight virtual devices give one device's results, and say little to each other."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import stp_jax
from stp_jax._evaluation import evaluator
from tests.support import (
    KEY,
    OPTIMIZERS,
    QUICK,
    assert_same_bits,
    bowl,
    rugged,
    slow,
)

pytestmark = pytest.mark.eight_devices
COLLECTIVE = (
    r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)
any_mesh = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
# Explicit axes are the stricter kind: a sharding that is left unsaid is an error.
explicit_first = pytest.mark.parametrize("kind", [slow(AxisType.Auto), AxisType.Explicit])


def mesh_of(kind, shape=(8,)):
    return jax.make_mesh(shape, ("a", "b")[: len(shape)], axis_types=(kind,) * len(shape))


@functools.cache
def step_of(opt):
    return jax.jit(lambda params, state: opt.update(KEY, params, state, bowl))


def collectives(function, *args):
    """The name of each collective in a jitted function, and the size of its largest array."""
    found = re.findall(COLLECTIVE, function.lower(*args).compile().as_text())
    sizes = lambda types: [np.prod(eval(dims)) for dims in re.findall(r"\[[\d,]*\]", types)]  # noqa: E731
    return [(name, max(sizes(types))) for types, name in found]


@explicit_first
@pytest.mark.parametrize(("chains", "opt"), [(3, QUICK), slow(16, None)])
def test_chains_on_a_mesh(kind, chains, opt, x64):
    options = {"key": KEY, "optimizer": opt, "max_steps": 9, "history": True}
    starts = np.random.default_rng(0).normal(size=(chains, 3))

    def run(starts, mesh=mesh_of(kind, (4, 2))):  # noqa: B008
        return stp_jax.multistart(rugged, starts, mesh=mesh, **options)

    program = jax.jit(run) if chains == 16 else run
    spread, alone = program(starts), run(starts, None)
    chex.assert_trees_all_close((spread[:5], spread.history), (alone[:5], alone.history), rtol=1e-7)
    if chains == 16:
        assert len(spread.params.sharding.device_set) == 8
        assert not collectives(program, starts)


@any_mesh
def test_starts_that_are_sharded_already(kind):
    mesh = mesh_of(kind)
    starts = jax.device_put(np.ones((8, 2), np.float32), NamedSharding(mesh, PartitionSpec("a")))
    with jax.set_mesh(mesh):
        results = stp_jax.multistart(bowl, starts, key=KEY, optimizer=QUICK, mesh=mesh, target=1e-6)
    assert np.all(np.asarray(results.value) <= 1e-6)


@pytest.mark.slow
@any_mesh
@pytest.mark.parametrize(
    "make",
    [
        lambda mesh: stp_jax.pstp(16, combine="weighted", mesh=mesh),
        lambda mesh: stp_jax.adaptive(tau=11, mesh=mesh),
    ],
)
def test_directions_on_a_mesh_send_only_their_values(kind, make, x64):
    def run(x0, mesh=mesh_of(kind)):  # noqa: B008
        return stp_jax.minimize(rugged, x0, key=KEY, optimizer=make(mesh), max_steps=5)

    x0, program = np.linspace(-1, 1, 300), jax.jit(run)
    chex.assert_trees_all_close(program(x0)[:4], run(x0, None)[:4], rtol=1e-7)
    assert max(size for _, size in collectives(program, x0)) <= 2 * 16


@pytest.mark.slow
@any_mesh
@pytest.mark.parametrize(
    ("name", "rows"),
    [
        *[(name, 64) for name in ("sphere", "coordinate", "adaptive", "pstp_weighted", "dds")],
        ("adaptive", 8),
        ("pstp_weighted", 512),
    ],
)
def test_sharded_parameters_stay_sharded(kind, name, rows, x64, monkeypatch):
    monkeypatch.setattr(evaluator, "_MAX_STORED", 2**12)  # So 512 rows are drawn again.
    opt, mesh = OPTIMIZERS[name](None, lower=-1), mesh_of(kind)
    step = step_of(opt)
    params = {"w": np.linspace(0, 2, rows * 16).reshape(rows, 16), "b": np.ones(3)}
    specs = {"w": PartitionSpec(None, "a"), "b": PartitionSpec()}
    sharded = jax.device_put(params, jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs))

    def two_steps(params):
        return step(*step(params, opt.init(params, value=bowl(params))))[0]

    moved = two_steps(sharded)
    assert moved["w"].sharding.is_equivalent_to(sharded["w"].sharding, 2)
    chex.assert_trees_all_close(jax.device_get(moved), two_steps(params), rtol=1e-6, atol=1e-9)
    found = collectives(step, sharded, opt.init(sharded, value=bowl(sharded)))
    assert {name for name, _ in found} == {"all-reduce"}


@explicit_first
@pytest.mark.slow
def test_small_leaves_keep_their_sharding_and_a_large_one_among_them_is_not_gathered(kind):
    mesh, opt = mesh_of(kind), stp_jax.adaptive(lower=-9.0)
    specs = [*[PartitionSpec("a"), PartitionSpec()] * 8, PartitionSpec("a")]
    params = [*np.ones((16, 8), np.float32), np.ones(2**14, np.float32)]
    params = jax.device_put(params, [NamedSharding(mesh, spec) for spec in specs])

    step, state = step_of(opt), opt.init(params, value=bowl(params))
    for new, old in zip(step(params, state)[0], params, strict=True):
        assert new.sharding.is_equivalent_to(old.sharding, 1)
    assert max(size for _, size in collectives(step, params, state)) <= 16 * 8


def placed(array, mesh, *axes):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*axes)))


def shifted(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.slow
@explicit_first
@pytest.mark.parametrize(("n", "how"), [(20, "set_mesh"), (300, "args"), (300, "closure")])
def test_directions_on_a_mesh_that_is_in_use(kind, n, how):
    mesh, centre = mesh_of(kind), np.linspace(0, 1, n, dtype=np.float32)

    def run(mesh, centre):
        options = {"optimizer": stp_jax.adaptive(tau=16, mesh=mesh), "max_steps": 2}
        closed = how == "closure" and mesh is not None
        fun, args = (lambda x: shifted(x, centre), ()) if closed else (shifted, (centre,))
        return stp_jax.minimize(fun, np.zeros(n), key=KEY, args=args, **options).params

    with jax.set_mesh(None if how == "args" else mesh):
        found = run(mesh, centre if how == "set_mesh" else placed(centre, mesh))
    np.testing.assert_allclose(found, run(None, centre), atol=1e-3)


STARTS = np.linspace(-3, 3, 16, dtype=np.float32).reshape(8, 2)


@explicit_first
@pytest.mark.parametrize("name", ["sphere", slow("adaptive"), slow("dds")])
@pytest.mark.parametrize("how", ["vmap", "multistart", "shard_map"])
def test_chains_that_the_user_has_spread(kind, name, how):
    mesh = mesh_of(kind)
    options = {"key": KEY, "optimizer": OPTIMIZERS[name](2), "target": 1e-3, "history": True}
    chains = jax.vmap(lambda x: stp_jax.minimize(bowl, x, **options))
    run = {
        "vmap": chains,
        "multistart": lambda starts: stp_jax.multistart(bowl, starts, **options),
        "shard_map": jax.jit(
            jax.shard_map(
                lambda x: jax.tree.map(lambda v: v[None], stp_jax.minimize(bowl, x[0], **options)),
                mesh=mesh,
                in_specs=PartitionSpec("a"),
                out_specs=PartitionSpec("a"),
            )
        ),
    }[how]
    results = run(placed(STARTS, mesh, "a"))
    assert len(results.params.sharding.device_set) == 8
    np.testing.assert_allclose(results.params, 0.5, atol=0.04)
    np.testing.assert_array_equal(np.asarray(results.history.value)[:, -1], results.value)


@pytest.mark.slow
@explicit_first
@pytest.mark.parametrize("n", [16, 400])
def test_a_sharded_loop_is_traced_once_across_a_checkpoint(kind, n, tmp_path):
    opt, traces = stp_jax.adaptive(lower=-9.0), []
    params = {"w": placed(np.ones(n, np.float32), mesh_of(kind), "a")}

    @jax.jit
    def step(params, state):
        traces.append(1)
        return opt.update(KEY, params, state, bowl)

    pair = step(*step(params, opt.init(params)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", pair)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", (params, opt.init(params)))
    assert_same_bits(step(*restored), step(*pair))
    assert len(traces) == 1
