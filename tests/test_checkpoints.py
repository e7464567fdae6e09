"""Saved states resume bit for bit, and those of released formats still open.

`python -m tests.test_checkpoints` writes the files for a new format or a new optimizer. It never
replaces one: a file here stands for the checkpoints that users hold.
"""

import itertools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import stp_jax
from stp_jax._step.formats import FORMAT_VERSION
from tests.stored import FOLDER, assert_whole, by_name, opened
from tests.support import KEY, OPTIMIZERS, assert_same_bits, bowl, every_method, slow

# Every layout of state: an optimizer, its n, whether the objective is fixed, and its box.
LAYOUTS = {
    **{
        name: (name, 5, True, {})
        for name in ("sphere", "success_rule", "pstp_weighted", "dds", "rgf")
    },
    "sphere_changing": ("sphere", 5, False, {}),
    "adaptive": ("adaptive", 5, True, {}),
    "adaptive_bounded": ("adaptive", 5, True, {"lower": -4.0}),
    "adaptive_changing": ("adaptive", 5, False, {}),
    "adaptive_diagonal": ("adaptive", 250, True, {}),
    "adaptive_by_leaf": ("adaptive", 250, False, {}),
}


def constrained(p):
    return stp_jax.Terms(bowl(p), residuals=p["b"] ** 2 - 2, equalities=p["w"].sum() - 1)


# Those that format 3 has added.
WITH_TERMS = {
    "adaptive_modelled": ("adaptive", 5, True, {}, constrained),
    "adaptive_penalized": ("adaptive", 250, False, {}, constrained),
}
# Those that format 4 has added.
WIDE = {
    "adaptive_wide": ("adaptive_wide", 5, False, {"lower": -4.0}),
    "adaptive_wide_modelled": ("adaptive_wide", 5, True, {}, constrained),
    "adaptive_wide_limited": ("adaptive_wide", 250, True, {}),
    "adaptive_wide_on_lines": ("adaptive_wide", 250, False, {}),
    "adaptive_wide_penalized": ("adaptive_wide", 250, True, {}, constrained),
}


def begin(name, n, fixed, box, fun=lambda p: bowl(p) ** 2):
    """A jitted step, and the parameters and state at the start."""
    opt, params = OPTIMIZERS[name](n, **box), {"b": jnp.ones(2), "w": jnp.linspace(-3, 3, n - 2)}
    step = jax.jit(lambda pair: opt.update(KEY, *pair, fun))
    return step, (params, opt.init(params, **{"value" if fixed else "like": fun(params)}))


def stepped(step, pair, steps):
    for _ in range(steps):
        pair = step(pair)
    return pair


@pytest.mark.device
@every_method
def test_orbax_resumes_bit_for_bit(name, tmp_path):
    step, start = begin(name, 5, True, {"upper": 9.0})
    middle = stepped(step, start, 23)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", middle)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", start)
        params, fields = checkpointer.restore(tmp_path / "run")
    for pair in (restored, (params, stp_jax.State(**fields))):
        assert_same_bits(stepped(step, pair, 10), stepped(step, middle, 10))


def assert_goes_on(version, layout, start, end, expected):
    if version < FORMAT_VERSION and layout.startswith("adaptive"):  # It promises no path.
        assert bowl(end) < bowl(start)
    else:
        # Their differences of close values amplify rounding.
        rtol = 1e-2 if layout.startswith(("rgf", "adaptive")) else 1e-3
        np.testing.assert_allclose(end["w"], expected, rtol=rtol, atol=1e-4)


every_format = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


@every_format
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stored_state_opens_whole_and_goes_on(version, layout):
    step, start = begin(*LAYOUTS[layout])
    (params, fields), expected = opened(FOLDER / f"v{version}_{layout}.npz")
    pair = params, stp_jax.State(**fields)
    chex.assert_trees_all_equal_shapes_and_dtypes(pair, start)
    assert_whole(fields, pair[1])
    assert_goes_on(version, layout, params, stepped(step, pair, 3)[0], expected)


