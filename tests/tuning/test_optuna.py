"""`optuna_sampler`: Optuna's own checks of a sampler, and what it learns from a study."""

import math
import pickle
import subprocess
import sys

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers
from scipy.spatial.distance import pdist

import stp_jax
from stp_jax._tuning import optuna_study


class TestOptunasChecks(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: stp_jax.optuna_sampler(seed=0)


def study_of(objective, trials, seed=0, **options):
    study = optuna.create_study(sampler=stp_jax.optuna_sampler(seed=seed), **options)
    study.optimize(objective, trials, catch=(RuntimeError,))
    return study


def point(trial):
    return np.array([trial.suggest_float(name, 0, 1) for name in "abcd"])


def bowl(trial):
    return np.sum((point(trial) - [0.2, 0.7, 0.9, 0.35]) ** 2)


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_gets_closer_than_ten_thousand_random_trials_would(direction, sign):
    assert sign * study_of(lambda t: sign * bowl(t), 60, direction=direction).best_value < 0.045**2


def test_a_seed_gives_the_same_trials_also_after_a_pickle():
    def rows(study):
        return [trial.params for trial in study.trials]

    parts = pickle.loads(pickle.dumps(study_of(bowl, 6)))
    parts.optimize(bowl, 6)
    assert rows(parts) == rows(study_of(bowl, 12)) != rows(study_of(bowl, 12, seed=1))


def test_steps_are_kept_and_a_finite_space_goes_on_after_its_last_setting():
    def objective(trial):
        x, n = trial.suggest_float("x", 0.1, 0.7, step=0.3), trial.suggest_int("n", 3, 8, step=4)
        return abs(x - 0.4) + n

    with pytest.warns(UserWarning, match="not divisible"):
        values = [(round(t.params["x"], 9), t.params["n"]) for t in study_of(objective, 12).trials]
    assert sorted(values[:6]) == [(x, n) for x in (0.1, 0.4, 0.7) for n in (3, 7)]
    assert set(values[6:]) <= set(values[:6])


@pytest.mark.slow
def test_it_tunes_what_only_some_trials_have():
    def objective(trial):
        if trial.suggest_categorical("kind", ["sgd", "adam"]) == "adam":
            return 0.3 + trial.suggest_float("b2", 0, 1)
        rate = math.log10(trial.suggest_float("rate", 1e-5, 1, log=True))
        return (rate + 1.3) ** 2 + (trial.suggest_float("momentum", 0, 1) - 0.8) ** 2

    assert study_of(objective, 50).best_value < 0.003


def test_it_learns_where_trials_fail():
    def objective(trial):
        if point(trial)[0] > 0.45 or point(trial)[1] < 0.45:
            raise RuntimeError("Three quarters of the cube fail, the middle among them.")
        return bowl(trial)

    study = study_of(objective, 60)
    assert np.mean([trial.value is None for trial in study.trials[20:]]) < 0.35
    assert study.best_value < 0.02


def test_it_learns_from_pruned_trials():
    def objective(trial):
        for step in range(8):
            trial.report(bowl(trial) + 1 / (1 + step), step)
            if step == 1 and trial.number > 1 and bowl(trial) > 0.01:
                raise optuna.TrialPruned
        return bowl(trial)

    assert study_of(objective, 50).best_value < 0.01


@pytest.mark.slow
def test_it_heeds_constraints():
    def objective(trial):
        x = point(trial)
        trial.set_constraint("sum", 1 - x[0] - x[1])
        return np.sum(x**2)

    assert 0.5 <= study_of(objective, 60).best_value < 0.56


@pytest.mark.parametrize("before", [0, 20])
def test_workers_on_one_storage_keep_apart(before, tmp_path):
    def storage():
        return optuna.storages.JournalStorage(
            optuna.storages.journal.JournalFileBackend(str(tmp_path / "log"))
        )

    study_of(bowl, before, storage=storage(), study_name="s")
    options = {"study_name": "s", "sampler": stp_jax.optuna_sampler(seed=0)}
    trials = [optuna.load_study(storage=storage(), **options).ask() for _ in range(6)]
    assert pdist(list(map(point, trials[::-1] if before == 0 else trials))).min() > 0.02


def test_a_bad_seed_names_its_cure():
    with pytest.raises(TypeError, match="seed must be an integer"):
        stp_jax.optuna_sampler(0.5)


def test_without_optuna_only_the_sampler_is_missing():
    code = "import sys; sys.modules['optuna'] = None; import stp_jax; stp_jax.optuna_sampler()"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "This needs optuna. Install it with" in error.splitlines()[-1]


def cell(trial):
    return sum((trial.suggest_int(name, 0, 30) - 7) ** 2 for name in "xy")


def repeats(study):
    return len(study.trials) - len({(t.params["x"], t.params["y"]) for t in study.trials})


@pytest.mark.slow
def test_a_constraint_that_is_not_set_is_met():
    def objective(trial):
        x = point(trial)
        trial.set_constraint("sum", 1 - x[0] - x[1])
        if x[2] > 0.6:
            trial.set_constraint("rare", x[3] - 0.5)
        return np.sum(x**2)

    assert 0.5 <= study_of(objective, 60).best_value < 0.56


def test_it_sees_all_brackets_of_hyperband():
    def objective(trial):
        for step in range(9):
            trial.report(cell(trial) + 1 / (1 + step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return cell(trial)

    pruner = optuna.pruners.HyperbandPruner(max_resource=9)
    assert repeats(study_of(objective, 30, pruner=pruner)) == 0


def test_threads_repeat_nothing():
    study = optuna.create_study(sampler=stp_jax.optuna_sampler(seed=0))
    study.optimize(cell, 48, n_jobs=4)
    assert repeats(study) == 0


@pytest.mark.parametrize("enqueued", [False, True])
@pytest.mark.filterwarnings("ignore:PartialFixedSampler is experimental")
def test_it_searches_given_what_is_fixed(enqueued):
    def objective(trial):
        x, y = (trial.suggest_int(name, 0, 30) for name in "xy")
        z = trial.suggest_int("z", 0, 30)
        return (x - z) ** 2 + (y - 7) ** 2 + (z - 3) ** 2

    study = study_of(objective, 25)
    if not enqueued:
        study.sampler = optuna.samplers.PartialFixedSampler({"z": 25}, study.sampler)
    for _ in range(15 * enqueued):
        study.enqueue_trial({"z": 25})
    study.optimize(objective, 15)
    later = study.trials[25:]
    assert len({tuple(trial.params.values()) for trial in later}) == 15
    assert min(trial.value for trial in later) <= 22**2 + 9


@pytest.mark.parametrize("elsewhere", [math.inf, 1.0])
def test_minus_infinity_is_the_best_value(elsewhere):
    study = study_of(lambda t: -math.inf if point(t)[0] < 0.4 else elsewhere, 40)
    assert np.mean([trial.value == -math.inf for trial in study.trials[15:]]) > 0.5


def test_reports_are_aligned_by_their_step():
    def pruned(reports):
        state = optuna.trial.TrialState.PRUNED
        return optuna.trial.create_trial(state=state, intermediate_values=reports), ()

    reports = {1: 9.0, 2: 8.0}, {100: 2.0, 200: 1.0}, {0: 10.0, 100: 0.0}
    trials, length = optuna_study.trials_of(list(map(pruned, reports)))
    curves = [(math.nan, 9, 8), (*[math.nan] * 3, 2, 1), (10, 9.9, 9.8, 0)]
    np.testing.assert_equal(([trial.curve for trial in trials], length), (curves, 6))
