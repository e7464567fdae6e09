"""What `tune` returns."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stp_jax._drivers.result import Status
from stp_jax._tuning import plot
from stp_jax._tuning.budget import Ledger
from stp_jax._tuning.objectives import Objectives
from stp_jax._tuning.space import KnobSpace, Trial


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The end of a search, or the search so far.

    Attributes:
        params: The best setting that ran to its end, in the structure of the space and with plain
            Python values. It is None until there is one. With several objectives, it is the first
            of the `front`.
        value: The objective there, or the first of several.
        num_evals: The values of the trials that have ended, those from the journal included.
        status: Why the search ended. It has "converged" if no setting is left to try.
        trials: A dict for each trial, with the knobs by name, any metrics, and the last "value"
            or each of several objectives. A nested knob has a name like "model.depth". With stages
            it also has the "stages" that it ran, and with inequalities its "violation", which is 0
            if it is feasible. `pandas.DataFrame` takes the list as it is.
    """

    params: Any
    value: float
    num_evals: int
    status: Status
    trials: list[dict[str, Any]] = dataclasses.field(repr=False)
    _record: plot.Record = dataclasses.field(repr=False)
    # None with one objective, whose front follows from the other fields.
    _front: list[tuple[Any, dict[str, float]]] | None = dataclasses.field(default=None, repr=False)

    @property
    def front(self) -> list[tuple[Any, dict[str, float]]]:
        """The best trade-offs, as pairs of a setting and its values by name.

        They are the feasible trials that ran to their end and that no other dominates, by being as
        good in every objective and better in one. The best in the first objective comes first.
        With one objective, the best trial stands alone, and its name is "value".
        """
        if self._front is not None:
            return self._front
        has_one = Objectives(("value",), (self._record.sign,)).front(list(self._record.trials))
        return [(self.params, {"value": self.value})] * bool(has_one)

    def plot(self) -> Any:
        """Draws the values by trial and against each knob, and any curves. Needs matplotlib.

        With several objectives, it draws the front among all trials for each pair of them.

        Returns:
            The figure, to show or to save.
        """
        return plot.draw(self._record)


def tuning_of(space: KnobSpace, ledger: Ledger, status: int) -> Tuning:
    """The result of the trials in a ledger."""
    best, objectives, unchanged = ledger.best, ledger.objectives, space.unchanged()

    def params_of(trial: Trial) -> Any:
        return space.filled(space.values(trial.setting, unchanged))

    front = None
    if objectives.are_several:
        front = [(params_of(t), objectives.named(t)) for t in objectives.front(ledger.trials)]
    return Tuning(
        params=None if best is None else params_of(best),
        value=math.nan if best is None else best.value,
        num_evals=ledger.spent,
        status=Status(np.int32(status)),
        trials=_rows(space, ledger.trials, objectives),
        _record=plot.record_of(space, ledger.trials, objectives),
        _front=front,
    )


def _rows(space: KnobSpace, trials: list[Trial], objectives: Objectives) -> list[dict[str, Any]]:
    """Where names clash, a knob gives way to a column of ours, and a metric to both."""
    ours: dict[str, Callable[[Trial], Any]] = {}
    if any(trial.excess for trial in trials):
        ours["violation"] = lambda trial: math.nan if math.isnan(trial.value) else trial.violation()
    if any(trial.curve is not None for trial in trials):
        ours["stages"] = lambda trial: None if trial.curve is None else len(trial.curve)
    for index, name in enumerate(objectives.names):
        ours[name] = functools.partial(lambda index, trial: trial.values()[index], index)
    metrics = dict.fromkeys(name for trial in trials for name in trial.aux or ())
    rows, unchanged = [], space.unchanged()
    for trial in trials:
        knobs = space.row(trial.setting, unchanged)
        row = {f"settings.{name}" if name in ours else name: v for name, v in knobs.items()}
        for name, value in (metrics | (trial.aux or {})).items():
            row[f"aux.{name}" if name in row or name in ours else name] = value
        rows.append(row | {name: column(trial) for name, column in ours.items()})
    return rows
