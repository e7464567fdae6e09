"""Trials in stages: `staged` in lanes, and generators in turn, in threads and in processes."""

import itertools
import json
import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stp_jax
from stp_jax import Status, Terms, knobs
from tests.tuning.objectives import STAGES, curve, train

SPACE = {"a": knobs.uniform(0, 1), "b": knobs.uniform(0, 1)}


def search(fun, trainings, space=SPACE, **options):
    options = {"key": jax.random.key(0), "max_evals": trainings * STAGES} | options
    return stp_jax.tune(fun, space, **options)


def check(result, trainings, sign=1):
    """What holds for every search on `curve`."""
    rows = result.trials
    expected = [sign * curve(row, row["stages"]) for row in rows]
    np.testing.assert_allclose([row["value"] for row in rows], expected, rtol=1e-5)
    assert (trainings - 1) * STAGES < result.num_evals <= trainings * STAGES
    assert result.num_evals == sum(row["stages"] for row in rows)
    assert len(rows) > 1.5 * trainings
    best = min(
        (row for row in rows if row["stages"] == STAGES), key=lambda row: sign * row["value"]
    )
    assert (result.params, result.value) == ({"a": best["a"], "b": best["b"]}, best["value"])


def counted(done, s):
    return done + 1, curve(s, done + 1)


STAGED = stp_jax.staged(lambda s: 0.0, counted, STAGES)


@pytest.mark.parametrize("batch", [1, 4])
def test_lanes_give_the_values_of_python_and_trace_each_function_once(batch, caplog):
    traced = []

    def init(s, shift):
        return traced.append("init") or {"done": shift, "key": jax.random.key(0)}

    def step(carry, s, shift):
        done, value = counted(carry["done"] - shift, s)
        return traced.append("step") or carry | {"done": done + shift}, value

    def quiet_after_the_first(result):
        if result.num_evals <= batch * STAGES:
            caplog.clear()

    search(stp_jax.host(train), 3)  # The model compiles.
    with jax.log_compiles():
        options = {"batch": batch, "args": (2.0,), "callback": quiet_after_the_first}
        check(search(stp_jax.staged(init, step, STAGES), 16, **options), 16)
    assert traced == ["init", "step"]
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_a_lane_takes_a_new_trial_while_the_others_go_on():
    calls = []

    def spy(done):
        calls.append(np.ravel(done).tolist())
        return done

    def step(done, s):
        return counted(jax.pure_callback(spy, done, done, vmap_method="expand_dims"), s)

    result = search(stp_jax.staged(lambda s: jnp.zeros(()), step, STAGES), 30, batch=4)
    assert sum(map(len, calls)) == result.num_evals
    assert any(min(done) == 0 and max(done) > 0 for done in calls if len(done) == 4)
    first_short = next(index for index, done in enumerate(calls) if len(done) < 4)
    assert 4 * first_short > result.num_evals - 4 * STAGES


@pytest.mark.parametrize("sign", [1, -1])
def test_a_generator_that_is_cut_is_closed_and_one_that_is_not_runs_out(sign):
    ends = []

    def fun(s):
        stages = []
        try:
            for value in train(s):
                stages.append(value)
                yield sign * value
            stages.append("end")
        finally:
            ends.append(stages)

    result = search(stp_jax.host(fun), 10, maximize=sign < 0)
    check(result, 10, sign)
    counts = [row["stages"] + (row["stages"] == STAGES) for row in result.trials]
    assert list(map(len, ends))[:-1] == counts[:-1]
    assert len(ends) == len(counts)


def test_staged_is_a_generator_in_host_and_without_jit():
    assert list(STAGED({"a": 0.1, "b": 0.2})) == list(train({"a": 0.1, "b": 0.2}))
    check(search(stp_jax.host(STAGED), 5), 5)
    with jax.disable_jit():
        check(search(STAGED, 5), 5)


