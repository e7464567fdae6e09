"""What a sweep's readings say of the objective: whether it is smooth, grainy or kinked."""

from typing import Any, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._methods.adaptive.quasi_newton import Model, Readings
from stp_jax._step.parabola import is_flat

# A curvature fits if it is at most this many times the model's,
_FITS = 3.0
# and at least this share of it, as it falls fast on the way into a flat minimum.
_LEAST_FIT = 0.03
# On a smooth objective most do, and between kinks hardly any.
_SMOOTH_SHARE = 0.35
# The model is trusted beyond its own turn if this share has fitted throughout,
_TRUSTED_SHARE = 0.6
# and beyond its own minimum if this share has.
_GLOBAL_SHARE = 0.88
# Curvatures are kept this far above the grain of the values, which is forgotten at this rate.
_CLEAR_OF_GRAIN, _GRAIN_DECAY = 10.0, 0.8
# It may have been shape after all, so it falls to this share when a sweep gains under so many.
_DOUBT, _FEW_GRAINS = 0.2, 30.0
# Above this share of the value, bumps are the landscape and not its grain.
_MOST_GRAIN = 0.3
# A sweep that does not fit is crawling if it gains under this share of the recent peak,
_CRAWL = 1e-3
# or under this multiple of it after so many misfits: this many, and this many more a parameter.
_SPEEDING_UP, _MOST_MISFITS = 2.0, (20, 8)


class Roughness(TypedDict):
    """What the sweeps of one turn have shown.

    Attributes:
        sweeps: How many had a model to compare with.
        fits: The sum of their shares of curvatures that fitted it.
        latest: That share in the last one.
        grain: The least curvature that is clear of steps and ripples in the values, over the value.
    """

    sweeps: Array
    fits: Array
    latest: Array
    grain: Array


def no_roughness() -> Roughness:
    """Nothing seen yet."""
    sweeps, fits, latest, grain = (jnp.zeros(()) for _ in range(4))
    return Roughness(sweeps=sweeps, fits=fits, latest=latest, grain=grain)


def grain_in(model: Model, readings: Readings, value: Array, floor: Array) -> Array:
    """The grain that a sweep's readings show, or 0 if they show the objective's shape.

    They are grain if a line that had a slope has turned flat, or bends down far more than the model
    bends up. Kinks in a convex objective do neither.
    """
    curvatures, reference = readings["curvatures"], model["reference"]
    flat = is_flat(readings["slopes"], curvatures) & (jnp.abs(model["last_slopes"]) > floor)
    down = curvatures < -_FITS * jnp.maximum(model["expected"], floor)
    seen = jnp.max(jnp.abs(curvatures), where=curvatures < jnp.inf, initial=0.0)
    grain = _CLEAR_OF_GRAIN * jnp.maximum(seen, _CLEAR_OF_GRAIN * reference) / jnp.abs(value)
    grainy = (flat | down).any() & (_share_that_fits(model, readings) < _SMOOTH_SHARE)
    return jnp.where(grainy & (reference > 0) & (grain < _MOST_GRAIN), grain, 0.0)


def after_sweep(roughness: Roughness, model: Model, readings: Readings, grain: Array) -> Roughness:
    """Holds a sweep's readings against the model, unless they were mere `grain`."""
    share = _share_that_fits(model, readings)
    counts = ((model["reference"] > 0) & (grain == 0)).astype(float)
    return Roughness(
        sweeps=roughness["sweeps"] + counts,
        fits=roughness["fits"] + counts * share,
        latest=share,
        grain=jnp.where(grain > 0, grain, _GRAIN_DECAY * roughness["grain"]),
    )


def after_gain(roughness: Roughness, gain: Array, value: Array) -> Roughness:
    """Doubts the grain if the long probes that it asks for have led to so small a gain."""
    grain = roughness["grain"]
    doubted = gain < _FEW_GRAINS * grain * jnp.abs(value)
    return {**roughness, "grain": jnp.where(doubted, _DOUBT * grain, grain)}


def _share_that_fits(model: Model, readings: Readings) -> Array:
    curvatures, expected = readings["curvatures"], model["expected"]
    fits = (curvatures > expected * _LEAST_FIT) & (curvatures < expected * _FITS)
    return fits.astype(float).mean()


def is_smooth(roughness: Roughness) -> Any:
    """Whether the model has fitted on the whole, so that its metric is worth keeping."""
    return roughness["fits"] >= _TRUSTED_SHARE * roughness["sweeps"]


def fits_now(roughness: Roughness) -> Any:
    """Whether the model fitted the last sweep."""
    return roughness["latest"] >= _SMOOTH_SHARE


def fits_only_here(roughness: Roughness) -> Array:
    """Whether the model fitted the last sweep, but missed often on the way."""
    return fits_now(roughness) & (roughness["fits"] < _GLOBAL_SHARE * roughness["sweeps"])


def has_fitted(roughness: Roughness) -> Any:
    """Whether the model has fitted from first to last, with no grain in the values."""
    return is_smooth(roughness) & fits_now(roughness) & (roughness["grain"] == 0)


def crawl(roughness: Roughness, peak: Array, n: int) -> Array:
    """The gain up to which a sweep counts as idle, given the `peak` of the recent ones."""
    misfits = roughness["sweeps"] - roughness["fits"] / _SMOOTH_SHARE
    lost = misfits > _MOST_MISFITS[0] + _MOST_MISFITS[1] * n
    return jnp.where(fits_now(roughness), 0.0, jnp.where(lost, _SPEEDING_UP, _CRAWL) * peak)
