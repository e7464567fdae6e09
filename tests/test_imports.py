"""Imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "stp_jax"
LAYERS = [
    *("_checks", "_transforms", "_factors", "_arrays", "_space", "_evaluation", "_step", "_laws"),
    *("directions", "stepsizes", "_methods", "_drivers", "_tuning", "knobs"),
    *("baselines", "theory", "_problems", "problems", "profiles", "__init__"),
]


def imported_by(file):
    nodes = [n for n in ast.walk(ast.parse(file.read_bytes())) if isinstance(n, ast.ImportFrom)]
    names = [f"{node.module}.{alias.name}".split(".") for node in nodes for alias in node.names]
    return [name[1:] for name in names if name[0] == "stp_jax"]


def test_no_layer_imports_a_later_one():
    for file in PACKAGE.rglob("*.py"):
        own = LAYERS.index(file.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        assert all(LAYERS.index(name[0]) <= own for name in imported_by(file)), file


def test_the_two_kinds_of_run_know_nothing_of_each_other():
    for own, other in [("compiled", "python"), ("python", "compiled")]:
        files = list((PACKAGE / "_drivers" / own).glob("*.py"))
        assert files
        assert all(name[:2] != ["_drivers", other] for f in files for name in imported_by(f))
