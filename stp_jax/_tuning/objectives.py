"""What a search is to improve: one value, or several objectives with their directions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stp_jax._tuning.space import Trial

DIRECTIONS = {"minimize": 1.0, "maximize": -1.0}
# With more objectives, nearly every trial of a small budget would lie on the front.
_MAX_OBJECTIVES = 4
# The columns that `Tuning.trials` has of its own.
_RESERVED = ("stages", "violation")


class Objectives(NamedTuple):
    """A name for each objective, and the sign that turns its value into a loss."""

    names: tuple[str, ...]
    signs: tuple[float, ...]

    @property
    def are_several(self) -> bool:
        """Whether the objective returns a dict."""
        return len(self.names) > 1

    def described(self) -> dict[str, str]:
        """The objectives as a user gives them."""
        words = {sign: word for word, sign in DIRECTIONS.items()}
        return {name: words[sign] for name, sign in zip(self.names, self.signs, strict=True)}

    def named(self, trial: Trial) -> dict[str, float]:
        """A trial's last values by name."""
        return dict(zip(self.names, trial.values(), strict=True))

    def losses(self, trials: list[Trial]) -> np.ndarray:
        """A row of losses for each trial. It is all +inf if any objective has failed."""
        values = np.reshape([trial.values() for trial in trials], (-1, len(self.signs)))
        losses = values * self.signs
        return np.where((losses < np.inf).all(axis=1, keepdims=True), losses, np.inf)

    def front(self, trials: list[Trial]) -> list[Trial]:
        """The whole, feasible trials that no other dominates, by their first objective."""
        trials = [trial for trial in trials if not trial.cut and trial.violation() == 0]
        return [trials[row] for row in undominated(self.losses(trials))]


def undominated(losses: np.ndarray) -> list[int]:
    """The rows that have not failed and that no other dominates, in lexicographic order.

    A row dominates another if it is nowhere higher and somewhere lower. So equal rows all stay.
    """
    left, kept = np.lexsort(losses.T[::-1]), []
    left = left[losses[left, 0] < np.inf]
    while len(left):
        rows = losses[left]
        kept += left[(rows == rows[0]).all(axis=1)].tolist()
        left = left[(rows < rows[0]).any(axis=1)]
    return kept


def read_objectives(objectives: Any, maximize: Any, target: Any) -> Objectives:
    """Checks the arguments of `tune` that have these names."""
    if objectives is None:
        return Objectives(("value",), (-1.0 if maximize else 1.0,))
    if not isinstance(objectives, Mapping) or not all(isinstance(n, str) for n in objectives):
        raise TypeError(
            'objectives must be a dict like {"accuracy": "maximize", "latency": "minimize"}, but '
            f"got {objectives!r}."
        )
    if not 2 <= len(objectives) <= _MAX_OBJECTIVES:
        raise ValueError(
            f"objectives has {len(objectives)} names, but it needs two to four. For one, leave it "
            "out and return a number. For more, turn some into inequalities of Terms."
        )
    for name, direction in objectives.items():
        if not isinstance(direction, str) or direction not in DIRECTIONS:
            raise ValueError(
                f'objectives has the direction {direction!r} for {name}. Give "minimize" or '
                '"maximize".'
            )
        if name in _RESERVED:
            raise ValueError(f"objectives has {name}, which is a column of trials. Rename it.")
    if maximize:
        raise ValueError("maximize cannot be given with objectives, which has the directions.")
    if target is not None:
        raise ValueError(
            "target cannot be given with objectives, since a front has no one value. To stop "
            "early, give a callback that looks at the result's front."
        )
    return Objectives(tuple(objectives), tuple(DIRECTIONS[word] for word in objectives.values()))
