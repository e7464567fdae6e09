"""Knobs, spaces and starts."""

import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stp_jax
from stp_jax import knobs

SPACE = {"rate": knobs.log_uniform(1e-5, 1), "depth": knobs.integer(1, 6), "epochs": 3}
SPACE["bend"] = knobs.choice("relu", "tanh")
GOOD = {"rate": 0.1, "depth": 2, "bend": "tanh"}


def tried(space, max_evals=1, **options):
    calls = []
    fun = stp_jax.host(lambda s: calls.append(s) or 0.0)
    result = stp_jax.tune(fun, space, key=jax.random.key(0), max_evals=max_evals, **options)
    return calls, result


@st.composite
def ranges(draw):
    kind = draw(st.sampled_from(["uniform", "log_uniform", "integer", "log integer"]))
    if "integer" in kind:
        ends = st.lists(st.integers(1 if "log" in kind else -(10**12), 10**12), min_size=2)
        return knobs.integer(*sorted(draw(ends)[:2]), log="log" in kind)
    ends = st.lists(st.floats(1e-300 if "log" in kind else -1e300, 1e300), min_size=2, unique=True)
    return getattr(knobs, kind)(*sorted(draw(ends)[:2]))


@settings(max_examples=200)
@given(knob=ranges())
def test_places_cover_a_range_in_order_from_end_to_end(knob):
    codes = knob.code_at(np.linspace(0, 1, 101))
    assert (codes[0], codes[-1]) == (knob.low, knob.high)
    assert np.all(np.diff(codes) >= 0)
    assert np.all(np.abs(knob.place_of(codes) - 0.5) <= 0.5 + 1e-9)


@pytest.mark.parametrize(
    ("knob", "split", "share"),
    [
        (knobs.uniform(-1, 3), 0, 1 / 4),
        (knobs.log_uniform(1e-5, 1), 1e-3, 2 / 5),
        (knobs.integer(1, 4), 1.5, 1 / 4),
        (knobs.integer(1, 100, log=True), 9.5, math.log(9.5 / 0.5) / math.log(100.5 / 0.5)),
        (knobs.choice(*"abc"), 0.5, 1 / 3),
    ],
)
def test_each_part_of_a_range_gets_its_share(knob, split, share):
    assert np.mean(knob.code_at(np.linspace(0, 1, 10_001)) < split) == pytest.approx(
        share, abs=1e-3
    )


def test_real_values_are_short_but_fine():
    places = np.random.default_rng(0).random(1000)
    for knob in (knobs.uniform(0, 0.99), knobs.log_uniform(1e-5, 1), knobs.uniform(1e6, 1e6 + 1)):
        codes = knob.code_at(places)
        assert max(len(repr(code)) for code in codes.tolist()) <= 13
        np.testing.assert_allclose(knob.place_of(codes), places, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: knobs.uniform(1, 0), "empty.*Swap"),
        (lambda: knobs.integer(3, 2), "empty.*Swap"),
        (lambda: knobs.uniform(1, 1), "no width.*hold it fixed"),
        (lambda: knobs.log_uniform(0, 1), "above 0.*use uniform"),
        (lambda: knobs.integer(0, 9, log=True), "above 0.*Start at 1"),
        (lambda: knobs.uniform(0, math.inf), "high must be a finite"),
        (lambda: knobs.uniform(-1e308, 1e308), "too wide"),
        (lambda: knobs.uniform("0", 1), "low must be a real number"),
        (lambda: knobs.uniform(np.zeros(2), 1), "make a list"),
        (lambda: knobs.integer(0.5, 2), "low must be an integer"),
        (lambda: knobs.integer(0, 2**60), "logarithm"),
        (lambda: knobs.choice(), "no options"),
        (lambda: knobs.choice(["a", "b"]), r"choice\(\*options\)"),
        (lambda: knobs.choice("a", "b", "a"), "'a' twice"),
        (lambda: tried({"rate": (0, 1)}), "no knobs"),
        (lambda: tried({}), "no knobs"),
        (lambda: tried(knobs.choice(None, {"rate": SPACE["rate"]})), "do not nest"),
        (lambda: tried(SPACE, start=GOOD | {"rate": 2}), "start has rate=2.*outside log_uniform"),
        (lambda: tried(SPACE, start=GOOD | {"rate": math.nan}), "outside"),
        (lambda: tried(SPACE, start=GOOD | {"rate": [0.1]}), "outside"),
        (lambda: tried(SPACE, start=GOOD | {"rate": np.int64(0)}), "outside"),
        (lambda: tried(knobs.uniform(300, 400), start=np.uint8(44)), "outside"),
        (lambda: tried(SPACE, start=[GOOD, GOOD | {"depth": 2.5}]), r"start\[1\] has depth=2.5"),
        (lambda: tried(SPACE, start=GOOD | {"bend": "gelu"}), r"outside choice\('relu', 'tanh'"),
        (lambda: tried(SPACE, start={"rate": 0.1}), "no value for bend"),
        (lambda: tried(SPACE, start=GOOD | {"size": 1}), r"start\['size'\] is not in the space"),
        (lambda: tried(SPACE, start=GOOD | {"epochs": 4}), "holds it at 3"),
    ],
)
def test_bad_input_names_its_cure(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_starts_come_first_once_each_and_as_they_are():
    other = {"rate": jnp.float32(1e-5), "depth": np.int64(6), "bend": "relu", "epochs": 3}
    calls, _ = tried(SPACE, 3, start=[GOOD | {"rate": 1 / 3}, other, other])
    assert calls[:2] == [GOOD | {"rate": 1 / 3, "epochs": 3}, other | {"rate": 1e-5}]
    assert calls[2] not in calls[:2]


def test_a_list_is_one_start_or_several_as_fits_the_space():
    space = [knobs.choice((8, 8), (16,), None), knobs.integer(0, 9)]
    assert tried(space, start=[(16,), 4])[0] == [[(16,), 4]]
    assert tried(space, 2, start=[[None, 1], [(8, 8), 2]])[0] == [[None, 1], [(8, 8), 2]]
    assert tried(space[1], 2, start=[7, 3])[0] == [7, 3]


def test_any_pytree_is_a_space_and_its_other_leaves_pass_through():
    Model, data = collections.namedtuple("Model", "sizes bias"), np.ones(3)
    space = {"model": Model([knobs.integer(2, 2), 7], None), "data": data, "value": SPACE["bend"]}
    [call], result = tried(space)
    assert call["model"] == Model([2, 7], None)
    assert call["data"] is data
    assert list(result.trials[0]) == ["model.sizes.0", "settings.value", "value"]
