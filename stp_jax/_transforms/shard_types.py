"""Control flow where types say how arrays lie on the devices.

On an explicit mesh a type names the mesh, and in a `shard_map` it says whether devices differ. A
loop's carry and a conditional's branches must agree on that. Elsewhere all this does nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")


def on_the_set_mesh(tree: T) -> T:
    """The tree, with each array naming the explicit mesh that is set, as `vmap` needs."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree

    def named(leaf: Any) -> Any:
        nameless = isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, jax.P()) if nameless else leaf

    return jax.tree.map(named, tree)


def _varying_axes(tree: Any) -> frozenset[Any]:
    """The axes along which some leaf differs between devices."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def _types_are_checked() -> bool:
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and _varying_axes(lax.axis_index(axes[0])))


def varying_like(model: Any, tree: T) -> T:
    """The tree, typed as differing between devices wherever `model` does."""
    if not _types_are_checked():
        return tree
    axes = _varying_axes(model)
    return jax.tree.map(
        lambda leaf: lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying"), tree
    )


def with_steady_types(
    condition: Callable[[T], Array], change: Callable[[T], T], carry: T
) -> tuple[Callable[[T], T], T]:
    """A `change` that happens on a `condition`, and a `carry` whose types it leaves as they are."""
    carry = on_the_set_mesh(carry)
    if not _types_are_checked():
        return change, carry

    def steady(carry: T) -> T:
        # Devices that differ in the condition end with different values.
        return jax.tree.map(varying_like, carry, varying_like(condition(carry), change(carry)))

    while True:
        wider = jax.tree.map(varying_like, jax.eval_shape(steady, carry), carry)
        pairs = zip(jax.tree.leaves(wider), jax.tree.leaves(carry), strict=True)
        if all(_varying_axes(new) == _varying_axes(old) for new, old in pairs):
            return steady, carry
        carry = wider


def while_loop(goes_on: Callable[[T], Array], advance: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, with a carry whose sharding types stay the same."""
    return lax.while_loop(goes_on, *with_steady_types(goes_on, advance, carry))
