"""What a test may be skipped for: a missing package, too few devices, or a library that is broken.

So tests import their optional packages plainly, as near to their use as they can. With
`--require-all`, which `make` gives, only a library that is named here is excused.
"""

import doctest
import importlib.util
import traceback

import jax
import pytest

# Modules that import a private name of JAX which its newest release has dropped.
BEHIND_JAX = ("flax.nnx",)


def pytest_addoption(parser):
    text = "fail, and do not skip, where a package or a device is missing"
    parser.addoption("--require-all", action="store_true", help=text)


def excuse(error, config):
    """Why an error is a reason to skip, or None if it is a failure."""
    if isinstance(error, doctest.UnexpectedException):
        return excuse(error.exc_info[1], config)
    if isinstance(error, ImportError) and error.name and error.__traceback__:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        for module in BEHIND_JAX:
            if error.name.startswith("jax._src") and frame.f_globals["__name__"].startswith(module):
                return f"{module} cannot be imported on JAX {jax.__version__}"
        package = error.name.partition(".")[0]
        if not config.getoption("require_all") and importlib.util.find_spec(package) is None:
            return f"{package} is not installed"
    return error.__cause__ and excuse(error.__cause__, config)


@pytest.hookimpl(tryfirst=True)
def pytest_make_collect_report(collector):
    try:
        _ = isinstance(collector, pytest.Module) and collector.obj  # This imports it.
    except (Exception, pytest.skip.Exception) as error:
        if reason := excuse(error, collector.config):
            place = str(collector.path), 1, f"Skipped: {reason}"
            return pytest.CollectReport(collector.nodeid, "skipped", place, [])
        if not isinstance(error, pytest.skip.Exception):
            # A second import would find the half-run module, and collect no tests from it.
            report = "".join(traceback.format_exception(error))
            return pytest.CollectReport(collector.nodeid, "failed", report, [])
    return None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except Exception as error:
        if reason := excuse(error, item.config):
            pytest.skip(reason)
        raise


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("eight_devices") and jax.device_count() != 8:
        end = pytest.fail if item.config.getoption("require_all") else pytest.skip
        end(f"it needs eight devices, and JAX has {jax.device_count()}")
    return (yield from pytest_runtest_call(item))
