"""Bounds for `adaptive`: space is folded at each bound, and lines bend smoothly into the fold.

Clipping would put a kink into every line that meets a bound, and the line model would fail just
where the minimum lies. Instead an entry at distance p from a bound has the coordinate z, where
p = z²/4w within w of the bound and p = |z| − w beyond. In z, a minimum on the bound is an
ordinary smooth minimum at 0.

Under noise a population averages the objective over its long lines. A line that crosses a fold sees
the mirror image of a minimum near the bound, and the average of the two is least on the bound
itself. So there the lines keep clear of the bounds, down to a length that falls as the fourth root
of the steps, as the differences of Kiefer and Wolfowitz's method do.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import vectors
from stp_jax._arrays.vectors import Displacement, Scaled, Vector
from stp_jax._methods.adaptive.strategy import Context
from stp_jax._space.space import Space
from stp_jax._step.method import Step
from stp_jax._transforms.devices import unsharded

# Under noise, the root mean square of a line's entry is at most this share of the distance to a
# bound.
_NOISY_REACH = 0.6


class Folds(NamedTuple):
    """The folds of a space on one step. Without bounds there are none."""

    space: Space  # The search space.
    widths: Vector  # The width w of each entry's fold.
    # On which side of its fold each entry of the centre lies, or None if no strategy cares. A
    # metric lives in unfolded space, so it must know.
    mirrored: Vector | None

    @staticmethod
    def of(step: Step, scales: Vector, mirrored: list[Array] | None, averaging: Any) -> "Folds":
        """Folds as wide as the `scales`, or as the lines while a population is `averaging`."""
        if step.space.box is None:
            return Folds(step.space, scales, None)
        share = jnp.where(averaging, _noisy_length(step) / 2, 1.0)
        sides = mirrored and step.space.layout.pack(mirrored)
        return Folds(step.space, [share * scale for scale in scales], sides)

    def shifted(self, place: Any, displacement: Displacement) -> Any:
        """Where a displacement leads from a place, which is a point and its side of each fold."""
        (x, mirrored), box = place, self.space.box
        if box is None:
            return self.space.shift(x, displacement), None
        steps = displacement.added_to(list(map(jnp.zeros_like, vectors.widened(x))))
        if mirrored is not None:
            pairs = zip(mirrored, steps, strict=True)
            steps = [step * (1 - 2 * flip.astype(step.dtype)) for flip, step in pairs]
        widths = [width.astype(step.dtype) for width, step in zip(self.widths, steps, strict=True)]
        moves = map(folded, vectors.widened(x), steps, *map(vectors.widened, box), widths)
        points, crossed = map(list, zip(*moves, strict=True))
        return self.space.settle(points), mirrored and list(map(jnp.logical_xor, mirrored, crossed))


def moved(context: Context, x: Vector, delta: Array) -> Vector:
    """`x` after a flat displacement in folded space, for a search that ignores the sides."""
    folds = Folds.of(context.step, context.scales, None, averaging=False)
    return folds.shifted((x, None), Scaled(context.as_vector(delta), 1.0))[0]


def _noisy_length(step: Step) -> Array:
    """The length that a line may have under noise even on a bound, in initial stepsizes."""
    return (1 + step.count.astype(float) / step.space.size) ** -0.25


def widest_under_noise(step: Step, x: Vector, flat_scales: Array) -> Array:
    """The greatest spread of a population around `x` in each entry, in initial stepsizes."""
    assert step.space.box is not None
    triples = zip(vectors.widened(x), *map(vectors.widened, step.space.box), strict=True)
    room = [jnp.minimum(part - low, high - part).astype(float) for part, low, high in triples]
    reach = _NOISY_REACH * step.space.layout.to_flat(list(map(unsharded, room))) / flat_scales
    return jnp.maximum(reach, _noisy_length(step))


def folded(x: Array, step: Array, lower: Array, upper: Array, width: Array) -> tuple[Array, Array]:
    """Where a step in z leads from `x`, and whether it passed an odd number of folds.

    `width` is w, at most a quarter of the distance between the bounds.
    """
    inward = jnp.where(x - lower <= upper - x, 1.0, -1.0).astype(x.dtype)
    bound = jnp.where(inward > 0, lower, upper)
    distance, span, ahead = inward * (x - bound), upper - lower, inward * step
    bent = distance < width
    start = jnp.where(bent, 2 * jnp.sqrt(width) * jnp.sqrt(distance), distance + width)
    end, length = start + ahead, span + 2 * width

    lap = jnp.abs(end) % (2 * length)
    back = lap > length
    z = jnp.where(back, 2 * length - lap, lap)
    reached = jnp.where(z < 2 * width, z * (z / (4 * width)), z - width)
    reached = jnp.where(z > length - 2 * width, span - (length - z) ** 2 / (4 * width), reached)

    # Steps that stay in one zone are added to x, which keeps the digits that x - bound loses.
    straight = jnp.isinf(distance) | (~bent & (end >= 2 * width) & (end <= length - 2 * width))
    in_fold = bent & (jnp.abs(end) < 2 * width)
    new = jnp.where(in_fold, x + step * ((start + end) / (4 * width)), bound + inward * reached)
    new = jnp.where(straight, x + step, new)
    free = span > 0
    return jnp.where(free, new, x), free & ~straight & ((end < 0) ^ back)
