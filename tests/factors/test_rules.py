"""Each rule against the function at the multiplied-out point."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import jaxprs_in_params

from stp_jax._factors import interpreter
from stp_jax._factors.factored import Report
from tests.factors.comparison import compared, data, plus_low_rank_term

pytestmark = pytest.mark.usefixtures("x64")


@jax.custom_vjp
def layer_with_a_vjp(x, w):
    return x @ w


layer_with_a_vjp.defvjp(lambda x, w: (x @ w, None), lambda *_: (None, None))


@jax.custom_jvp
def layer_with_a_jvp(x, w):
    return x @ w


layer_with_a_jvp.defjvp(lambda primals, tangents: (layer_with_a_jvp(*primals), tangents[0]))


def rollout(w, **options):
    return lax.scan(lambda h, u: (jnp.tanh(h @ w @ w.T) + u, h.sum()), X[0], X, **options)


def stacked_layers(w, **options):
    return lax.scan(lambda h, w: (jnp.tanh(h @ w) @ w.T, jnp.sum(w**2)), X, w, **options)


def until_large(w):
    def body(carry):
        return 1.5 * carry[0] + jnp.tanh(carry[0] @ carry[1]) @ carry[1].T / 99, carry[1]

    return lax.while_loop(lambda c: jnp.sum((c[0] @ w) ** 2) < 500, body, (X[0], w))[0]


def looked_up(w, **options):
    return jnp.take(w, np.array([[0, 11, 3], [-1, 12, -40]]), axis=0, **options)


X, IDS, OTHER = data(5, 12), np.array([3, 0, 3, 11]), data(12, 16)
MATRIX, STACK = (12, 16), (3, 12, 16)
CARRIED = {
    "right": (MATRIX, lambda w: X @ w),
    "left": (MATRIX, lambda w: w @ data(16, 3)),
    "vector": (MATRIX, lambda w: X[0] @ w @ data(16)),
    "one row": (MATRIX, lambda w: X[:1] @ w),
    "no rows": (MATRIX, lambda w: X[:0] @ w),
    "integers": (MATRIX, lambda w: lax.dot(np.eye(12, dtype=int), w, preferred_element_type=float)),
    "heads out": (STACK, lambda w: jnp.einsum("bd,hdk->bhk", X, w)),
    "heads in": (STACK, lambda w: jnp.einsum("bhk,hdk->db", data(5, 3, 16), w)),
    "batched": (STACK, lambda w: jnp.einsum("hbd,hdk->hbk", data(3, 5, 12), w)),
    "all axes": (MATRIX, lambda w: jnp.einsum("bij,ij->b", data(5, 12, 16), w)),
    "tied": (MATRIX, lambda w: jnp.tanh(w[IDS]) @ w.T),
    "columns": (MATRIX, lambda w: w[:, IDS]),
    "entries": (MATRIX, lambda w: w[IDS, IDS + 2]),
    "clipped rows": (MATRIX, lambda w: looked_up(w, mode="clip")),
    "missing rows": (MATRIX, lambda w: (looked_up(w), looked_up(w, fill_value=2.0))),
    "along an axis": (MATRIX, lambda w: jnp.take_along_axis(w, np.arange(12)[:, None], axis=1)),
    "experts": (STACK, lambda w: jnp.einsum("bd,bdk->bk", X, w[np.array([2, 0, 0, 1, 2])])),
    "transpose": (STACK, lambda w: w.transpose(2, 0, 1) @ X.T),
    "flip": (MATRIX, lambda w: X @ w[::-1]),
    "split axis": (MATRIX, lambda w: jnp.einsum("bd,dhk->bhk", X, w.reshape(12, 2, 8))),
    "merged axes": (STACK, lambda w: data(36) @ w.reshape(36, 16)),
    "there and back": (MATRIX, lambda w: X @ (2 * w.ravel()).reshape(12, 1, 16).squeeze(1)),
    "new axes": (MATRIX, lambda w: data(2, 5, 12) @ jnp.broadcast_to(w, (2, 12, 16))),
    "turned axes": (MATRIX, lambda w: lax.broadcast_in_dim(w, (2, 16, 12), (2, 1)) @ X.T),
    "slice": (MATRIX, lambda w: X[:, :10] @ lax.slice(w, (1, 2), (11, 16), (1, 2))),
    "one layer": (STACK, lambda w: X @ w[1] + w[2, 3][None]),
    "traced slice": (STACK, lambda w: X @ w[jnp.argmax(X[0] @ w[0]) % 3]),
    "split": (MATRIX, lambda w: [X @ piece for piece in jnp.split(w, [7], axis=1)]),
    "unstack": (STACK, lambda w: [X @ piece for piece in jnp.unstack(w)]),
    "concatenate": (MATRIX, lambda w: X @ jnp.concatenate([w, OTHER, -w[:, :9]], axis=1)),
    "stack": (MATRIX, lambda w: stacked_layers(jnp.stack([w, OTHER, w / 2]))),
    "scaled": (MATRIX, lambda w: X @ (OTHER - w * data(1, 16) / data(12, 1) + 1)),
    "positions": (MATRIX, lambda w: jnp.tanh(data(2, 12, 16) + w[None]) * w[None]),
    "unchanged": (MATRIX, lambda w: X @ checkpoint_name(lax.stop_gradient(w.copy()), "w")),
    "sums": (STACK, lambda w: (w.sum(), w.mean(0), w.sum((0, 2)), w[None].repeat(2, 0).sum())),
    "decay": (STACK, lambda w: (jnp.sum(w**2), jnp.mean(w * w), jnp.square(w).sum())),
    "power": (STACK, lambda w: jnp.sum(w**2.0)),
    "norms": (STACK, lambda w: (jnp.linalg.norm(w), optax.tree.norm(w), jnp.vdot(w, w))),
    "row norms": (MATRIX, lambda w: X @ (w / jnp.linalg.norm(w, axis=0, keepdims=True))),
    "anchor": (MATRIX, lambda w: (optax.l2_loss(w, OTHER).mean(), jnp.vdot(OTHER, w))),
    "flat decay": (MATRIX, lambda w: jnp.sum((w.ravel() - OTHER.ravel()) ** 2 * OTHER.ravel())),
    "jit": (MATRIX, lambda w: X @ jax.jit(lambda w: w.T)(w).T),
    "remat": (MATRIX, lambda w: jax.checkpoint(lambda w: X @ w)(w)),
    "derivatives": (MATRIX, lambda w: layer_with_a_jvp(X, w) + layer_with_a_vjp(X, w)),
    "gradient": (MATRIX, lambda w: jax.grad(lambda x: jnp.tanh(x @ w).sum())(X)),
    "rollout": (MATRIX, lambda w: (rollout(w), rollout(w, reverse=True, unroll=2))),
    "layers": (STACK, lambda w: (stacked_layers(w), stacked_layers(w, reverse=True))),
    "fori": (STACK, lambda w: lax.fori_loop(0, 3, lambda i, h: h @ w[i] @ w[i].T, X)),
    "while": (MATRIX, until_large),
    "cond": (MATRIX, lambda w: lax.cond(w[0, 0] > w[1, 1], lambda: X @ w, lambda: X @ -w + 1)),
    "switch": (MATRIX, lambda w: lax.switch(2, [lambda k=k: X @ (k * w) for k in range(3)])),
}  # fmt: skip
GIVEN_UP = {
    "tanh": lambda w: X @ jnp.tanh(w),
    "abs": lambda w: jnp.abs(w).sum() + X @ w,
    "integer_pow": lambda w: X @ w**3,
    "div": lambda w: X @ (1 / w),
    "convert_element_type": lambda w: X @ (9 * w).astype(int),
    "reduce_precision": lambda w: X @ lax.reduce_precision(w, 5, 2),
    "dot_general after a reshape": lambda w: w.reshape(16, 12) @ X.T,
    "a mask, and a direction of a rank above one": lambda w: X @ (w * (OTHER > 0)),
    "a product of two leaves": lambda w: w.T @ w,
    "the carry or output of a scan": lambda w: lax.scan(lambda w, _: (w / 2, X @ w), w, length=2),
    "the carry of a while loop": lambda w: lax.while_loop(lambda w: w[0, 0] > 0.1, jnp.sin, w),
    "the result of a cond": lambda w: X @ lax.cond(w[0, 0] > 0, lambda: w, lambda: -w),
}  # fmt: skip


@pytest.mark.parametrize("name", CARRIED)
def test_factors_are_carried(name):
    shape, function = CARRIED[name]
    assert compared(function, shape).reasons == {}


@pytest.mark.parametrize("reason", GIVEN_UP)
def test_what_has_no_rule_is_multiplied_out_and_reported(reason):
    report = compared(GIVEN_UP[reason], MATRIX)
    assert report.reasons[0].startswith(f"{reason} at ")
    assert "test_rules.py" in report.reasons[0]


def normalized_convolution(w):
    w /= jnp.sqrt(jnp.sum(w**2, (1, 2, 3), keepdims=True))
    return lax.conv(data(2, 4, 5, 5), 3 * w, (1, 1), "SAME")


MASKED = {
    "right": (MATRIX, lambda w: X @ (w * (OTHER > 0))),
    "left": (MATRIX, lambda w: (w * OTHER * data(12, 1)) @ data(16, 3)),
    "turned": (MATRIX, lambda w: data(2, 3, 16) @ (w * OTHER).T),
    "batched": (STACK, lambda w: jnp.einsum("hbd,hdk->hbk", data(3, 5, 12), w * OTHER[None])),
    "normalized": (MATRIX, lambda w: X @ (w * OTHER / jnp.linalg.norm(w, axis=1, keepdims=True))),
    "gain": (MATRIX, lambda w: X @ -(2 * (w / jnp.linalg.norm(w)))),
    "kernel": ((6, 4, 3, 3), normalized_convolution),
    "adapter": (STACK, lambda w: X @ (OTHER + 2 * w[0, :, :3] @ w[1, :3])),
    "turned adapter": (STACK, lambda w: (OTHER.T + w[1, :3].T @ w[0, :, :3].T) @ X.T),
}


@pytest.mark.parametrize("name", MASKED)
def test_masks_scales_and_adapters_make_no_array_of_full_size_for_a_point(name):
    shape, function = MASKED[name]
    assert compared(function, shape, rank=1, thorough=True).reasons == {}


@pytest.mark.parametrize("rank", [1, 6, 50])
def test_any_rank(rank):
    assert compared(lambda w: (X @ w, jnp.sum(w**2), jnp.vdot(w, w)), MATRIX, rank).reasons == {}


@pytest.mark.parametrize(("dtype", "tolerance"), [(jnp.float32, 1e-5), (jnp.bfloat16, 0.02)])
def test_a_cast_down_is_carried_and_noted(dtype, tolerance):
    report = compared(lambda w: X.astype(dtype) @ w.astype(dtype), MATRIX, tolerance=tolerance)
    assert (report.reasons, report.skips_a_rounding) == ({}, True)


def test_a_norm_that_cancels_has_a_root():
    term = tuple(data(1, *shape).astype(np.float32) for shape in [(1, 1), (30, 1), (1, 40)])
    for scale in np.linspace(0.1, 3, 20, dtype=np.float32):
        scaled = (scale * term[0], *term[1:])
        base = -plus_low_rank_term(jnp.zeros((30, 40), jnp.float32), scaled)
        traced = jax.make_jaxpr(lambda w, t: jnp.linalg.norm(plus_low_rank_term(w, t)))(
            base, scaled
        )
        assert interpreter.run(Report(), traced, [base, *scaled]) == [0]


CONVOLUTIONS = {
    "same": ((2, 7, 6, 4), (3, 3, 4, 6), {}),
    "strided": ((2, 7, 6, 4), (2, 3, 4, 6), {"window_strides": (2, 3), "padding": "VALID"}),
    "dilated": ((2, 7, 6, 4), (3, 2, 4, 6), {"rhs_dilation": (2, 1), "padding": ((3, 0), (-1, 2))}),
    "transposed": ((1, 4, 3, 4), (3, 3, 4, 6), {"lhs_dilation": (2, 2), "padding": [(2, 1)] * 2}),
    "grouped": ((2, 5, 5, 8), (3, 3, 4, 6), {"feature_group_count": 2}),
    "depthwise": ((2, 5, 5, 8), (3, 3, 1, 8), {"feature_group_count": 8}),
    "pointwise": ((2, 5, 5, 8), (1, 1, 8, 9), {}),
    "one output": ((2, 5, 5, 8), (3, 3, 8, 1), {}),
    "channels first": ((2, 4, 9), (6, 4, 3), {"window_strides": (1,), "dimension_numbers": None}),
    "mixed up": ((5, 4, 2, 6), (4, 3, 6, 2), {"dimension_numbers": ("HCNW", "IWOH", "CWHN")}),
}  # fmt: skip


@pytest.mark.parametrize("name", CONVOLUTIONS)
def test_convolutions(name):
    images, kernel, options = CONVOLUTIONS[name]
    usual = {"window_strides": (1, 1), "padding": "SAME"}
    options = usual | {"dimension_numbers": ("NHWC", "HWIO", "NHWC")} | options
    report = compared(lambda w: lax.conv_general_dilated(data(*images), w, **options), kernel)
    assert report.reasons == {}


def test_a_factored_image_is_multiplied_out():
    report = compared(lambda w: lax.conv(w, data(2, 3, 2, 2), (1, 1), "SAME"), (2, 3, 8, 8))
    assert report.reasons[0].startswith("conv_general_dilated")


@pytest.mark.parametrize(
    "function",
    [
        lambda w: jnp.tanh(w / np.arange(16.0)[None]),
        lambda w: jnp.tanh(w * np.where(OTHER > 0, np.inf, 1)).T,
        lambda w: jnp.exp(w + np.where(OTHER > 0, -np.inf, 0)),
        lambda w: jnp.round(8 * w.astype(jnp.bfloat16)),
    ],
)
def test_what_is_multiplied_out_has_the_functions_own_infinities_and_roundings(function):
    assert compared(function, MATRIX, tolerance=1e-14).reasons


def dots_in(jaxpr):
    for equation in jaxpr.eqns:
        yield from [equation] * (equation.primitive.name == "dot_general")
        for inner in jaxprs_in_params(equation.params):
            yield from dots_in(inner)


@pytest.mark.parametrize(
    ("precision", "expected"),
    [
        (lax.DotAlgorithmPreset.F32_F32_F32,) * 2,
        (lax.DotAlgorithmPreset.BF16_BF16_F32_X3, (lax.Precision.HIGHEST,) * 2),
        (lax.DotAlgorithm(np.float32, np.float32, np.float32), (lax.Precision.HIGHEST,) * 2),
        (("default", "highest"), (lax.Precision.HIGHEST,) * 2),
    ],
)
def test_the_corrections_have_the_precision_that_was_asked_for(precision, expected):
    def layer(*term):
        return jnp.dot(X, plus_low_rank_term(OTHER, term), precision=precision)

    term = [np.ones((1, *shape)) for shape in [(1, 1), (12, 1), (1, 16)]]
    traced = jax.make_jaxpr(layer)(*term)
    rewritten = jax.make_jaxpr(lambda *term: interpreter.run(Report(), traced, list(term)))(*term)
    *corrections, _ = dots_in(rewritten.jaxpr)
    assert {equation.params["precision"] for equation in corrections} == {expected}
