"""Telling a user which leaves a step carries as factors, and why it makes the others in full."""

import jax

from stp_jax._factors.factored import Report
from stp_jax._space.space import Space


def explained(space: Space, report: Report | None) -> dict[str, str]:
    """A verdict for each moving leaf with two or more axes. None is a step with dense points."""
    paths, factored = jax.tree.leaves_with_path(space.params), sorted(space.layout.factored)

    def verdict(leaf: int) -> str:
        if space.box is not None:
            return "dense: a point within bounds is not of low rank"
        if report is None:
            return "dense: so are this optimizer's points for these parameters"
        if leaf not in factored:
            return "dense: the leaf is too small to gain, or one of many small ones"
        reason = report.reasons.get(factored.index(leaf))
        return "low-rank" if reason is None else f"multiplied out for {reason}"

    return {
        jax.tree_util.keystr(paths[place][0]): verdict(leaf)
        for leaf, place in enumerate(space.moving)
        if space.leaves[leaf].ndim > 1
    }
