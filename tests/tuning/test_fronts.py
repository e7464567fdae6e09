"""`tune` with several objectives."""

import json
import math
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stp_jax
from examples.benchmarks.fronts import hypervolume
from stp_jax import Status, Terms, host, knobs
from tests.support import slow

KEY = jax.random.key(0)
SPACE = {name: knobs.uniform(0, 1) for name in "xyz"}
AIMS = {"gain": "maximize", "cost": "minimize"}
SAVED = (Path(__file__).parent.parent / "data/journals/v3.jsonl").read_text()


def trade(s):
    """Its front is gain = √cost, where y = 0.2 and z = 0.9."""
    return {"gain": s["x"] ** 0.5 - (s["y"] - 0.2) ** 2 - abs(s["z"] - 0.9), "cost": s["x"]}


def training(s):
    for stage in range(1, 21):
        yield trade(s) | {"gain": trade(s)["gain"] + 1 / 20 - 1 / stage}


def tune(fun=None, max_evals=30, space=SPACE, objectives=AIMS, **options):
    options = {"key": KEY, "max_evals": max_evals, "objectives": objectives} | options
    return stp_jax.tune(host(trade) if fun is None else fun, space, **options)


def missed(front):
    """The share of the true hypervolume, which is 2/3 above no gain and below a cost of 1."""
    points = np.array([[values["cost"], -values["gain"]] for _, values in front])
    return 1 - hypervolume(points, np.array([1.0, 0.0])) * 3 / 2


def by_definition(rows, objectives=AIMS):
    """The values of the rows that no other dominates, in the order of the objectives."""
    signs = {name: 1 if aim == "minimize" else -1 for name, aim in objectives.items()}
    losses = [tuple(sign * row[name] for name, sign in signs.items()) for row in rows]
    losses = [each for each in losses if all(loss < math.inf for loss in each)]
    best = [a for a in losses if not any(a != b and np.less_equal(b, a).all() for b in losses)]
    return [{n: signs[n] * loss for n, loss in zip(signs, a, strict=True)} for a in sorted(best)]


def values_of(result):
    return [values for _, values in result.front]


def test_the_hypervolume_of_known_boxes():
    assert hypervolume(np.array([[0, 1], [1, 0], [1.5, 1.5], [3, -1]]), np.full(2, 2)) == 3
    assert hypervolume(1 - np.eye(3), np.full(3, 2)) == 4


@pytest.mark.parametrize("batch", [1, 5])
@pytest.mark.parametrize("fun", [host(trade), trade], ids=["host", "compiled"])
def test_it_finds_a_known_front(fun, batch):
    result = tune(fun, 60, batch=batch)
    assert missed(result.front) < 0.1
    assert values_of(result) == by_definition(result.trials)
    assert (result.params, result.value) == (result.front[0][0], result.front[0][1]["gain"])
    assert list(result.trials[0]) == ["x", "y", "z", "gain", "cost"]
    for params, values in result.front:
        assert values == pytest.approx(trade(params), abs=1e-6)


VALUES = st.sampled_from([0.0, 1.0, 2.0, -1e300, 1e300, math.nan, math.inf, -math.inf])


@given(st.lists(st.lists(VALUES, min_size=4, max_size=4), min_size=12, max_size=12), st.data())
def test_ties_and_values_that_are_not_finite_give_the_front_of_the_definition(rows, data):
    aims = data.draw(st.lists(st.sampled_from(["minimize", "maximize"]), min_size=2, max_size=4))
    objectives, left = dict(zip("dcba", aims, strict=False)), iter(rows)
    fun = host(lambda _: dict(zip(objectives, next(left), strict=False)))
    result = tune(fun, 12, objectives=objectives)
    assert values_of(result) == by_definition(result.trials, objectives)
    assert (result.status == Status.NO_FINITE_VALUE) == (not result.front)


def test_the_units_make_no_difference():
    scaled = host(lambda s: {"gain": 2.0**-60 * trade(s)["gain"], "cost": 2.0**70 * s["x"]})
    plain, other = ([row["y"] for row in tune(fun).trials] for fun in (None, scaled))
    assert plain == other


@pytest.mark.parametrize("objectives", [AIMS, dict(reversed(AIMS.items()))])
def test_beside_a_constant_objective_the_other_is_optimized(objectives):
    [(_, values)] = tune(host(lambda s: trade(s) | {"cost": 7}), 40, objectives=objectives).front
    assert values["gain"] > 0.95


def test_failures_are_shunned_and_stay_off_the_front():
    def fun(s):
        if s["y"] > 0.7:
            return math.nan
        return trade(s) | ({"cost": math.nan} if s["z"] < 0.3 else {})

    result = tune(host(fun), 50)
    assert 0 < sum(math.isnan(row["cost"]) for row in result.trials) < 15
    assert missed(result.front) < 0.15


