"""The evaluator that calls a JAX objective in place."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stp_jax._arrays.vectors import Vector
from stp_jax._checks import is_traced, is_under_jit
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.evaluator import (
    Batch,
    Evaluator,
    Pairs,
    Rows,
    Singles,
    made_finite,
    needs_low_memory,
    usable,
    usable_if,
)
from stp_jax._evaluation.finite import is_finite, is_narrow, largest_entries
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.objective import call_objective
from stp_jax._evaluation.points import Evaluation
from stp_jax._evaluation.shared_weights import SharedWeights, is_low_rank, with_exact_least
from stp_jax._evaluation.terms import default_tolerance, read_output, split_aux
from stp_jax._space.space import Space
from stp_jax._transforms import partitions
from stp_jax._transforms.batching import batched_if_possible, warn_of_unbatched
from stp_jax._transforms.chains import when
from stp_jax._transforms.debugging import jit_is_disabled
from stp_jax._transforms.devices import map_over_mesh, row
from stp_jax._transforms.fusion import computed_once, shared_by
from stp_jax._transforms.shard_types import while_loop
from stp_jax._transforms.traces import closure_as_data


class Objective(NamedTuple):
    """A user's function, the name that they know it by, and what it returns."""

    name: str
    function: Callable[..., Any]
    form: Form
    has_aux: bool = False


