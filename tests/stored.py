"""Reading the states that releases have stored in tests/data/states."""

import functools
import re
from pathlib import Path

import jax
import numpy as np

from tests.support import assert_same_bits

FOLDER = Path(__file__).parent / "data/states"


def by_name(tree):
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in pairs}


def opened(file):
    """What Orbax gives with no template: nested dicts and lists. Also the run's next points."""
    tree, saved = {}, dict(np.load(file))
    for name, leaf in saved.items():
        *parents, last = name.split(".")
        functools.reduce(lambda node, key: node.setdefault(key, {}), parents, tree)[last] = leaf

    def with_lists(node, name=""):
        if not isinstance(node, dict):
            return node
        node = {key: with_lists(child, key) for key, child in node.items()}
        numbered = all(map(str.isdigit, node)) and name != "params"
        return [node[str(index)] for index in range(len(node))] if numbered else node

    following = tree.pop("next")
    return with_lists(tree), following


def in_format_2(name, lone):
    """The name that an entry has today. `lone` is the strategy, where there is but one."""
    for old, new in [
        (r"learned\.sweep", "strategies.sweep"),
        ("learned", f"strategies.{lone}"),
        (r"\.aim", ".reference"),
    ]:
        name = re.sub(old, new, name)
    return name


def assert_whole(fields, state, lone):
    """All that `adaptive` had learned is in the state. Its tally of restarts is not."""
    today, strategies = by_name(state), state.memory.get("strategies")
    stored = by_name(fields)
    by_leaf = "calm" in state.memory and "memory.learned.factors.1" in stored
    for name, leaf in stored.items():
        if by_leaf and ".factors." in name:
            assert np.all(leaf == strategies["pursuit"]["factors"][0][int(name[-1])])
        elif not re.search(r"learned.*(scatter|stall\.(record|futile|restarts))", name):
            assert_same_bits(today[in_format_2(name, lone)], leaf)
    if scatter := fields["memory"].get("learned", {}).get("scatter"):
        lengths = scatter["radius"] * np.concatenate(scatter["factors"])
        frame = strategies["population"]["frame"]
        np.testing.assert_allclose(frame * np.sqrt(len(frame)), np.diag(lengths), rtol=1e-6)
