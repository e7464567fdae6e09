"""`host` on Dask's executor, with a worker that dies midway."""

import json

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster

import stp_jax
from stp_jax import knobs
from tests.tuning.objectives import STAGES, curve, fatal, fatal_training, raises_in_the_middle

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def executor():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # Even with no dashboard, the scheduler serves some HTTP routes. Any free port will do.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client.get_executor(pure=False)


@pytest.mark.slow
def test_a_dead_worker_costs_a_run_nothing_and_a_search_no_trial(executor, tmp_path):
    (run := tmp_path / "run").mkdir()
    options = {"key": KEY, "optimizer": stp_jax.pstp(2), "max_evals": 40, "args": (run,)}
    result = stp_jax.minimize(stp_jax.host(fatal, executor), np.zeros(2), **options)
    assert (run / "killed").exists()
    in_turn = stp_jax.minimize(stp_jax.host(fatal), np.zeros(2), **options)
    np.testing.assert_equal(jax.device_get(result[:4]), jax.device_get(in_turn[:4]))

    space, journal = {"a": knobs.uniform(0, 1), "b": knobs.uniform(0, 1)}, tmp_path / "j"
    options = {"key": KEY, "max_evals": 10 * STAGES, "batch": 2, "args": (tmp_path,)}
    tuning = stp_jax.tune(stp_jax.host(fatal_training, executor), space, journal=journal, **options)
    assert (tmp_path / "killed").exists()
    numbers = [json.loads(line)["trial"] for line in journal.read_text().splitlines()[1:]]
    assert sorted(numbers) == list(range(len(tuning.trials)))
    assert len(tuning.trials) > 15
    assert all(row["value"] == curve(row, row["stages"]) for row in tuning.trials)


@pytest.mark.slow
def test_a_trial_that_raises_does_not_cost_those_that_are_running(executor):
    fun = stp_jax.host(raises_in_the_middle, executor)
    with pytest.raises(ArithmeticError) as caught:
        stp_jax.tune(fun, knobs.uniform(0, 1), key=KEY, max_evals=9, batch=2)
    assert len(caught.value.stp_result.trials) == 1
