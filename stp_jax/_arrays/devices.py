"""Spreading a batch over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def check_mesh(mesh: Any) -> None:
    """Refuses what is neither a mesh nor None."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, but got {type(mesh).__name__}. "
            'Make one with jax.make_mesh((jax.device_count(),), ("devices",)).'
        )


def map_over_mesh(function: Callable[[Any], Any], batch: Any, mesh: Mesh, *, gather: bool) -> Any:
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
    typed = jax.sharding.get_abstract_mesh().explicit_axes or any(
        jax.typeof(leaf).sharding.mesh.explicit_axes for leaf in jax.tree.leaves(batch)
    )
    rows = PartitionSpec(mesh.axis_names)
    batch = jax.tree.map(pad, batch)
    if typed:
        batch = jax.sharding.reshard(batch, NamedSharding(mesh, rows))
    result = jax.shard_map(
        on_device,
        mesh=mesh if typed else Mesh(mesh.devices, mesh.axis_names),
        in_specs=rows,
        out_specs=PartitionSpec() if gather else rows,
        check_vma=False,
    )(batch)
    if typed and spare:
        result = jax.sharding.reshard(result, NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda leaf: leaf[:size], result) if spare else result
