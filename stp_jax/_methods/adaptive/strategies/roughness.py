"""Whether the objective is smooth at the scale of its probes, from the three values on a line.

Over a short distance a smooth objective is straight, so the middle value is the mean of the other
two. Where units flip or numbers are rounded, the value jumps. The middle value is then as far from
that mean as the ends are from each other, and a slope is mostly the noise of those jumps. So now
and then one line of a step is far shorter than the others, and its *nonlinearity* is measured. Long
lines alone could not tell, as they are curved on any objective.
"""

from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._step.parabola import Parabola, is_flat

# On a smooth objective, a short line is shorter than the others by this factor.
_SHORTER_IF_SMOOTH = 8
# On a rough objective the other lines are far too long to be straight, so it is by this factor.
_SHORTER_IF_ROUGH = 32
# The number of lines between two short ones grows by this much each time, up to a limit.
_GAP_GROWTH, _MAX_GAP = 4, 100
# The least weight of a reading in its running mean.
_MEAN_RATE = 0.05
# Roughness rises from 0 to 1 as the short lines' nonlinearity crosses this range.
_RANGE = (0.1, 0.35)
# An objective is stepped once both short and long lines have more nonlinearity than this.
_STEPPED_ABOVE = 0.25
# It then stays stepped down to this nonlinearity, so that chance does not change the verdict.
_STILL_STEPPED_ABOVE = 0.15
# Short lines with less nonlinearity than this show no jumps at all.
_TRACE = 0.02
# On a smooth objective, a short line has at most this multiple of the curvature that is foretold.
_LEEWAY = 2.0
# A stepped objective mostly shows within this many short lines.
_USUAL_READINGS = 4
# A stepped objective all but always shows within this many short lines.
_CERTAIN_READINGS = 10


class RoughnessReadings(TypedDict):
    """The lines' nonlinearity so far: 0 for straight ones, and 1/2 for three unrelated values."""

    short: Array  # The running mean for short lines.
    # The running mean for short lines, less the curvature that a smooth objective would have.
    flips: Array
    long: Array  # The running mean for long lines, less the curvature that they have in common.
    count: Array  # The number of short lines so far.
    wait: Array  # The number of long lines before the next short one.


def no_readings(wait: int) -> RoughnessReadings:
    """The objective is taken to be smooth at first. A short line is due after `wait` others."""
    short, flips, long, count = (jnp.zeros(()) for _ in range(4))
    due = jnp.full((), wait, float)
    return RoughnessReadings(short=short, flips=flips, long=long, count=count, wait=due)


def is_due(readings: RoughnessReadings) -> Array:
    """Whether the first line of this step should be short."""
    return readings["wait"] <= 0


def short_length(readings: RoughnessReadings) -> Array:
    """The length of a short line, as a share of the usual one."""
    return 1 / (_SHORTER_IF_SMOOTH + (_SHORTER_IF_ROUGH - _SHORTER_IF_SMOOTH) * roughness(readings))


def long_lines(short: Any, size: int) -> Array:
    """Which lines have the usual length, on a step whose first line may be `short`."""
    return ~(short & (jnp.arange(size) == 0))


def after_step(
    readings: RoughnessReadings, lines: Parabola, curvature: Array, short: Array
) -> RoughnessReadings:
    """The readings after mirrored lines, whose mean `curvature` is known from earlier steps."""
    long = long_lines(short, len(lines.known))
    nonlinearity = _nonlinearity(lines.slope, lines.curvature - jnp.where(long, curvature, 0))
    rate = jnp.maximum(1 / (2 + readings["count"]), _MEAN_RATE)

    def mean(old: Array, among: Array, nonlinearity: Array = nonlinearity) -> Array:
        counted = among & lines.known
        return jnp.where(counted.any(), old + rate * (nonlinearity.mean(where=counted) - old), old)

    count = readings["count"] + short.astype(float)
    wait = jnp.where(short, jnp.minimum(_GAP_GROWTH * count, _MAX_GAP), readings["wait"]) - len(
        long
    )
    return RoughnessReadings(
        short=mean(readings["short"], ~long),
        flips=mean(readings["flips"], ~long, _jumps(readings, lines, curvature, long)),
        long=mean(readings["long"], long),
        count=count,
        wait=wait,
    )


def _nonlinearity(slope: Array, curvature: Array) -> Array:
    """The curvature's share in a line's change. Three values that tie count as unrelated."""
    return jnp.where(slope == 0, 0.5, jnp.sin(jnp.arctan2(curvature / 2, slope)) ** 2)


def _jumps(readings: RoughnessReadings, lines: Parabola, curvature: Array, long: Array) -> Array:
    """The nonlinearity of each short line that is due to jumps, and not to a saddle or a wall."""
    usual = jnp.fmax(jnp.abs(curvature), jnp.abs(lines.curvature).mean(where=long))
    excess = jnp.abs(lines.curvature) - _LEEWAY * usual * short_length(readings) ** 2
    flat = is_flat(lines.slope, lines.curvature)
    return jnp.where((excess > 0) | flat, _nonlinearity(lines.slope, excess), 0)


def may_be_stepped(
    readings: RoughnessReadings, lines: Parabola, curvature: Array, short: Array
) -> Array:
    """Whether it is too early to tell, but this step's short line or an earlier one has jumps."""
    first = _jumps(readings, lines, curvature, long_lines(short, len(lines.known)))[0]
    return is_unknown(readings) & (has_jumps(readings) | (short & (first > 0)))


def has_jumps(readings: RoughnessReadings) -> Array:
    """Whether short lines have shown more than a trace of jumps."""
    return readings["flips"] > _TRACE


def roughness(readings: RoughnessReadings) -> Array:
    """From 0 if short lines are straight, to 1 if they show nothing but noise."""
    return jnp.clip((readings["short"] - _RANGE[0]) / (_RANGE[1] - _RANGE[0]), 0, 1) ** 2


def is_stepped(readings: RoughnessReadings, was_stepped: Any = False) -> Array:
    """Whether lines of every length are nonlinear. Only a mean of many slopes helps then."""
    threshold = jnp.where(was_stepped, _STILL_STEPPED_ABOVE, _STEPPED_ABOVE)
    return jnp.minimum(readings["flips"], readings["long"]) > threshold


def is_unknown(readings: RoughnessReadings) -> Array:
    """Whether there have been too few short lines to count as smooth."""
    return readings["count"] < _USUAL_READINGS


def is_new(readings: RoughnessReadings) -> Array:
    """Whether an objective that is found to be stepped now must have been so from the start."""
    return readings["count"] <= _CERTAIN_READINGS
