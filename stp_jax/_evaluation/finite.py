"""Whether a low-rank point is finite, without a pass over its entries."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import vectors
from stp_jax._factors import interpreter
from stp_jax._factors.factored import Factored, Report, Term
from stp_jax._space.space import Space


def largest_entries(space: Space) -> dict[int, Array]:
    """The largest entry of each factored part of the centre."""
    pairs = enumerate(zip(space.layout.parts, vectors.widened(space.x), strict=True))
    return {
        i: jnp.abs(part).max() for i, (leaves, part) in pairs if leaves[0] in space.layout.factored
    }


def is_narrow(part: Array) -> bool:
    """Whether its type has so few exponents that an ordinary move could overflow it."""
    return jnp.finfo(part.dtype).nexp < 8


def is_finite(point: Callable[..., vectors.Vector], largest: dict[int, Array], *args: Any) -> Array:
    """Whether `point(*args)` is, if its low-rank terms are added to a centre with these entries.

    A part that is not among them may have any finite entries. Its term must then be too small to
    change the largest number of its type.
    """
    parts = interpreter.run(Report(), jax.make_jaxpr(point)(*args), list(args))
    flags = [jnp.isfinite(part) for part in parts if not isinstance(part, Factored)]
    terms = {i: v.products[0][0] for i, v in enumerate(parts) if isinstance(v, Factored)}
    if terms:
        # Stacked, all leaves take one kernel.
        reach = vectors.stacked([_sizes(term) for term in terms.values()]).sum(axis=1)
        reach += vectors.stacked(
            [largest.get(index, jnp.zeros(())).astype(float) for index in terms]
        )
        infos = {index: jnp.finfo(parts[index].base.dtype) for index in terms}
        limits = [
            float(v.max) * (1 if i in largest else float(v.eps) / 8) for i, v in infos.items()
        ]
        flags.append(reach <= np.array(limits, reach.dtype))
    return vectors.all_of(flags)


def _sizes(term: Term) -> Array:
    """The size of each outer product's entries, which are all about as large as its first."""
    firsts = (factor.reshape(len(factor), -1)[:, 0] for factor in term)
    return jnp.abs(functools.reduce(jnp.multiply, firsts)).astype(float)