@pytest.mark.parametrize(
    ("version", "layout"),
    [
        *itertools.product(range(3, FORMAT_VERSION + 1), WITH_TERMS),
        *itertools.starmap(slow, itertools.product(range(4, FORMAT_VERSION + 1), WIDE)),
    ],
)
def test_a_stored_state_of_a_later_kind_opens_whole_and_goes_on(version, layout):
    step, start = begin(*(WITH_TERMS | WIDE)[layout])
    (params, fields), expected = opened(FOLDER / f"v{version}_{layout}.npz")
    pair = params, stp_jax.State(**fields)
    chex.assert_trees_all_equal_shapes_and_dtypes(pair, start)
    assert_whole(fields, pair[1])
    np.testing.assert_allclose(stepped(step, pair, 3)[0]["w"], expected, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("version", "layout"),
    [
        *itertools.product(range(1, FORMAT_VERSION), [n for n in LAYOUTS if "adaptive" in n]),
        *itertools.product(range(3, FORMAT_VERSION), WITH_TERMS),
    ],
)
def test_chains_are_upgraded_one_by_one(version, layout):
    (_, fields), _ = opened(FOLDER / f"v{version}_{layout}.npz")
    twice = lambda tree: jax.tree.map(lambda leaf: np.stack([leaf, leaf]), tree)  # noqa: E731
    assert_same_bits(stp_jax.State(**twice(fields)), twice(stp_jax.State(**fields)))


@pytest.mark.slow
def test_an_orbax_folder_of_the_first_release_goes_on_under_noise():
    with ocp.StandardCheckpointer() as checkpointer:
        params, fields = checkpointer.restore(FOLDER / "v1_orbax")
    state = stp_jax.State(**fields)
    assert_whole(fields, state)

    def noisy(params, key):
        return bowl(jax.tree.map(lambda v: v + jax.random.normal(key, v.shape) / 100, params))

    end = stp_jax.minimize(noisy, params, key=KEY, state=state, stochastic=True, max_steps=200)
    assert (state.count, end.num_steps) == (10, 200)
    assert bowl(end.params) < bowl(params) / 100


@pytest.mark.parametrize("layout", ["sphere_changing", slow("adaptive_bounded")])
def test_a_pickle_of_format_1_goes_on_in_a_scan_and_in_minimize(layout):
    (params, fields), expected = opened(FOLDER / f"v1_{layout}.npz")
    # What the release wrote for a NamedTuple: the class by its name, and then its fields.
    values = pickle.dumps(tuple(fields[name] for name in stp_jax.State._fields), protocol=2)
    state = pickle.loads(b"\x80\x02cstp_jax._step.state\nState\n" + values[2:-1] + b"\x81.")
    (name, n, fixed, box), (step, _) = LAYOUTS[layout], begin(*LAYOUTS[layout])
    scanned, _ = jax.lax.scan(lambda pair, _: (step(pair), None), (params, state), length=3)
    options = {"optimizer": OPTIMIZERS[name](n, **box), "stochastic": not fixed, "max_steps": 11}
    result = stp_jax.minimize(lambda p, *_: bowl(p) ** 2, params, key=KEY, state=state, **options)
    for end in (scanned[0], result.params):
        assert_goes_on(1, layout, params, end, expected)


def test_a_result_and_its_optimizer_as_the_first_release_pickled_them():
    opt, result = pickle.loads((FOLDER / "v1_result.pickle").read_bytes())
    assert (result.status, result.num_steps) == (stp_jax.Status.BUDGET_SPENT, 3)
    assert opt == stp_jax.adaptive(lower=1.0)
    end = stp_jax.minimize(bowl, result.params, key=KEY, optimizer=opt, state=result.state)
    np.testing.assert_allclose(end.params, 1, rtol=1e-6)


def test_a_state_of_a_later_format_is_refused():
    _, (params, state) = begin(*LAYOUTS["sphere"])
    later = jax.tree.map(lambda leaf: leaf + 1, state)
    with pytest.raises(ValueError, match="Upgrade stp_jax"):
        stp_jax.minimize(bowl, params, key=KEY, optimizer=OPTIMIZERS["sphere"](5), state=later)