def test_a_free_thread_begins_a_trial_while_another_still_runs():
    begun, enough = itertools.count(), threading.Event()

    def fun(s):
        if (number := next(begun)) == 0:
            assert enough.wait(60)
        if number == 8:
            enough.set()
        return train(s)

    with ThreadPoolExecutor(3) as pool:
        check(search(stp_jax.host(fun, pool), 24, batch=3), 24)


@pytest.mark.slow
def test_generators_are_cut_in_other_processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        check(search(stp_jax.host(train, pool), 12, batch=2), 12)


@pytest.mark.slow
@settings(max_examples=25)
@given(stages=st.integers(1, 9), budget=st.integers(1, 70), batch=st.integers(1, 4))
@pytest.mark.filterwarnings("ignore:(No trial ran|With batch=1)")
def test_the_budget_is_a_hard_limit(stages, budget, batch):
    values = []

    def fun(s):
        for stage in range(1, stages + 1):
            values.append(curve(s, stage))
            yield values[-1]

    with ThreadPoolExecutor(2) as pool:
        result = search(stp_jax.host(fun, pool), 0, max_evals=budget, batch=batch)
    assert budget - stages < len(values) == result.num_evals <= budget
    if budget > 2 * stages + batch:
        assert result.value == curve(result.params, stages)


def test_cutting_beats_whole_trainings():
    space = SPACE | {name: knobs.uniform(0, 1) for name in "cd"}

    def wider(s):
        return (value + (s["c"] - 0.1) ** 2 + (s["d"] - 0.9) ** 2 for value in train(s))

    whole = search(stp_jax.host(lambda s: list(wider(s))[-1]), 0, space, max_evals=16)
    assert search(stp_jax.host(wider), 8, space).value < whole.value


def test_in_a_finite_space_no_leader_is_cut():
    result = search(stp_jax.host(train), 99, {"a": knobs.choice(*np.arange(12) / 10), "b": 0.7})
    assert (result.params["a"], result.status) == (0.2, Status.CONVERGED)
    assert [row["stages"] < STAGES for row in result.trials].count(True) >= 2


@pytest.mark.slow
def test_where_the_early_leaders_lose_it_cuts_less_and_still_finds_the_best():
    def misleading(s):
        *early, last = train(s)
        return iter([*(-value for value in early), last])

    true, false = (search(stp_jax.host(fun), 25) for fun in (train, misleading))
    assert len(false.trials) < len(true.trials)
    assert false.value < 1 / STAGES + 0.002


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "draws"), [(0.001, 10), (0.01, 1), (0.3, 10)])
def test_stages_that_foretell_nothing_cut_nothing(noise, draws):
    def regret(seed):
        rng = np.random.default_rng(seed)

        def fun(s):
            yield from np.resize(1 + noise * rng.normal(size=draws), 10)
            yield from [curve(s, math.inf)] * 10

        return search(stp_jax.host(fun), 20, key=jax.random.key(seed)).value

    assert np.median([regret(seed) for seed in range(5)]) < 2e-4


def test_scouts_follow_the_starts_and_end_at_the_first_rung():
    starts = [{"a": 0.9, "b": 0.1}, {"a": 1.0, "b": 0.0}]
    stages = [row["stages"] for row in search(stp_jax.host(train), 10, start=starts).trials]
    assert stages[:28] == [STAGES] * 2 + [2] * 25 + [STAGES]


@pytest.mark.parametrize("wrap", [stp_jax.host, lambda f: f], ids=["host", "traced"])
def test_the_last_stage_gives_the_metrics_and_inequalities(wrap):
    def step(done, s):
        done, value = counted(done, s)
        return done, (Terms(value, inequalities=0.5 - s["a"]), {"epochs": done})

    result = search(wrap(stp_jax.staged(lambda s: 0.0, step, STAGES)), 14, has_aux=True, batch=2)
    assert all(row["epochs"] == row["stages"] for row in result.trials)
    assert 0.4999 <= result.params["a"] < 0.55


def test_a_carry_may_hold_functions():
    def step(model, s):
        return model, model(jnp.stack([s["a"], s["b"]]))[0]

    model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    with jax.numpy_rank_promotion("allow"):
        result = search(stp_jax.staged(lambda s: model, step, 2), 0, max_evals=8, batch=2)
    assert result.value == pytest.approx(float(step(model, result.params)[1]))


