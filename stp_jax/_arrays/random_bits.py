"""Counter-based random numbers, cheap enough to draw again instead of storing.

There are two stages. Threefry turns (key, step, stream) into a 64-bit seed, once a direction. A
keyed two-round hash then turns (seed, position) into 32 bits, once an entry. An entry depends on
its position in the whole vector alone, so a run does not depend on how leaves are split or sharded.

The tests look for correlation between seeds, steps, entries and leaves, at every shift. The second
stage has not been through BigCrush, and is not for cryptography.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._arrays import vectors
from stp_jax._arrays.layout import Layout
from stp_jax._arrays.vectors import Vector
from stp_jax._checks import is_array, is_key

Seed = tuple[Array, Array]

# Streams 0, 1, … belong to a step's directions. Streams for other uses count down from the top.
OBJECTIVE_STREAM = 2**32 - 1
START_STREAM = 2**32 - 2
METHOD_STREAM = 2**32 - 3

# The fewest rounds with which Threefry2x32 passes BigCrush.
_ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA
# This constant is odd, so multiplying by it permutes the 32-bit words.
_GOLDEN_RATIO = 0x9E3779B9


def _word(value: Any) -> Array:
    return jnp.uint32(value) if isinstance(value, int) else value.astype(jnp.uint32)


def threefry(key: Seed, counter: Seed, rounds: int = _ROUNDS) -> Seed:
    """Threefry2x32, unrolled: JAX's own is a loop on a CPU, which costs more than a step."""
    schedule = (*key, key[0] ^ key[1] ^ _word(_KEY_PARITY))
    left, right = counter[0] + key[0], counter[1] + key[1]
    for done, rotation in zip(range(1, rounds + 1), itertools.cycle(_ROTATIONS)):
        left += right
        right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        if done % 4 == 0:
            left += schedule[done // 4 % 3]
            right += schedule[(done // 4 + 1) % 3] + done // 4
    return left, right


def key_words(key: Any) -> Array:
    """The words of one typed or raw PRNG key."""
    typed = is_key(key)
    if not typed and not (is_array(key) and key.dtype == jnp.uint32 and key.ndim > 0):
        raise TypeError(
            f"key must be a PRNG key, but got {key!r}. Make one with jax.random.key(seed)."
        )
    words = jax.random.key_data(key) if typed else jnp.asarray(key)
    if words.shape not in ((1,), (2,), (4,)):
        raise ValueError(
            f"key must be one PRNG key, but has shape {key.shape}. "
            "Use jax.vmap to give each chain its own."
        )
    return words


def split_words(key: Any, number: int) -> Array:
    """The words of each key of `jax.random.split`."""
    return jax.random.key_data(jax.random.split(key, number))


@jax.jit
def _step_seed(words: Array, count: Array, overflow: Array, stream: Array) -> Seed:
    key = (words[0], words[1] if len(words) > 1 else _word(0))
    if len(words) == 4:
        key = threefry(key, (words[2], words[3]))
    low = count + overflow[0]
    high = overflow[1] + _word(low < count)
    return threefry((key[0] ^ (high * _word(_GOLDEN_RATIO)), key[1]), (low, stream))


def step_seed(words: Array, count: Any, stream: Any, overflow: Array | None = None) -> Seed:
    """The seed of one stream at step `count + overflow`, where `overflow` is (low, high) words."""
    if overflow is None:
        overflow = jnp.zeros(2, jnp.uint32)
    return _step_seed(words, _word(count), overflow, _word(stream))


def as_key(seed: Seed) -> Array:
    """A typed key for `jax.random`, for code that users write."""
    return jax.random.wrap_key_data(vectors.stacked(seed), impl="threefry2x32")


def raw_key(key: np.ndarray) -> np.ndarray:
    """Two words as a raw key, with as many words as JAX's default generator expects."""
    size = _words_of_a_key(jax.config.jax_default_prng_impl)  # type: ignore[attr-defined]
    return np.resize(key, size)


@functools.cache
def _words_of_a_key(generator: str) -> int:
    return jax.eval_shape(lambda: jax.random.PRNGKey(0, impl=generator)).size


def _scramble(word: Array) -> Array:
    """A permutation of the words in which each bit in flips each bit out half of the time."""
    word = (word ^ (word >> 16)) * _word(0x21F0AAAD)
    word = (word ^ (word >> 15)) * _word(0x735A2D97)
    return word ^ (word >> 15)


def bits(seed: Seed, position: Array) -> Array:
    """32 random bits for each position.

    One round would make every direction a window on the same sequence. The second, keyed by the
    seed's other word, gives each direction a sequence of its own.
    """
    return _scramble(_scramble(position + seed[0]) ^ seed[1])


def branch(seed: Seed, stream: Array) -> Seed:
    """A seed with a sequence of its own for each entry of `stream`. Stream 0 is the seed's."""
    return seed[0], seed[1] ^ (stream * _word(_GOLDEN_RATIO))


def checksum(tree: Any) -> Array:
    """An odd word that depends on every number in the tree's arrays, to float32's precision."""
    return _checksum(
        [leaf for leaf in jax.tree.leaves(tree) if is_array(leaf) and not is_key(leaf)]
    )


@jax.jit
def _checksum(leaves: list[Array]) -> Array:
    flat = jnp.concatenate(
        [jnp.zeros(0, jnp.float32), *(v.astype(jnp.float32).ravel() for v in leaves)]
    )
    words = lax.bitcast_convert_type(flat, jnp.uint32)
    return bits((_word(0), words), lax.iota(jnp.uint32, len(flat))).sum(dtype=jnp.uint32) | 1


def to_sign(word: Array) -> Array:
    """±1 with equal chances."""
    return jnp.where(word >> 31 == 1, jnp.float32(1), jnp.float32(-1))


def to_uniform(word: Array) -> Array:
    """Uniform on (-1, 1), symmetric and never 0."""
    return ((word >> 8).astype(jnp.int32).astype(jnp.float32) - (2**23 - 0.5)) * 2.0**-23


def to_normal(word: Array) -> Array:
    """A standard normal, in float32 whatever the parameters: narrower ones are biased."""
    return 2**0.5 * lax.erf_inv(to_uniform(word))


def draw(
    seed: Seed, like: Vector, convert: Callable[[Array], Array], layout: Layout | None = None
) -> Vector:
    """Independent random entries, in the shapes and working dtypes of `like`, a vector's parts."""
    layout = layout or Layout(tuple(v.shape for v in like), tuple(zip(range(len(like)))))

    def entries(part: tuple[int, ...], array: Array, position: Array) -> Array:
        # Positions wrap at 2³², so what lies beyond changes the seed.
        wraps = _word(layout.starts[part[0]] >> 32)
        if array.size > 2**32:
            longest = array.shape.index(max(array.shape))
            wraps += lax.broadcasted_iota(jnp.uint32, array.shape, longest)
        words = bits(branch((_word(0), seed[1]), wraps), position)
        return convert(words).astype(vectors.working_dtype(array))

    return list(map(entries, layout.parts, like, layout.positions(like, start=seed[0])))


def signed_index(seed: Seed, n: int, probs: Array | None = None) -> tuple[Array, Array]:
    """A sign, and an index below n that is uniform or has the given probabilities."""
    sign = to_sign(bits(seed, _word(2**32 - 1)))
    if probs is None:
        # The top 2³² mod n words would favour low indices, so they are passed over.
        word = bits(seed, _word(0))
        for attempt in range(1, 4):
            fair = word <= _word(2**32 - 2**32 % n - 1)
            word = jnp.where(fair, word, bits(seed, _word(attempt)))
        return sign, word % _word(n)
    # The first of n exponential clocks to ring. A cumulative sum would round small chances away.
    uniform = (bits(seed, lax.iota(jnp.uint32, n)).astype(jnp.float32) + 0.5) * 2.0**-32
    return sign, jnp.argmax(jnp.asarray(probs, jnp.float32) / -jnp.log1p(-uniform))
