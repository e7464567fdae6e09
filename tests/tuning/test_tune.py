"""`tune` as a driver: what the objective gets, when the search ends, and what it returns."""

import itertools
import math
import operator
import pickle
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import stp_jax
from stp_jax import Status, knobs

KEY = jax.random.key(0)
SPACE = {
    "rate": knobs.log_uniform(1e-5, 1.0),
    "momentum": knobs.uniform(0.0, 0.99),
    "depth": knobs.integer(1, 6),
    "size": knobs.choice(64, 16, 32),
    "epochs": 3,
}


def loss(s, xp=np):
    whole = xp.asarray(abs(s["depth"] - 4) + abs(s["size"] - 32) // 16, float)
    return (xp.log10(s["rate"]) + 2) ** 2 + (s["momentum"] - 0.9) ** 2 + whole


def on_host(fun=loss, space=SPACE, executor=None, **options):
    return stp_jax.tune(stp_jax.host(fun, executor), space, **{"key": KEY, **options})


@pytest.mark.parametrize("batch", [1, 8])
def test_a_traced_objective_is_traced_once_and_gives_the_values_of_numpy(batch):
    seen = []

    def fun(s, shift):
        seen.append(s)
        return loss(s, jnp) + shift.sum()

    for shift in (1.0, 2.0):
        options = {"key": KEY, "max_evals": 13, "batch": batch, "args": (jnp.full(2, shift),)}
        result = stp_jax.tune(fun, SPACE, **options)
        expected = [loss(trial) + 2 * shift for trial in result.trials]
        np.testing.assert_allclose([t["value"] for t in result.trials], expected, rtol=1e-5)
        assert (result.num_evals, len(expected), result.status) == (13, 13, Status.BUDGET_SPENT)
    _, s = seen  # Once for each search.
    assert [s[name].dtype for name in ("rate", "depth", "size")] == ["float32", "int32", "int32"]
    assert type(s["epochs"]) is int


def test_a_round_is_one_call_and_a_short_one_evaluates_no_more_than_it_may():
    sizes = []

    def simulate(rates):
        sizes.append(rates.size)
        return rates

    def fun(s):
        return jax.pure_callback(simulate, s["rate"], s["rate"], vmap_method="expand_dims")

    stp_jax.tune(fun, SPACE, key=KEY, max_evals=10, batch=4)
    assert sizes == [4, 4, 1, 1]


def test_floats_that_pass_through_stay_concrete_and_flags_are_booleans():
    space = {"flag": knobs.choice(False, True), "half": knobs.choice(1, 0.5), "dropout": 0.1}

    def fun(s):
        return jnp.where(~s["flag"], 1.0, 0.0) + s["half"] if s["dropout"] > 0 else 9.0

    result = stp_jax.tune(fun, space, key=KEY, max_evals=9, batch=8)
    assert (result.params, result.value) == ({"flag": True, "half": 0.5, "dropout": 0.1}, 0.5)


def test_a_host_gets_plain_values_and_the_very_objects():
    calls, options = [], (np.tanh, (1, 2))
    space = SPACE | {"what": knobs.choice(*options)}
    result = on_host(lambda s, log: log.append(s) or loss(s), space, max_evals=4, args=(calls,))
    for s in [*calls, result.params]:
        assert [type(s[name]) for name in SPACE] == [float, float, int, int, int]
        assert any(s["what"] is option for option in options)
    assert len(calls) == 4


def test_an_executor_runs_a_round_side_by_side_and_does_not_change_the_search():
    together, rng = threading.Barrier(4, timeout=60), np.random.default_rng(0)

    def fun(s):
        together.wait()
        time.sleep(rng.random() / 100)
        return loss(s)

    with ThreadPoolExecutor(4) as pool:
        result = on_host(fun, executor=pool, max_evals=16, batch=4)
    assert result.trials == on_host(max_evals=16, batch=4).trials
    assert result.trials != on_host(max_evals=16, batch=4, key=jax.random.key(1)).trials


def test_maximizing_is_minimizing_the_negative_and_the_target_ends_both(capsys):
    low = on_host(max_evals=100, target=0.5)
    high = on_host(lambda s: -loss(s), max_evals=100, target=-0.5, maximize=True, progress=True)
    assert (high.params, high.value, high.num_evals) == (low.params, -low.value, low.num_evals)
    assert low.status == high.status == Status.TARGET_REACHED
    assert [t["value"] <= 0.5 for t in low.trials] == [False] * (low.num_evals - 1) + [True]
    assert f"best={high.value:.6g}" in capsys.readouterr().err


def test_a_callback_sees_each_round_and_can_stop():
    seen = []
    result = on_host(max_evals=99, batch=3, callback=lambda r: seen.append(r) or r.num_evals > 5)
    assert [len(r.trials) for r in seen] == [3, 6]
    assert (result.num_evals, result.status) == (6, Status.STOPPED)


def test_no_round_begins_after_max_seconds():
    result = on_host(lambda s: time.sleep(0.3) or loss(s), max_evals=9, max_seconds=0.25)
    assert (result.num_evals, result.status) == (1, Status.BUDGET_SPENT)
    assert on_host(max_evals=9, max_seconds=0).params is None


@pytest.mark.parametrize("kind", [RuntimeError, KeyboardInterrupt])
def test_an_exception_carries_the_trials_so_far(kind, tmp_path):
    count = itertools.count(1)

    def flaky(s):
        if next(count) == 7:
            raise kind("down")
        return loss(s)

    with pytest.raises(kind, match="same journal") as caught:
        on_host(flaky, max_evals=12, batch=4, journal=tmp_path / "j")
    part = caught.value.stp_result
    assert (part.num_evals, part.status) == (6, Status.STOPPED)
    assert part.value == min(map(loss, part.trials))
    assert on_host(flaky, max_evals=12, journal=tmp_path / "j").trials[:6] == part.trials
    assert next(count) == 14


def test_trials_that_are_running_when_another_raises_are_kept(tmp_path):
    together, starts = threading.Barrier(4, timeout=60), [0.1, 0.2, 0.3, 0.4]

    def fun(x):
        together.wait()
        if x == 0.2:
            raise RuntimeError("down")
        return time.sleep(0.3) or x

    options = {"space": knobs.uniform(0, 1), "max_evals": 4, "start": starts}
    options["journal"] = tmp_path / "j"
    with ThreadPoolExecutor(4) as pool, pytest.raises(RuntimeError, match=r"x=0\.2 r") as caught:
        on_host(fun, executor=pool, batch=4, **options)
    assert [trial["x"] for trial in caught.value.stp_result.trials] == [0.1, 0.3, 0.4]
    assert [t["value"] for t in on_host(lambda _: 9, **options).trials] == [0.1, 0.3, 0.4, 9]


def test_an_executor_that_batch_leaves_idle_gets_a_warning():
    with ThreadPoolExecutor(4) as pool, pytest.warns(UserWarning, match="batch=1"):
        on_host(executor=pool, max_evals=2)
    with ThreadPoolExecutor(1) as pool, warnings.catch_warnings(action="error"):
        on_host(executor=pool, max_evals=2)


@pytest.mark.parametrize(
    ("value", "status", "count"),
    [(math.nan, "no finite value found", 12), (-math.inf, "diverged", 1), (1, "budget spent", 12)],
)
def test_an_objective_with_one_value_ends_as_it_should(value, status, count):
    result = on_host(lambda _: value, max_evals=12)
    assert (str(result.status), result.num_evals) == (status, count)
    np.testing.assert_equal(result.value, value)
    plt.close(result.plot())


def test_the_result_goes_into_pandas_pickle_and_a_plot():
    import pandas as pd

    result = on_host(lambda s: math.nan if s["depth"] > 4 else loss(s), max_evals=20)
    frame = pd.DataFrame(pickle.loads(pickle.dumps(result)).trials)
    assert list(frame) == ["depth", "momentum", "rate", "size", "value"]
    assert frame.loc[frame["value"].idxmin(), "rate"] == result.params["rate"]
    figure = result.plot()
    figure.canvas.draw()
    axes = {ax.get_xlabel(): ax for ax in figure.axes}
    assert list(axes) == ["trial", "depth", "momentum", "rate", "size"]
    np.testing.assert_equal(axes["trial"].lines[0].get_ydata(), np.fmin.accumulate(frame["value"]))
    np.testing.assert_equal(
        axes["rate"].collections[0].get_offsets().data, frame.dropna()[["rate", "value"]].values
    )
    assert (axes["rate"].get_xscale(), axes["momentum"].get_xscale()) == ("log", "linear")
    assert [text.get_text() for text in axes["size"].get_xticklabels()] == ["64", "16", "32"]
    plt.close(figure)


@pytest.mark.parametrize(
    "fun",
    [
        lambda s: jnp.ones(s["depth"]).sum(),
        lambda s: jnp.arange(s["depth"]).sum(),
        lambda s: jnp.ones(9)[: s["depth"]].sum(),
        lambda s: jax.random.normal(KEY, (s["size"], 2)).sum(),
        lambda s: jax.random.split(KEY, s["depth"]).size,
        lambda s: jax.lax.scan(lambda c, _: (c, None), 0.0, length=s["depth"])[0],
        lambda s: sum(range(s["depth"])),
        lambda s: {16: 0.0, 32: 1.0, 64: 2.0}[s["size"]],
        lambda s: 1.0 if s["rate"] > 0.1 else 0.0,
        lambda s: np.log(s["rate"]),
        lambda s: operator.setitem(np.zeros(2), 0, s["rate"]),
    ],
)
def test_an_objective_that_needs_concrete_knobs_is_sent_to_host(fun, tmp_path):
    with pytest.raises(TypeError, match=r"can depend on depth or size.*stp_jax\.host"):
        stp_jax.tune(fun, SPACE, key=KEY, max_evals=4, batch=2, journal=tmp_path / "j")
    assert not (tmp_path / "j").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": {"bend": knobs.choice("relu", "tanh")}}, r"bend has the option 'relu'.*host"),
        ({"space": knobs.log_uniform(1e-60, 1)}, "float32 cannot hold.*jax_enable_x64"),
        ({"space": knobs.integer(0, 2**40)}, "int32 cannot hold"),
        ({"fun": lambda s: jnp.ones(2)}, r"fun returned shape \(2,\)"),
        ({"fun": lambda s: len(5)}, "has no len"),
        ({"fun": 1.0}, "fun must be a function"),
        ({"max_evals": 0}, "max_evals must be at least 1"),
        ({"batch": 2.5}, "batch must be an integer"),
        ({"key": 0}, "key must be a PRNG key"),
        ({"args": [1]}, "args must be a tuple"),
        ({"target": math.nan}, "target must be"),
    ],
)
def test_bad_arguments_name_their_cure(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stp_jax.tune(**{"fun": jnp.sum, "space": SPACE, "key": KEY, "max_evals": 3, **options})


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_tune_cannot_be_transformed(transform):
    with pytest.raises(TypeError, match="batch="):
        transform(lambda x: on_host(max_evals=1, args=(x,)).value)(jnp.ones(2))


def test_debugging_flags_reach_the_objective_alone():
    seen = []

    def fun(s):
        seen.append(float(s["rate"]))
        return loss(s, jnp)

    with jax.disable_jit(), jax.debug_nans(), jax.debug_infs():
        result = stp_jax.tune(fun, SPACE, key=KEY, max_evals=11, batch=4)
        assert seen == pytest.approx([trial["rate"] for trial in result.trials])
        with pytest.raises(FloatingPointError):
            stp_jax.tune(lambda s: jnp.log(-s["rate"]), SPACE, key=KEY, max_evals=1)


@pytest.mark.parametrize("threads", [0, 1])
def test_no_trial_of_a_round_begins_after_the_time_is_up(threads):
    def fun(x):
        time.sleep(1.1)
        return x

    options = {"key": jax.random.key(0), "max_evals": 20, "batch": 8, "max_seconds": 1}
    with ThreadPoolExecutor(1) as pool:
        host = stp_jax.host(fun, pool if threads else None)
        result = stp_jax.tune(host, knobs.uniform(0, 1), **options)
    assert (len(result.trials), result.status) == (1, stp_jax.Status.BUDGET_SPENT)
