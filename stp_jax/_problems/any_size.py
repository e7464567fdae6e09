"""Problems 20 to 35 of Moré, Garbow and Hillstrom, whose n is free."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._problems.family import Family, Sizes, exactly, one_to
from stp_jax._problems.fixed_size import powell_singular, rosenbrock

# The least known values by n, where no formula gives them.
_WATSON = {6: 2.287670053552e-3, 9: 1.399760138099e-6, 12: 4.72238110414e-10, 20: 2.48666215e-20}
_PENALTY_1 = {
    4: 2.2499775009e-5,
    10: 7.08765146709e-5,
    20: 1.577770628047e-4,
    50: 4.317850045986e-4,
}
_PENALTY_2 = {
    4: 9.376293007355e-6,
    10: 2.936605374567e-4,
    20: 6.389680455356e-3,
    50: 4.296098133861,
}
_CHEBYQUAD = dict.fromkeys([1, 2, 3, 4, 5, 6, 7, 9], 0.0) | {
    8: 3.516873725678e-3,
    10: 6.503954800882e-3,
    50: 5.386315317012e-3,
}


def watson(x: Array, m: int) -> Array:
    powers = (one_to(29) / 29)[:, None] ** np.arange(len(x))[None]
    derivative = jnp.sum(powers[:, :-1] * one_to(len(x) - 1)[None] * x[None, 1:], axis=1)
    fit = derivative - jnp.sum(powers * x[None], axis=1) ** 2 - 1
    return jnp.append(fit, jnp.stack([x[0], x[1] - x[0] ** 2 - 1]))


def penalty_1(x: Array, m: int) -> Array:
    return jnp.append(1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25)


def penalty_2(x: Array, m: int) -> Array:
    j, grown = one_to(len(x)), jnp.exp(x / 10)
    y = np.exp(j[1:] / 10) + np.exp(j[:-1] / 10)
    small = 1e-5**0.5 * jnp.concatenate([grown[1:] + grown[:-1] - y, grown[1:] - np.exp(-0.1)])
    return jnp.append(small, jnp.stack([x[0] - 0.2, jnp.sum(j[::-1] * x**2) - 1]))


def variably_dimensioned(x: Array, m: int) -> Array:
    s = jnp.sum(one_to(len(x)) * (x - 1))
    return jnp.append(x - 1, jnp.stack([s, s**2]))


def trigonometric(x: Array, m: int) -> Array:
    versine = 2 * jnp.sin(x / 2) ** 2  # 1 - cos x, without its cancellation near the start.
    return jnp.sum(versine) + one_to(len(x)) * versine - jnp.sin(x)


def brown_almost_linear(x: Array, m: int) -> Array:
    return jnp.append(x[:-1] + jnp.sum(x) - (len(x) + 1), jnp.prod(x) - 1)


def _grid(n: int) -> np.ndarray:
    return one_to(n) / (n + 1)


def discrete_boundary_value(x: Array, m: int) -> Array:
    t, padded = _grid(len(x)), jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 / 2 * (x + t + 1) ** 3


def discrete_integral_equation(x: Array, m: int) -> Array:
    t = _grid(len(x))
    cubes = (x + t + 1) ** 3
    up_to = jnp.cumsum(t * cubes)
    beyond = jnp.append(lax.cumsum((1 - t) * cubes, reverse=True)[1:], 0.0)
    return x + t[0] / 2 * ((1 - t) * up_to + t * beyond)


def broyden_tridiagonal(x: Array, m: int) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: Array, m: int) -> Array:
    padded = jnp.pad(x * (1 + x), (5, 1))
    band = sum(padded[5 + shift : 5 + shift + len(x)] for shift in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band


def linear_full_rank(x: Array, m: int) -> Array:
    return jnp.pad(x, (0, m - len(x))) - 2 * jnp.sum(x) / m - 1


def linear_rank_1(x: Array, m: int) -> Array:
    return one_to(m) * jnp.sum(one_to(len(x)) * x) - 1


def linear_rank_1_zero(x: Array, m: int) -> Array:
    return np.pad(one_to(m - 2), 1) * jnp.sum((one_to(len(x)) * x)[1:-1]) - 1


def chebyquad(x: Array, m: int) -> Array:
    z = 2 * x - 1

    def next_degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        return (current, 2 * z * current - previous), current.mean()

    means = lax.scan(next_degree, (jnp.ones_like(z), z), length=m)[1]
    integrals = np.zeros(m)
    integrals[1::2] = -1 / (one_to(m)[1::2] ** 2 - 1)
    return means - integrals


_ANY = Sizes(10)


def _family(
    residuals: Callable[[Array, int], Array],
    start: Callable[[int], Any],
    n: Sizes = _ANY,
    m: Callable[[int], Sizes] = exactly,
    f_min: Callable[[int, int], float | None] = lambda n, m: 0.0,
) -> Family:
    return Family(residuals, start, n, m, f_min)


def _repeat(*block: float) -> Callable[[int], np.ndarray]:
    return lambda n: np.resize(block, n)


def _sagging(n: int) -> np.ndarray:
    return _grid(n) * (_grid(n) - 1)


def _at_least_n(n: int) -> Sizes:
    return Sizes(2 * n, least=n)


FAMILIES = {
    "watson": _family(
        watson, _repeat(0), Sizes(9, 2, 31), lambda n: exactly(31), lambda n, m: _WATSON.get(n)
    ),
    "extended_rosenbrock": _family(rosenbrock, _repeat(-1.2, 1), Sizes(10, step=2)),
    "extended_powell_singular": _family(powell_singular, _repeat(3, -1, 0, 1), Sizes(12, step=4)),
    "penalty_1": _family(
        penalty_1, one_to, m=lambda n: exactly(n + 1), f_min=lambda n, m: _PENALTY_1.get(n)
    ),
    "penalty_2": _family(
        penalty_2, _repeat(0.5), m=lambda n: exactly(2 * n), f_min=lambda n, m: _PENALTY_2.get(n)
    ),
    "variably_dimensioned": _family(
        variably_dimensioned, lambda n: 1 - one_to(n) / n, m=lambda n: exactly(n + 2)
    ),
    "trigonometric": _family(trigonometric, lambda n: np.full(n, 1 / n)),
    "brown_almost_linear": _family(brown_almost_linear, _repeat(0.5)),
    "discrete_boundary_value": _family(discrete_boundary_value, _sagging),
    "discrete_integral_equation": _family(discrete_integral_equation, _sagging),
    "broyden_tridiagonal": _family(broyden_tridiagonal, _repeat(-1)),
    "broyden_banded": _family(broyden_banded, _repeat(-1)),
    "linear_full_rank": _family(
        linear_full_rank, _repeat(1), m=_at_least_n, f_min=lambda n, m: float(m - n)
    ),
    "linear_rank_1": _family(
        linear_rank_1, _repeat(1), m=_at_least_n, f_min=lambda n, m: m * (m - 1) / (4 * m + 2)
    ),
    "linear_rank_1_zero": _family(
        linear_rank_1_zero,
        _repeat(1),
        Sizes(10, least=3),
        _at_least_n,
        lambda n, m: (m**2 + 3 * m - 6) / (4 * m - 6),
    ),
    "chebyquad": _family(
        chebyquad,
        _grid,
        m=lambda n: Sizes(n, least=n),
        f_min=lambda n, m: _CHEBYQUAD.get(n) if m == n else None,
    ),
}
