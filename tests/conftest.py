import contextlib
import gc
import os
import signal
from pathlib import Path

import hypothesis
import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=10, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="session")
def _products_as_on_a_cpu():
    """The tolerances assume all of float32's digits. `examples.gpu` checks a device's default."""
    if jax.default_backend() != "cpu":
        jax.config.update("jax_default_matmul_precision", "highest")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimized():
    """For tests that run for longer than they compile, or that need all kernels to round alike."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def on_the_cpu():
    """For bounds on what its compiler allocates. A GPU's libraries add workspaces of their own."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def interruptible():
    """A suite that runs in the background may have been started with Ctrl-C turned off."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def lenient():
    """For other libraries, which do not stand the suite's strict promotion."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Thousands of live programs can exhaust a process's memory maps, of which Linux has 65,530."""
    yield
    with contextlib.suppress(FileNotFoundError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > 30_000:
            gc.unfreeze()
            jax.clear_caches()
            gc.collect()


@pytest.fixture(autouse=True)
def _freeze_old_objects():
    """Leak checks collect garbage again and again. This spares them all that is old."""
    gc.freeze()
