"""`Terms`: an objective's value with its residuals and constraints, and how they are read."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stp_jax._checks import as_array, is_array, is_real, is_traced
from stp_jax._evaluation.objective import as_float, read_value

KINDS = ("residuals", "inequalities", "equalities")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """What an objective may return in place of one number: a value, residuals and constraints.

    A feasible point beats an infeasible one. Two feasible points compare by their value, and two
    infeasible ones by the Euclidean norm of their violations. A NaN in any term fails the point.
    Each kind of term is a number, an array or a pytree of them, of the same size on every call.

    Attributes:
        value: One number. What is minimized is this plus the sum of the squared `residuals`.
        residuals: The errors of a fit, not squared.
        inequalities: Each must be at most 0.
        equalities: Each must be 0.
        tolerance: By how much a constraint may be off. By default that is 1e-8 if the parameters
            are float64, and 1e-4 if not. With noisy constraints, give a few times their noise.

    Examples:
        >>> def design(w):
        ...     return stp_jax.Terms(jnp.sum(w**2), inequalities=w[0] - 0.2, equalities=w.sum() - 1)
        >>> result = stp_jax.minimize(design, [0, 0, 0], key=jax.random.key(0))
        >>> [round(w, 2) for w in result.params.tolist()]
        [0.2, 0.4, 0.4]
    """

    value: Any = 0.0
    _: dataclasses.KW_ONLY
    residuals: Any = None
    inequalities: Any = None
    equalities: Any = None
    tolerance: Any = None


def default_tolerance(arrays: Iterable[Any]) -> float:
    """The tolerance of `Terms` that give none, for the precision of these arrays."""
    return 1e-8 if all(array.dtype == np.float64 for array in arrays) else 1e-4


def read_output(source: str, output: Any) -> Any:
    """A scalar, or `Terms` whose kinds are vectors. `source` begins a message: "fun returned"."""
    return _read(source, output, read_value, jnp)


def read_in_python(source: str, output: Any) -> Any:
    """Like `read_output`, but gives Python floats and NumPy vectors in float64."""
    return _read(source, output, as_float, np)


def _read(source: str, output: Any, read_number: Any, xp: Any) -> Any:
    if not isinstance(output, Terms):
        return read_number(source, output)
    tolerance = output.tolerance
    if tolerance is not None:
        number = read_number(f"{source} Terms whose tolerance is", tolerance)
        if not is_traced(tolerance) and not 0 <= float(np.ravel(tolerance)[0]) < np.inf:
            raise ValueError(f"tolerance must be finite and 0 or more, but got {tolerance}.")
        tolerance = number
    kinds = {kind: _vector(source, kind, getattr(output, kind), xp) for kind in KINDS}
    value = read_number(f"{source} Terms whose value is", output.value)
    return Terms(value, **kinds, tolerance=tolerance)


def _vector(source: str, kind: str, tree: Any, xp: Any) -> Any:
    dtype = np.float64 if xp is np else jnp.result_type(float)

    def flat(leaf: Any) -> Any:
        leaf = as_array(leaf)
        if not is_real(leaf):
            came = leaf.dtype if is_array(leaf) else type(leaf).__name__
            raise TypeError(
                f"{source} {kind} of type {came}, but they must be real numbers. "
                "Give the amount by which a condition is off: for a <= b, that is a - b."
            )
        if np.ma.isMaskedArray(leaf):
            leaf = np.ma.filled(leaf.astype(float), np.nan)
        return xp.asarray(leaf, dtype).ravel()

    leaves = [flat(leaf) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(leaves) if leaves else xp.zeros(0, dtype)


def split_aux(source: str, output: Any, has_aux: bool) -> tuple[Any, Any]:
    """What an objective has returned, as its value and its `aux`, which may be None."""
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        came = "an array" if is_array(output) else f"a {type(output).__name__}"
        raise TypeError(
            f"{source} {came}, but with has_aux=True it must return a pair. Return (value, aux)."
        )
    return output[0], output[1]
