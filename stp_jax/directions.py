"""Direction laws: the distributions from which `stp` and `pstp` draw.

A law acts on the whole pytree as one vector of n numbers, in `jax.tree.leaves` order. Your own
law is a function with the signature of `Law.sample`, or an object with such a method.
"""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from stp_jax._checks import whole_number
from stp_jax._laws import dense, discrete, first_order
from stp_jax._laws.law import Law
from stp_jax._laws.low_rank import MAX_RANK, LowRank

__all__ = [
    "Law",
    "basis",
    "coordinate",
    "gaussian",
    "gradient_coordinate",
    "low_rank",
    "normalized_gradient",
    "rademacher",
    "sign_gradient",
    "sphere",
    "stochastic_gradient",
]


def sphere() -> Law:
    """Uniform on the unit sphere: the paper's choice, and blind to rotations of the problem.

    Examples:
        >>> s = directions.sphere().sample(jax.random.key(0), jnp.zeros(5))
        >>> round(float(s @ s), 5)
        1.0
    """
    return dense.Sphere()


def gaussian() -> Law:
    """N(0, I/n): like `sphere`, but of length 1 only in the mean square."""
    return dense.Gaussian()


def rademacher() -> Law:
    """±1/√n in each entry. The fastest law, and as good as `sphere` once n is large.

    At small n it has few directions: just the two diagonals at n = 2.
    """
    return dense.Rademacher()


def low_rank(rank: int = 1) -> Law:
    """Outer products of ±1 vectors: the law for networks, whose points cost what inference does.

    On a leaf with two or more axes, it is a sum of `rank` outer products, with a vector for each
    axis. On other leaves it is ±1 entries. Its entries are uncorrelated, and its mean squared
    length is 1. Since x·(W + abᵀ) = x·W + (x·a)bᵀ, all points of a step share one product with W.
    The objective needs no change for that. `Optimizer.explain` says which leaves gain.

    Args:
        rank: The number of outer products. More cost more, and seldom gain.

    Examples:
        >>> s = directions.low_rank().sample(jax.random.key(0), jnp.zeros((4, 4)))
        >>> int(np.linalg.matrix_rank(s)), float(jnp.sum(s**2))
        (1, 1.0)
    """
    rank = whole_number("rank", rank)
    if rank > MAX_RANK:
        raise ValueError(f"rank is {rank}, but at most {MAX_RANK} is low. Use rademacher().")
    return LowRank(rank)


def coordinate(probs: ArrayLike | None = None) -> Law:
    """±eᵢ: one entry moves at a time. It suits objectives that are nearly separable.

    Args:
        probs: The chance of each of the n entries. Uniform by default.
    """
    return discrete.Coordinate(discrete.read_probs(probs))


def basis(matrix: ArrayLike, probs: ArrayLike | None = None) -> Law:
    """± a column of an orthonormal matrix: `coordinate` in axes of your choice.

    Args:
        matrix: An n × n matrix with orthonormal columns.
        probs: The chance of each column. Uniform by default.
    """
    columns, chances = discrete.read_matrix(matrix), discrete.read_probs(probs)
    if chances is not None and len(chances) != len(columns):
        raise ValueError(
            f"probs has length {len(chances)}, but matrix has {len(columns)} columns. "
            "Give one probability for each."
        )
    return discrete.Basis(columns, chances)


def normalized_gradient(grad_fn: Callable[..., Any] | None = None) -> Law:
    """g/‖g‖ for the gradient g: the paper's NGD.

    Args:
        grad_fn: Called like the objective, `grad_fn(params, *args)`, to give g. By default the
            objective is differentiated, which counts as one evaluation.
    """
    return first_order.NormalizedGradient(grad_fn)


def sign_gradient(grad_fn: Callable[..., Any] | None = None) -> Law:
    """sign(g), of length up to √n: the paper's SignGD.

    Args:
        grad_fn: As in `normalized_gradient`.
    """
    return first_order.SignGradient(grad_fn)


def gradient_coordinate(grad_fn: Callable[..., Any] | None = None) -> Law:
    """sign(gᵢ)·eᵢ for a uniformly drawn i: the paper's NRCD.

    Args:
        grad_fn: As in `normalized_gradient`.
    """
    return first_order.GradientCoordinate(grad_fn)


def stochastic_gradient(grad_fn: Callable[..., Any] | None = None) -> Law:
    """A random estimate of g/‖g‖: the paper's NSGD.

    Args:
        grad_fn: Called as `grad_fn(params, key, *args)`, with a fresh key. Its result is the
            direction, unscaled, and the theory assumes that its mean is g/‖g‖. By default the
            estimate is the normalized gradient of this step's objective, such as a minibatch's.
    """
    return first_order.StochasticGradient(grad_fn)
