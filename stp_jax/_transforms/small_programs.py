"""Recognizes programs on small arrays, which take far longer to compile than to run."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import jaxprs_in_params

from stp_jax._transforms.debugging import jit_is_disabled

T = TypeVar("T")

# On arrays of up to this many entries, a kernel's launch counts for more than its code.
_SMALL_ARRAY = 2**12
# The number of parameters whose full metric is still a small array.
FEW_PARAMETERS = math.isqrt(_SMALL_ARRAY)


def quick_compiler() -> dict[str, Any]:
    """Options that halve the time to compile a small program, where the compiler has them.

    XLA's older code generator for CPUs is gone from JAX 0.11 on, and other platforms ignore the
    option. `make bench` times a first call.
    """
    return {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SizeVerdict:
    """Whether a program is small, in a form that `jit` returns without computing it."""

    small: bool


def traced_and_sized(compute: Callable[[], T]) -> tuple[Callable[[], T], bool]:
    """`compute`, traced once and for all, and whether it is simple work on small arrays."""
    if jit_is_disabled():
        return compute, False
    compute = jax.jit(compute)
    return compute, _is_small(jax.make_jaxpr(compute)().jaxpr)


def _is_small(jaxpr: Any) -> bool:
    return all(
        # The older generator turns a scatter into a slow loop.
        not equation.primitive.name.startswith("scatter")
        and all(math.prod(getattr(v.aval, "shape", ())) <= _SMALL_ARRAY for v in equation.invars)
        and all(map(_is_small, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
