"""Performance profiles, after Dolan and Moré (2002).

A solver's profile at a ratio τ is the share of problems that it solves within τ times the cost of
the best solver there. At τ = 1 it is the share on which it is best, and at infinity the share
that it solves.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stp_jax._checks import import_extra

__all__ = ["Profile", "performance_profiles", "plot"]


class Profile(NamedTuple):
    """One solver's profile. Call it with a ratio, or an array of them, to get the share.

    Attributes:
        ratios: Its cost over the best solver's on each problem, and infinity where it failed.
    """

    ratios: np.ndarray

    def __call__(self, ratio: ArrayLike) -> Any:
        solved = np.sort(self.ratios[np.isfinite(self.ratios)])
        return np.searchsorted(solved, ratio, side="right") / len(self.ratios)


def performance_profiles(costs: Mapping[str, ArrayLike]) -> dict[str, Profile]:
    """The profile of each solver.

    Solvers that tie for the least cost are all best. A problem that none solves still counts.

    Args:
        costs: For each solver, a positive cost on each problem. NaN, inf or None is a failure.

    Examples:
        >>> from stp_jax import profiles
        >>> found = profiles.performance_profiles({"a": [10, 30, None, 5], "b": [20, 10, 7, 5]})
        >>> found["a"]([1, 3, np.inf]).tolist()
        [0.5, 0.75, 0.75]
    """
    if not isinstance(costs, Mapping):
        raise TypeError('costs must map each solver to its costs, as in {"stp": [10, 30]}.')
    rows = [np.asarray(row, float) for row in costs.values()]
    shapes = {row.shape for row in rows}
    if len(shapes) != 1 or rows[0].ndim != 1 or rows[0].size == 0:
        raise ValueError(
            f"costs must hold one cost a problem for each solver, but has shapes {shapes}. "
            "Give NaN where a solver failed."
        )
    table = np.where(np.isnan(rows), np.inf, rows)
    if np.any(table <= 0):
        raise ValueError("costs must be positive. Count the evaluation at the start, too.")
    ratios = np.divide(table, table.min(0), out=np.full_like(table, np.inf), where=table < np.inf)
    return {name: Profile(row) for name, row in zip(costs, ratios, strict=True)}


def plot(
    profiles: Mapping[str, Profile],
    ax: Any = None,
    *,
    styles: Mapping[str, Mapping[str, Any]] | None = None,
) -> Any:
    """Draws profiles over a log₂ axis, and returns the axes. Needs matplotlib.

    Args:
        profiles: What `performance_profiles` returned.
        ax: Matplotlib axes to draw on. New ones by default.
        styles: For any solver, keywords for its line, such as `{"color": "red"}`.
    """
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots()
    ratios = np.concatenate([profile.ratios for profile in profiles.values()])
    corners = np.unique(np.append(ratios[np.isfinite(ratios)], 1.0))
    corners = np.append(corners, 2 * corners[-1])
    for name, profile in profiles.items():
        ax.step(corners, profile(corners), where="post", label=name, **(styles or {}).get(name, {}))
    ax.set_xscale("log", base=2)
    ax.set(xlim=(1, corners[-1]), ylim=(0, 1.02))
    ax.set(xlabel="cost over the best solver's", ylabel="share of problems solved")
    ax.legend(loc="lower right")
    return ax
