"""Evaluates low-rank points, which share their products with the centre's weights."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.points import Evaluation
from stp_jax._factors import interpreter, leaf_by_leaf
from stp_jax._factors.factored import Report, plain
from stp_jax._transforms.batching import calls_back
from stp_jax._transforms.footprint import bytes_a_row
from stp_jax._transforms.traces import in_basic_primitives

# On a CPU, a batch of points may always take this many bytes, which fill its cache.
_BYTES_ON_A_CPU = 2**24
# On an accelerator, a batch of points may always take this many bytes.
_BYTES_ELSEWHERE = 2**31
# A batch may also take this share of the parameters' bytes, if that is more.
_SHARE_OF_THE_WEIGHTS = 0.25


def is_low_rank(point: Callable[..., Vector], *example: Any) -> bool:
    """Whether `point` makes a leaf by adding a low-rank term."""
    return any(map(interpreter.adds_a_term, jax.make_jaxpr(point)(*example).eqns))


def _pruned(closed: Any) -> Any:
    """A closed jaxpr without the equations that nothing needs, such as those of an `aux`."""
    needed, kept = set(map(id, closed.jaxpr.outvars)), []
    for equation in reversed(closed.jaxpr.eqns):
        if equation.effects or needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return ClosedJaxpr(closed.jaxpr.replace(eqns=kept[::-1]), closed.consts)


class SharedWeights:
    """The evaluation of a low-rank point, rewritten so that the point is never materialized.

    The value is that of the point in exact arithmetic, which the parameters may be unable to hold.
    """

    def __init__(self, evaluation: Callable[..., Evaluation], *example: Any) -> None:
        traced, shapes = jax.make_jaxpr(evaluation, return_shape=True)(*example)
        self._traced = _pruned(in_basic_primitives(traced))
        self._example, self._fields = example, jax.tree.structure(shapes)

    @functools.cached_property
    def _rewritten(self) -> tuple[Any, Report]:
        report = Report()
        rewritten = functools.partial(interpreter.run, report, self._traced)
        return jax.make_jaxpr(lambda *args: list(map(plain, rewritten(list(args)))))(
            *self._example
        ), report

    def __call__(self, *args: Any) -> Evaluation:
        return jax.tree.unflatten(self._fields, jaxpr_as_fun(self._rewritten[0])(*args))

    def exact(self, *args: Any) -> Evaluation:
        """The evaluation of the point as the parameters hold it."""
        return jax.tree.unflatten(self._fields, leaf_by_leaf.run(self._traced, list(args)))

    @property
    def skips_a_rounding(self) -> bool:
        """Whether the weights, or the objective, round the point to half precision."""
        return self._rewritten[1].skips_a_rounding

    @property
    def calls_back(self) -> bool:
        """Whether the objective has effects, by which one more evaluation would be noticed."""
        return calls_back(self._traced.jaxpr)

    def reasons(self) -> dict[int, str]:
        """For each factored leaf that costs a point an array of full size, the first cause."""
        report, example = Report(for_the_user=True), [v[None] for v in self._example]
        run = jax.vmap(lambda *args: interpreter.run(report, self._traced, list(args)))
        jax.eval_shape(run, *example)
        return report.reasons

    def in_turn(self, indices: Array, signs: Any) -> Evaluation:
        """The evaluation for each line and sign, one point at a time."""
        return lax.map(lambda index: lax.map(lambda sign: self(index, sign), signs), indices)

    def on_lines(self, indices: Array, signs: Any, centre: Vector) -> Evaluation:
        """The evaluation for each line and sign, in as few batches as memory allows."""
        share = int(_SHARE_OF_THE_WEIGHTS * sum(part.size * part.dtype.itemsize for part in centre))
        line = len(signs) * max(bytes_a_row(self._rewritten[0].jaxpr), 1)
        on_a_cpu, elsewhere = (
            min(max(allowed, share) // line, len(indices))
            for allowed in (_BYTES_ON_A_CPU, _BYTES_ELSEWHERE)
        )
        if on_a_cpu == elsewhere:
            return self._in_batches(on_a_cpu, indices, signs)
        return lax.platform_dependent(
            cpu=lambda: self._in_batches(on_a_cpu, indices, signs),
            default=lambda: self._in_batches(elsewhere, indices, signs),
        )

    def _in_batches(self, most: int, indices: Array, signs: Any) -> Evaluation:
        if most == 0:
            return self.in_turn(indices, signs)

        def both_ways(index: Array) -> Evaluation:
            return jax.vmap(self, (None, 0))(index, signs)

        if most >= len(indices):
            return jax.vmap(both_ways)(indices)
        # A last batch of another size would compile the objective again.
        even = (size for size in range(most, most // 3, -1) if len(indices) % size == 0)
        return lax.map(both_ways, indices, batch_size=next(even, most))


def with_exact_least(found: Evaluation, exact: Callable[[Array, Array], Evaluation]) -> Evaluation:
    """Values from factors, with the least made `exact` and still the least.

    That point may be kept, and its value must then belong to the rounded parameters.
    """
    values = found.value
    place = jnp.argmin(values).astype(jnp.int32)
    least = exact(place // values.shape[1], place % values.shape[1]).value
    # The margin is more than the next float, which after 0 would be flushed to it.
    info = jnp.finfo(least.dtype)
    margin = jnp.where(jnp.isfinite(least), float(info.eps) * jnp.abs(least), 0) + float(info.tiny)
    is_least = jnp.arange(values.size, dtype=jnp.int32).reshape(values.shape) == place
    # Values that tie show a plateau, so they stay as they are unless one would now be the least.
    others = jnp.where(least > values.min(), jnp.maximum(values, least + margin), values)
    return found._replace(value=jnp.where(is_least, least, others))
