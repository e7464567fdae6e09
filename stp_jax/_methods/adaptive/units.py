"""The unit of each entry, in a run on few parameters: a factor on its initial stepsize.

A default stepsize of 1 knows nothing of metres or nanoseconds, but a start does. Steps that are too
short soon grow, while a step that is too long may land where the entry no longer matters. So a
small start is believed at once, and a large one only as far as rounding demands. Later searches
also know how far each entry has come.

Wrong units can stall a search short of the minimum. A *check* therefore searches again from the
best point, in other units.
"""

from typing import Any, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive.strategy import Context, flat_scales, flat_spans
from stp_jax._space.space import Space
from stp_jax._transforms.devices import unsharded

# An entry that starts below this share of the default stepsize is measured by its own size.
_SMALL = 1e-3
# A fresh check measures an entry by its own size below this share, since it has nothing to lose.
_SMALL_IN_A_CHECK = 0.05
# A small start has proved to be a true size if the entry has changed by a factor in this range.
_CONFIRMING = (1.001, 100.0)
# The unit of an entry that has come far is this share of the distance.
_FAR_SHARE = 0.1
# An entry that a search cannot see is tried in a unit that is this many times as large.
_LEAP = 1e4
# The largest unit that is tried, in initial stepsizes.
_LARGEST = 1e15

# The kinds of check. A fresh one searches as a new run from the best point would. The next enlarges
# units that may be too small. The last takes back to the start the entries that no longer matter.
NO_CHECK, FRESH, ENLARGED, REWOUND = range(4)


class Units(TypedDict):
    """The units of a run. Each array has an entry for each parameter, in initial stepsizes."""

    start: Array  # Where the run began.
    now: Array  # The units of the search at hand.
    check: Array  # Which kind of check that search is, if any.


class CheckReasons(NamedTuple):
    """The reasons to check the best point after a search."""

    is_first: Array  # Whether the search was the run's first, whose small start may stand for zero.
    unseen: Array  # For each entry, whether it has changed the values too little to be modelled.
    faint: Array  # For each entry, whether it has changed them far less than another has.
    wants_fresh: Array  # Whether a fresh run might gain from there.


def first_units(space: Space, scales: Vector, *, believes_small: bool) -> Units:
    """The units at the start."""
    stepsizes = unsharded(flat_scales(space, scales)).astype(float)
    start = _flat_without_gathering(space, space.clip(space.x)) / stepsizes
    now = _suggested(start, _SMALL * believes_small)
    return Units(start=start, now=now, check=jnp.int32(NO_CHECK))


def scaled(space: Space, scales: Vector, units: Array) -> Vector:
    """The initial stepsizes times the units, for a strategy's first memory.

    Unlike those of `Context.in_units` they are not sharded as the parameters are, and so neither is
    that memory.
    """
    factors = _unsharded_parts(space, units)
    return [jnp.broadcast_to(s, f.shape) * f for s, f in zip(scales, factors, strict=True)]


def after_search(
    context: Context, old: Units, best: Vector, check_reasons: CheckReasons
) -> tuple[Units, Array]:
    """The units of the next search, and for a check the offset of its start from `best`."""
    space, start, now = context.step.space, old["start"], old["now"]
    stepsizes = unsharded(context.flat_scales()).astype(float) / now
    x = _flat_without_gathering(space, best) / context.flat_scales() * now
    largest = jnp.full_like(now, _LARGEST)
    if space.box is not None:
        largest = (unsharded(flat_spans(space)) / stepsizes / 4).clip(1, _LARGEST)
    usual = _for_exploring(start, x, context.is_guess)
    grows = (check_reasons.unseen & (now < 0.99 * largest)) | (check_reasons.is_first & (now < 1))
    rewinds = check_reasons.faint & (jnp.abs(x - start) > 1) & (old["check"] != REWOUND)
    reasons = [grows.any(), rewinds.any(), check_reasons.wants_fresh]
    check = _by_reason(reasons, [ENLARGED, REWOUND, FRESH], NO_CHECK).astype(jnp.int32)

    # What is left of an entry whose minimum is at zero says nothing of its size.
    sizes = jnp.where(jnp.abs(x) > _half_the_digits(x) * jnp.fmin(usual, now), x, 0)
    choices = [
        jnp.where(
            grows, jnp.where(now < 1, 1, _LEAP * now), jnp.where(check_reasons.unseen, now, usual)
        ),
        jnp.where(rewinds, _suggested(start, _SMALL * context.is_guess), usual),
        _suggested(sizes, _SMALL_IN_A_CHECK * context.is_guess),
    ]
    new = jnp.minimum(_by_reason(reasons, choices, usual), jnp.where(grows, largest, jnp.inf))
    if space.box is not None:
        new = jnp.minimum(new, largest)
    delta = jnp.where((check == REWOUND) & rewinds, (start - x) * stepsizes, 0)
    return Units(start=start, now=new, check=check), delta


def _by_reason(reasons: list[Array], choices: list[Any], default: Any) -> Any:
    """`jnp.select`, whose own `vmap` fails where the chains are explicitly sharded."""
    for reason, choice in zip(reasons[::-1], choices[::-1], strict=True):
        default = jnp.where(reason, choice, default)
    return default


def _for_exploring(start: Array, x: Array, is_guess: bool) -> Array:
    """The units of a search that explores, in a run that has come from `start` to `x`."""
    least = _suggested(x, 0.0)
    if not is_guess:
        return least
    factors = jnp.exp(jnp.abs(jnp.log(x / start)))
    is_small = (jnp.abs(start) < _SMALL) & (factors > _CONFIRMING[0]) & (factors < _CONFIRMING[1])
    far = _FAR_SHARE * jnp.fmin(jnp.abs(x - start), jnp.abs(x))
    return jnp.where(is_small, _suggested(x, 1.0), jnp.fmax(far, least))


def _suggested(x: Array, small: float) -> Array:
    """The units that a point suggests, if entries below `small` are measured by their size."""
    size = jnp.nan_to_num(jnp.abs(x), posinf=0)
    is_small = (size > float(jnp.finfo(size.dtype).tiny) ** 0.5) & (size < small)
    return jnp.where(is_small, size, jnp.maximum(_half_the_digits(x) * size, 1))


def _half_the_digits(x: Array) -> Any:
    """The share of a number that changes half of its digits."""
    return float(jnp.finfo(x.dtype).eps) ** 0.5


def _unsharded_parts(space: Space, flat: Array) -> Vector:
    """A flat vector in the shapes of the space's parts, but not sharded as they may be."""
    return space.layout.from_flat(flat, [jnp.zeros(part.shape) for part in space.x])


def _flat_without_gathering(space: Space, x: Vector) -> Array:
    """A point as a flat vector. Each entry is picked out by a sum, so no shard is gathered."""
    picks = jax.vmap(lambda row: _unsharded_parts(space, row))(jnp.eye(space.size))
    return sum(  # type: ignore[return-value]
        jnp.where(pick > 0, part.astype(float)[None], 0).sum(axis=tuple(range(1, pick.ndim)))
        for pick, part in zip(picks, x, strict=True)
    )