@pytest.mark.parametrize("fun", [STAGED, stp_jax.host(train)], ids=["lanes", "generator"])
def test_after_a_crash_what_was_under_way_begins_again_and_nothing_else(fun, tmp_path):
    def crash(result):
        if len(result.trials) > 12:
            raise KeyboardInterrupt

    options = {"batch": 4, "journal": tmp_path / "j"}
    with pytest.raises(KeyboardInterrupt) as caught:
        search(fun, 20, callback=crash, **options)
    lines = list(map(json.loads, options["journal"].read_text().splitlines()[1:]))
    ended = {line["trial"] for line in lines}
    lost = [t["settings"] for v in lines for t in v.get("under_way", ()) if t["trial"] not in ended]
    assert bool(lost) == (fun is STAGED)
    result = search(fun, 20, **options)
    check(result, 20)
    assert all(row in result.trials for row in caught.value.stp_result.trials)
    tried = [{"a": row["a"], "b": row["b"]} for row in result.trials]
    assert all(tried.count(setting) == 1 for setting in [*tried, *lost])
    with pytest.raises(ValueError, match=f"trial of {STAGES} stages, but num_stages is 30"):
        search(stp_jax.staged(lambda s: 0.0, counted, 30), 20, **options)


@pytest.mark.parametrize("threads", [0, 3])
def test_ctrl_c_closes_the_generators_and_keeps_the_trials_that_had_ended(threads, interruptible):
    begun, closed, numbers = [], [], itertools.count()

    def fun(s):
        begun.append(number := next(numbers))
        try:
            for stage, value in enumerate(train(s)):
                if (number, stage) == (6, 1):
                    os.kill(os.getpid(), signal.SIGINT)
                time.sleep(0.2 * (number >= 6))
                yield value
        finally:
            closed.append(number)

    with ThreadPoolExecutor(3) as pool:
        with pytest.raises(KeyboardInterrupt) as caught:
            search(stp_jax.host(fun, pool if threads else None), 99, batch=threads or 1)
        assert sorted(closed) == sorted(begun)
    part = caught.value.stp_result
    assert (part.status, 4 <= len(part.trials) < len(begun)) == (Status.STOPPED, True)


@pytest.mark.slow
def test_time_that_runs_out_lets_the_lanes_finish_and_a_target_needs_a_whole_trial():
    def slow(result):
        time.sleep(2 * (len(result.trials) > 4))

    result = search(STAGED, 99, batch=4, max_seconds=2, callback=slow)
    assert (result.status, result.num_evals < 13 * STAGES) == (Status.BUDGET_SPENT, True)
    rising = stp_jax.host(lambda s: iter([-1.0, *train(s)]))
    result = search(rising, 99, target=1 / STAGES + 0.01)
    assert (result.status, result.trials[-1]["stages"]) == (Status.TARGET_REACHED, STAGES + 1)


@pytest.mark.parametrize("bad", [[], [1e-9, math.nan, 1e-9], [math.inf, 0]])
@pytest.mark.parametrize("first", [True, False])
def test_a_generator_that_yields_nothing_or_nan_has_failed(bad, first):
    def fun(s):
        return iter(bad) if (s["a"] <= 0.5 if first else s["a"] > 0.5) else train(s)

    result = search(stp_jax.host(fun), 8)
    failed = [row for row in result.trials if not row["value"] < math.inf]
    assert {row["stages"] for row in failed} == {min(len(bad), 1 + (len(bad) > 2))}
    assert result.value == curve(result.params, STAGES)


@pytest.mark.parametrize("lengths", [(5, 20), (20, 5), (1, 12)])
@pytest.mark.filterwarnings("error")
def test_a_generator_that_stops_early_by_itself_has_finished(lengths):
    def length(s):
        return lengths[s["a"] < 0.4]

    def fun(s):
        return (curve(s, stage) for stage in range(1, length(s) + 1))

    result = search(stp_jax.host(fun), 20)
    assert all(row["value"] < math.inf for row in result.trials)
    assert result.value == pytest.approx(list(fun(result.params))[-1])
    assert (
        result.value < min(curve({"a": a, "b": 0.7}, length({"a": a})) for a in (0.2, 0.4)) + 0.02
    )


