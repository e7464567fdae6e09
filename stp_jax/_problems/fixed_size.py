"""Problems 1 to 19 of Moré, Garbow and Hillstrom, whose n is fixed."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._problems.family import Family, Sizes, exactly, one_to

# fmt: off
_BARD_Y = np.array([
    0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39,
])
_GAUSSIAN_Y = np.array([
    0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521, 0.3989,
    0.3521, 0.2420, 0.1295, 0.0540, 0.0175, 0.0044, 0.0009,
])
_MEYER_Y = np.array([
    34780.0, 28610, 23650, 19630, 16370, 13720, 11540, 9744,
    8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872,
])
_KOWALIK_Y = np.array([
    0.1957, 0.1947, 0.1735, 0.1600, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246,
])
_KOWALIK_U = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
_OSBORNE_1_Y = np.array([
    0.844, 0.908, 0.932, 0.936, 0.925, 0.908, 0.881, 0.850, 0.818, 0.784, 0.751,
    0.718, 0.685, 0.658, 0.628, 0.603, 0.580, 0.558, 0.538, 0.522, 0.506, 0.490,
    0.478, 0.467, 0.457, 0.448, 0.438, 0.431, 0.424, 0.420, 0.414, 0.411, 0.406,
])
_OSBORNE_2_Y = np.array([
    1.366, 1.191, 1.112, 1.013, 0.991, 0.885, 0.831, 0.847, 0.786, 0.725, 0.746, 0.679, 0.608,
    0.655, 0.616, 0.606, 0.602, 0.626, 0.651, 0.724, 0.649, 0.649, 0.694, 0.644, 0.624, 0.661,
    0.612, 0.558, 0.533, 0.495, 0.500, 0.423, 0.395, 0.375, 0.372, 0.391, 0.396, 0.405, 0.428,
    0.429, 0.523, 0.562, 0.607, 0.653, 0.672, 0.708, 0.633, 0.668, 0.645, 0.632, 0.591, 0.559,
    0.597, 0.625, 0.739, 0.710, 0.729, 0.720, 0.636, 0.581, 0.428, 0.292, 0.162, 0.098, 0.054,
])
# fmt: on


def rosenbrock(x: Array, m: int) -> Array:
    """Disjoint pairs, so this serves the extended problem too."""
    a, b = x.reshape(-1, 2).T
    return jnp.concatenate([10 * (b - a**2), 1 - a])


def freudenstein_roth(x: Array, m: int) -> Array:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x: Array, m: int) -> Array:
    a, b = x
    return jnp.stack([1e4 * a * b - 1, jnp.exp(-a) + jnp.exp(-b) - 1.0001])


def brown_badly_scaled(x: Array, m: int) -> Array:
    a, b = x
    return jnp.stack([a - 1e6, b - 2e-6, a * b - 2])


def beale(x: Array, m: int) -> Array:
    a, b = x
    return np.array([1.5, 2.25, 2.625]) - a * (1 - jnp.stack([b, b**2, b**3]))


def jennrich_sampson(x: Array, m: int) -> Array:
    i = one_to(m)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def helical_valley(x: Array, m: int) -> Array:
    a, b, c = x
    # The problem's angle jumps at -1/4 of a turn. The angle of arctan2 jumps right at the start.
    turns = jnp.arctan2(b, a) / (2 * np.pi)
    turns = jnp.where((a < 0) & (turns < 0), turns + 1, turns)
    return jnp.stack([10 * (c - 10 * turns), 10 * (jnp.sqrt(a**2 + b**2) - 1), c])


def bard(x: Array, m: int) -> Array:
    i = one_to(m)
    return _BARD_Y - x[0] - i / ((16 - i) * x[1] + np.minimum(i, 16 - i) * x[2])


def gaussian(x: Array, m: int) -> Array:
    t = (8 - one_to(m)) / 2
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - _GAUSSIAN_Y


def meyer(x: Array, m: int) -> Array:
    return x[0] * jnp.exp(x[1] / (45 + 5 * one_to(m) + x[2])) - _MEYER_Y


def gulf(x: Array, m: int) -> Array:
    t = one_to(m) / 100
    y = 25 + np.abs(50 * np.log(t)) ** (2 / 3)
    return jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t


def box_3d(x: Array, m: int) -> Array:
    t = one_to(m) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def powell_singular(x: Array, m: int) -> Array:
    """Disjoint blocks of four, so this serves the extended problem too."""
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def wood(x: Array, m: int) -> Array:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def kowalik_osborne(x: Array, m: int) -> Array:
    u = _KOWALIK_U
    return _KOWALIK_Y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x: Array, m: int) -> Array:
    t = one_to(m) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def osborne_1(x: Array, m: int) -> Array:
    t = 10 * (one_to(m) - 1)
    return _OSBORNE_1_Y - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4])


def biggs_exp6(x: Array, m: int) -> Array:
    t = one_to(m) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def osborne_2(x: Array, m: int) -> Array:
    t = (one_to(m) - 1) / 10
    bumps = sum(x[1 + k] * jnp.exp(-x[5 + k] * (t - x[8 + k]) ** 2) for k in range(3))
    return _OSBORNE_2_Y - x[0] * jnp.exp(-t * x[4]) - bumps


def _family(
    residuals: Callable[[Array, int], Array], start: list[float], m: int | Sizes, f_min: float = 0.0
) -> Family:
    """A least value above 0 is known at the default m alone."""
    sizes = exactly(m) if isinstance(m, int) else m
    return Family(
        residuals,
        start=lambda n: start,
        n=exactly(len(start)),
        m=lambda n: sizes,
        f_min=lambda n, m: f_min if f_min == 0 or m == sizes.default else None,
    )


FAMILIES = {
    family.residuals.__name__: family
    for family in [
        _family(rosenbrock, [-1.2, 1], 2),
        _family(freudenstein_roth, [0.5, -2], 2),
        _family(powell_badly_scaled, [0, 1], 2),
        _family(brown_badly_scaled, [1, 1], 3),
        _family(beale, [1, 1], 3),
        _family(jennrich_sampson, [0.3, 0.4], Sizes(10, least=2), 124.36218235561),
        _family(helical_valley, [-1, 0, 0], 3),
        _family(bard, [1, 1, 1], 15, 8.214877306579e-3),
        _family(gaussian, [0.4, 1, 0], 15, 1.127932769619e-8),
        _family(meyer, [0.02, 4000, 250], 16, 87.9458551707),
        _family(gulf, [5, 2.5, 0.15], Sizes(99, least=3, most=100)),
        _family(box_3d, [0, 10, 20], Sizes(10, least=3)),
        _family(powell_singular, [3, -1, 0, 1], 4),
        _family(wood, [-3, -1, -3, -1], 6),
        _family(kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 11, 3.075056038492e-4),
        _family(brown_dennis, [25, 5, -5, -1], Sizes(20, least=4), 85822.20162636),
        _family(osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 33, 5.464894697483e-5),
        _family(biggs_exp6, [1, 2, 1, 1, 1, 1], Sizes(13, least=6)),
        _family(
            osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 65, 4.013773629355e-2
        ),
    ]
}
