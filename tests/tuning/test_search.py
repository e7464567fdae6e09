"""How `tune` chooses its trials, and the process that it chooses by."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import stp_jax
from stp_jax import Status, knobs
from stp_jax._tuning import process
from stp_jax._tuning.evidence import scores_of

CUBE = [knobs.uniform(0, 1)] * 4


def search(fun, space, max_evals, seed=0, **options):
    """The result, and its settings as rows."""
    options |= {"key": jax.random.key(seed), "max_evals": max_evals}
    result = stp_jax.tune(stp_jax.host(fun), space, **options)
    return result, [tuple(trial.values())[:-1] for trial in result.trials]


def bowl(x):
    return np.sum((np.array(x) - [0.2, 0.7, 0.9, 0.35]) ** 2)


def rows_of(places, scores, under_way=0, blank=0, ordered=True):
    count = len(scores)
    places = np.concatenate([places, np.zeros((blank, places.shape[1]))])
    index = np.arange(len(places))
    flags = 1.0 * (index < count), 1.0 * (index < count + under_way)
    ordered = np.full(places.shape[1], ordered)
    return process.TrainingSet(places, np.pad(scores, (0, under_way + blank)), *flags, ordered)


@pytest.mark.parametrize("blank", [5, 28])  # Blocks of one row, and a full, a part and a blank one.
def test_the_process_predicts_as_scikit_learns_does(x64, blank):
    rng, lengths = np.random.default_rng(0), np.array([0.2, 0.5, 3.0])
    places, scores, new = rng.random((20, 3)), rng.normal(size=20), rng.random((9, 3))
    kernel = 2.0 * kernels.Matern(lengths, nu=1.5) + kernels.ConstantKernel(1.0)
    theirs = GaussianProcessRegressor(kernel, alpha=0.05 + 1e-6, optimizer=None).fit(places, scores)
    mean, deviation = theirs.predict(new, return_std=True)

    kernel = process.Kernel(np.log(lengths), np.log(2.0), np.log(0.05))
    ours = process.condition(kernel, rows_of(places, scores, blank=blank))
    np.testing.assert_allclose(process.predict(ours, new), (mean, deviation), rtol=1e-7)
    bar = scores.min() - 0.1
    gain = stats.norm(mean[0], deviation[0]).expect(lambda score: bar - score, ub=bar)
    assert np.exp(process.log_improvement(ours, new, 0.1)[0]) == pytest.approx(gain, rel=1e-4)

    busy = process.condition(kernel, rows_of(np.r_[places, new[:2]], scores, under_way=2, blank=3))
    busy_mean, busy_deviation = process.predict(busy, new)
    np.testing.assert_allclose(busy_mean, mean, rtol=1e-7)
    assert np.all(busy_deviation[:2] < 0.01 * deviation[:2])


def test_the_fit_finds_the_noise_and_which_knob_matters(x64):
    rng = np.random.default_rng(0)
    places = rng.random((90, 3))
    kernel = process.fit(rows_of(places, np.sin(9 * places[:, 0]) + 0.3 * rng.normal(size=90)))
    assert np.all(kernel.lengths[1:] > kernel.lengths[0] + math.log(4))
    assert np.exp(kernel.noise) == pytest.approx(0.3**2, rel=0.5)


def test_an_option_is_no_closer_to_its_neighbour_than_to_any_other(x64):
    places, kernel = np.linspace(0.1, 0.9, 5)[:, None], process.Kernel(np.zeros(1), 0.0, -4.0)
    posterior = process.condition(kernel, rows_of(places[:1], np.ones(1), ordered=False))
    own, *others = process.predict(posterior, places)[0].tolist()
    assert own > others[0]
    assert others == [others[0]] * 4


@given(st.lists(st.floats(min_value=-1.79e308, allow_nan=False), min_size=2, unique=True))
def test_scores_are_finite_and_keep_the_order_of_any_losses(losses):
    scores = scores_of(np.sort(losses), np.arange(len(losses))[:, None])
    assert np.isfinite(scores).all()
    assert np.all(np.diff(scores) >= 0)


def test_scale_and_offset_do_not_change_the_search():
    assert search(bowl, CUBE, 16)[1] == search(lambda x: 1e9 * bowl(x) - 3e9, CUBE, 16)[1]


def test_it_opens_with_long_three_point_steps_from_the_best_so_far():
    _, (middle, plus, minus, *others) = search(bowl, CUBE, 5)
    assert middle == (0.5,) * 4
    np.testing.assert_allclose(np.add(plus, minus), 1.0, atol=1e-4)
    assert np.abs(np.subtract(plus, middle)).min() >= 0.1
    best = min(middle, plus, minus, key=bowl)
    assert np.isclose(np.mean(others, axis=0), best, atol=1e-4).any()  # The rest is reflected.


@pytest.mark.parametrize("batch", [1, 8])
def test_it_gets_closer_than_ten_thousand_random_trials_would(batch):
    # The ball of that radius fills 1/50,000 of the cube.
    assert search(bowl, CUBE, 64, batch=batch)[0].value < 0.045**2


def test_it_finds_the_best_of_mixed_knobs_and_an_end_of_a_range():
    penalty = dict(zip("abcdef", [2, 0.5, 3, 0, 3, 1], strict=True))
    space = [
        knobs.choice(*penalty),
        knobs.integer(1, 1000, log=True),
        knobs.integer(-5, 5),
        CUBE[0],
    ]

    def fun(x):
        return penalty[x[0]] + abs(math.log(x[1] / 3)) + abs(x[2] - 2) / 2 + 2 * x[3]

    assert search(fun, space, 80)[0].params == ["d", 3, 2, 0.0]


def test_a_batch_is_spread_out():
    _, rows = search(bowl, CUBE, 24, batch=8)
    assert pdist(rows[16:]).min() > 0.02


def test_it_learns_where_trials_fail():
    def fun(x):  # Three quarters of the cube fail, the middle among them.
        return math.nan if x[0] > 0.45 or x[1] < 0.45 else bowl(x)

    result, _ = search(fun, CUBE, 60)
    assert np.isnan([trial["value"] for trial in result.trials[20:]]).mean() < 0.3
    assert result.value < 0.01


def test_failures_at_random_do_not_stall_it():
    rng = np.random.default_rng(0)
    assert search(lambda x: math.nan if rng.random() < 0.2 else bowl(x), CUBE, 80)[0].value < 0.002


@given(sizes=st.lists(st.integers(1, 3), min_size=4, max_size=4), batch=st.integers(1, 9))
def test_a_finite_space_is_tried_once_and_then_the_search_ends(sizes, batch):
    space = [knobs.integer(1, sizes[0], log=True), knobs.integer(1, sizes[1])]
    space += [knobs.choice(*range(1, size + 1)) for size in sizes[2:]]
    result, rows = search(sum, space, 500, batch=batch)
    assert sorted(rows) == list(itertools.product(*(range(1, size + 1) for size in sizes)))
    assert (result.value, result.status) == (4, Status.CONVERGED)


def test_the_rarest_settings_are_reached_too():
    result, rows = search(lambda _: 0.0, knobs.integer(1, 600, log=True), 999, batch=50)
    assert (sorted(rows), result.status) == ([(i,) for i in range(1, 601)], Status.CONVERGED)


def test_settings_that_float32_cannot_tell_apart_are_one():
    options = {"key": jax.random.key(0), "max_evals": 99, "batch": 2}
    result = stp_jax.tune(lambda x: x * 0, knobs.uniform(2**24, 2**24 + 8), **options)
    assert (result.num_evals, result.status) == (5, Status.CONVERGED)


@pytest.mark.slow
def test_the_model_compiles_once_for_any_number_of_trials(caplog):
    search(bowl, CUBE, 10)
    with jax.log_compiles():
        result, rows = search(bowl, CUBE, 300, batch=140)
    assert len(set(rows)) == 300
    assert result.value < 0.045**2
    assert "Compiling" not in caplog.text


def test_a_mesh_and_float64_that_the_user_has_set_do_no_harm():
    plain = search(bowl, CUBE, 11)[1]
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("devices",))), jax.enable_x64(True):
        assert search(bowl, CUBE, 11)[1] == plain
        options = {"key": jax.random.key(0), "max_evals": 11, "batch": 4}
        result = stp_jax.tune(lambda x: x, knobs.log_uniform(1e-60, 1), **options)
    assert 0 < result.value == result.params < 1e-45
