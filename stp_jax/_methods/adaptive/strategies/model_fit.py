"""A sweep's readings beside its model: what to believe, and whether the objective is smooth.

Values may carry errors far above their rounding, from a fine ripple or from digits that were cut.
Moré and Wild call that computational noise. Here it is called the error, as it does not change
from one evaluation to the next.
"""

from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._methods.adaptive.metrics.metric import Quadratic
from stp_jax._step.parabola import REACH, is_flat

# An axis grows by at most this in a sweep, and that is how fast one on a plateau grows.
MOST_GROWTH = 10.0
# The model's curvature stays within this factor of each reading, or its searches would all fail.
_MOST_DISAGREEMENT = 1e2
# An axis whose probes were not finite is taken to be this many times as stiff as the target.
_WALL = 16.0
# A curvature fits if it is within this range of the model's. It falls fast into a flat minimum.
_FITTING = (0.03, 3.0)
# On a smooth objective at least this share of the curvatures fits, and between kinks hardly any.
_SMOOTH_SHARE = 0.35
# A restart inherits the metric only if this share has fitted throughout.
_TRUSTED_SHARE = 0.6
# The metric is taken to hold beyond its own minimum if this share has.
_GLOBAL_SHARE = 0.88
# Curvatures are kept this many times above the error in the values.
_CLEAR_OF_ERROR = 10.0
# The share of the error that is remembered a sweep later.
_ERROR_DECAY = 0.8
# Fine structure can be mistaken for error. So when a sweep gains less than this many errors,
_SMALL_GAIN_IN_ERRORS = 30.0
# the estimate falls to this share, and the probes shrink.
_ERROR_SHRINK = 0.2
# Above this share of the value, bumps belong to the landscape and are no error.
_MOST_ERROR = 0.3
# A sweep that does not fit is crawling if it gains less than this share of the recent peak.
_CRAWL = 1e-3
# After this many misfits, and this many more for each axis, it must double that peak.
_MOST_MISFITS = (20, 8)


class Readings(TypedDict):
    """What this sweep has measured so far, with an entry for each axis."""

    slopes: Array  # The slope at the point where the axis' step ended.
    curvatures: Array  # The curvature, or +inf if a probe was not finite.
    moved: Array  # The way from the point where the last sweep measured its slopes.


class Fit(TypedDict):
    """How well the model has fitted since the restart."""

    sweeps: Array  # How many sweeps had a model to compare with.
    fits: Array  # The sum of their shares of curvatures that fitted it.
    latest: Array  # That share in the last one.
    error: Array  # The least curvature that is clear of the errors in the values, over the value.


def no_fit() -> Fit:
    """Nothing seen yet."""
    sweeps, fits, latest, error = (jnp.zeros(()) for _ in range(4))
    return Fit(sweeps=sweeps, fits=fits, latest=latest, error=error)


def modelled_curvatures(
    model: Quadratic, readings: Readings, floor: Array, smooth: bool = False
) -> tuple[Array, Array]:
    """The curvature to assume along each axis, and the target. Below `floor` none can be read.

    On an objective that is taken to be `smooth`, each reading replaces the last.
    """
    slopes, measured, old = jnp.abs(readings["slopes"]), readings["curvatures"], model["curvatures"]
    flat, walled = is_flat(readings["slopes"], measured), jnp.isinf(measured)
    # Where a line curves down, the minimum lies as far ahead as a parabola can be trusted.
    seen = jnp.maximum(jnp.abs(measured), jnp.where(measured > 0, 0, slopes / REACH))
    seen = jnp.maximum(seen, floor / 8)

    first, telling = model["target"] == 0, ~flat & ~walled
    mean = jnp.exp(jnp.mean(jnp.log(seen), where=telling))
    target = jnp.where(first, jnp.where(telling.any(), mean, floor), model["target"])
    # A kink can fake a high curvature but not a low one. So after the first sweep a reading
    # softens the model, halfway on a log scale, and stiffening is left to the secant.
    softened = jnp.minimum(old, jnp.sqrt(old) * jnp.sqrt(seen))
    softened = jnp.clip(softened, seen / _MOST_DISAGREEMENT, seen * _MOST_DISAGREEMENT)
    # Between two kinks a line is straight, which says nothing of how far off the next kink is.
    straight, unmoved = jnp.abs(measured) < floor, jnp.minimum(old, jnp.maximum(slopes, floor))
    curvatures = jnp.where(first | smooth, seen, jnp.where(straight, unmoved, softened))
    curvatures = jnp.where(flat, target / MOST_GROWTH**2, curvatures)
    return jnp.where(walled, _WALL * target, curvatures), target