class Direct(Evaluator):
    """Calls an objective that JAX can trace.

    NNX objects among the arguments change when they are used. So each point gets its own copy of
    them as the step found them, and only the centre gets the caller's: a stream of keys then
    moves on once a step.

    Attributes:
        aux: What came beside the centre's value.
        shared: The first batch of low-rank points, if there was one.
        obstacle: What has kept points from sharing their work, whatever the leaves.
    """

    def __init__(self, objective: Objective, space: Space, args: Any) -> None:
        super().__init__()
        self._objective, self._space, self.aux = objective, space, None
        self._args, self._args_at_start = args, nnx_objects.copied(args)
        self._low_memory = needs_low_memory(space.size)
        # This is computed once here, or each loop would read the weights.
        self._largest = largest_entries(space)
        self.shared: SharedWeights | None = None
        self.obstacle: str | None = None

    def args(self) -> tuple[Any, ...]:
        return nnx_objects.copied(self._args_at_start)

    def _call_with(self, x: Vector, args: tuple[Any, ...]) -> tuple[Evaluation, Any]:
        name, function, form, has_aux = self._objective
        source = f"{name} returned"
        output = call_objective(name, function, self._space.merge(x), *args)
        output, aux = split_aux(source, output, has_aux)
        packed = form.packed(source, read_output(source, output), default_tolerance(self._space.x))
        # Without this fence, a sum over all leaves, like weight decay, would be compiled for each
        # use of the value.
        return shared_by(self._space.leaves, lambda: form.evaluation(packed)), aux

    def _call(self, x: Vector) -> Evaluation:
        return self._call_with(x, self.args())[0]

    def at(self, x: Vector) -> Evaluation:
        self.spend(1)
        return self._call(x)

    def for_its_aux(self, x: Vector) -> None:
        """Evaluates a centre whose value is known."""
        self.spend(1)
        self.aux = self._call_with(x, self.args())[1]

    def centre(self, x: Vector) -> Evaluation:
        self.spend(1)
        found, self.aux = self._call_with(x, self._args)
        return found

    def _trial(self, point: Callable[[], Vector], low_memory: bool) -> Evaluation:
        x = computed_once(point) if low_memory else shared_by(self._space.x, point)
        return usable(x, self._call(x if self._low_memory else made_finite(x, self._space.x)))

    def _with_shared_weights(
        self, point: Callable[..., Vector], kept: bool, *example: Any, largest: Any = None
    ) -> SharedWeights | None:
        """The `usable` evaluation as a function of `point`'s arguments, if that is of low rank."""
        if not self._space.layout.factored or jit_is_disabled() or not is_low_rank(point, *example):
            return None

        # It is traced once for both uses. A jit would hide its terms, as not every JAX inlines one
        # here.
        replay, closed_over = closure_as_data(point, *example)
        point = functools.partial(replay, closed_over)

        def evaluation(*args: Any) -> Evaluation:
            return usable_if(
                not kept or is_finite(point, self._largest if largest is None else largest, *args),
                self._call(point(*args)),
            )

        return SharedWeights(evaluation, *example)

    def _needs_exact(self, shared: SharedWeights) -> bool:
        """Whether the value from factors will not do for a point that may be kept."""
        return self.exact or (self.shared or shared).skips_a_rounding

    def _single(self, point: Callable[[], Vector], kept: bool = True) -> Evaluation:
        """The `usable` evaluation of a point that may be `kept`. Outside jit it is made in full."""
        shared = self._with_shared_weights(point, kept) if is_under_jit() else None
        if shared is None:
            return self._trial(point, self._low_memory)
        return shared.exact() if kept and self._needs_exact(shared) else shared()

    def trial(self, point: Callable[[], Vector]) -> Evaluation:
        if not self._space.layout.factored:
            return super().trial(point)
        self.spend(1)
        return self._single(point)

    def pairs(self, pairs: Pairs) -> tuple[Evaluation, Evaluation]:
        self.spend(2 * pairs.size)
        signs = np.array([1, -1], jnp.result_type(float))
        shared = None
        if pairs.size > 1 or is_under_jit():
            shared = self._with_shared_weights(pairs.point, pairs.kept, np.int32(0), signs[0])
        if shared is None:
            return self._materialized_pairs(pairs, signs)
        self.shared = self.shared or shared
        checked = pairs.kept and self._needs_exact(shared)
        if checked and shared.calls_back:
            self.obstacle = "dense: the objective calls back, so no point can be evaluated twice"
            return self._materialized_pairs(pairs, signs)

        def each_line(lines: Array) -> Evaluation:
            return self._batched(
                lambda: shared.on_lines(lines, signs, self._space.x),
                lambda: shared.in_turn(lines, signs),
            )

        found = _over_mesh(pairs.size, pairs.mesh, each_line)
        if checked:
            found = with_exact_least(
                found, lambda line, side: shared.exact(line, jnp.where(side == 0, *signs))
            )
        return _sides(found)

    def _batched(self, batched: Callable[[], Any], in_turn: Callable[[], Any]) -> Any:
        values, reason = batched_if_possible(batched, in_turn)
        if reason is not None:
            if self.obstacle is None:
                warn_of_unbatched(reason)
            self.obstacle = f"point by point, as JAX cannot batch the objective: {reason}"
        return values

    def _materialized_pairs(self, pairs: Pairs, signs: np.ndarray) -> tuple[Evaluation, Evaluation]:
        def trial(index: Any, sign: Any) -> Evaluation:
            return self._trial(lambda: pairs.point(index, sign), pairs.low_memory)

        def both_ways(index: Any) -> tuple[Evaluation, Evaluation]:
            if not pairs.low_memory:
                return trial(index, 1.0), trial(index, -1.0)
            return _sides(lax.map(lambda sign: trial(index, sign), signs))

        def at_once(indices: Array) -> tuple[Evaluation, Evaluation]:
            # Both signs share one batch, so that the objective is compiled once.
            return _sides(jax.vmap(jax.vmap(trial, (None, 0)), (0, None))(indices, signs))

        def each_line(indices: Array) -> tuple[Evaluation, Evaluation]:
            if pairs.low_memory or jit_is_disabled():
                return lax.map(both_ways, indices)
            return self._batched(lambda: at_once(indices), lambda: lax.map(both_ways, indices))

        if pairs.size == 1:
            return jax.tree.map(lambda field: field[None], both_ways(0))
        return _over_mesh(pairs.size, pairs.mesh, each_line)

    def batch(self, batch: Batch) -> Evaluation:
        def one(index: Array) -> Evaluation:
            x = [row(part, index) for part in batch.points]
            return usable(x, self._call(made_finite(x, self._space.x)))

        each = functools.partial(self._mapped, one, batch.low_memory)
        self.spend_if(batch.wanted, batch.size)
        failed = jax.vmap(self._objective.form.unknown, axis_size=batch.size)()
        return when(batch.wanted, lambda _: _over_mesh(batch.size, batch.mesh, each), failed)

    def with_centre(self, points: Vector, mesh: Any) -> Evaluation:
        static: list[Any] = []
        finite = made_finite(points, self._space.x)
        one = functools.partial(self._with_aux, static, lambda i: [row(p, i) for p in finite])
        self.spend(size := len(points[0]))
        found, others = _over_mesh(size, mesh, functools.partial(self._mapped, one, False))
        self._take_from_the_first(others, static)
        return jax.vmap(usable)(points, found)

    def rows(self, rows: Rows, mesh: Any) -> Evaluation:
        static: list[Any] = []
        one: Any = functools.partial(self._with_aux, static, rows.point)
        if not jit_is_disabled():
            one = self.shared = SharedWeights(one, np.int32(0))
        self.spend(rows.size)
        found, others = _over_mesh(rows.size, mesh, functools.partial(self._mapped, one, False))
        if rows.has_centre:
            self._take_from_the_first(others, static)
        return usable_if(True, found)

    def after_rows(self, point: Callable[[], Vector]) -> Evaluation:
        """Evaluates a move. On a changing objective, factors will do even in half precision."""
        if self.exact or jit_is_disabled():
            return self.trial(point)
        self.spend(1)
        largest = {i: v for i, v in self._largest.items() if is_narrow(self._space.x[i])}
        shared = self._with_shared_weights(point, True, largest=largest)
        assert shared is not None
        return shared()

    def _with_aux(self, static: list[Any], point: Callable[[Array], Vector], index: Array) -> Any:
        """A point's evaluation, the arrays of its `aux`, and its changes to NNX objects.

        The rest of the `aux` is put into `static`.
        """
        args = self.args()
        found, aux = self._call_with(point(index), args)
        arrays, *static[:] = partitions.partition(aux)
        return found, (arrays, nnx_objects.changes(self._args_at_start, args))

    def _take_from_the_first(self, others: Any, static: list[Any]) -> None:
        """Takes what `_with_aux` has given for a batch's first point as the centre's."""
        arrays, changes = jax.tree.map(lambda rows: rows[0], others)
        self.aux = partitions.combine(arrays, *static)
        nnx_objects.make_changes(self._args, changes)

    def _mapped(self, one: Callable[[Array], Any], low_memory: bool, indices: Array) -> Any:
        if low_memory or jit_is_disabled():
            return lax.map(one, indices)
        return self._batched(lambda: jax.vmap(one)(indices), lambda: lax.map(one, indices))

    def singles(self, search: Singles, carry: Any) -> Any:
        limit = self.max_trials(search)

        def goes_on(loop: tuple[Array, Any]) -> Array:
            return (loop[0] < limit) & search.goes_on(loop[1])

        def try_next(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            tried, carry = loop
            found = self._single(lambda: search.point(carry), search.kept)
            return tried + 1, search.tell(carry, found)

        loop = (jnp.int32(0), carry)
        # Outside jit a Python loop saves compiling a new lax loop on every step.
        while not is_traced(more := goes_on(loop)) and more:
            loop = try_next(loop)
        if is_traced(more):
            loop = while_loop(goes_on, try_next, loop)
        self.num_evals += loop[0]
        self.most_evals += search.limit
        return loop[1]


def _sides(found: Evaluation) -> tuple[Evaluation, Evaluation]:
    """The evaluations for each sign, from those whose values have the signs on their last axis."""
    axis = found.value.ndim - 1
    plus, minus = (
        jax.tree.map(functools.partial(lax.index_in_dim, index=i, axis=axis, keepdims=False), found)
        for i in (0, 1)
    )
    return plus, minus


def _over_mesh(size: int, mesh: Any, each: Callable[[Array], Any]) -> Any:
    """`each` of all the indices up to `size`, which the devices of a mesh share out."""
    indices = jnp.arange(size, dtype=jnp.int32)
    if mesh is None or size == 1 or jit_is_disabled():
        return each(indices)
    return map_over_mesh(each, indices, mesh, gather=True)
