"""Test problems: the 35 of Moré, Garbow and Hillstrom, and Nesterov's quadratic.

The 35 are from "Testing Unconstrained Optimization Software", ACM Transactions on Mathematical
Software 7(1), 1981. Several need float64 to be solved to many digits.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stp_jax._checks import whole_number
from stp_jax._problems import any_size, fixed_size
from stp_jax._problems.family import Sizes

__all__ = ["Problem", "mgh", "mgh_names", "nesterov_quadratic"]

_FAMILIES = fixed_size.FAMILIES | any_size.FAMILIES


class Problem(NamedTuple):
    """An objective with its standard start.

    Attributes:
        fun: The objective: differentiable JAX, from a vector to a number.
        x0: The start.
        f_min: The least value in the literature, or None where we know none for this size.
    """

    fun: Callable[[ArrayLike], Array]
    x0: Array
    f_min: float | None


def mgh_names() -> tuple[str, ...]:
    """The names of the 35 problems, in the order of their numbers."""
    return tuple(_FAMILIES)


def mgh(name: str, n: int | None = None, m: int | None = None) -> Problem:
    """A Moré–Garbow–Hillstrom problem: the sum of m squared residuals in n variables.

    Descent from the start may end above `f_min`, as on `freudenstein_roth` and `trigonometric`.
    For `chebyquad`, `f_min` is the published local minimum, and lower values exist.

    Args:
        name: One of `mgh_names()`.
        n: The number of variables, where it is free. About 10 by default.
        m: The number of residuals, where it is free.

    Examples:
        >>> from stp_jax import problems
        >>> fun, x0, f_min = problems.mgh("rosenbrock")
        >>> round(float(fun(x0)), 3), f_min
        (24.2, 0.0)
    """
    if name not in _FAMILIES:
        raise ValueError(f"name must be one of {', '.join(_FAMILIES)}, but got {name!r}.")
    family = _FAMILIES[name]
    n = _read_size(name, "n", n, family.n)
    m = _read_size(name, "m", m, family.m(n))
    return Problem(
        _SumOfSquares(name, n, m), jnp.asarray(family.start(n), float), family.f_min(n, m)
    )


def nesterov_quadratic(n: int) -> Problem:
    """½x₁² + ½Σ(xᵢ₊₁ − xᵢ)² + ½xₙ² − x₁, from 0.

    Its Hessian's eigenvalues lie between λ = 2 − 2cos(π/(n+1)) and L = 2 + 2cos(π/(n+1)).
    """
    n = whole_number("n", n)
    return Problem(_nesterov_quadratic, jnp.zeros(n), -n / (2 * (n + 1)))


def _nesterov_quadratic(point: ArrayLike) -> Array:
    x = jnp.asarray(point)
    return (x[0] ** 2 + jnp.sum(jnp.diff(x) ** 2) + x[-1] ** 2) / 2 - x[0]


@dataclasses.dataclass(frozen=True)
class _SumOfSquares:
    """Equal problems are equal functions, so they share a compilation."""

    name: str
    n: int
    m: int

    def __call__(self, point: ArrayLike) -> Array:
        x = jnp.asarray(point)
        if x.shape != (self.n,):
            raise ValueError(f"{self.name} takes shape {(self.n,)} here, but x has {x.shape}.")
        x = x.astype(jnp.result_type(x, 1.0))
        return jnp.sum(_FAMILIES[self.name].residuals(x, self.m) ** 2).astype(x.dtype)


def _read_size(problem: str, name: str, size: int | None, legal: Sizes) -> int:
    if size is None:
        return legal.default
    if whole_number(name, size, minimum=-(2**31)) not in legal:
        raise ValueError(f"{name} must be {legal} for {problem}, but got {size}.")
    return int(size)
