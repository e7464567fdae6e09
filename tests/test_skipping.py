"""The suite skips what a machine lacks, but not under `make`, and never a fault of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

FILES = {
    "test_module.py": "import no_such_package\ndef test_it(): pass",
    "test_outdated.py": "from stp_jax import no_such_name\ndef test_it(): pass",
    "test_each.py": """
import pytest
from stp_jax._checks import import_extra
@pytest.fixture
def needy(): import no_such_package.part
def test_in_a_fixture(needy): pass
def test_in_the_body(): import no_such_package
def test_in_the_product(): import_extra("no_such_package", "plot")
@pytest.mark.eight_devices
def test_on_a_mesh(): pass
def test_a_module_that_has_moved(): import stp_jax.no_such_module
def test_a_private_name_of_jax(): from jax._src.tree_util import no_such_name
""",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "tally"),
    [([], "2 failed, 5 skipped, 1 error"), (["--require-all"], "4 failed, 4 errors")],
)
def test_only_what_is_missing_is_skipped(flags, tally, tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-m", "pytest", "-p", "tests.skipping", "--disable-warnings", *flags]
    command += ["--continue-on-collection-errors", "-W", "ignore", "--rootdir", tmp_path, tmp_path]
    command += ["--import-mode=importlib"]
    run = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert f" {tally} in " in run.stdout.splitlines()[-1]
