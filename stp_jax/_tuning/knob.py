"""One knob, in three views: its values, their codes, and their places between 0 and 1.

A code is the value itself, or the index of an option. Equal steps between places are worth the same
attention, and the search sees nothing else.
"""

import abc
import collections
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from stp_jax._checks import is_array, is_real
from stp_jax._tuning.labels import Label, identity_of, is_same, label, numbered

# Trials have few digits, for people to read. They still divide a range into so many steps or more.
_STEPS = 10**5
# The options that a message lists.
_MAX_SHOWN = 20


class Knob(abc.ABC):
    """A set of values to choose from.

    Attributes:
        ordered: Whether near places mean like values.
    """

    ordered: ClassVar[bool] = True

    @abc.abstractmethod
    def codes(self) -> Sequence[float] | None:
        """All codes, if they can be counted."""

    @abc.abstractmethod
    def place_of(self, codes: np.ndarray) -> np.ndarray:
        """Where the codes lie between 0 and 1."""

    @abc.abstractmethod
    def code_at(self, places: np.ndarray) -> np.ndarray:
        """The codes nearest to these places."""

    @abc.abstractmethod
    def value(self, code: float) -> Any:
        """What the objective gets."""

    @abc.abstractmethod
    def code_of(self, value: Any) -> float | None:
        """The code of a value, or None if the knob has no such value."""

    @abc.abstractmethod
    def described(self) -> dict[str, Any]:
        """The knob as a journal stores it."""

    def stored(self, code: float) -> Label:
        """A value as a journal stores it."""
        return self.value(code)

    def restored(self, stored: Any) -> float | None:
        """The inverse of `stored`."""
        return self.code_of(stored)


@dataclasses.dataclass(frozen=True)
class _Range(Knob):
    """Numbers between two ends, on a plain or a logarithmic scale."""

    low: Any
    high: Any
    log: bool
    # How far the places reach beyond each end.
    _margin: ClassVar[float]

    def place_of(self, codes: np.ndarray) -> np.ndarray:
        start, length = self._span()
        return ((np.log(codes) if self.log else codes) - start) / length

    def _number_at(self, places: np.ndarray) -> np.ndarray:
        start, length = self._span()
        return np.exp(start + places * length) if self.log else start + places * length

    def _span(self) -> tuple[float, float]:
        ends = self.low - self._margin, self.high + self._margin
        start, end = map(math.log, ends) if self.log else ends
        return start, max(end - start, math.ulp(start))


@dataclasses.dataclass(frozen=True)
class Real(_Range):
    """A real number."""

    _margin = 0.0

    def codes(self) -> Sequence[float] | None:
        return [self.low] if self.low == self.high else None

    def code_at(self, places: np.ndarray) -> np.ndarray:
        numbers = self._number_at(places)
        step = self._span()[1] / _STEPS * (numbers if self.log else 1.0)
        with np.errstate(all="ignore"):
            digits = -np.floor(np.log10(step))
            # Powers of ten are exact, and their inverses are not.
            up, down = 10.0 ** np.maximum(digits, 0), 10.0 ** np.maximum(-digits, 0)
            short = np.rint(numbers * up / down) * down / up
        inner = np.clip(np.where(np.isfinite(short), short, numbers), self.low, self.high) + 0.0
        return np.where(places <= 0, self.low, np.where(places >= 1, self.high, inner))

    def value(self, code: float) -> float:
        return float(code)

    def code_of(self, value: Any) -> float | None:
        if (number := _number(value)) is None:
            return None
        code = float(min(max(number, self.low), self.high))
        # In float32, an end may lie just outside the range.
        rounds = is_array(value) and isinstance(number, float)
        return code if (np.array(code, value.dtype).item() if rounds else code) == number else None

    def described(self) -> dict[str, Any]:
        return {"log_uniform" if self.log else "uniform": [self.low, self.high]}

    def __repr__(self) -> str:
        return f"{'log_' * self.log}uniform({self.low}, {self.high})"


