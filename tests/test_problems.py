import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from examples.paper import beds
from stp_jax import problems

REFERENCE = json.loads((Path(__file__).parent / "data/mgh_reference.json").read_text())["instances"]
STANDARD = [row for row in REFERENCE if row["standard"]]


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"{row['name']}-{row['n']}")
def test_values_match_the_reference(row, x64):
    fun, x0, f_min = problems.mgh(row["name"], row["n"], row["m"])
    values = jax.jit(jax.vmap(fun))(np.array([x0, row["probe"]["x"]]))
    np.testing.assert_allclose(x0, row["x0"], rtol=0, atol=1e-14)
    np.testing.assert_allclose(values, [row["f_x0"], row["probe"]["f"]], rtol=1e-9)
    np.testing.assert_allclose(f_min, row["f_min"], rtol=1e-8)


@pytest.mark.parametrize("row", STANDARD, ids=lambda row: row["name"])
def test_defaults_are_the_standard_sizes_and_gradients_match_differences(row, x64):
    fun, x0, f_reached = beds.load(row["name"])
    np.testing.assert_allclose(f_reached, row["f_reached"], rtol=1e-8)
    x = np.array(row["probe"]["x"])
    step = 1e-5 * x * np.random.default_rng(0).normal(size=len(x))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(fun)))(
        np.array([x0, x, x + step, x - step])
    )
    np.testing.assert_allclose(values[0], row["f_x0"], rtol=1e-9)
    np.testing.assert_allclose(gradients[1] @ step, (values[2] - values[3]) / 2, rtol=1e-4)
    assert np.all(np.isfinite(gradients))


def test_names_are_in_the_published_order():
    assert problems.mgh_names() == tuple(row["name"] for row in STANDARD)


@pytest.mark.parametrize("name", problems.mgh_names()[20:])
def test_the_least_n_works_and_large_n_needs_no_matrix(name, on_the_cpu):
    least = {"extended_rosenbrock": 2, "extended_powell_singular": 4, "linear_rank_1_zero": 3}
    fun, x0, _ = problems.mgh(name, least.get(name, 1))
    assert np.isfinite(jax.jit(fun)(x0))
    fun, x0, _ = problems.mgh(name, 400)
    assert jax.jit(fun).lower(x0).compile().memory_analysis().temp_size_in_bytes < 400 * 100


def test_the_helix_is_continuous_at_its_start():
    fun = problems.mgh("helical_valley").fun
    np.testing.assert_allclose([fun(jnp.array([-1, b, 0])) for b in (-1e-6, 1e-6)], 2500, rtol=1e-4)


@pytest.mark.parametrize("n", [1, 7])
def test_nesterov_quadratic_has_its_stated_minimum_and_spectrum(n, x64):
    fun, x0, f_min = problems.nesterov_quadratic(n)
    np.testing.assert_allclose(fun(1 - np.arange(1, n + 1) / (n + 1)), f_min)
    spectrum = np.linalg.eigvalsh(jax.hessian(fun)(x0))[[0, -1]]
    np.testing.assert_allclose(spectrum, 2 + np.array([-2, 2]) * np.cos(np.pi / (n + 1)))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: problems.mgh("rosenbrok"), "one of rosenbrock, freudenstein_roth"),
        (lambda: problems.mgh("rosenbrock", 3), "n must be 2 for rosenbrock"),
        (lambda: problems.mgh("extended_rosenbrock", 5), "multiple of 2"),
        (lambda: problems.mgh("watson", 32), "from 2 to 31"),
        (lambda: problems.mgh("penalty_1", 0), "n must be at least 1"),
        (lambda: problems.mgh("linear_rank_1", 5, 4), "m must be at least 5"),
        (lambda: problems.mgh("bard").fun(jnp.ones(4)), r"takes shape \(3,\)"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
