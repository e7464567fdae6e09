"""Warns when float32 hides digits that the user gave in float64."""

import math
from typing import Any

import jax
import numpy as np

from stp_jax._checks import has_tracer, warn
from stp_jax._space.space import moving_leaves
from stp_jax._step.stepper import Stepper

_FLOAT64 = 'turn float64 on with jax.config.update("jax_enable_x64", True)'
# Rounding the start matters once it moves an entry by this share of the first step.
_SHARE_OF_A_STEP = 0.01
# Every run ends among ties. They matter if float32 has under five digits for what was gained.
_SHARE_OF_THE_GAIN = 1e-5
# No more than this gain counts, since a bad start says nothing of the digits needed at the end.
_MAX_GAIN = 1e3
_TIES = 3
# A difference below about 1e-35 counts as rounding, so smaller values than this have few digits.
_MIN_USEFUL = 1e-30
_GREATEST = float(np.finfo(np.float32).max)


def _in_float32() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) != np.float64


def warn_of_rounded_start(stepper: Stepper, x0: Any) -> None:
    """Warns if float32 cannot tell a float64 start from the first points around it."""
    leaves = jax.tree.leaves(x0)
    wide = [isinstance(v, float) or getattr(v, "dtype", None) == np.float64 for v in leaves]
    if not any(wide) or not _in_float32():
        return
    moving = moving_leaves(x0, stepper.mask)
    for index, length in zip(moving, stepper.method.first_lengths(x0, moving), strict=True):
        if not wide[index] or has_tracer((leaves[index], length)):
            continue
        given = np.asarray(leaves[index])
        with np.errstate(all="ignore"):
            narrow = given.astype(np.float32)
            # An entry that float32 holds by luck counts too, if whole numbers near it do not.
            spacing = np.where(np.abs(narrow) > 2**24, np.spacing(np.abs(narrow)), 0)
            blur = np.fmax(np.abs(narrow - given) / _SHARE_OF_A_STEP, spacing)
        try:
            hidden = blur > np.asarray(length)
        except ValueError:  # The step reports a stepsize of the wrong shape.
            continue
        if hidden.any():
            entry = np.broadcast_to(given, hidden.shape)[hidden][0]
            warn(
                f"The start holds {float(entry)!r}, where float32 is too coarse for the first "
                f"steps. Optimize the offset from the start, give a larger stepsize, or {_FLOAT64}."
            )
            return


class HiddenGains:
    """Follows the values that Python tells, and warns once if float32 turns gains into ties."""

    def __init__(self, *, resumed: bool) -> None:
        self._ties_left = _TIES if _in_float32() else 0
        self._first = self._best = math.inf
        self._gained_before = 1.0 if resumed else 0.0
        # The different values so far, for as long as none has been within float32's range.
        self._out_of_range: set[float] | None = set()

    def forget_best(self) -> None:
        """Forgets the best value, for a new step on an objective that may have changed."""
        self._best = math.inf

    def see(self, values: np.ndarray) -> None:
        """Takes note of a round's values."""
        for value in values.tolist():
            if self._ties_left and (fault := self._range_fault(value) or self._tie_fault(value)):
                self._ties_left = 0
                warn(f"float32 hides gains that the objective told: {fault}, or {_FLOAT64}.")

    def _range_fault(self, value: float) -> str | None:
        if self._out_of_range is None or value == 0 or not math.isfinite(value):
            return None
        if _MIN_USEFUL < abs(value) < _GREATEST:
            self._out_of_range = None
            return None
        self._out_of_range.add(value)
        if len(self._out_of_range) < _TIES:
            return None
        return f"values like {value:.2g} are at the end of its range or beyond. Scale the objective"

    def _tie_fault(self, value: float) -> str | None:
        if value == self._best or not abs(value) < _GREATEST:
            return None
        self._first = value if self._first == math.inf else self._first
        tie = self._best < math.inf and np.float32(value) == np.float32(self._best)
        self._best, spacing = min(value, self._best), float(np.spacing(np.float32(abs(value))))
        gain = min(self._gained_before + self._first - self._best, _MAX_GAIN)
        self._ties_left -= bool(tie and spacing > _SHARE_OF_THE_GAIN * gain)
        if self._ties_left:
            return None
        return (
            f"near {value:.9g} it has steps of {spacing:.2g}. Subtract a constant in the objective"
        )
