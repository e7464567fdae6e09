"""Control flow that stays cheap under `vmap`.

A loop or a conditional with a predicate for each chain runs everything for every chain and
selects afterwards. These helpers give all chains one predicate, so work can still be skipped.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from stp_jax._checks import is_traced
from stp_jax._transforms.devices import sharded_like
from stp_jax._transforms.fusion import shared_by
from stp_jax._transforms.shard_types import on_the_set_mesh, varying_like, with_steady_types

T = TypeVar("T")

# An accelerator works through this many entries in less time than a round trip to its host takes.
_QUICK_WORK = 2**19


def _across_chains(reduce: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The identity on a scalar, which `vmap` turns into `reduce` over all chains."""
    across = custom_vmap(lambda value: value)
    across.def_vmap(lambda size, batched, value: (across(reduce(value)), False))
    return jax.jit(across)  # Traced and lowered once, for all its uses.


any_chain = _across_chains(jnp.any)
least_of_chains = _across_chains(jnp.min)
most_of_chains = _across_chains(jnp.max)


@custom_vmap
def _num_chains(value: Array) -> Array:
    """For how many chains `vmap` has this value. The compiler sees a constant."""
    return jnp.float32(1)


_num_chains.def_vmap(lambda size, batched, value: (size * _num_chains(value.any()), False))


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` on two pytrees of one structure."""
    flag = shared_by(jax.tree.leaves(if_true), lambda: condition)
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


@jax.custom_jvp
def only_where(condition: Array, new: Any, old: Any) -> Any:
    """`select`, for code that runs only if `any_chain(condition)`. One chain pays nothing."""
    # The result is typed as a select's would be.
    new = jax.tree.map(varying_like, old, varying_like(condition, new))
    return _only_where(condition, new, old)


@only_where.defjvp
def _only_where_tangents(primals: Any, tangents: Any) -> Any:
    # `custom_vmap` has no reverse mode, so the tangents must go round it.
    def chosen(new: Any, old: Any) -> Any:
        return new if new.dtype == jax.dtypes.float0 else jnp.where(primals[0], new, old)

    return only_where(*primals), jax.tree.map(chosen, *tangents[1:])


@custom_vmap
def _only_where(condition: Array, new: Any, old: Any) -> Any:
    return new


@_only_where.def_vmap
def _only_where_batched(size: int, batched: list[Any], condition: Array, new: Any, old: Any) -> Any:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    if batched[0]:
        chosen = jax.vmap(select, axes)(condition, new, old)
    else:  # These chains agree, though those of an outer vmap may not.
        chosen = only_where(condition, *jax.vmap(lambda *pair: pair, axes[1:])(new, old))
    return chosen, jax.tree.map(lambda _: True, chosen)


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`. Skipped unless some chain needs it."""
    if not is_traced(condition):
        return change(value) if condition else value
    change, value = with_steady_types(lambda _: condition, change, value)
    return lax.cond(
        any_chain(condition),
        lambda old: only_where(condition, change(old), old),
        lambda old: old,
        value,
    )


def when_or_select(condition: Any, change: Callable[[T], T], value: T, reads: int = 0) -> T:
    """`when`, for a change that is harmless to run in vain. It `reads` so many more entries.

    A branch makes an accelerator wait for its host, copy what it leaves as it is, and fuse no
    kernels across it. So there a small change is always computed, and then selected.
    """
    if not is_traced(condition):
        return when(condition, change, value)
    entries = reads + sum(map(jnp.size, jax.tree.leaves(value)))
    is_small = _num_chains(condition) <= _QUICK_WORK / entries
    anyway = lax.platform_dependent(is_small, cpu=jnp.zeros_like, default=lambda flag: flag)
    change, value = with_steady_types(lambda _: condition, change, value)

    def changed(old: T) -> T:
        new = only_where(condition, on_the_set_mesh(change(old)), old)
        return select(condition | ~anyway, new, old)

    return lax.cond(any_chain(condition) | anyway, changed, lambda old: old, value)


def zeros_unless(condition: Any, make: Callable[[], T]) -> T:
    """`make()`, or zeros at no cost where a traced `condition` holds for no chain."""
    if not is_traced(condition):
        return make()
    make = jax.jit(make)  # Traced once, for both uses.

    def zeros(like: Any) -> Array:
        return varying_like(like, sharded_like(jnp.zeros(like.shape, like.dtype), like))

    placeholder = on_the_set_mesh(jax.tree.map(zeros, make.eval_shape()))  # type: ignore[attr-defined]
    return lax.cond(any_chain(condition), make, lambda: placeholder)
