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

from stp_jax._evaluation.objective import as_float
from stp_jax._evaluation.terms import (
    Terms,
    default_tolerance,
    read_in_python,
    read_output,
    split_aux,
)
from stp_jax._tuning.space import Setting, Trial

# Takes the number of a run and its record, which is None if it came too late to begin.
Ended = Callable[[int, Trial | None], None]


class Reading(NamedTuple):
    """One output of the objective.

    Attributes:
        value: With the squares of any residuals added.
        excess: Each inequality less its tolerance, so that it holds if this is at most 0.
        aux: The metrics by name.
    """

    value: Any
    excess: Any
    aux: dict[str, Any]


def read(source: str, output: Any, has_aux: bool, *, traced: bool) -> Reading:
    """`source` begins a message: "fun returned"."""
    output, aux = split_aux(source, output, has_aux)
    metrics = _metrics(source, aux, traced) if has_aux else {}
    terms = (read_output if traced else read_in_python)(source, output)
    if not isinstance(terms, Terms):
        return Reading(terms, np.zeros(0, np.float32), metrics)
    if terms.equalities.size:
        raise ValueError(
            f"{source} equalities, which no trial of tune would meet. Work one knob out from the "
            "others, allow a margin with inequalities, or use minimize."
        )
    usual = default_tolerance([terms.inequalities])
    excess = terms.inequalities - (usual if terms.tolerance is None else terms.tolerance)
    with np.errstate(over="ignore"):
        return Reading(terms.value + (terms.residuals**2).sum(), excess, metrics)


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
class Run:
    """A trial that is under way. It goes to a worker with all that decides when it ends.

    Attributes:
        number: As that of its `Trial`.
        setting: Likewise.
        allowance: The stages that the budget keeps for it.
        sign: That times a value is a loss.
        limits: By stage, the loss above which it is cut.
        deadline: The `time.time()` after which it is not to begin.
        is_dropped: Whether the search has ended, and has no use for it.
        curve: Its values so far, or None unless the objective has stages.
        last: Its latest reading.
        is_cut: Whether it was ended before the objective had ended it.
    """

    number: int
    setting: Setting
    allowance: int
    sign: float
    limits: dict[int, float] = dataclasses.field(default_factory=dict)
    deadline: float = math.inf
    is_dropped: bool = False
    curve: list[float] | None = None
    last: Reading | None = None
    is_cut: bool = False

    def take(self, reading: Reading) -> bool:
        """Notes a stage's reading, and says whether the next stage is wanted."""
        self.last = reading
        self.curve = [*(self.curve or ()), value := _value_of(reading)]
        stage, loss = len(self.curve), self.sign * value
        if not loss < math.inf:
            return False
        is_hopeless = loss > self.limits.get(stage, math.inf)
        self.is_cut = is_hopeless or stage >= self.allowance or self.is_dropped
        return not self.is_cut

    def trial(self) -> Trial:
        """The record of it, once it has ended."""
        last = self.last or Reading(math.nan, (), {})
        curve = None if self.curve is None else tuple(self.curve)
        excess = tuple(map(float, last.excess))
        return Trial(
            self.number, self.setting, _value_of(last), curve, self.is_cut, excess, last.aux
        )


class Crew(abc.ABC):
    """What runs trials.

    Attributes:
        size: How many it runs at a time.
        dtype: That of the real knobs. Settings that it cannot tell apart are the same.
    """

    size: int
    dtype: np.dtype

    @abc.abstractmethod
    def work(self, runs: Sequence[Run], ended: Ended, meanwhile: Callable[[], None]) -> None:
        """Begins `runs`, and goes on until some trial has `ended`. It may call `meanwhile`."""

    def compile(self) -> None:  # noqa: B027
        """Does what is no running time."""

    def halt(self) -> None:  # noqa: B027
        """Drops the trials that are under way."""


def _value_of(reading: Reading) -> float:
    """A NaN in any term fails the trial."""
    return math.nan if np.isnan(reading.excess).any() else float(reading.value)
