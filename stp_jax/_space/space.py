"""The search space: which leaves of the parameters move, and within which box."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import vectors
from stp_jax._arrays.layout import Layout
from stp_jax._arrays.outer import OuterSum
from stp_jax._arrays.vectors import Displacement, Vector
from stp_jax._checks import is_array, is_traced
from stp_jax._space.bounds import Bounds, Box
from stp_jax._space.prefix import path_names, spread_entries, spread_prefix
from stp_jax._transforms import partitions
from stp_jax._transforms.rounding import rounded_like


@dataclasses.dataclass(frozen=True)
class Space:
    """Parameters, split into a vector that moves and the rest. It exists only while tracing.

    Attributes:
        params: The tree as it came.
        moving: The indices of the moving leaves, in `jax.tree.leaves` order.
        leaves: The moving leaves.
        layout: How the moving leaves are packed.
        offsets: The layout's `offsets`, which all points share.
        x: The packed vector of the moving leaves, which is all that a method sees.
        box: The bounds of that vector, if there are any.
    """

    params: Any
    moving: tuple[int, ...]
    leaves: list[Array]
    layout: Layout
    offsets: list[Any]
    x: Vector
    box: Box | None

    @property
    def size(self) -> int:
        """The number of moving entries, n."""
        return vectors.size(self.x)

    def unpack(self, x: list[Any]) -> list[Any]:
        """The moving leaves of a point."""
        return self.layout.unpack(x, self.leaves, self.offsets)

    def spread(self, name: str, entries: list[Any]) -> Vector:
        """A setting's entry for each moving leaf, as arrays that broadcast to the parts of `x`."""
        return spread_entries(name, entries, self.layout)

    def among_fixed(self, x: list[Any]) -> list[Any]:
        """A list with a place for every leaf: those of `x`, and None for the rest."""
        found = dict(zip(self.moving, self.unpack(x), strict=True))
        return [found.get(index) for index in range(len(jax.tree.leaves(self.params)))]

    def merge(self, x: Vector) -> Any:
        """The parameters with their moving leaves replaced by `x`."""
        return partitions.combine(self.among_fixed(x), *jax.tree.flatten(self.params))

    def clip(self, x: Vector) -> Vector:
        """The nearest point in the box."""
        return x if self.box is None else self.box.clip(x)

    def is_outside(self) -> Array:
        """Whether the parameters, as they came, lie outside the box."""
        return jnp.bool_(False) if self.box is None else ~self.box.holds(self.x)

    def settle(self, wide: Vector) -> Vector:
        """A computed point as the parameters can hold it: in their dtypes and in the box."""
        return self.clip(list(map(rounded_like, wide, self.x)))

    def shift(self, x: Vector, step: Displacement) -> Vector:
        """The point `x + step`."""
        return self.settle(step.added_to(x if isinstance(step, OuterSum) else vectors.widened(x)))

    def signature(self) -> str:
        """A short name for the moving leaves' paths, shapes and dtypes."""
        paths = jax.tree.leaves_with_path(self.params)
        described = ";".join(
            f"{'/'.join(path_names(paths[index][0]))}:{leaf.shape}:{leaf.dtype.name}"
            for index, leaf in zip(self.moving, self.leaves, strict=True)
        )
        return f"n{self.size}_{zlib.crc32(described.encode()):08x}"


def make_space(
    params: Any,
    mask: Any = None,
    bounds: Bounds | None = None,
    factored: Callable[[list[Array]], frozenset[int]] | None = None,
) -> Space:
    """The space of `params`, less what `mask` freezes. `factored` picks the layout's leaves."""
    given, moving = jax.tree.leaves(params), moving_leaves(params, mask)
    leaves = [jnp.asarray(given[index], jnp.result_type(given[index])) for index in moving]
    # A point that is clipped to a box is not of low rank.
    layout = Layout.of(leaves, factored(leaves) if factored and bounds is None else frozenset())
    x = layout.pack(leaves)
    if bounds is not None:
        bounds.check(params, moving)
    box = None if bounds is None else bounds.box(params, moving, layout, x)
    return Space(params, moving, leaves, layout, layout.offsets(), x, box)


def moving_leaves(params: Any, mask: Any) -> tuple[int, ...]:
    """The indices of the leaves that hold floats and that `mask` does not freeze."""
    leaves = jax.tree.leaves(params)
    inexact = [is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves]
    # An object with no float array at all can only mean its Python floats as the parameters.
    loose = partitions.loose_floats(params) if any(inexact) else [type(v) is float for v in leaves]
    moving = [i for i, leaf in enumerate(leaves) if loose[i] or (inexact[i] and leaf.size > 0)]
    if not moving:
        raise ValueError(
            "There is nothing to optimize: params has no floating-point entries. "
            "Give at least one array of floats, such as jnp.zeros(3). For integers, give floats "
            "and round them inside the objective. A space of knobs goes to stp_jax.tune."
        )
    if mask is not None:
        flags = spread_prefix("mask", mask_of(params, mask), params, moving)
        moving = [index for index, flag in zip(moving, flags, strict=True) if read_flag(flag)]
    if not moving:
        raise ValueError(
            "There is nothing to optimize: mask freezes every floating-point leaf of params. "
            "Give True for at least one."
        )
    if any(jnp.iscomplexobj(leaves[index]) for index in moving):
        raise TypeError(
            "params has a complex leaf. Keep its real and imaginary parts as two real arrays, "
            "or freeze it with mask."
        )
    return tuple(moving)


def mask_of(params: Any, mask: Any) -> Any:
    """The mask as a tree. A callable with leaves of its own, like an Equinox module, is one."""
    whole = jax.tree_util.all_leaves([mask]) or isinstance(mask, jax.tree_util.Partial)
    return mask(params) if callable(mask) and whole else mask


def read_flag(flag: Any) -> bool:
    """One entry of a mask, as a Python boolean."""
    if flag is None or isinstance(flag, bool):
        return bool(flag)
    if is_array(flag) and not is_traced(flag) and flag.shape == () and flag.dtype == np.bool_:
        return bool(flag)
    raise TypeError(
        f"mask must hold True or False for whole leaves, known before tracing, but holds {flag!r}. "
        "To hold single entries fixed, give them equal lower and upper bounds."
    )
