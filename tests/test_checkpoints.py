"""Saved states resume bit for bit, and those of released formats still open.

`python -m tests.test_checkpoints` writes the files for a new format or a new optimizer. It never
replaces one: a file here stands for the checkpoints that users hold.
"""

from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import stp_jax
from stp_jax._step.state import FORMAT_VERSION
from tests.support import KEY, OPTIMIZERS, assert_same_bits, bowl, every_method

FOLDER = Path(__file__).parent / "data/states"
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


def begin(name, n, fixed, box):
    """A jitted step, and the parameters and state at the start."""
    opt, params = OPTIMIZERS[name](n, **box), {"b": jnp.ones(2), "w": jnp.linspace(-3, 3, n - 2)}
    step = jax.jit(lambda pair: opt.update(KEY, *pair, lambda p: bowl(p) ** 2))
    return step, (params, opt.init(params, value=bowl(params) ** 2 if fixed else None))


def stepped(step, pair, steps):
    for _ in range(steps):
        pair = step(pair)
    return pair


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


def by_name(tree):
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def reopened(file, template):
    saved, expected = dict(np.load(file)), by_name(template)
    assert sorted(saved) == sorted([*expected, "next"])
    tree = jax.tree.unflatten(jax.tree.structure(template), [saved[name] for name in expected])
    chex.assert_trees_all_equal_shapes_and_dtypes(tree, template)
    return tree, saved["next"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_state_of_format_1_opens_and_goes_on(layout):
    step, start = begin(*LAYOUTS[layout])
    pair, expected = reopened(FOLDER / f"v1_{layout}.npz", start)
    np.testing.assert_allclose(stepped(step, pair, 3)[0]["w"], expected, rtol=1e-3, atol=1e-4)


def new_search(state=None):
    return stp_jax.AskTell(stp_jax.adaptive(), [3.0, -1.0], key=KEY, state=state)


def test_a_search_of_format_1_opens_and_goes_on():
    state, expected = reopened(FOLDER / "v1_ask_tell.npz", new_search().state)
    np.testing.assert_allclose(new_search(state).ask(), expected, rtol=1e-4)


def write(layout, tree, following):
    with open(FOLDER / f"v{FORMAT_VERSION}_{layout}.npz", "xb") as file:
        np.savez_compressed(file, next=following, **by_name(tree))


def write_missing():
    def missing(layout):
        return not (FOLDER / f"v{FORMAT_VERSION}_{layout}.npz").exists()

    for layout in filter(missing, LAYOUTS):
        step, start = begin(*LAYOUTS[layout])
        pair = stepped(step, start, 8)
        write(layout, pair, stepped(step, pair, 3)[0]["w"])
    if missing("ask_tell"):
        search = new_search()
        for _ in range(3):
            search.tell(jax.vmap(bowl)(search.ask()))
        write("ask_tell", search.state, search.ask())


if __name__ == "__main__":
    write_missing()