def new_search(state=None, **box):
    return stp_jax.AskTell(stp_jax.adaptive(**box), [3.0, -1.0], key=KEY, state=state)


@every_format
def test_a_stored_search_opens_and_goes_on(version):
    state, expected = opened(FOLDER / f"v{version}_ask_tell.npz")
    np.testing.assert_allclose(new_search(state).ask(), expected, rtol=1e-4)
    assert np.all(new_search(state, lower=4.0).ask() >= 4)


@pytest.mark.slow
@pytest.mark.parametrize("handed_out", [4, 1])
def test_points_that_a_noisy_search_of_format_1_handed_out_can_be_told(handed_out):
    def search(state):
        return stp_jax.AskTell(opt, [3.0, -1.0], key=KEY, state=state, stochastic=True)

    opt = stp_jax.adaptive(tau=2)
    state, points = opened(FOLDER / f"v1_ask_tell_noisy_{handed_out}.npz")
    going_on = search(search(state).state)
    before = 1 + state["optimizer"]["num_evals"] + state["num_told"]
    going_on.tell(jax.vmap(bowl)(points))
    assert going_on.num_evals == before + handed_out
    for _ in range(200):
        going_on.tell(jax.vmap(bowl)(going_on.ask()))
    assert bowl(going_on.params) < 0.01


def test_a_trial_point_that_a_fit_of_format_3_handed_out_is_not_taken_for_todays():
    def tell(points):
        search.tell(stp_jax.Terms(residuals=points - 3))

    state, handed_out = opened(FOLDER / "v3_ask_tell_trial.npz")
    search = stp_jax.AskTell(stp_jax.adaptive(), [900.0, -700.0], key=KEY, state=state)
    tell(handed_out)
    assert search.num_evals == 1 + 4 + 1
    for _ in range(20):
        np.testing.assert_allclose(search.value, np.sum((search.params - 3) ** 2), rtol=1e-5)
        tell(search.ask())
    np.testing.assert_allclose(search.params, 3, atol=1e-3)


def test_dense_points_of_format_1_are_not_taken_for_low_rank_ones():
    state, handed_out = opened(FOLDER / "v1_ask_tell_matrix.npz")
    x0 = np.zeros((1024, 1024), np.float32)
    search = stp_jax.AskTell(stp_jax.adaptive(tau=2), x0, key=KEY, state=state)
    search.tell(np.zeros(handed_out))
    assert (search.value, search.num_evals) == (1, 1 + handed_out)
    assert np.linalg.matrix_rank(search.ask()[0][:9, :9]) == 1


def test_a_model_of_format_1_keeps_its_factor_for_each_entry():
    (params, fields), _ = opened(FOLDER / "v1_adaptive_matrix.npz")
    state = stp_jax.State(**fields)
    assert_whole(fields, state)
    end = stp_jax.minimize(bowl, params, key=KEY, state=state, max_steps=9)
    assert end.state.memory["strategies"]["pursuit"]["axes"].shape == (96 * 96 + 2,)
    assert end.value < state.value


def write(layout, tree, following):
    with open(FOLDER / f"v{FORMAT_VERSION}_{layout}.npz", "xb") as file:
        np.savez_compressed(file, next=following, **by_name(tree))


def write_missing():
    def missing(layout):
        return not (FOLDER / f"v{FORMAT_VERSION}_{layout}.npz").exists()

    for layout in filter(missing, layouts := LAYOUTS | WITH_TERMS | WIDE):
        step, start = begin(*layouts[layout])
        pair = stepped(step, start, 8)
        write(layout, pair, stepped(step, pair, 3)[0]["w"])
    if missing("ask_tell"):
        search = new_search()
        for _ in range(3):
            search.tell(jax.vmap(bowl)(search.ask()))
        write("ask_tell", search.state, search.ask())


if __name__ == "__main__":
    write_missing()
