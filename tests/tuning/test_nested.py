"""Choices whose options hold knobs."""

import json
import math
import pickle

import jax
import matplotlib.pyplot as plt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stp_jax
from stp_jax import Status, knobs


def space(most=0.99):
    sgd = {"kind": "sgd", "rate": knobs.log_uniform(0.01, 1), "momentum": knobs.uniform(0, most)}
    adam = {"kind": "adam", "rate": knobs.log_uniform(1e-4, 0.01), "b2": knobs.uniform(0.9, 0.999)}
    return {"opt": knobs.choice(sgd, adam, "none"), "width": knobs.integer(1, 9)}


def loss(s):
    opt = s["opt"]
    if opt == "none":
        return 3.0
    if opt["kind"] == "adam":
        return 0.5 + (math.log10(opt["rate"]) + 3.2) ** 2 + abs(s["width"] - 3) / 5
    return (
        (math.log10(opt["rate"]) + 0.5) ** 2
        + (opt["momentum"] - 0.8) ** 2
        + abs(s["width"] - 3) / 5
    )


def search(fun, tree, max_evals, **options):
    calls = []
    fun = stp_jax.host(lambda s, fun=fun: calls.append(s) or fun(s))
    return stp_jax.tune(fun, tree, key=jax.random.key(0), max_evals=max_evals, **options), calls


@pytest.mark.slow
def test_a_trial_sees_its_own_option_and_the_other_columns_are_empty():
    import pandas as pd

    result, calls = search(loss, space(), 60)
    assert result.value == loss(result.params) < 0.02
    for call, row in zip(calls, result.trials, strict=True):
        opt = {} if call["opt"] == "none" else call["opt"]
        assert set(opt) in (set(), {"kind", "rate", "momentum"}, {"kind", "rate", "b2"})
        columns = {f"opt.{name}": opt.get(name) for name in ("kind", "rate", "momentum", "b2")}
        assert row == call | columns | {"value": loss(call)}
        assert not opt or (opt["rate"] >= 0.01 if "momentum" in opt else opt["rate"] <= 0.01)
    frame = pd.DataFrame(pickle.loads(pickle.dumps(result)).trials)
    figure = result.plot()
    figure.canvas.draw()
    (panel,) = (ax for ax in figure.axes if ax.get_xlabel() == "opt.b2")
    assert len(panel.collections[0].get_offsets().compressed()) // 2 >= frame["opt.b2"].count() > 0
    plt.close(figure)


@given(sizes=st.lists(st.integers(1, 3), min_size=3, max_size=3), batch=st.integers(1, 5))
def test_a_finite_tree_is_tried_once(sizes, batch):
    a, b, c = (knobs.integer(1, size) for size in sizes)
    tree = knobs.choice(None, a, ("deep", knobs.choice("leaf", [b, c])))
    result, calls = search(lambda _: 0.0, tree, 99, batch=batch)
    pairs = [[i + 1, j + 1] for i in range(sizes[1]) for j in range(sizes[2])]
    expected = [None, *range(1, sizes[0] + 1), *(("deep", each) for each in ["leaf", *pairs])]
    assert sorted(map(repr, calls)) == sorted(map(repr, expected))
    assert result.status == Status.CONVERGED


def test_a_start_names_its_option_by_what_it_holds():
    adam = {"kind": "adam", "rate": 0.01, "b2": 0.95}
    starts = [{"opt": opt, "width": 2} for opt in (adam, "none", {"rate": 0.5, "momentum": 0.1})]
    calls = search(loss, space(), 3, start=starts)[1]
    assert [call["opt"] for call in calls] == [adam, "none", starts[2]["opt"] | {"kind": "sgd"}]
    with pytest.raises(ValueError, match=r"start has opt=.*outside choice"):
        search(loss, space(), 3, start={"opt": adam | {"kind": "sgd"}, "width": 2})


def test_a_journal_holds_the_knobs_in_use_and_outlasts_a_change_of_their_range(tmp_path):
    path = tmp_path / "j"
    search(loss, space(), 12, journal=path)
    result, calls = search(loss, space(), 20, journal=path)
    assert (result.trials, len(calls)) == (search(loss, space(), 20)[0].trials, 8)
    lines = [json.loads(line)["settings"] for line in path.read_text().splitlines()[1:]]
    assert {len(line) for line in lines} == {2, 4}
    with pytest.warns(UserWarning, match="lie outside"):
        narrow = search(loss, space(0.5), 1, journal=path)[0]
    assert narrow.trials == [row for row in result.trials if (row["opt.momentum"] or 0) <= 0.5]


def test_a_traced_objective_is_sent_to_host():
    with pytest.raises(TypeError, match=r"option of opt holds a knob.*stp_jax\.host"):
        stp_jax.tune(loss, space(), key=jax.random.key(0), max_evals=3)
