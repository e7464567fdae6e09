"""Each metric against the matrix that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stp_jax._methods.adaptive.metrics import Diagonal, Full, LimitedMemory, PerLeaf, bfgs_basis
from stp_jax._space.space import make_space

pytestmark = pytest.mark.usefixtures("x64")
METRICS = [Full(5), Diagonal(5), PerLeaf(5, (2, 3))]
every_metric = pytest.mark.parametrize("metric", METRICS, ids=lambda metric: type(metric).__name__)
SEED = np.uint32(1), np.uint32(2)


def some_axes(metric):
    return metric.random(SEED) * jnp.broadcast_to(
        1.0 + jnp.arange(metric.num_axes * 1.0), metric.identity().shape
    )


@every_metric
def test_its_methods_describe_one_matrix(metric):
    axes, space = some_axes(metric), make_space([np.ones(2), np.ones(3)])
    matrix = np.asarray(metric.apply(axes, jnp.eye(5))).T
    spreads, factors = np.linalg.norm(matrix, axis=1), np.array([2.0, 2, 7, 7, 7])
    np.testing.assert_allclose(metric.apply(metric.identity(), jnp.eye(5)), np.eye(5))
    np.testing.assert_allclose(metric.spreads(axes), spreads)
    parts = [
        np.broadcast_to(v, n)
        for v, n in zip(metric.spreads_by_part(axes, space), (2, 3), strict=True)
    ]
    np.testing.assert_allclose(np.concatenate(parts), spreads)
    scaled = metric.apply(metric.scaled(axes, factors), jnp.eye(5)).T
    np.testing.assert_allclose(scaled, factors[:, None] * matrix)
    columns = metric.columns(axes, jnp.arange(metric.num_axes))
    np.testing.assert_allclose(columns.sum(axis=0), matrix.sum(axis=1))
    moves = metric.in_axes(axes, space, [jnp.abs(v) for v in jnp.split(3 * columns[1], [2])])
    np.testing.assert_allclose(moves[1], 3)


@pytest.mark.parametrize("n", [1, 2, 7])
def test_a_full_metrics_directions_are_orthogonal_and_favour_no_way(n):
    def draw(word):
        return Full(n).sample((word, jnp.uint32(5)), 2 * n, jitter=False)

    blocks = np.asarray(jax.jit(jax.vmap(draw))(jnp.arange(2000, dtype=jnp.uint32)))
    for block in blocks[0].reshape(2, n, n):
        np.testing.assert_allclose(block @ block.T, n * np.eye(n), atol=1e-9)
    np.testing.assert_allclose(blocks[:, 0].T @ blocks[:, 0] / 2000, np.eye(n), atol=0.1)


def bfgs(hessian, step, change):
    image = hessian @ step
    return (
        hessian
        - np.outer(image, image) / (step @ image)
        + np.outer(change, change) / (step @ change)
    )


@given(st.sampled_from([1, 2, 6]), st.integers(0, 99))
def test_a_full_metrics_secant_update_is_bfgs(n, seed):
    rng, metric = np.random.default_rng(seed), Full(n)
    step, slopes, curvatures = *rng.normal(size=(2, n)), rng.uniform(0.5, 5, n)
    change = rng.uniform(0.5, 5, n) * step
    model = {"axes": np.eye(n), "slopes": slopes, "curvatures": curvatures, "target": 2.0}
    model, hessian = (
        jax.jit(Full.secant_update, static_argnums=0)(metric, model, step, change),
        bfgs(np.diag(curvatures), step, change),
    )
    axes = np.asarray(model["axes"])
    np.testing.assert_allclose(axes.T @ hessian @ axes, np.diag(model["curvatures"]), atol=1e-12)
    np.testing.assert_allclose(axes @ metric.newton_step(model), -np.linalg.solve(hessian, slopes))
    # One axis lies along the step.
    np.testing.assert_allclose(np.abs(step @ axes).max(), np.linalg.norm(step))


@pytest.mark.parametrize("change", [[-1.0, 0.0], [0.0, 0.0], [np.nan, 1.0]])
def test_a_pair_without_positive_curvature_changes_nothing(change):
    np.testing.assert_array_equal(bfgs_basis(jnp.array([1.0, 0.0]), jnp.array(change)), np.eye(2))


UPDATE = jax.jit(LimitedMemory.secant_update, static_argnums=0)
NEWTON = jax.jit(LimitedMemory.newton_step, static_argnums=0)


@pytest.mark.slow
@pytest.mark.parametrize("scaled", [False, True])
@given(st.sampled_from([1, 3, 25]), st.integers(0, 99))
def test_a_limited_memory_is_bfgs_on_its_last_twenty_secants(scaled, count, seed):
    rng, metric = np.random.default_rng(seed), LimitedMemory(30)
    root = np.eye(30) + rng.normal(size=(30, 30)) / 20
    hessian = root @ root.T * (np.outer(*[np.logspace(0, 2, 30)] * 2) if scaled else 1)
    axes, gradient = rng.uniform(0.1, 9, 30), rng.normal(size=30)
    steps = rng.normal(size=(count, 30))
    curvatures = np.diag(hessian) if scaled else rng.uniform(0.01, 9, 30)  # These would mislead.
    model = metric.first_model(jnp.ones(30))
    model |= {"axes": axes, "slopes": gradient * axes, "curvatures": curvatures * axes**2}
    for step in [*steps, None]:
        pair = (axes, -axes) if step is None else (step / axes, hessian @ step * axes)
        model = UPDATE(metric, model, *pair)  # The last pair curves down.

    diagonal, change = curvatures if scaled else np.ones(30), hessian @ steps[-1]
    expected = np.diag(diagonal * (change**2 / diagonal).sum() / (steps[-1] @ change))
    for step in steps[-20:]:
        expected = bfgs(expected, step, hessian @ step)
    found = axes * NEWTON(metric, model)
    np.testing.assert_allclose(found, -np.linalg.solve(expected, gradient), rtol=1e-6)
