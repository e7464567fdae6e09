"""The shape of a population: a full frame or a diagonal, how it is sampled and how it learns."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stp_jax._arrays import random_bits
from stp_jax._arrays.random_bits import Seed
from stp_jax._methods.adaptive.frame import has_full_metric, product
from stp_jax._methods.adaptive.ranks import Rates
from stp_jax._step.parabola import Parabola

# Curvatures count as no further apart than this, since one reading may be luck.
_MOST_SPREAD = 3.0
# The share of a line's excess curvature, on a log scale, that one generation takes out. It falls as
# 1/n from this many parameters on, or on kinks the frame would drift faster than ranks can mend it.
_CURVATURE_RATE, _FEW = 0.35, 5


class Lesson(NamedTuple):
    """What a generation has shown, with an entry for each line.

    Attributes:
        directions: The lines, before the frame.
        merits: The weights of a line's points in the better half, less those in the worse.
        parabola: The line model.
    """

    directions: Array
    merits: Array
    parabola: Parabola


def unit_frame(n: int) -> Array:
    """The frame that leaves directions as they are."""
    return jnp.eye(n) if has_full_metric(n) else jnp.ones(n)


def through(frame: Array, directions: Array) -> Array:
    """Where the frame takes each direction."""
    return product(directions, frame.T) if frame.ndim == 2 else directions * frame[None]


def narrowed(frame: Array, longest: Array) -> Array:
    """The frame, with the spread of its lines in each entry cut to `longest`."""
    rows = frame.reshape(len(frame), -1)
    cuts = jnp.minimum(longest / jnp.linalg.norm(rows, axis=1), 1)
    return (rows * cuts[:, None]).reshape(frame.shape)


def draw_directions(seed: Seed, count: int, n: int, jitter: Array) -> Array:
    """Directions whose entries have unit variance. For a full frame, each n are orthogonal.

    Those are rows of cosines under random signs and a random reflection. Their lengths vary as
    those of normal vectors do, times `jitter`.
    """
    line, entry = (lax.broadcasted_iota(jnp.uint32, (count, n + 1), axis) for axis in (0, 1))
    if not has_full_metric(n):
        words = random_bits.bits(seed, (line * n + entry)[:, :n])
        return random_bits.to_normal(words).astype(float)
    words = random_bits.bits(seed, jnp.where(entry < n, line // n, line + count) * (n + 1) + entry)
    uniform = random_bits.to_uniform(words).astype(float)
    row = (line[:, :1] + (words[:, :1] >> 1 & 127) * 131) % n
    angles = (row.astype(float) + 0.5) * (entry[:, :n].astype(float) + 0.5) * (math.pi / n)
    rows = jnp.cos(angles) * random_bits.to_sign(words[:, :n] << 31).astype(float) * 2**0.5
    normal = uniform[:, :n]
    along = jnp.sum(rows * normal, 1, keepdims=True) / jnp.sum(normal**2, 1, keepdims=True)
    return (rows - 2 * along * normal) * (1 + jitter * min((1.5 / n) ** 0.5, 0.9) * uniform[:, n:])


def reshaped(frame: Array, lesson: Lesson, path: Array, rates: Rates, size: Array) -> Array:
    """The frame, stretched along the path and along good lines, and shrunk along stiff ones.

    Ranks teach it as in active CMA-ES, and curvatures as in Hessian-estimation ES (Glasmachers and
    Krause). Ranks alone learn slowly, and curvatures alone see nothing at a wall.
    """
    directions, merits = lesson.directions, lesson.merits * rates.rank_mu
    if frame.ndim == 1:
        change = product(merits, directions**2) + rates.rank_one * (path**2 - 1)
        return frame * jnp.exp(change / 2)
    lengths = jnp.sum(directions**2, axis=1)
    blocks = math.ceil(len(directions) / len(path))
    stiffness = _stiffness(lesson.parabola, lengths) / (blocks * size * max(len(path) / _FEW, 1))
    # Orthogonal lines vary less than independent ones, so a small population can learn faster.
    logs = merits * lengths * (1 + 1 / size) / 2 - _CURVATURE_RATE / 2 * stiffness
    stretches = jnp.expm1(jnp.clip(logs, -0.7 / blocks, 0.7)) / lengths
    axes = jnp.concatenate([directions, path[None]])
    stretches = jnp.append(stretches, rates.rank_one / 2)
    change = product(through(frame, axes).T, stretches[:, None] * axes)
    return frame * (1 - rates.rank_one / 2) + change


def _stiffness(parabola: Parabola, lengths: Array) -> Array:
    """The logarithm of each line's curvature, less their mean. 0 where there is none to compare."""
    curvatures = parabola.curvature / lengths
    most = curvatures.max()
    logs = jnp.log(jnp.maximum(curvatures / most, 1 / _MOST_SPREAD))
    return jnp.where(parabola.known & (most > 0), logs - jnp.mean(logs, where=parabola.known), 0)
