"""Settings for the tests, and the names that the docstrings' examples use."""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stp_jax

pytest_plugins = ["tests.skipping"]

# Most of the suite's time is compilation. So workers, subprocesses and later runs share it.
_SETTINGS: dict[str, Any] = {
    "jax_compilation_cache_dir": str(Path(__file__).parent / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0.3,
    "jax_traceback_in_locations_limit": 0,
}
# On the oldest JAX it is also cut short. The newest JAX keeps the code generator that users have.
if jax.__version_info__ < (0, 11):
    _SETTINGS["jax_disable_most_optimizations"] = True
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_cpu_parallel_codegen_split_count=1",
    )
# Each core has a worker, and the idle threads of its linear algebra would spin on the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# By default each worker would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
for name, setting in _SETTINGS.items():
    jax.config.update(name, setting)
    os.environ[name.upper()] = str(setting)
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 8)))
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, stp_jax=stp_jax)
    doctest_namespace.update({name: getattr(stp_jax, name) for name in stp_jax.__all__})
