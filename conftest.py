"""Settings for the tests, and the names that the docstrings' examples use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, stp_jax=stp_jax)
    doctest_namespace.update({name: getattr(stp_jax, name) for name in stp_jax.__all__})
