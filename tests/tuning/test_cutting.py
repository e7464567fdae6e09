"""The scores of learning curves, and the rule by which a trial is cut."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from stp_jax._tuning import process
from stp_jax._tuning.evidence import Curves, rungs_of
from stp_jax._tuning.space import Trial
from stp_jax._tuning.surrogate import cutting_bars


def curves_of(rows, sign=1.0):
    trials = [Trial(i, (), row[-1], tuple(row), len(row) < 10) for i, row in enumerate(rows)]
    return Curves(trials, sign, 10, rungs_of(10))


def bar_and_truth(length):
    """For a knob, and a stage with this length: the bar halfway, and scikit-learn's posterior."""
    places, scores = np.array([[0.1, 0], [0.9, 0], [0.4, 1]]), np.array([-0.5, 1.0, 0.2])
    asked, lengths = np.array([[0.55, 1], [0.55, 0]]), np.array([0.3, length])
    rows = process.TrainingSet(places, scores, np.ones(3), np.ones(3), np.ones(2, bool))
    posterior = process.condition(process.Kernel(np.log(lengths), 0.0, np.log(0.01)), rows)
    kernel = kernels.Matern(lengths, nu=1.5) + kernels.ConstantKernel(1.0)

    def end_given(*early):
        model = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None)
        model.fit(np.r_[places, asked[: len(early)]], np.r_[scores, early])
        return stats.norm(*np.ravel(model.predict(asked[1:], return_std=True)))

    (bar,) = cutting_bars(posterior, asked, np.array([0.5]), np.zeros(()))
    return float(bar), float(posterior.best), end_given


def test_a_trial_goes_on_while_half_of_its_cost_buys_half_of_the_gain_first_expected(x64):
    bar, best, end_given = bar_and_truth(3.0)

    def gain(*early):
        return end_given(*early).expect(lambda score: best - score, ub=best)

    assert gain(bar) >= gain() / 2 > gain(bar + 0.04)


def test_a_stage_that_says_nothing_of_the_end_cuts_nothing(x64):
    assert bar_and_truth(0.05)[0] == np.inf


def test_an_early_leader_stands_above_the_whole_trials_that_it_led():
    whole = [np.linspace(9, 1, 10) + gap for gap in (3.0, 1.0, 6.0)]
    curves = curves_of([*whole, [9.0], [np.nan]])
    assert curves.reached.tolist() == [10, 10, 10, 1, 1]
    assert np.argsort(curves.standings).tolist() == [3, 1, 0, 2, 4]
    assert curves.loss_of(1, curves.standings[3]) == pytest.approx(9.0)
    assert curves.loss_of(2, curves.readings(1, 0.0)[1][2]) == pytest.approx(whole[1][1])


@given(st.lists(st.lists(st.floats(), min_size=1, max_size=10), min_size=1, max_size=6))
def test_a_standing_is_finite_unless_the_last_value_has_failed_and_the_sign_does_not_matter(rows):
    standings = curves_of(rows).standings
    assert np.isfinite(standings).tolist() == [row[-1] < np.inf for row in rows]
    assert curves_of([[-v for v in row] for row in rows], -1.0).standings.tolist() == list(
        standings
    )
