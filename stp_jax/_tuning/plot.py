"""The picture of a search."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stp_jax._checks import import_extra
from stp_jax._tuning.knob import Choice, Integer, Knob
from stp_jax._tuning.objectives import Objectives
from stp_jax._tuning.space import KnobSpace, Trial

_MAX_COLUMNS = 4
# The width and height of one panel.
_INCHES = (3.2, 2.6)
# The width and height of a panel that shows a front.
_FRONT_INCHES = (4.8, 3.6)
# Positive values get a logarithmic axis if they span more than this factor.
_WIDE = 20
# Values further above the upper quartile than this many times its distance from the best would
# flatten all others, so they are drawn at the edge.
_FAR = 6
_MARKS: dict[str, dict[str, Any]] = {
    "trial": {"s": 12, "alpha": 0.6, "linewidths": 0, "color": "C0"},
    "best": {"s": 90, "marker": "*", "color": "C1", "zorder": 3},
    "cut": {"s": 16, "marker": "|", "linewidths": 1, "color": "C7"},
    "infeasible": {"s": 12, "linewidths": 0.6, "facecolors": "none", "edgecolors": "C3"},
}
_FRONT = {"front": {"s": 30, "color": "C1", "zorder": 3}}


class Record(NamedTuple):
    """What a picture shows. `sign` times a value is a loss. A knob not in use has the code NaN."""

    knobs: dict[str, Knob]
    trials: tuple[Trial, ...]
    sign: float
    several: Objectives | None = None


def record_of(space: KnobSpace, trials: Sequence[Trial], objectives: Objectives) -> Record:
    """The record of these trials."""
    knobs: dict[str, Knob] = {}
    for name, knob, _, option in space.flat_knobs:
        while name in knobs:
            name += f" in option {option}"
        knobs[name] = knob
    codes = np.reshape([trial.setting for trial in trials], (-1, len(knobs)))
    settings = map(tuple, np.where(space.in_use(codes), codes, np.nan).tolist())
    shown = tuple(trial._replace(setting=next(settings)) for trial in trials)
    return Record(knobs, shown, objectives.signs[0], objectives if objectives.are_several else None)


def draw(record: Record) -> Any:
    """A figure with a panel for the trials in turn, one for their curves, and one for each knob."""
    if record.several is not None:
        return _draw_front(record.several, list(record.trials))
    has_curves = any(trial.curve for trial in record.trials)
    figure, (first, *others) = _panels(1 + has_curves + len(record.knobs))
    values = np.array([trial.value for trial in record.trials])
    kinds = _kinds(record, _fit_axis(first, values, record.sign))
    numbers = np.arange(1, len(values) + 1)
    best = np.fmin.accumulate(record.sign * np.where(kinds["trial"], values, np.nan))
    first.step(numbers, record.sign * best, where="post", color="C1", label="best so far")
    _scatter(first, numbers, values, kinds, record.sign)
    first.set_xlabel("trial")
    first.locator_params("x", integer=True)
    figure.legend(*first.get_legend_handles_labels(), loc="outside upper center", ncols=7)
    for index, (name, knob) in enumerate(record.knobs.items()):
        codes = np.array([trial.setting[index] for trial in record.trials])
        _scatter(others[has_curves + index], codes, values, kinds, record.sign)
        _label(others[has_curves + index], name, knob)
    if has_curves:
        _curves(others[0], record.trials, values, kinds)
    return figure


def _draw_front(objectives: Objectives, trials: list[Trial]) -> Any:
    """A figure with a panel for each pair of objectives."""
    pairs = list(itertools.combinations(range(len(objectives.names)), 2))
    figure, panels = _panels(len(pairs), _FRONT_INCHES, sharey=False)
    trials = [trial for trial in trials if np.isfinite(trial.values()).all()]
    front = objectives.front(trials)
    kinds = {
        "trial": [trial for trial in trials if not trial.cut and trial.violation() == 0],
        "cut": [trial for trial in trials if trial.cut],
        "infeasible": [trial for trial in trials if not trial.cut and trial.violation() > 0],
        "front": front,
    }
    values = {kind: np.array([t.values() for t in some]) for kind, some in kinds.items() if some}
    for ax, (up, across) in zip(panels, pairs, strict=True):
        for kind, rows in values.items():
            ax.scatter(rows[:, across], rows[:, up], label=kind, **(_MARKS | _FRONT)[kind])
        for axis, index in (("x", across), ("y", up)):
            column = np.array([trial.values()[index] for trial in trials])
            is_wide = len(column) and column.max() > _WIDE * column.min() > 0
            scale = "log" if is_wide else "linear"
            ax.set(**{f"{axis}label": objectives.names[index], f"{axis}scale": scale})
        if len(pairs) == 1 and front:
            ax.step(*values["front"].T[::-1], where="pre", color="C1", lw=1)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _panels(count: int, inches: Any = _INCHES, *, sharey: bool = True) -> tuple[Any, list[Any]]:
    rows = math.ceil(count / _MAX_COLUMNS)
    columns = math.ceil(count / rows)
    figure, grid = import_extra("matplotlib.pyplot", "plot").subplots(
        rows,
        columns,
        figsize=(inches[0] * columns, inches[1] * rows + 0.3),
        sharey=sharey,
        squeeze=False,
        layout="constrained",
    )
    for ax in grid.ravel()[count:]:
        ax.remove()
    for ax in grid[:, 0]:
        ax.set_ylabel("value")
    return figure, list(grid.ravel()[:count])


def _kinds(record: Record, shown: np.ndarray) -> dict[str, np.ndarray]:
    """For each entry of the legend, which trials it marks."""
    values = np.array([trial.value for trial in record.trials])
    cut = shown & np.array([trial.cut for trial in record.trials], bool)
    infeasible = shown & ~cut & np.array([trial.violation() > 0 for trial in record.trials], bool)
    whole = shown & ~cut & ~infeasible
    order = np.argsort(np.where(whole, record.sign * values, np.inf), kind="stable")
    return {
        "trial": whole,
        "best": whole & np.isin(np.arange(len(order)), order[:1]),
        "cut": cut,
        "infeasible": infeasible,
        "far worse": np.isfinite(values) & ~shown,
        "failed": ~np.isfinite(values),
    }


def _curves(
    ax: Any, trials: Sequence[Trial], values: np.ndarray, kinds: dict[str, np.ndarray]
) -> None:
    """Early values may lie far off, so they do not widen the axis."""
    ax.set_ylim(ax.get_ylim())
    for trial, is_best in zip(trials, kinds["best"], strict=True):
        colour = "C1" if is_best else "C7" if trial.cut else "C0"
        style = {"color": colour, "lw": 1.5 if is_best else 0.6, "zorder": 3 if is_best else 2}
        ax.plot(np.arange(1, len(trial.curve or ()) + 1), trial.curve or (), alpha=0.8, **style)
    stages = np.array([len(trial.curve or ()) for trial in trials])
    ax.scatter(stages[kinds["cut"]], values[kinds["cut"]], **_MARKS["cut"])
    ax.set_xlabel("stage")
    ax.locator_params("x", integer=True)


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


def _scatter(
    ax: Any, x: np.ndarray, values: np.ndarray, kinds: dict[str, np.ndarray], sign: float
) -> None:
    for name, style in _MARKS.items():
        if (which := kinds[name]).any():
            ax.scatter(x[which], values[which], label=name, **style)
    edge = {"transform": ax.get_xaxis_transform(), "clip_on": False, "linestyle": "", "ms": 4}
    for name, marker, color in [
        ("far worse", "^" if sign > 0 else "v", "C0"),
        ("failed", "x", "C3"),
    ]:
        if (which := kinds[name]).any():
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
