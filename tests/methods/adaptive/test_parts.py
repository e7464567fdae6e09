"""The parts of `adaptive`, each alone and against a formula."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stp_jax._evaluation.direct import Direct, Objective
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Evaluation, Point
from stp_jax._methods.adaptive import progress
from stp_jax._methods.adaptive.fold import folded
from stp_jax._methods.adaptive.line_search import LineSearch, searching
from stp_jax._methods.adaptive.metrics import Diagonal
from stp_jax._methods.adaptive.strategies import roughness, sweep, trend
from stp_jax._methods.adaptive.strategies.pursuit import Pursuit
from stp_jax._methods.adaptive.strategies.random_lines import LineOptions, RadiusRule, RandomLines
from stp_jax._methods.probing import Probes
from stp_jax._space.space import make_space
from stp_jax._step.parabola import Parabola, fit_parabola

pytestmark = pytest.mark.usefixtures("x64")


def search_line(evaluate, search, value, point):
    return evaluate.singles(*searching(search, Evaluation(value), point)).best


def parabola_of(fun, radius=1.0):
    return fit_parabola(*(jnp.array([fun(t * radius)], float) for t in (0, 1, -1)))


@pytest.mark.parametrize(
    ("fun", "vertex"),
    [
        (lambda t: 5 * (t - 2.5) ** 2 + 7, 2.5),
        (lambda t: (t + 100) ** 2, -10),
        (lambda t: -((t - 0.1) ** 2), -3),
        (lambda t: 4.0, 0),
        (lambda t: np.inf if t > 0 else t, 0),
    ],
)
def test_vertex_of_the_line_model(fun, vertex):
    np.testing.assert_allclose(parabola_of(fun).vertex(), vertex)


def test_a_reading_softens_the_model_halfway_and_stiffens_it_only_when_far_off():
    model = {"curvatures": jnp.ones(3), "target": jnp.array(1.0)}
    readings = {"slopes": jnp.ones(3), "curvatures": jnp.array([0.25, 9.0, 1e4])}
    curvatures, _ = sweep.modelled_curvatures(model, readings, jnp.array(1e-15))
    np.testing.assert_allclose(curvatures, [0.5, 1, 100])


@pytest.mark.parametrize(("minimum", "evals"), [(1.0, 1), (0.2, 2), (7.0, 2), (300.0, 4)])
def test_a_line_search_finds_the_minimum_of_a_parabola(minimum, evals):
    evaluate = Direct(Objective("fun", lambda x: (x - minimum) ** 2, Form()), make_space(0.0), ())
    search = LineSearch(None, jnp.array(-2 * minimum), jnp.int32(4), 0.0, np.inf)
    found = search_line(evaluate, search, jnp.array(minimum**2), lambda length: [length])
    np.testing.assert_allclose(found.length, minimum)
    assert evaluate.num_evals == evals


def test_a_line_search_backs_off_from_a_wall():
    evaluate = Direct(
        Objective("fun", lambda x: jnp.where(x < 0.05, -x, jnp.inf), Form()), make_space(0.0), ()
    )
    search = LineSearch(None, jnp.array(-1.0), jnp.int32(8), 0.0, np.inf)
    assert 0.04 < search_line(evaluate, search, jnp.array(0.0), lambda t: [t]).length < 0.05


@pytest.mark.parametrize("share", [1.0, 0.2])
def test_the_radius_settles_at_its_share_of_the_way_to_the_vertex(share):
    def tuned(_, memory):
        short = roughness.is_due(memory["roughness"])
        length = memory["radius"][None] * jnp.where(short, 1e-3, 1)
        plus, minus = (Evaluation((t * length - 5) ** 2) for t in (1, -1))
        centre = Point([jnp.zeros(1)], Evaluation(jnp.array(25.0)))
        step, seed = SimpleNamespace(centre=centre), np.uint32([1, 2])
        context = SimpleNamespace(step=step, seed=seed, scales=[jnp.ones(())])
        notes = LineOptions(RadiusRule(share, 1.0), short=short)
        feedback = SimpleNamespace(probes=Probes(plus, minus, 0, 0, None), end=centre, notes=notes)
        return strategy.digested(context, memory, feedback)[1]

    strategy = Pursuit(
        1, RandomLines(Diagonal(1), 1, low_rank=False, low_memory=False), gives_way=False
    )
    memory = strategy.init(make_space(jnp.zeros(1)), [jnp.ones(())]) | {"radius": 1e-3}
    memory = jax.lax.fori_loop(0, 400, tuned, memory)
    np.testing.assert_allclose(memory["radius"], 5 * share, rtol=1e-3)


@pytest.mark.parametrize("tau", [1, 4])
def test_blocks_visit_every_axis(tau):
    lines = RandomLines(Diagonal(10), tau, low_rank=False, low_memory=False)
    axes, block = jnp.ones(10, jnp.float32), jnp.int32(0)
    for _ in range(-(-10 // tau)):
        axes = lines.rescaled(axes, block, jnp.full(tau, -2.0), np.float32(0.1))
        block = lines.next_block(block)
    assert np.all(axes <= -2)
    assert block == 0


def test_what_all_axes_change_by_is_left_to_the_radius():
    lines, shares = (
        RandomLines(Diagonal(2), 2, low_rank=False, low_memory=False),
        np.float32([0.5, 0.5]),
    )
    axes = lines.rescaled(jnp.ones(2, jnp.float32), jnp.int32(0), jnp.array([2.0, 8.0]), shares)
    np.testing.assert_allclose(axes, [0.5, 2], rtol=1e-6)


@pytest.mark.parametrize("noise", [0.0, 0.03, 1.0, 30.0])
def test_the_crookedness_of_noisy_lines_is_that_of_two_normal_numbers(noise):
    def read(readings, draws):
        lines = Parabola(draws[0], 2 * noise * draws[1], jnp.ones(2, bool))
        readings = roughness.after_step(readings, lines, 0.0, jnp.bool_(True))
        return readings, readings["short"]

    draws = np.random.default_rng(0).normal(size=(4000, 2, 2))
    _, means = jax.lax.scan(read, roughness.no_readings(1), draws)
    assert means.mean() == pytest.approx(noise / (1 + noise), abs=0.02)  # The mean of y²/(x² + y²).


@given(st.floats(0, 50), st.floats(-1e3, 1e3))
def test_the_headroom_of_steady_values_is_their_fall(fall, start):
    values = np.concatenate([np.full(10, start), [np.nan, np.inf], np.full(400, start - fall)])
    end, _ = jax.lax.scan(after_a_value, trend.no_trend(), values)
    assert trend.headroom(end) == pytest.approx(fall, abs=1e-9)


def after_a_value(seen, value):
    return trend.after_value(seen, value), None


def test_only_idle_periods_in_a_row_are_a_stall():
    seen, stalled = progress.no_progress(), []
    for gain in (0.0, 0.0, 0.5, 1e-17, 0.01, 0.0):
        seen = progress.checked(progress.credited(seen, gain), jnp.array(1.0), 3, least=0.1)
        stalled.append(bool(seen["stalled"]))
    assert stalled == [False] * 5 + [True]


@settings(max_examples=200)
@given(st.floats(0.01, 3.99), st.floats(-20, 20), st.floats(-20, 20), st.sampled_from([4, np.inf]))
def test_folded_steps_stay_in_the_box_and_add_up(x, first, second, upper):
    def move(x, step):
        return map(np.asarray, jax.jit(folded)(*map(np.float64, (x, step, 0, upper, 0.5))))

    middle, mirrored = move(x, first)
    end, _ = move(middle, -second if mirrored else second)
    assert 0 <= middle <= upper
    np.testing.assert_allclose(end, next(move(x, first + second)), atol=1e-6)
