"""Settings for the tests, and the names that the docstrings' examples use."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax

# Most of the suite's time is compilation, which these flags cut to a third. Later versions of JAX
# lack the first, so `make test-newest` covers the compiler as users run it.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )
jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, stp_jax=stp_jax)
    doctest_namespace.update({name: getattr(stp_jax, name) for name in stp_jax.__all__})
