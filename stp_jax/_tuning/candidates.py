"""Places that might be worth a trial: long three-point steps, and clouds around good places."""

import numpy as np

# The opening steps move each knob by a share of its range from this interval.
_LONG = 0.1, 0.45
# This share of the entries that overshoot a bound stop on it. The others are reflected.
_ON_THE_BOUND = 0.3
# A choice that a step moves is drawn anew this often.
_SWITCH = 0.3


def long_step(rng: np.random.Generator, place: np.ndarray, sign: int) -> np.ndarray:
    """x + s or x − s, for the direction that `rng` draws."""
    direction = rng.choice([-1.0, 1.0], len(place)) * rng.uniform(*_LONG, len(place))
    return _reflected(place + sign * direction)


def around(
    rng: np.random.Generator,
    centres: np.ndarray,
    ordered: np.ndarray,
    radii: tuple[float, float],
    count: int,
) -> np.ndarray:
    """Steps of many lengths along a few knobs or all. Each centre gets half of the last one's."""
    start = centres[np.minimum(rng.geometric(0.5, count), len(centres)) - 1]
    radius = radii[0] * (radii[1] / radii[0]) ** rng.random((count, 1))
    dice = rng.random(start.shape)
    moves = dice <= np.maximum(rng.random((count, 1)), dice.min(axis=1, keepdims=True))
    ends = start + moves * radius * rng.normal(size=start.shape)
    ends = np.where(rng.random(start.shape) < _ON_THE_BOUND, ends, _reflected(ends)).clip(0, 1)
    switches = moves & (rng.random(start.shape) < _SWITCH)
    return np.where(ordered, ends, np.where(switches, rng.random(start.shape), start))


def _reflected(places: np.ndarray) -> np.ndarray:
    return 1 - np.abs(1 - np.abs(places))
