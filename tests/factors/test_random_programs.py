"""Random programs of the primitives that have rules, each with random parameters.

A link takes a generator and an array of any shape, and applies one primitive to it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from stp_jax._factors import interpreter
from tests.factors.comparison import compared

pytestmark = pytest.mark.usefixtures("x64")
SHAPES = [(12, 16), (12, 12), (3, 12, 12), (6, 1, 10), (2, 3, 4, 6), (4, 4, 4, 4)]


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def some_axes(rng, ndim, least=0):
    """In any order."""
    return tuple(rng.permutation(ndim)[: rng.integers(min(least, ndim), ndim + 1)].tolist())


def operand(rng, w):
    """A number, a plain array that broadcasts to `w`, or an array that is factored too."""
    thin = [one_of(rng, 1, length) for length in w.shape]
    wider = [3 if length == 1 else length for length in w.shape]
    plain = [rng.uniform(1, 2, shape) for shape in [(), thin, w.shape, wider]]
    return one_of(rng, *plain, w, lax.rev(w, some_axes(rng, w.ndim)), w.mean(0, keepdims=True))


def binary(primitive):
    def link(rng, w):
        return primitive(*one_of(rng, tuple, reversed)([w, operand(rng, w)]))

    return link


def divide(rng, w):
    other = operand(rng, w)
    return one_of(rng, lambda: lax.div(w, 1 + other**2), lambda: lax.div(other, 1 + w**2))()


def reshape(rng, w):
    primes = [p for p in (2, 3, 5, 7) for k in range(1, 20) if w.size % p**k == 0]
    shape = [w.size // math.prod(primes), *[1] * rng.integers(4)]
    for prime in primes:
        shape[rng.integers(len(shape))] *= prime
    axis = rng.integers(w.ndim)
    merged = (*w.shape[:axis], math.prod(w.shape[axis : axis + 2]), *w.shape[axis + 2 :])
    order = one_of(rng, None, None, tuple(rng.permutation(w.ndim).tolist()))
    return lax.reshape(w, one_of(rng, shape, merged, w.shape[::-1]), order)


def squeeze(rng, w):
    w = jnp.expand_dims(w, rng.integers(w.ndim + 1))
    return lax.squeeze(w, [axis for axis in some_axes(rng, w.ndim, 2) if w.shape[axis] == 1])


def broadcast(rng, w):
    ndim = w.ndim + rng.integers(3)
    places, shape = rng.permutation(ndim)[: w.ndim].tolist(), rng.integers(1, 3, ndim).tolist()
    for place, length in zip(places, w.shape, strict=True):
        shape[place] = shape[place] if length == 1 else length
    return lax.broadcast_in_dim(w, shape, places)


def static_slice(rng, w):
    starts = [int(rng.integers(length // 3 + 1)) for length in w.shape]
    limits = [length - int(rng.integers(length // 3 + 1)) for length in w.shape]
    return lax.slice(w, starts, limits, one_of(rng, None, rng.integers(1, 3, w.ndim).tolist()))


def dynamic_slice(rng, w):
    sizes = [int(rng.integers((length + 1) // 2, length + 1)) for length in w.shape]
    # Some starts lie outside, and one may differ between the points.
    starts = [jnp.int32(start) for start in rng.integers(-20, 20, w.ndim)]
    starts[0] = one_of(rng, starts[0], (w.sum() > 0.1).astype(jnp.int32))
    return lax.dynamic_slice(w, starts, sizes, allow_negative_indices=one_of(rng, False, True))


def split(rng, w):
    axis = int(rng.integers(w.ndim))
    first = int(rng.integers(w.shape[axis]))
    pieces = lax.split(w, [first, w.shape[axis] - first], axis)
    return one_of(rng, *(piece for piece in pieces if piece.size))


def joined(join, more_axes):
    def link(rng, w):
        pieces = [w, rng.normal(size=w.shape), -w][: rng.integers(1, 4)]
        order = rng.permutation(len(pieces))
        return join([pieces[i] for i in order], int(rng.integers(w.ndim + more_axes)))

    return link


def gather(rng, w):
    indexed = some_axes(rng, w.ndim, 1)[:2]
    others = [axis for axis in range(w.ndim) if axis not in indexed]
    batched = tuple(others[: rng.integers(2)])
    collapsed = tuple(sorted(axis for axis in indexed if rng.random() < 0.6))
    sizes = [
        1 if axis in batched + collapsed else int(rng.integers((length + 1) // 2, length + 1))
        for axis, length in enumerate(w.shape)
    ]
    shape = [*(w.shape[axis] for axis in batched), *rng.integers(1, 4, rng.integers(2))]
    kept = w.ndim - len(batched + collapsed)
    offsets = tuple(sorted(rng.permutation(len(shape) + kept)[:kept].tolist()))
    numbers = lax.GatherDimensionNumbers(offsets, collapsed, indexed, batched, (0,) * len(batched))
    mode = one_of(rng, "clip", "fill", "promise_in_bounds")
    room = np.array([w.shape[axis] - sizes[axis] + 1 for axis in indexed])
    beyond = 0 if mode == "promise_in_bounds" else 1
    indices = rng.integers(-beyond, room + beyond, (*shape, len(indexed)))
    indices = indices.astype(one_of(rng, np.int8, np.int32, np.int64, np.uint32))
    return lax.gather(w, indices, numbers, sizes, mode=mode, fill_value=one_of(rng, 0.0, 2.5))


def dot(rng, w, precisions=(None, "highest", ("high", "default"), lax.DotAlgorithmPreset.DEFAULT)):
    shared = some_axes(rng, w.ndim)
    batch = rng.integers(len(shared) + 1)
    lengths = [*(w.shape[axis] for axis in shared), *rng.integers(1, 4, rng.integers(3))]
    order = rng.permutation(len(lengths))
    other, theirs = rng.normal(size=[lengths[i] for i in order]), np.argsort(order).tolist()
    if len(shared) >= w.ndim - 1 and rng.random() < 0.4:
        other, theirs = w, shared
    sides = [(w, shared), (other, tuple(theirs[: len(shared)]))][:: one_of(rng, 1, -1)]
    numbers = [axes[batch:] for _, axes in sides], [axes[:batch] for _, axes in sides]
    precision = one_of(rng, *precisions)
    return lax.dot_general(sides[0][0], sides[1][0], numbers, precision, one_of(rng, None, float))


def convolution(rng, w):
    w = w if w.ndim > 1 else w[None]
    w = w[tuple(slice(6) for _ in w.shape)]
    specs = [tuple(rng.permutation(w.ndim).tolist()) for _ in range(3)]
    outputs, inputs, *window = (w.shape[axis] for axis in specs[1])
    groups = one_of(rng, *(count for count in (1, 2, 3) if outputs % count == 0))
    by_feature, by_batch = one_of(rng, (groups, 1), (groups, 1), (1, groups))
    lengths = [2 * by_batch, inputs * by_feature, *(2 * length + 2 for length in window)]
    images = rng.normal(size=[lengths[i] for i in np.argsort(specs[0])])
    strides, *dilations = (rng.integers(1, 3, len(window)).tolist() for _ in range(3))
    padding = [tuple(pair) for pair in rng.integers(-1, 3, (len(window), 2)).tolist()]
    numbers = lax.ConvDimensionNumbers(*specs)
    return lax.conv_general_dilated(
        images, w, strides, padding, *dilations, numbers, by_feature, by_batch
    )


def inner(rng):
    """A link for the inside of a call, a loop or a branch. It is the same in each trace."""
    link, seed = one_of(rng, dot, broadcast, static_slice, binary(lax.mul)), rng.integers(2**32)
    return lambda w: link(np.random.default_rng(seed), w if w.ndim else w[None])


def scan(rng, w):
    of_row, of_whole = inner(rng), inner(rng)

    def turn(total, row):
        return jnp.sin(total) + of_whole(w).mean(), total * of_row(row)

    options = {"reverse": one_of(rng, False, True), "unroll": one_of(rng, 1, 2, True)}
    return lax.scan(turn, jnp.ones(()), w[:3], **options)[1]


def while_loop(rng, w):
    link = inner(rng)
    return lax.while_loop(
        lambda carry: carry[0] < jnp.tanh(w.mean()) + 2,
        lambda carry: (carry[0] + 1, carry[1] / 2 + link(w)),
        (jnp.zeros(()), jnp.zeros_like(link(w))),
    )[1]


def cond(rng, w):
    link, index = inner(rng), one_of(rng, jnp.int32(rng.integers(-1, 4)), (w.sum() > 0.1) * 1)
    return lax.switch(index, [link, lambda w: link(-w), lambda w: link(2 * w)], w)


def with_a_derivative(kind, define):
    def link(rng, w):
        function = kind(inner(rng))
        define(function)
        return function(w)

    return link


LINKS = {
    "copy": lambda rng, w: jnp.array(w),
    "name": lambda rng, w: checkpoint_name(w, "w"),
    "stop_gradient": lambda rng, w: lax.stop_gradient(w),
    "neg": lambda rng, w: -w,
    "add": binary(lax.add),
    "add_any": lambda rng, w: jax.vjp(lambda v: (v, v), w)[1]((w, 2 * w))[0],
    "sub": binary(lax.sub),
    "mul": binary(lax.mul),
    "div": divide,
    "square": lambda rng, w: lax.square(w),
    "integer_pow": lambda rng, w: lax.integer_pow(w, one_of(rng, 0, 1, 2, 2, 3)),
    "pow": lambda rng, w: one_of(rng, w**2.0, w**3.0, lax.pow(2.0, jnp.tanh(w)), lax.pow(w, 2)),
    "reduce_sum": lambda rng, w: lax.reduce_sum(w, some_axes(rng, w.ndim)),
    "dot_general": dot,
    "reshape": reshape,
    "squeeze": squeeze,
    "conv_general_dilated": convolution,
    "gather": gather,
    "transpose": lambda rng, w: lax.transpose(w, rng.permutation(w.ndim).tolist()),
    "rev": lambda rng, w: lax.rev(w, some_axes(rng, w.ndim)),
    "broadcast_in_dim": broadcast,
    "slice": static_slice,
    "dynamic_slice": dynamic_slice,
    "split": split,
    "unstack": lambda rng, w: one_of(rng, *jnp.unstack(w, axis=int(rng.integers(w.ndim)))),
    "concatenate": joined(lax.concatenate, 0),
    "stack": joined(jnp.stack, 1),
    "jit": lambda rng, w: jax.jit(inner(rng))(w),
    "remat2": lambda rng, w: jax.checkpoint(inner(rng), prevent_cse=one_of(rng, False, True))(w),
    "custom_jvp_call": with_a_derivative(jax.custom_jvp, lambda f: f.defjvps(None)),
    "custom_vjp_call": with_a_derivative(jax.custom_vjp, lambda f: f.defvjp(f, f)),
    "scan": scan,
    "while": while_loop,
    "cond": cond,
}
# These round, so they come last in a program, whose value is then held to their precision.
ROUNDING = {
    "convert_element_type": lambda rng, w: (
        w.astype(
            one_of(rng, jnp.float32, jnp.float16, jnp.bfloat16, jnp.float8_e5m2, int, bool, complex)
        ).real
    ),
    "reduce_precision": lambda rng, w: lax.reduce_precision(
        w, one_of(rng, 2, 5, 8), one_of(rng, 2, 7, 10, 23)
    ),
    "mul into another dtype": lambda rng, w: lax.mul(
        w, operand(rng, w), out_dtype=one_of(rng, jnp.float32, jnp.bfloat16)
    ),
    "dot by an algorithm": lambda rng, w: dot(rng, w, [lax.DotAlgorithmPreset.F32_F32_F32]),
    "dot into another dtype": lambda rng, w: jnp.dot(
        w.astype(jnp.bfloat16),
        rng.normal(size=w.shape[-1]).astype(jnp.bfloat16),
        preferred_element_type=one_of(rng, jnp.float32, jnp.bfloat16),
    ),
}
# Those that need a mesh, which test_steps.py has, and other names that JAX has had for a link.
ELSEWHERE = {"sharding_constraint", "pvary", "copy_p", "closed_call", "eval_jaxpr"}


def test_every_rule_has_a_link():
    rules = interpreter._IN_ANY_VIEW | interpreter._IN_ITS_SHAPE | interpreter._NESTED
    assert set(rules) - set(LINKS) - set(ROUNDING) == ELSEWHERE


def check(names, seed):
    """Holds a program to its value, both as an array and as a product reads its factors."""

    def program(w):
        rng = np.random.default_rng(seed)
        for name in names:
            w = w.astype(float) if w.ndim else w.astype(float)[None]
            w = (LINKS | ROUNDING)[name](rng, w if w.size < 4000 and w.ndim < 6 else w[0])
        return w, jnp.tensordot(rng.normal(size=(2, *w.shape[:1])), w.astype(float), min(w.ndim, 1))

    rng = np.random.default_rng(seed)
    tolerance = 0.05 if names[-1] in ROUNDING else 1e-9
    compared(program, one_of(rng, *SHAPES), one_of(rng, 1, 2), tolerance, floor=1)


links = st.lists(st.sampled_from(list(LINKS)), max_size=2)


@pytest.mark.parametrize("name", LINKS | ROUNDING)
@settings(max_examples=3)
@given(before=links, after=links, seed=st.integers(0, 2**32))
def test_a_random_program_has_its_value_at_the_multiplied_out_point(name, before, after, seed):
    check([*before, name, *(() if name in ROUNDING else after)], seed)