@pytest.mark.parametrize("wrap", [host, lambda fun: fun], ids=["host", "compiled"])
def test_inequalities_metrics_and_a_callback(wrap):
    def fun(s):
        return Terms(trade(s), inequalities=s["x"] - 0.4), {"twice": 2 * s["x"]}

    result = tune(wrap(fun), 99, has_aux=True, callback=lambda so_far: len(so_far.front) >= 8)
    assert result.status == Status.STOPPED
    assert values_of(result) == by_definition(t for t in result.trials if t["violation"] == 0)
    assert all(row["twice"] == pytest.approx(2 * row["cost"]) for row in result.trials)


def test_with_no_feasible_trial_the_front_is_empty():
    result = tune(host(lambda s: Terms(trade(s), inequalities=1 + s["x"])), 12)
    assert (result.front, result.status) == ([], Status.INFEASIBLE)


def test_every_kind_of_knob_in_an_executor():
    space = {
        "width": knobs.integer(1, 64, log=True),
        "model": knobs.choice("small", {"rate": knobs.log_uniform(1e-4, 1)}),
    }

    def fun(s):
        gap = 1 if s["model"] == "small" else (math.log10(s["model"]["rate"]) + 3) ** 2
        return {"gain": -1 / s["width"] - gap / 10, "cost": s["width"]}

    with ThreadPoolExecutor(3) as pool:
        result = tune(host(fun, pool), 45, space, batch=3)
    assert [fun(params) for params, _ in result.front] == by_definition(result.trials)
    assert sum(params["model"] != "small" for params, _ in result.front) >= 7


def test_a_finite_space_gives_its_whole_front():
    fun = host(lambda s: {"gain": min(s, 12), "cost": s // 2})
    result = tune(fun, 99, knobs.integer(0, 15))
    assert sorted(params for params, _ in result.front) == [1, 3, 5, 7, 9, 11, 12, 13]
    assert result.status == Status.CONVERGED


def one_stage(count, s):
    return count + 1, trade(s) | {"gain": trade(s)["gain"] + 1 / 20 - 1 / count}


@pytest.mark.parametrize(
    ("fun", "batch"),
    [(host(training), 1), slow(stp_jax.staged(lambda _: jnp.ones(()), one_stage, 20), 3)],
    ids=["generator", "staged"],
)
def test_cutting_finds_a_better_front_than_whole_trials(fun, batch):
    in_stages = whole = 0
    for key in jax.random.split(KEY, 3):
        result = tune(fun, 20 * 20, batch=batch, key=key)
        assert len(result.trials) > 35
        assert values_of(result) == by_definition(t for t in result.trials if t["stages"] == 20)
        in_stages += missed(result.front)
        whole += missed(tune(max_evals=20, batch=batch, key=key).front)
    assert in_stages < 0.8 * whole


def test_with_one_objective_the_front_is_the_best_trial_also_in_an_older_pickle():
    result = tune(host(lambda s: round(s["x"])), 9, objectives=None, maximize=True)
    assert result.front == [(result.params, {"value": 1})]
    del vars(older := pickle.loads(pickle.dumps(result)))["_front"]
    assert older.front == result.front
    assert tune(host(lambda _: math.nan), 3, objectives=None).front == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": ["gain", "cost"]}, "objectives must be a dict"),
        ({"objectives": {"gain": "maximize"}}, "two to four. For one, leave it out"),
        ({"objectives": dict.fromkeys("abcde", "minimize")}, "5 names.*inequalities"),
        ({"objectives": AIMS | {"cost": "min"}}, "'min' for cost.*minimize"),
        ({"objectives": AIMS | {"stages": "minimize"}}, "stages, which is a column"),
        ({"objectives": AIMS | {"size": "minimize"}}, "no 'size'"),
        ({"objectives": None}, "objectives="),
        ({"maximize": True}, "maximize cannot be given"),
        ({"target": 0.0}, "target cannot be given.*callback"),
        ({"fun": lambda s: trade(s) | {"size": 1}}, "'size', which is not among.*has_aux"),
        ({"fun": lambda s: s["x"]}, "must be a dict with the names gain, cost"),
        ({"fun": lambda s: trade(s) | {"cost": jnp.ones(3)}}, "whose cost is"),
        ({"fun": lambda s: Terms(trade(s), residuals=s["x"])}, "residuals, but nothing says"),
    ],
)
@pytest.mark.parametrize("wrap", [host, lambda fun: fun], ids=["host", "compiled"])
def test_a_mistake_names_its_cure(options, message, wrap):
    with pytest.raises((TypeError, ValueError), match=message):
        tune(**options | {"fun": wrap(options.get("fun", trade))})


