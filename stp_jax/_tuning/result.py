"""What `tune` returns."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stp_jax._drivers.result import Status
from stp_jax._tuning import plot
from stp_jax._tuning.space import KnobSpace, Trial


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The end of a search, or the search so far.

    Attributes:
        params: The best setting, in the structure of the space and with plain Python values. It is
            None until a trial has ended.
        value: The objective there.
        num_evals: The trials that have ended, those from the journal included.
        status: Why the search ended. It has "converged" if no setting is left to try.
        trials: A dict for each trial, with the knobs by name and the "value". A nested knob has
            a name like "model.depth". `pandas.DataFrame` takes the list as it is.
    """

    params: Any
    value: float
    num_evals: int
    status: Status
    trials: list[dict[str, Any]] = dataclasses.field(repr=False)
    _record: plot.Record = dataclasses.field(repr=False)

    def plot(self) -> Any:
        """Draws the best value by trial, and the value against each knob. Needs matplotlib.

        Returns:
            The figure, to show or to save.
        """
        return plot.draw(self._record)


def tuning_of(space: KnobSpace, trials: Sequence[Trial], sign: float, status: int) -> Tuning:
    """The result of these trials. `sign` times a value is a loss."""
    best = min(trials, key=lambda t: (math.isnan(t.value), sign * t.value), default=None)
    columns = ["settings.value" if name == "value" else name for name in space.knobs]
    rows = space.unchanged_values([trial.setting for trial in trials])
    return Tuning(
        params=None if best is None else space.filled(*space.unchanged_values([best.setting])),
        value=math.nan if best is None else best.value,
        num_evals=len(trials),
        status=Status(np.int32(status)),
        trials=[
            dict(zip(columns, row, strict=True), value=trial.value)
            for row, trial in zip(rows, trials, strict=True)
        ],
        _record=plot.Record(space.knobs, tuple(trials), sign),
    )
