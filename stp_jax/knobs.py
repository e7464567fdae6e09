"""The kinds of knob that `tune` can turn. Each is a leaf of its `space`.

Examples:
    >>> from stp_jax import knobs
    >>> space = {
    ...     "rate": knobs.log_uniform(1e-5, 1.0),
    ...     "momentum": knobs.uniform(0.0, 0.99),
    ...     "depth": knobs.integer(1, 6),
    ...     "activation": knobs.choice("relu", "tanh"),
    ...     "epochs": 3,
    ... }
"""

import enum
import math
from collections.abc import Iterator, MappingView, Sequence, Set
from typing import Any

import numpy as np

from stp_jax._checks import is_real, is_traced, number
from stp_jax._tuning.knob import Choice, Integer, Knob, Real

__all__ = ["choice", "integer", "log_uniform", "uniform"]

# A float64 holds every integer up to this.
_LARGEST_INTEGER = 2**53
# A search can try only a few of so many options, and learns nothing of the others.
_MAX_OPTIONS = 2**16


def uniform(low: float, high: float) -> Knob:
    """A real number from `low` to `high`, both included. Equal ends make it a constant.

    Examples:
        >>> stp_jax.knobs.uniform(0, 0.99)
        uniform(0.0, 0.99)
    """
    return _real(low, high, log=False)


def log_uniform(low: float, high: float) -> Knob:
    """A positive number from `low` to `high`, both included. Each decade gets the same attention.

    Choose it for rates, penalties and whatever else you would try in factors of ten.

    Examples:
        >>> stp_jax.knobs.log_uniform(1e-5, 1)
        log_uniform(1e-05, 1.0)
    """
    return _real(low, high, log=True)


def integer(low: int, high: int, *, log: bool = False) -> Knob:
    """A whole number from `low` to `high`, both included.

    Args:
        low: The least value.
        high: The greatest value.
        log: Gives each doubling the same attention, as suits a width or a batch size.

    Examples:
        >>> stp_jax.knobs.integer(16, 1024, log=True)
        integer(16, 1024, log=True)
    """
    low, high = _whole("low", low), _whole("high", high)
    _check_range(low, high, log, "Start at 1, or leave log out.")
    return Integer(low, high, bool(log))


def choice(*options: Any) -> Knob:
    """One of the `options`, which have no order.

    A `host` objective gets the option, whatever it is, or a copy if trials could change it for each
    other. An option may then also be a pytree that holds knobs, which only its own trials use. A
    traced objective needs numbers. There may be up to 65,536.

    Examples:
        >>> stp_jax.knobs.choice("relu", "tanh")
        choice('relu', 'tanh')
    """
    if not options:
        raise ValueError('choice has no options. Give them one by one: choice("relu", "tanh").')
    if len(options) > _MAX_OPTIONS:
        raise ValueError(
            f"choice has {len(options):,} options, and takes at most {_MAX_OPTIONS:,}. Number "
            "them, and tune the number with knobs.integer."
        )
    if len(options) == 1 and _is_a_collection(options[0]):
        raise TypeError(
            f"choice takes its options one by one, but got a single {type(options[0]).__name__}. "
            "Unpack it: choice(*options)."
        )
    return Choice(options)


def _is_a_collection(value: Any) -> bool:
    """Whether a value lists options. A dict may be one option, and so may an iterable model."""
    kinds = Sequence | Set | MappingView | Iterator | enum.EnumType
    return (isinstance(value, kinds) and not isinstance(value, str | bytes)) or getattr(
        value, "ndim", 0
    ) > 0


def _real(low: Any, high: Any, *, log: bool) -> Knob:
    low, high = _end("low", low), _end("high", high)
    _check_range(low, high, log, "Start at a small positive number like 1e-8, or use uniform.")
    if math.isinf(high - low):
        raise ValueError(f"The range from {low} to {high} is too wide for a float. Narrow it.")
    return Real(low, high, log)


def _end(name: str, value: Any) -> float:
    if is_traced(value):
        raise TypeError(f"{name} of a knob cannot be traced. Call tune outside jit and vmap.")
    if is_real(value) and np.shape(value) != ():
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}. "
            "For several knobs, make a list of them."
        )
    return float(number(name, value))


def _whole(name: str, value: Any) -> int:
    if not _end(name, value).is_integer():
        raise TypeError(f"{name} must be an integer, but got {value}. For fractions, use uniform.")
    if abs(int(value)) > _LARGEST_INTEGER:
        raise ValueError(f"{name} is {value}, but a knob goes up to 2**53. Tune its logarithm.")
    return int(value)


def _check_range(low: float, high: float, log: bool, cure: str) -> None:
    if low > high:
        raise ValueError(f"The range is empty, as low={low} is above high={high}. Swap them.")
    if log and low <= 0:
        raise ValueError(f"A logarithmic range must lie above 0, but low is {low}. {cure}")
