"""Which programs count as small."""

import jax
import jax.numpy as jnp
import pytest

from stp_jax._transforms.small_programs import traced_and_sized

WIDE = 10**4


@pytest.mark.parametrize(
    ("compute", "small"),
    [
        (lambda: jax.lax.fori_loop(0, WIDE, lambda _, x: jnp.sin(x), jnp.ones(9)).sum(), True),
        (lambda: jax.lax.fori_loop(0, 2, lambda _, x: jnp.full(WIDE, x).mean(), 1.0), False),
        (lambda: jnp.ones(3).at[jnp.array([0, 0])].add(1.0).sum(), False),
    ],
)
def test_a_large_array_or_a_scatter_at_any_depth_is_not_small(compute, small):
    same, verdict = traced_and_sized(compute)
    assert (same(), verdict) == (compute(), small)
