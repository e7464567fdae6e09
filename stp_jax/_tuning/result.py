"""What `tune` returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stp_jax._drivers.result import Status
from stp_jax._tuning import plot
from stp_jax._tuning.budget import Ledger
from stp_jax._tuning.space import KnobSpace, Trial


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The end of a search, or the search so far.

    Attributes:
        params: The best setting that ran to its end, in the structure of the space and with plain
            Python values. It is None until there is one.
        value: The objective there.
        num_evals: The values of the trials that have ended, those from the journal included.
        status: Why the search ended. It has "converged" if no setting is left to try.
        trials: A dict for each trial, with the knobs by name, any metrics, and the last "value".
            A nested knob has a name like "model.depth". With stages it also has the "stages" that
            it ran, and with inequalities its "violation", which is 0 if it is feasible.
            `pandas.DataFrame` takes the list as it is.
    """

    params: Any
    value: float
    num_evals: int
    status: Status
    trials: list[dict[str, Any]] = dataclasses.field(repr=False)
    _record: plot.Record = dataclasses.field(repr=False)

    def plot(self) -> Any:
        """Draws the values by trial and against each knob, and any curves. Needs matplotlib.

        Returns:
            The figure, to show or to save.
        """
        return plot.draw(self._record)


def tuning_of(space: KnobSpace, ledger: Ledger, status: int) -> Tuning:
    """The result of the trials in a ledger."""
    best = ledger.best
    return Tuning(
        params=None
        if best is None
        else space.filled(space.values(best.setting, space.unchanged())),
        value=math.nan if best is None else best.value,
        num_evals=ledger.spent,
        status=Status(np.int32(status)),
        trials=_rows(space, ledger.trials),
        _record=plot.record_of(space, ledger.trials, ledger.sign),
    )


def _rows(space: KnobSpace, trials: list[Trial]) -> list[dict[str, Any]]:
    """Where names clash, a knob gives way to a column of ours, and a metric to both."""
    ours: dict[str, Callable[[Trial], Any]] = {}
    if any(trial.excess for trial in trials):
        ours["violation"] = lambda trial: math.nan if math.isnan(trial.value) else trial.violation()
    if any(trial.curve is not None for trial in trials):
        ours["stages"] = lambda trial: None if trial.curve is None else len(trial.curve)
    ours["value"] = lambda trial: trial.value
    metrics = dict.fromkeys(name for trial in trials for name in trial.aux or ())
    rows, unchanged = [], space.unchanged()
    for trial in trials:
        knobs = space.row(trial.setting, unchanged)
        row = {f"settings.{name}" if name in ours else name: v for name, v in knobs.items()}
        for name, value in (metrics | (trial.aux or {})).items():
            row[f"aux.{name}" if name in row or name in ours else name] = value
        rows.append(row | {name: column(trial) for name, column in ours.items()})
    return rows