@dataclasses.dataclass(frozen=True)
class Integer(_Range):
    """A whole number. The ends get as much room as their neighbours."""

    _margin = 0.5

    def codes(self) -> range:
        return range(self.low, self.high + 1)

    def code_at(self, places: np.ndarray) -> np.ndarray:
        return np.clip(np.rint(self._number_at(places)), self.low, self.high) + 0.0

    def value(self, code: float) -> int:
        return int(code)

    def code_of(self, value: Any) -> float | None:
        if (number := _number(value)) is None or not self.low <= number <= self.high:
            return None
        return float(number) if float(number).is_integer() else None

    def described(self) -> dict[str, Any]:
        return {"log_integer" if self.log else "integer": [self.low, self.high]}

    def __repr__(self) -> str:
        return f"integer({self.low}, {self.high}{', log=True' * self.log})"


@dataclasses.dataclass(frozen=True)
class Choice(Knob):
    """One of several objects."""

    options: tuple[Any, ...]
    ordered = False

    def __post_init__(self) -> None:
        seen = set()
        for option in self.options:
            if (identity := _identity(option)) in seen:
                raise ValueError(f"choice has the option {option!r} twice. Give each one once.")
            seen.add(identity)

    @functools.cached_property
    def holders(self) -> dict[int, Any]:
        """The options that are or hold knobs, by their index."""
        return {index: option for index, option in enumerate(self.options) if _holds_knobs(option)}

    @functools.cached_property
    def labels(self) -> list[Label]:
        """A name for each option. Those that would be equal, like two lambdas', are numbered."""
        shapes = (_blanked(v) if i in self.holders else v for i, v in enumerate(self.options))
        plain = [(isinstance(name, bool), name) for name in map(label, shapes)]
        counts = collections.Counter(plain)
        return [numbered(v[1], i) if counts[v] > 1 else v[1] for i, v in enumerate(plain)]

    @functools.cached_property
    def _codes_by_label(self) -> dict[Any, float]:
        return {identity_of(name): float(index) for index, name in enumerate(self.labels)}

    def codes(self) -> range:
        return range(len(self.options))

    def place_of(self, codes: np.ndarray) -> np.ndarray:
        return (codes + 0.5) / len(self.options)

    def code_at(self, places: np.ndarray) -> np.ndarray:
        return np.clip(np.floor(places * len(self.options)), 0, len(self.options) - 1)

    def value(self, code: float) -> Any:
        return self.options[int(code)]

    def code_of(self, value: Any) -> float | None:
        identity, name = _identity(value), label(value)
        exact = (i for i, option in enumerate(self.options) if _identity(option) == identity)
        alike = (i for i, other in enumerate(self.labels) if is_same(other, name))
        return next(map(float, itertools.chain(exact, alike)), None)

    def described(self) -> dict[str, Any]:
        return {"choice": self.labels}

    def stored(self, code: float) -> Label:
        return self.labels[int(code)]

    def restored(self, stored: Any) -> float | None:
        return self._codes_by_label.get(identity_of(stored)) if isinstance(stored, Label) else None

    def __repr__(self) -> str:
        shown = [*map(repr, self.labels[:_MAX_SHOWN]), *["..."] * (len(self.labels) > _MAX_SHOWN)]
        return f"choice({', '.join(shown)})"


def _holds_knobs(option: Any) -> bool:
    # JAX cannot flatten a dict whose keys have no order, or a container that holds itself.
    with contextlib.suppress(ValueError, RecursionError):
        return any(isinstance(leaf, Knob) for leaf in jax.tree.leaves(option))
    return False


def _blanked(option: Any) -> Any:
    """An option with "?" for its knobs, so that its name outlasts a change of their ranges."""
    return jax.tree.map(lambda leaf: "?" if isinstance(leaf, Knob) else leaf, option)


def _number(value: Any) -> float | None:
    """One real number as Python's own, or None for anything else."""
    if not is_real(value) or np.shape(value) != ():
        return None
    return value.item() if is_array(value) else value


def _identity(option: Any) -> Any:
    """What is equal for the same option: a plain value of one type, or else the very object."""
    return (type(option), option) if isinstance(option, Label) else id(option)
