"""Every benchmark is imported, and some are run small. Each test imports its own peers."""

import importlib
import itertools
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import rankdata

FOLDER = Path(__file__).parent.parent / "examples/benchmarks"


@pytest.mark.parametrize("name", sorted(file.stem for file in FOLDER.glob("*.py")))
def test_a_benchmark_imports_and_has_the_main_that_it_names(name, lenient):
    module = importlib.import_module(f"examples.benchmarks.{name}")
    is_command = f"-m examples.benchmarks.{name}" in (FOLDER.parent.parent / "Makefile").read_text()
    assert hasattr(module, "main") == is_command


def test_each_ablation_replaces_something_that_exists():
    from examples.benchmarks import ablation, ablation_terms

    tables = [bed.variants for bed in [*ablation.BEDS.values(), *ablation_terms.BEDS.values()]]
    tables += [ablation.ON_A_NETWORK, ablation.ON_STEPPED_NETWORKS, ablation.ON_ROUNDED_FITS]
    for variant in (variant for table in tables for variant in table.values()):
        for place, replacement in variant.items():
            assert pkgutil.resolve_name(f"stp_jax._methods.adaptive.{place}") != replacement


@pytest.mark.parametrize("search", ["tune, batch=8", "TPE"])
def test_the_tuning_benchmark_records_every_trial(search, monkeypatch):
    from examples.benchmarks import tuning

    monkeypatch.setattr(tuning, "BUDGETS", (8,))
    assert len(set(tuning.values(search, "Boosting, diabetes, loss", 0))) == 8


def test_mean_ranks_are_those_of_all_pairings():
    from examples.benchmarks import tuning

    best = np.array([[[1, 4]], [[2, 2]], [[2, 9]]])
    ranks = [rankdata(runs) for runs in itertools.product(*best[:, 0])]
    np.testing.assert_allclose(tuning.mean_ranks(best), np.mean(ranks, axis=0))


@pytest.mark.slow
def test_the_benchmark_beside_inference_runs(tmp_path, lenient):
    from examples.benchmarks import inference

    shares = inference.shares(inference.Case(inference.Layers(1), (2, 10), tau=2, steps=2))
    assert list(shares) == ["adaptive", "pstp, low_rank", "pstp, rademacher", "Open_ES"]
    assert min(shares.values()) > 0
    inference.draw({"One layer": shares}, tmp_path / "shares.png")
    assert (tmp_path / "shares.png").stat().st_size > 5000


@pytest.mark.slow
def test_the_speed_benchmark_runs(tmp_path, capsys, lenient):
    from examples.benchmarks import speed

    speed.main([(2, 3)], tmp_path / "speed.png")
    assert "| 2 × 3 |" in capsys.readouterr().out


@pytest.mark.parametrize("solver", ["adaptive", "pycma", "Nelder-Mead"])
def test_the_comparison_counts_up_to_the_target(solver):
    from examples.benchmarks import evaluations

    runs = evaluations.solve(solver, "unimodal", "f1", 5)
    assert all(5 < evals < 2000 for evals, _ in runs)


@pytest.mark.slow
def test_the_rough_beds_score_a_run_on_the_sphere():
    from examples.benchmarks import coco, noise

    assert coco.shares("compiled adaptive", 1, 2, 1) == [1, 1, 1]
    assert noise.digits("pycma", "sphere", "relative", 1e-4, 1) == noise.MAX_DIGITS
