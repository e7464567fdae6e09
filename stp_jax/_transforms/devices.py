"""Helpers for arrays that are sharded over the devices of a mesh."""

import operator
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from stp_jax._checks import has_tracer, is_traced
from stp_jax._transforms.shard_types import on_the_set_mesh, varying_like

T = TypeVar("T")


def check_mesh(mesh: Any) -> None:
    """Refuses anything but a mesh or None."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, but got {type(mesh).__name__}. "
            'Make one with jax.make_mesh((jax.device_count(),), ("devices",)).'
        )


def float64_on_the_cpu() -> AbstractContextManager[Any]:
    """A context for float64 work, which a TPU lacks: on the CPU, or else the default device."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = None
    # This is no generator, since that would fail on an exception that is a frozen dataclass.
    with ExitStack() as stack:
        stack.enter_context(jax.set_mesh(None))
        stack.enter_context(jax.default_device(device))
        stack.enter_context(jax.enable_x64(True))
        return stack.pop_all()


def placed_like(x: list[Array], tree: T) -> T:
    """Puts the tree on the devices of `x` as a step would: replicated, unless it is sharded."""
    if has_tracer((x, tree)):
        return varying_like(x, on_the_set_mesh(tree))
    shardings = [leaf.sharding for leaf in x if leaf.committed]
    if not shardings:
        return tree
    whole = max(shardings, key=lambda sharding: sharding.num_devices)
    if isinstance(whole, NamedSharding):
        whole = NamedSharding(whole.mesh, PartitionSpec())
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf, whole) if leaf.is_fully_replicated else leaf, tree
    )


def replicated(tree: T, mesh: Mesh) -> T:
    """Replicates the tree's uncommitted arrays on the mesh, as `map_over_mesh` leaves them."""
    whole = NamedSharding(Mesh(mesh.devices, mesh.axis_names), PartitionSpec())
    return jax.tree.map(lambda v: v if v.committed else jax.device_put(v, whole), tree)


def sharded_like(array: Array, model: Any) -> Array:
    """The array, sharded as an explicitly sharded `model` of its shape is."""
    sharding = jax.typeof(model).sharding
    return jax.sharding.reshard(array, sharding) if any(sharding.spec) else array


def _may_be_sharded_unseen(array: Array) -> bool:
    mesh = jax.typeof(array).sharding.mesh
    return bool(mesh.auto_axes) and mesh.size > 1 and not mesh.manual_axes


def unsharded(array: Array) -> Array:
    """The array, replicated on every device."""
    sharding = jax.typeof(array).sharding
    whole = sharding.update(spec=PartitionSpec())
    array = jax.sharding.reshard(array, whole) if any(sharding.spec) else array
    return lax.with_sharding_constraint(array, whole) if _may_be_sharded_unseen(array) else array


def placed_as(array: Array, model: Array) -> Array:
    """Shards a replicated array as `model` is, even where only the compiler knows how."""
    if not _may_be_sharded_unseen(model):
        return sharded_like(array, model)
    # The compiler passes a sharding on through a select.
    always = lax.optimization_barrier(jnp.bool_(True))
    return jnp.where(always, sharded_like(unsharded(array), model), model.astype(array.dtype))


def explicit_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh with explicit axes that is set, or else one that an array of the tree names."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(v).sharding.mesh for v in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_mesh_of(tree: Any) -> AbstractContextManager[Any]:
    """Sets the tracers' `explicit_mesh`, without which `vmap` fails on a sharded axis."""
    mesh = explicit_mesh(list(filter(is_traced, jax.tree.leaves(tree))))
    is_set = not jax.sharding.get_abstract_mesh().empty
    return nullcontext() if mesh is None or is_set else jax.sharding.use_abstract_mesh(mesh)


def mesh_of_rows(batch: Any) -> AbstractMesh | None:
    """The mesh over which the leading axis of some array is explicitly sharded."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(batch))
    return next((sharding.mesh for sharding in shardings if sharding.spec[0]), None)


def row(array: Array, index: Any) -> Array:
    """`array[index]`. Under a `vmap` whose axis is explicitly sharded, JAX wants its sharding."""
    sharding = jax.typeof(array).sharding
    if not is_traced(index) or not jax.sharding.get_abstract_mesh().explicit_axes:
        return array[index]
    take = jax.sharding.auto_axes(operator.getitem, out_sharding=PartitionSpec(*sharding.spec[1:]))
    return take(array, index)


def map_over_mesh(function: Callable[[Any], Any], batch: Any, mesh: Any, *, gather: bool) -> Any:
    """`function(batch)`, with each device working on its own part of the leading axis.

    Args:
        function: Maps a batch to a batch, row by row.
        batch: Arrays with one leading axis, which need not divide by the number of devices.
        mesh: The devices.
        gather: Whether every device needs the whole result.
    """
    size = len(jax.tree.leaves(batch)[0])
    spare = -size % mesh.size

    def pad(leaf: Array) -> Array:
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf

    def on_device(part: Any) -> Any:
        result = function(part)
        return lax.all_gather(result, mesh.axis_names, tiled=True) if gather else result

    # Arrays that name the mesh in their types need it as it is. All others need automatic axes.
    typed = explicit_mesh(batch) is not None
    rows, whole = PartitionSpec(mesh.axis_names), NamedSharding(mesh, PartitionSpec())
    batch = jax.tree.map(pad, batch)
    try:
        result = jax.shard_map(
            on_device,
            mesh=mesh if typed else Mesh(mesh.devices, mesh.axis_names),
            in_specs=rows,
            out_specs=PartitionSpec() if gather else rows,
            check_vma=False,
        )(jax.sharding.reshard(batch, NamedSharding(mesh, rows)) if typed else batch)
    except NotImplementedError:  # A function in shard_map cannot close over such arrays.
        if not mesh.explicit_axes:
            raise
        typed, result = True, _vmap_over_devices(function, batch, mesh)
        result = jax.sharding.reshard(result, whole) if gather else result
    if typed and spare:
        result = jax.sharding.reshard(result, whole)
    return jax.tree.map(lambda leaf: leaf[:size], result) if spare else result


def _vmap_over_devices(function: Callable[[Any], Any], batch: Any, mesh: Mesh) -> Any:
    rows = NamedSharding(mesh.abstract_mesh, PartitionSpec(mesh.explicit_axes))

    def reshaped(leaf: Array, *lead: int) -> Array:
        rest = leaf.shape[3 - len(lead) :]
        return lax.reshape(leaf, (*lead, *rest), out_sharding=rows)

    size = len(jax.tree.leaves(batch)[0])
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        parts = jax.tree.map(lambda leaf: reshaped(leaf, mesh.size, size // mesh.size), batch)
        return jax.tree.map(lambda leaf: reshaped(leaf, size), jax.vmap(function)(parts))
