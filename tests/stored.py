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


RENAMED = [
    (r"\.(frame|factors\.\d+)$", ".axes"),
    (r"\.(aim|reference)$", ".target"),
    ("expected", "curvatures"),
    ("last_slopes", "slopes"),
    (r"stall\.", "progress."),
    (r"sweep\.roughness", "sweep.fit"),
    ("grain", "error"),
    ("leader", "active"),
    ("excursion", "iterate"),
    ("calm", "noise.steady_steps"),
    ("echo", "noise"),
    (r"pursuit\.stride", "pursuit.rate"),
    (r"rate\.share", "rate.value"),
    ("verdicts", "validations"),
    (r"training(\.pursuit)?", "pursuit"),
    ("strikes", "failures"),
    (r"iterate\.terms", "iterate.value"),
    (r"schedule\.start", "strategies.model.start"),
    (r"schedule\.(record|score|confirmed)", r"evidence.\1"),
]


def name_today(name, strategies):
    """The name that a stored entry has in a state with these strategies."""
    lone = "sweep" if "pursuit" not in strategies else "pursuit"
    name = re.sub(r"learned(\.sweep)?", f"strategies.{lone}", name)
    for old, new in RENAMED:
        name = re.sub(old, new, name)
    return name


def assert_whole(fields, state):
    """All that `adaptive` had learned is in the state. Format 1's tally of restarts is not."""
    today, strategies, factors = by_name(state), state.memory.get("strategies", {}), []
    for name, leaf in by_name(fields).items():
        if re.search(r"learned.*(scatter|stall\.(record|futile|restarts))", name):
            continue
        new = name_today(name, strategies)
        if ".factors." in name:
            factors.append(np.ravel(leaf))
            axes = today[new]
        elif new not in today and new.endswith("pursuit.age"):
            assert leaf == 0  # A fixed objective has no noisy steps to count.
        elif new not in today and ".multipliers." in new:
            assert not fields["memory"]["multipliers"]["values"].size  # A fit has no constraints.
        elif new.endswith("iterate.first"):  # The first value tells noise and minima from rounding.
            kept = [v for k, v in today.items() if k.endswith(("noise.first", "evidence.top"))]
            assert all(v == leaf for v in kept)
        elif new.endswith("schedule.active") and "start" in fields["memory"]["schedule"]:
            assert today[new] == (leaf == 2)  # That was a population's number on `Terms`.
        elif (
            new.endswith("model.probes")
            and fields["memory"]["schedule"].get("start", 0 * leaf).any()
        ):
            assert today[new] == 0  # A search begins with no probes.
        else:
            assert_same_bits(today[new], leaf)
    if factors and sum(map(len, factors)) > len(axes):  # Format 1 repeated a leaf's factor.
        assert all(np.all(leaf == length) for leaf, length in zip(factors, axes, strict=True))
    elif factors:
        assert_same_bits(axes, np.concatenate(factors))
    if scatter := fields["memory"].get("learned", {}).get("scatter"):
        lengths = scatter["radius"] * np.concatenate(scatter["factors"])
        axes = strategies["population"]["axes"]
        np.testing.assert_allclose(axes * np.sqrt(len(axes)), np.diag(lengths), rtol=1e-6)
