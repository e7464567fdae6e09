"""A trial while it runs, and what is read from the objective at each of its stages."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._evaluation.objective import as_float, read_value
from stp_jax._evaluation.terms import (
    Terms,
    default_tolerance,
    read_in_python,
    read_output,
    split_aux,
)
from stp_jax._tuning.objectives import Objectives
from stp_jax._tuning.space import Setting, Trial

# By stage, the losses of rivals: a trial that one of them dominates is cut. An entry is one number,
# or has a row for each rival and a column for each objective.
CutLimits = Mapping[int, Any]
# Takes the number of a trial and its record, which is None if it came too late to begin.
Ended = Callable[[int, Trial | None], None]


class Reading(NamedTuple):
    """One output of the objective.

    Attributes:
        values: One for each objective. A single one has the squares of any residuals added.
        excess: Each inequality less its tolerance, so that it holds if this is at most 0.
        aux: The metrics by name.
    """

    values: tuple[Any, ...]
    excess: Any
    aux: dict[str, Any]


class ExpectedOutput(NamedTuple):
    """What the objective is to return."""

    objectives: Objectives
    has_aux: bool


def read(source: str, output: Any, expected: ExpectedOutput, *, traced: bool) -> Reading:
    """Reads one output of the objective. `source` begins a message: "fun returned"."""
    output, aux = split_aux(source, output, expected.has_aux)
    metrics = _metrics(source, aux, traced) if expected.has_aux else {}
    reader, others = read_output if traced else read_in_python, []
    if expected.objectives.are_several:
        given = output.value if isinstance(output, Terms) else output
        first, *others = _in_order(source, given, expected.objectives.names, traced)
        output = dataclasses.replace(output, value=first) if isinstance(output, Terms) else first
    terms = reader(source, output)
    if not isinstance(terms, Terms):
        return Reading((terms, *others), np.zeros(0, np.float32), metrics)
    if others and terms.residuals.size:
        raise ValueError(
            f"{source} residuals, but nothing says to which of the objectives they belong. Add "
            "their squares to that one."
        )
    if terms.equalities.size:
        raise ValueError(
            f"{source} equalities, which no trial of tune would meet. Work one knob out from the "
            "others, allow a margin with inequalities, or use minimize."
        )
    usual = default_tolerance([terms.inequalities])
    excess = terms.inequalities - (usual if terms.tolerance is None else terms.tolerance)
    with np.errstate(over="ignore"):
        return Reading((terms.value + (terms.residuals**2).sum(), *others), excess, metrics)


def _in_order(source: str, given: Any, names: tuple[str, ...], traced: bool) -> list[Any]:
    """The values of several objectives. One NaN may stand for a trial that has failed in all."""
    number = read_value if traced else as_float
    if isinstance(given, float | np.floating) and math.isnan(given):
        given = dict.fromkeys(names, given)
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{source} a {type(given).__name__}, but with objectives it must be a dict with the "
            f"names {', '.join(names)}. Metrics go beside it, with has_aux=True."
        )
    if missing := [name for name in names if name not in given]:
        raise ValueError(
            f"{source} no {missing[0]!r}, but the names {list(given)}. Return a value for each "
            "of the objectives."
        )
    if extra := [name for name in given if name not in names]:
        raise ValueError(
            f"{source} {extra[0]!r}, which is not among the objectives. Add it to them, or return "
            "it as a metric with has_aux=True."
        )
    return [number(f"{source} a dict whose {name} is", given[name]) for name in names]


def _metrics(source: str, aux: Any, traced: bool) -> dict[str, Any]:
    if not isinstance(aux, Mapping):
        raise TypeError(
            f"{source} an aux of type {type(aux).__name__}, but tune makes columns of it. Return a "
            'dict of numbers, as in (loss, {"accuracy": accuracy}).'
        )
    names = functools.partial(jax.tree_util.keystr, simple=True, separator=".")
    leaves = {names(path): leaf for path, leaf in jax.tree.leaves_with_path(dict(aux))}
    return {
        name: _metric(f"{source} an aux whose {name} is", v, traced) for name, v in leaves.items()
    }


def _metric(source: str, leaf: Any, traced: bool) -> Any:
    """One number. Counts and flags keep their type."""
    if not isinstance(leaf, int | np.integer | np.bool_ | jax.Array) or np.size(leaf) != 1:
        return as_float(source, leaf)
    return jnp.reshape(leaf, ()) if traced else np.asarray(leaf).item()


@dataclasses.dataclass
class ActiveTrial:
    """A trial that is under way. It goes to a worker with all that decides when it ends.

    Attributes:
        number: The trial's place in the order in which settings were chosen.
        setting: The setting that it tries.
        allowance: The stages that the budget reserves for it.
        signs: Each objective's value times its sign is a loss.
        limits: By stage, the losses at which it is cut.
        deadline: The `time.time()` after which it is not to begin.
        is_dropped: Whether the search has ended, and has no use for it.
        curve: Its values so far, or None unless the objective has stages.
        last: Its latest reading.
        is_cut: Whether it was ended before the objective had ended it.
    """

    number: int
    setting: Setting
    allowance: int
    signs: tuple[float, ...]
    limits: CutLimits = dataclasses.field(default_factory=dict)
    deadline: float = math.inf
    is_dropped: bool = False
    curve: list[tuple[float, ...]] | None = None
    last: Reading | None = None
    is_cut: bool = False

    def take(self, reading: Reading) -> bool:
        """Notes a stage's reading, and says whether the next stage is wanted."""
        self.last, self.curve = reading, self.curve or []
        self.curve.append(values := _values_of(reading))
        stage, losses = len(self.curve), np.multiply(self.signs, values)
        if not (losses < math.inf).all():
            return False
        rivals = np.atleast_2d(self.limits.get(stage, math.inf))
        is_hopeless = bool(np.any((losses >= rivals).all(axis=1) & (losses > rivals).any(axis=1)))
        self.is_cut = is_hopeless or stage >= self.allowance or self.is_dropped
        return not self.is_cut

    def trial(self) -> Trial:
        """The finished trial."""
        last = self.last or Reading((math.nan,) * len(self.signs), (), {})
        (value, curve), *others = (
            (value, None if self.curve is None else tuple(row[k] for row in self.curve))
            for k, value in enumerate(_values_of(last))
        )
        excess = tuple(map(float, last.excess))
        return Trial(
            self.number, self.setting, value, curve, self.is_cut, excess, last.aux, tuple(others)
        )


class WorkerPool(abc.ABC):
    """The interface of whatever runs trials: compiled lanes, or Python workers.

    Attributes:
        size: The number of trials that it runs at a time.
        dtype: The dtype of the real knobs. Settings that it cannot tell apart are the same.
    """

    size: int
    dtype: np.dtype

    @abc.abstractmethod
    def work(
        self, trials: Sequence[ActiveTrial], ended: Ended, meanwhile: Callable[[], None]
    ) -> None:
        """Begins `trials`, and goes on until some trial has `ended`. It may call `meanwhile`."""

    def compile(self) -> None:  # noqa: B027
        """Compiles ahead, so that this does not count as running time."""

    def halt(self) -> None:  # noqa: B027
        """Drops the trials that are under way."""


def _values_of(reading: Reading) -> tuple[float, ...]:
    """The value of each objective. All are NaN if any inequality is."""
    has_failed = np.isnan(reading.excess).any()
    return tuple(math.nan if has_failed else float(value) for value in reading.values)
