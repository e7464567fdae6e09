"""The memory that a row of a `vmap` needs."""

import jax
import jax.numpy as jnp
import pytest

from stp_jax._transforms.footprint import bytes_a_row


def two_alive(x):
    shared, unused = jnp.sin(jnp.ones(9000)), jnp.sin(jnp.full(9000, x))  # noqa: F841
    return jnp.cos(jnp.sin(shared[:100] * x)).sum()


@pytest.mark.parametrize(
    "function",
    [
        two_alive,
        jax.jit(two_alive),
        lambda x: jax.lax.fori_loop(0, 9, lambda _, x: two_alive(x), x),
    ],
)
def test_only_what_is_used_and_depends_on_the_row_counts(function):
    assert bytes_a_row(jax.make_jaxpr(function)(jnp.float32(1)).jaxpr) == 2 * 100 * 4
