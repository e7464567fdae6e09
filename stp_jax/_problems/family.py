"""How a Moré–Garbow–Hillstrom problem is described."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The legal values of n or m: from `least` to `most` in steps of `step`."""

    default: int
    least: int = 1
    most: int | None = None
    step: int = 1

    def __contains__(self, size: int) -> bool:
        return self.least <= size <= (self.most or size) and size % self.step == 0

    def __str__(self) -> str:
        if self.least == self.most:
            return str(self.least)
        if self.step > 1:
            return f"a positive multiple of {self.step}"
        return (
            f"at least {self.least}" if self.most is None else f"from {self.least} to {self.most}"
        )


def exactly(size: int) -> Sizes:
    """One legal size."""
    return Sizes(size, size, size)


@dataclasses.dataclass(frozen=True)
class Family:
    """A sum of m squared residuals in n variables, at all its sizes.

    Attributes:
        residuals: From x and m to the residuals.
        start: From n to the standard start.
        n: The legal n.
        m: From n to the legal m.
        f_min: From n and m to the least known value, or None.
    """

    residuals: Callable[[Array, int], Array]
    start: Callable[[int], Any]
    n: Sizes
    m: Callable[[int], Sizes]
    f_min: Callable[[int, int], float | None]


def one_to(last: int) -> np.ndarray:
    """1, 2, …, `last` as floats: the indices of the formulas."""
    return np.arange(1.0, last + 1)
