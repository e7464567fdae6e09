"""The picture of a search."""

import math
from typing import Any, NamedTuple

import numpy as np

from stp_jax._checks import import_extra
from stp_jax._tuning.knob import Choice, Integer, Knob
from stp_jax._tuning.space import Trial

_MOST_COLUMNS = 4
_INCHES = 3.2, 2.6
# Positive values get a logarithmic axis if they span more than this factor.
_WIDE = 20
# Values further above the upper quartile than this many times its distance from the best would
# flatten all others, so they are drawn at the edge.
_FAR = 6


class Record(NamedTuple):
    """What a picture shows. `sign` times a value is a loss."""

    knobs: dict[str, Knob]
    trials: tuple[Trial, ...]
    sign: float


def draw(record: Record) -> Any:
    """A figure with a panel for the trials in turn, and one for each knob."""
    panels = 1 + len(record.knobs)
    rows = math.ceil(panels / _MOST_COLUMNS)
    columns = math.ceil(panels / rows)
    figure, grid = import_extra("matplotlib.pyplot", "plot").subplots(
        rows,
        columns,
        figsize=(_INCHES[0] * columns, _INCHES[1] * rows + 0.3),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    first, *others = grid.ravel()
    values = np.array([trial.value for trial in record.trials])
    shown = _fit_axis(first, values, record.sign)
    numbers = np.arange(1, len(values) + 1)
    best = record.sign * np.fmin.accumulate(record.sign * np.where(shown, values, np.nan))
    first.step(numbers, best, where="post", color="C1", label="best so far")
    _scatter(first, numbers, values, shown, record.sign)
    first.set_xlabel("trial")
    first.locator_params("x", integer=True)
    figure.legend(*first.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    for index, (name, knob) in enumerate(record.knobs.items()):
        codes = np.array([trial.setting[index] for trial in record.trials])
        _scatter(others[index], codes, values, shown, record.sign)
        _label(others[index], name, knob)
    for ax in others[len(record.knobs) :]:
        ax.remove()
    for ax in grid[:, 0]:
        ax.set_ylabel("value")
    return figure


def _fit_axis(ax: Any, values: np.ndarray, sign: float) -> np.ndarray:
    """Chooses the scale of the values, and returns which of them it has room for."""
    shown = np.isfinite(values)
    if not shown.any():
        return shown
    if sign > 0 and values[shown].max() > _WIDE * values[shown].min() > 0:
        ax.set_yscale("log")
        values = np.log(np.where(shown, values, np.nan))
    least, quartile = np.quantile(sign * values[shown], [0, 0.75])
    return shown & ((sign * values <= quartile + _FAR * (quartile - least)) | (quartile == least))


def _scatter(ax: Any, x: np.ndarray, values: np.ndarray, shown: np.ndarray, sign: float) -> None:
    if shown.any():
        best = np.argmin(np.where(shown, sign * values, np.inf))
        ax.scatter(x[shown], values[shown], s=12, alpha=0.6, linewidths=0, label="trial")
        ax.scatter(x[best], values[best], s=90, marker="*", color="C1", zorder=3, label="best")
    edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, "linestyle": "", "ms": 4}
    finite = np.isfinite(values)
    for name, which, marker, color in [
        ("far worse", finite & ~shown, "^" if sign > 0 else "v", "C0"),
        ("failed", ~finite, "x", "C3"),
    ]:
        if which.any():
            height = np.full(which.sum(), float(sign > 0))
            ax.plot(x[which], height, marker=marker, color=color, label=name, **edge)


def _label(ax: Any, name: str, knob: Knob) -> None:
    ax.set_xlabel(name)
    if isinstance(knob, Choice):
        names = [str(label)[:20] for label in knob.labels]
        tilt = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 28 else {}
        ax.set_xticks(knob.codes(), names, parse_math=False, **tilt)
        ax.set_xlim(-0.5, len(names) - 0.5)
    elif knob.log:  # type: ignore[attr-defined]
        ax.set_xscale("log")
        ax.tick_params("x", which="minor", labelbottom=knob.high < 10 * knob.low)  # type: ignore
    elif isinstance(knob, Integer):
        ax.locator_params("x", integer=True)