def test_a_start_that_the_budget_has_cut_runs_to_its_end_on_resuming(tmp_path):
    options = {"start": {"a": 0.9, "b": 0.1}, "journal": tmp_path / "j"}
    with pytest.warns(UserWarning, match="No trial ran to its end"):
        search(stp_jax.host(train), 0, max_evals=10, **options)
    rows = search(stp_jax.host(train), 10, **options).trials
    assert [row["stages"] for row in rows if row["a"] == 0.9] == [10, STAGES]


def test_a_lane_that_gives_nan_is_freed_at_once():
    def step(done, s):
        done, value = counted(done, s)
        return done, jnp.where((s["a"] > 0.6) & (done == 1), jnp.nan, value)

    rows = search(stp_jax.staged(lambda s: 0.0, step, STAGES), 10, batch=3).trials
    assert {(row["stages"], str(row["value"])) for row in rows if row["a"] > 0.6} == {(1, "nan")}


def test_a_region_that_begins_well_and_fails_late_is_shunned():
    def fun(s):
        return (math.nan if i == 15 and s["a"] < 0.3 else v for i, v in enumerate(train(s)))

    result = search(stp_jax.host(fun), 20)
    assert sum(math.isnan(row["value"]) for row in result.trials) < 10
    assert result.params["a"] < 0.4


def test_a_budget_too_small_for_one_trial_gets_a_warning():
    with pytest.warns(UserWarning, match="No trial ran to its end within max_evals=5"):
        result = search(stp_jax.host(train), 0, max_evals=5)
    assert (result.params, result.num_evals, result.status) == (None, 5, Status.NO_FINITE_VALUE)


def test_the_plot_shows_each_curve_and_where_it_was_cut():
    result = pickle.loads(pickle.dumps(search(stp_jax.host(train), 6)))
    figure = result.plot()
    figure.canvas.draw()
    (panel,) = (ax for ax in figure.axes if ax.get_xlabel() == "stage")
    for line, row in zip(panel.lines, result.trials, strict=True):
        assert list(line.get_ydata()) == list(train(row))[: row["stages"]]
    cuts = [[row["stages"], row["value"]] for row in result.trials if row["stages"] < STAGES]
    assert panel.collections[0].get_offsets().tolist() == cuts
    plt.close(figure)


def with_step(step, init=lambda s: {"w": jnp.zeros(2)}):
    return lambda: search(stp_jax.staged(init, step, 3), 1, batch=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (with_step(lambda c, s: ({"w": jnp.zeros(3)}, 0.0)), r"\['w'\] from float32\[2\] to .*\[3"),
        (with_step(lambda c, s: ({"w": c["w"] > 0}, 0.0)), r"from float32\[2\] to bool\[2\]"),
        (with_step(lambda c, s: (c | {"n": 1}, 0.0)), r"\['n'\] from nothing to int32"),
        (with_step(lambda c, s: c), r"step returned a dict.*\(carry, value\)"),
        (with_step(lambda c, s: (c, c["w"])), r"step returned shape \(2,\)"),
        (with_step(lambda c, s: (c, float(s["a"]))), "step needs a concrete value"),
        (with_step(counted, lambda s: float(s["a"])), "init needs a concrete value"),
        (lambda: stp_jax.staged(0.0, counted, 3), "init must be a function"),
        (lambda: stp_jax.staged(counted, counted, 0), "num_stages must be at least 1"),
        (lambda: search(STAGED, 0, max_evals=5), "max_evals is 5, but it counts stages"),
        (lambda: search(train, 2), r"fun is a generator.*stp_jax\.staged"),
        (lambda: search(stp_jax.host(lambda s: iter("ab")), 2), "fun yielded a str"),
    ],
)
def test_bad_input_names_its_cure(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
