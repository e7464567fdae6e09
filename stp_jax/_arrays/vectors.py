"""Arithmetic on a list of arrays, the parts of a `Layout`, seen as one vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array

from stp_jax._transforms.devices import sharded_like
from stp_jax._transforms.fusion import shared_by
from stp_jax._transforms.rounding import wide

Vector = list[Array]


class Displacement(Protocol):
    """A vector that need not exist in memory."""

    def added_to(self, x: Vector) -> Vector:
        """`x` plus this vector."""


class Scaled(NamedTuple):
    """The vector `scale * leaves`.

    The factor is kept apart so that normalizing and stepping cost one pass over the entries.
    """

    leaves: Vector
    scale: Any

    def times(self, factor: Any) -> "Scaled":
        """This vector times `factor`."""
        return Scaled(self.leaves, jnp.asarray(self.scale, float) * jnp.asarray(factor, float))

    def entries(self) -> Vector:
        """The vector multiplied out."""
        scale = shared_by(self.leaves, lambda: self.scale)
        return [jnp.asarray(scale, leaf.dtype) * leaf for leaf in self.leaves]

    def added_to(self, x: Vector) -> Vector:
        """`x` plus this vector."""
        return list(map(jnp.add, x, self.entries()))

    def summed(self, weights: Array) -> "Scaled":
        """Σ wᵢsᵢ, of vectors that are stacked along a leading axis."""
        weights = weights * self.scale
        if len(weights) == 1:
            return Scaled([leaf[0] for leaf in self.leaves], weights[0])
        return Scaled([weighted_sum(weights, leaf) for leaf in self.leaves], jnp.ones(()))


class Unfused(NamedTuple):
    """A displacement whose entries are rounded before they are added, at a small cost.

    XLA fuses a product into a sum in some kernels only. So a point that is made once in a batch and
    again alone could differ in its last digit.
    """

    step: Scaled

    def added_to(self, x: Vector) -> Vector:
        """`x` plus this vector. A product that has a second use is not fused."""
        return [jnp.where(b == 0, a, a + b) for a, b in zip(x, self.step.entries(), strict=True)]


class Sum(NamedTuple):
    """Two displacements, added to each other before they are added to a point."""

    first: Vector
    second: Displacement

    def added_to(self, x: Vector) -> Vector:
        """`x` plus both."""
        return list(map(jnp.add, x, self.second.added_to(self.first)))


def weighted_sum(weights: Array, stack: Array) -> Array:
    """The weighted sum along the leading axis, at full precision even on a GPU or TPU."""
    return jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest")


def working_dtype(leaf: Any) -> Any:
    """The dtype of arithmetic on a leaf: its own, but at least float32."""
    return wide(leaf.dtype)


def widened(x: Vector) -> Vector:
    """Each leaf in its working dtype."""
    return [leaf.astype(working_dtype(leaf)) for leaf in x]


def size(x: Vector) -> int:
    """The number of entries, n."""
    return sum(leaf.size for leaf in x)


def filled_like(leaf: Array, value: float, dtype: Any) -> Array:
    """`jnp.full_like` that keeps an explicit sharding, which JAX 0.11 drops while tracing."""
    return sharded_like(jnp.full_like(leaf, value, dtype), leaf)


def stacked(scalars: Sequence[Array]) -> Array:
    """`jnp.stack`, whose own `vmap` fails where the mapped axis is explicitly sharded."""
    return jnp.concatenate([scalar[None] for scalar in scalars])


def squared_norm(x: Vector) -> Array:
    """‖x‖², in the widest float."""
    return stacked([optax.tree.norm(leaf, squared=True).astype(float) for leaf in x]).sum()


def safe_norm(array: Array, axis: int) -> Array:
    """The Euclidean norm along an axis, of entries whose squares may overflow or underflow."""
    largest = jnp.abs(array).max(axis, initial=0, keepdims=True)
    shares = jnp.where(largest > 0, array / largest, 0)
    return largest.squeeze(axis) * jnp.linalg.norm(shares, axis=axis)


def all_of(flags: Sequence[Array]) -> Array:
    """Whether every entry of every array is true."""
    return stacked([flag.all() for flag in flags]).all()


def typed_like(value: Array, leaf: Any) -> Array:
    """`value`, weakly typed if `leaf` is, so that a jitted step is not traced a second time."""
    return jnp.asarray(leaf).at[...].set(value) if jax.typeof(leaf).weak_type else value