def test_a_file_of_format_3_opens_whole(tmp_path):
    (path := tmp_path / "j").write_text(SAVED)
    result = tune(host(training), 7, {"x": knobs.uniform(0, 1)}, journal=path)
    assert result.front == [
        ({"x": 0.5}, {"gain": 3, "cost": 2}),
        ({"x": 0}, {"gain": 1, "cost": 0}),
    ]
    np.testing.assert_equal([row["cost"] for row in result.trials], [2, 0, 1, np.nan])
    assert [row["stages"] for row in result.trials] == [2, 2, 1, 2]
    assert path.read_text() == SAVED


@pytest.mark.parametrize(
    ("text", "objectives", "message"),
    [
        (SAVED, AIMS | {"cost": "maximize"}, 'objectives=.*"cost": "minimize".*Give those'),
        (SAVED, AIMS | {"size": "minimize"}, "Give those"),
        (SAVED, None, "Give those"),
        ('{"stp_jax_journal": 1, "space": {"x": {"uniform": [0.0, 1.0]}}}\n', AIMS, "Leave"),
        (SAVED.replace('"gain": 3.0, ', ""), AIMS, "value entry on line 2"),
        (SAVED.replace("[2.0, 3.0]", "[3.0]"), AIMS, "different lengths on line 2"),
    ],
)
def test_a_journal_that_does_not_fit_is_refused_and_left(tmp_path, text, objectives, message):
    (path := tmp_path / "j").write_text(text)
    with pytest.raises(ValueError, match=message):
        tune(space={"x": knobs.uniform(0, 1)}, objectives=objectives, journal=path)
    assert path.read_text() == text


def test_the_curves_go_through_a_journal(tmp_path):
    first = tune(host(training), 100, journal=tmp_path / "j")
    again = tune(host(lambda _: 1 / 0), first.num_evals, journal=tmp_path / "j")
    assert (again.trials, again.front) == (first.trials, first.front)


@pytest.mark.slow
def test_a_search_that_is_killed_goes_on_as_if_it_were_not(tmp_path):
    code = f"""
import itertools, os, jax, stp_jax
counts, space = itertools.count(), {{name: stp_jax.knobs.uniform(0, 1) for name in "xyz"}}
def fun(s):
    if next(counts) == 12:
        os.kill(os.getpid(), 9)
    return {{"gain": s["x"] ** 0.5 - (s["y"] - 0.2) ** 2 - abs(s["z"] - 0.9), "cost": s["x"]}}
options = dict(key=jax.random.key(0), max_evals=20, objectives={AIMS}, journal="j")
stp_jax.tune(stp_jax.host(fun), space, **options)
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == -signal.SIGKILL
    assert len((tmp_path / "j").read_text().splitlines()) == 13
    assert tune(max_evals=20, journal=tmp_path / "j").trials == tune(max_evals=20).trials


def test_it_goes_on_from_2000_trials_on_four_objectives(tmp_path):
    def fun(s):
        return s | {"w": sum((1 - v) ** 2 for v in s.values())}

    objectives, path = dict.fromkeys("wxyz", "minimize"), tmp_path / "j"
    tune(host(fun), 1, objectives=objectives, journal=path)
    with path.open("a") as file:
        for number, row in enumerate(np.random.default_rng(0).random((2000, 3)).tolist(), 1):
            s = dict(zip("xyz", row, strict=True))
            print(json.dumps({"trial": number, "value": fun(s), "settings": s}), file=file)
    assert len(tune(host(fun), 2003, objectives=objectives, journal=path).front) == 2003


@pytest.mark.parametrize(("names", "panels"), [("xy", 1), ("xyz", 3)])
def test_the_plot_has_the_front_among_all_trials(names, panels):
    fun = host(lambda s: {name: s[name] for name in names})
    result = tune(fun, 9, objectives=dict.fromkeys(names, "minimize"))
    figure = result.plot()
    drawn = {each.get_label(): each.get_offsets().tolist() for each in figure.axes[0].collections}
    assert drawn["front"] == [[values["y"], values["x"]] for values in values_of(result)]
    assert (len(drawn["trial"]), len(figure.axes)) == (9, panels)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("y", "x")
    plt.close(figure)


def test_the_sampler_serves_a_study_with_several_directions():
    def objective(trial):
        values = trade({name: trial.suggest_float(name, 0, 1) for name in "xyz"})
        if trial.number % 10 == 3:
            raise optuna.TrialPruned
        return values["gain"], values["cost"]

    study = optuna.create_study(directions=list(AIMS.values()), sampler=stp_jax.optuna_sampler(0))
    study.optimize(objective, 60)
    assert missed([(t.params, trade(t.params)) for t in study.best_trials]) < 0.12
