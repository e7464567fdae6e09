"""Tells a user which leaves a step carries as factors, and why it materializes the others."""

import jax

from stp_jax._evaluation.direct import Direct
from stp_jax._space.space import Space


def explained(space: Space, evaluate: Direct) -> dict[str, str]:
    """A verdict on the step that `evaluate` has served, for each moving leaf with several axes.

    An obstacle that slows the whole step is the verdict on every moving leaf.
    """
    paths, factored = jax.tree.leaves_with_path(space.params), sorted(space.layout.factored)
    shared, obstacle = evaluate.shared, evaluate.obstacle
    reasons = {} if shared is None or obstacle else shared.reasons()

    def verdict(leaf: int) -> str:
        if space.box is not None:
            return "dense: a point within bounds is not of low rank"
        if shared is None:
            return "dense: so are this optimizer's points for these parameters"
        if leaf not in factored:
            return "dense: the leaf is too small to gain, or one of many small ones"
        reason = reasons.get(factored.index(leaf))
        return "low-rank" if reason is None else f"multiplied out for {reason}"

    return {
        jax.tree_util.keystr(paths[place][0]): obstacle or verdict(leaf)
        for leaf, place in enumerate(space.moving)
        if obstacle or space.leaves[leaf].ndim > 1
    }