def error_in(model: Quadratic, readings: Readings, value: Array, floor: Array) -> Array:
    """The `error` that a sweep's readings show, or 0 if they show the objective's shape.

    They show error if a line that had a slope has turned flat, or bends down far more than the
    model bends up. Kinks in a convex objective do neither.
    """
    curvatures, target = readings["curvatures"], model["target"]
    flat = is_flat(readings["slopes"], curvatures) & (jnp.abs(model["slopes"]) > floor)
    down = curvatures < -_FITTING[1] * jnp.maximum(model["curvatures"], floor)
    seen = jnp.max(jnp.abs(curvatures), where=curvatures < jnp.inf, initial=0.0)
    error = _CLEAR_OF_ERROR * jnp.maximum(seen, _CLEAR_OF_ERROR * target) / jnp.abs(value)
    shows = (flat | down).any() & (_share_that_fits(model, readings) < _SMOOTH_SHARE)
    return jnp.where(shows & (target > 0) & (error < _MOST_ERROR), error, 0.0)


def after_sweep(fit: Fit, model: Quadratic, readings: Readings, error: Array) -> Fit:
    """Holds a sweep's readings against the model, unless they showed only this `error`."""
    share = _share_that_fits(model, readings)
    counts = ((model["target"] > 0) & (error == 0)).astype(float)
    return Fit(
        sweeps=fit["sweeps"] + counts,
        fits=fit["fits"] + counts * share,
        latest=share,
        error=jnp.where(error > 0, error, _ERROR_DECAY * fit["error"]),
    )


def after_gain(fit: Fit, gain: Array, value: Array) -> Fit:
    """Lowers the error if the long probes that it asks for have led to so small a gain."""
    doubted = gain < _SMALL_GAIN_IN_ERRORS * fit["error"] * jnp.abs(value)
    return {**fit, "error": jnp.where(doubted, _ERROR_SHRINK, 1) * fit["error"]}


def _share_that_fits(model: Quadratic, readings: Readings) -> Array:
    least, most = (factor * model["curvatures"] for factor in _FITTING)
    return ((readings["curvatures"] > least) & (readings["curvatures"] < most)).astype(float).mean()


def fits_now(fit: Fit) -> Any:
    """Whether the model fitted the last sweep."""
    return fit["latest"] >= _SMOOTH_SHARE


def has_fitted(fit: Fit) -> Any:
    """Whether the model has fitted from first to last, with no error in the values."""
    return (fit["fits"] >= _TRUSTED_SHARE * fit["sweeps"]) & fits_now(fit) & (fit["error"] == 0)


def is_worth_keeping(fit: Fit, first: Array) -> Array:
    """Whether the metric has fitted well enough for a restart to begin with it.

    A model that fits now but missed often on the way has the shape of one minimum among many. That
    would keep the `first` population from seeing the others.
    """
    share = jnp.where(first & fits_now(fit), _GLOBAL_SHARE, _TRUSTED_SHARE)
    return fit["fits"] >= share * fit["sweeps"]


def crawl(fit: Fit, peak: Array, num_axes: int) -> Array:
    """The gain up to which a sweep counts as idle, given the `peak` of the recent ones."""
    misfits = fit["sweeps"] - fit["fits"] / _SMOOTH_SHARE
    lost = misfits > _MOST_MISFITS[0] + _MOST_MISFITS[1] * num_axes
    return jnp.where(fits_now(fit), 0.0, jnp.where(lost, 2.0, _CRAWL) * peak)
