"""Every example, run small."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import least_squares

from examples import calibrate, contacts, demo, design, simulator, steer, tune_optax, two_processes
from examples.paper import beds

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_demo(tmp_path, optimized):
    assert demo.main(3600, tmp_path / "demo.png") > 0.6
    assert (tmp_path / "demo.png").stat().st_size > 10_000


@pytest.mark.slow
def test_calibration_agrees_with_scipy_and_beats_the_sum(tmp_path, lenient):
    fit, summed = calibrate.main(tmp_path / "fit.png").values()
    flat, unravel = ravel_pytree(fit.params)
    truth = least_squares(
        lambda x: calibrate.errors(unravel(x)).ravel(), flat + 0.05, diff_step=1e-3
    )
    np.testing.assert_allclose(fit.value, 2 * truth.cost, rtol=1e-3)
    ours, theirs = (
        r.history.num_evals[r.history.value < 1.01 * fit.value][0] for r in (fit, summed)
    )
    assert ours < theirs / 2
    assert (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_design_bears_its_load_with_nothing_to_spare(tmp_path, lenient):
    result, aux = design.main(tmp_path / "beam.png")
    np.testing.assert_allclose(aux["sag"], design.MOST_SAG, rtol=2e-4)
    # The tip weighs so little that its height is the last to settle.
    assert 0.95 < aux["stresses"].max() / design.MOST_STRESS < 1.0002
    np.testing.assert_allclose(result.params[0], design.BRACKET, rtol=2e-4)
    assert (tmp_path / "beam.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_bouncing_balls_are_calibrated(tmp_path, lenient, optimized):
    assert contacts.main(4, tmp_path / "balls.png") <= 1e-4
    assert (tmp_path / "balls.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_pole_is_steered_upright(tmp_path, lenient, optimized):
    assert steer.main(tmp_path / "pole.png") < 10
    assert (tmp_path / "pole.png").stat().st_size > 10_000


@pytest.mark.slow
def test_training_on_accuracy_resumes(capsys, optimized):
    from examples import train_accuracy

    assert train_accuracy.main(3000) > 0.4  # Guessing gets 0.1.
    assert "Resumed at step 1500" in capsys.readouterr().out


@pytest.mark.slow
def test_tuning(tmp_path, lenient, optimized):
    # The guess gets 0.86. With a third of the example's budget, rounding decides if 0.95 is met.
    assert tune_optax.main(picture=tmp_path / "tuning.png") > 0.95
    assert (tmp_path / "tuning.png").stat().st_size > 10_000


@pytest.mark.slow
def test_error_against_size(tmp_path, lenient, optimized):
    from examples import error_and_size

    front = [values for _, values in error_and_size.main(25, tmp_path / "front.png").front]
    assert front[0]["error"] < 0.06
    assert any(values["error"] < 0.25 and values["weights"] < 250 for values in front)
    assert (tmp_path / "front.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_pendulum_swings_up(tmp_path, lenient, optimized):
    from examples import pendulum

    # Hanging gets about −1200. One run in five gets stuck on the way, so this is a median.
    assert pendulum.main(5, tmp_path / "curve.png")["adaptive"] > -400


@pytest.mark.slow
def test_a_wide_policy_leaves_the_plateau_of_mountain_car(lenient, optimized):
    from examples import pendulum
    from examples.models import policies

    task, keys = policies.Task("MountainCar-v0", 64), jax.vmap(jax.random.key)(np.arange(11, 18))
    ends = jax.vmap(lambda key: pendulum.adaptive(task, key, policies.BUDGET)[0])(keys)
    returns = jax.vmap(task.score)(ends)
    assert np.median(returns) > -160, returns  # A car that never reaches the flag gets −200.


@pytest.mark.slow
@pytest.mark.parametrize("search", ["ARS", "default"])
def test_a_robot_learns_to_swim(search, lenient):
    from examples.benchmarks.robots import SEARCHES, Robot

    robot = Robot("Swimmer-v5", 50)
    assert robot.score(*SEARCHES[search](robot, 0, 400)) > robot.score(*robot.start()) + 15


@pytest.mark.slow
def test_simulator_ends_as_if_it_had_not_been_killed(capsys):
    assert simulator.main(target=100.0, pause=0.01) <= 100
    output = capsys.readouterr().out
    [killed_at] = re.findall(r"Killed after (\d+)", output)
    unbroken, resumed = re.findall(r"a miss of (\S+) after (\d+)", output)
    assert unbroken == resumed
    assert int(killed_at) > 0


@pytest.mark.slow
def test_the_simulator_is_aimed_through_ask_and_tell():
    assert simulator.through_ask_tell(target=100.0) <= 100 < simulator.miss(simulator.START)


@pytest.mark.slow
def test_two_processes(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert two_processes.main() == [0, 0]


@pytest.mark.slow
def test_a_slice_of_the_paper_runs_and_then_resumes(tmp_path):
    def run():
        command = [sys.executable, "-m", "examples.paper", "slice", "--results", tmp_path]
        output = subprocess.run(
            command, cwd=ROOT, capture_output=True, text=True, check=True
        ).stdout
        return output, {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.json")}

    first = run()
    assert re.search(r"\| DDS \| \d+% / \d+%", first[0])
    assert len(list(tmp_path.rglob("*.png"))) == 5
    assert run() == first


@pytest.mark.parametrize(
    ("bed", "size"), [(beds.NONCONVEX, 34), (beds.CONVEX, 40), (beds.FIRST_ORDER, 54)]
)
def test_beds_are_as_large_as_the_papers_and_have_known_minima(bed, size):
    assert len(set(bed)) >= size
    assert all(beds.load(*instance).f_min is not None for instance in bed)
