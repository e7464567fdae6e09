import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stp_jax import profiles

COSTS = {"a": [1, 4, np.nan, 3, None], "b": [2, 1, 5, 3, np.inf]}


def test_ties_are_all_best_and_failures_never_count():
    found = profiles.performance_profiles(COSTS)
    np.testing.assert_allclose(found["a"]([1, 3.9, 4, np.inf]), [0.4, 0.4, 0.6, 0.6])
    np.testing.assert_allclose(found["b"]([0.5, 1, 2, np.inf]), [0, 0.6, 0.8, 0.8])


@given(st.lists(st.tuples(*[st.sampled_from([1, 2, 3, 8, np.inf])] * 3), min_size=1))
def test_profiles_follow_the_definition(rows):
    found = profiles.performance_profiles(dict(zip("abc", np.transpose(rows), strict=True)))
    for ratio in (1, 2, 5):
        within = [row[0] < np.inf and row[0] <= ratio * min(row) for row in rows]
        assert found["a"](ratio) == pytest.approx(np.mean(within))


def test_the_plot_draws_each_profile_to_its_end():
    ax = profiles.plot(profiles.performance_profiles(COSTS), styles={"a": {"color": "red"}})
    assert [(line.get_label(), line.get_ydata()[-1]) for line in ax.lines] == [
        ("a", 0.6),
        ("b", 0.8),
    ]
    assert ax.lines[0].get_color() == "red"


def test_without_matplotlib_the_error_has_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        profiles.plot(profiles.performance_profiles(COSTS))


@pytest.mark.parametrize("costs", [{}, {"a": [1], "b": [1, 2]}, {"a": [0]}, {"a": []}, [[1]]])
def test_a_table_that_is_no_table_of_costs_is_refused(costs):
    with pytest.raises((TypeError, ValueError), match="costs must"):
        profiles.performance_profiles(costs)
