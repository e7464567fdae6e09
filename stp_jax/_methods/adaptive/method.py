"""The step of `adaptive`: three points on each line, a line search, and the best of them all."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stp_jax._arrays import vectors
from stp_jax._arrays.vectors import Displacement, Vector
from stp_jax._checks import as_array, is_real, is_traced, whole_number
from stp_jax._evaluation.points import Point, is_better, keep_best
from stp_jax._methods.adaptive import excursion
from stp_jax._methods.adaptive.fold import folded
from stp_jax._methods.adaptive.frame import has_full_metric
from stp_jax._methods.adaptive.line_search import MOST_TRIES, search_line, tries_at
from stp_jax._methods.adaptive.portfolio import Portfolio, in_charge
from stp_jax._methods.adaptive.stall import Ending, fall, is_hopeless
from stp_jax._methods.probing import probe
from stp_jax._space.prefix import spread_prefix
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Method, Outcome, Step, safe_stepsize
from stp_jax._step.optimizer import Optimizer, make_optimizer
from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import check_mesh

# An objective counts as noisy until the centre's value has held still for this many steps.
_CALM_STEPS = 20


def adaptive(
    initial_stepsize: Any = 1.0,
    *,
    tau: int = 1,
    mask: Any = None,
    lower: Any = None,
    upper: Any = None,
    mesh: Mesh | None = None,
) -> Optimizer:
    """A three-point method that learns its stepsize and the problem's shape. Nothing to tune.

    Up to 200 parameters it learns a full metric, up to 10⁶ a scale for each entry, and beyond that
    one for each leaf. It notices noise, restarts after a stall, and reports convergence.

    Args:
        initial_stepsize: About how far the minimum might lie from the start: a number, an array
            or a pytree prefix of them. Being off by a factor of 1000 costs little.
        tau: Directions a step, evaluated as one batch of 2·`tau` points. With the full metric,
            no more than n are used, since n already give the whole gradient.
        mask: As in `stp`.
        lower: As in `stp`.
        upper: As in `stp`.
        mesh: Devices that share out that batch. Only its values travel.

    Examples:
        >>> opt = stp_jax.adaptive({"mass": 100.0, "drag": 1e-3}, lower=0.0)
    """
    check_mesh(mesh)
    scales = jax.tree.map(_read_scale, initial_stepsize, is_leaf=lambda node: node is None)
    return make_optimizer(Adaptive(scales, whole_number("tau", tau), mesh), mask, lower, upper)


def _read_scale(scale: Any) -> Any:
    if scale is None:
        return np.float64(1.0)
    scale = as_array(scale)
    if not is_real(scale):
        raise TypeError(f"initial_stepsize must hold numbers or arrays, but holds {scale!r}.")
    if is_traced(scale):
        return scale
    if not np.all((np.asarray(scale) > 0) & np.isfinite(scale)):
        raise ValueError(f"initial_stepsize must be positive and finite, but holds {scale}.")
    return np.asarray(scale, np.float64)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    """Evaluates the lines and the line search of the strategy in charge, and keeps the best."""

    initial_stepsize: Any
    tau: int
    mesh: Mesh | None
    can_converge = True

    def init(self, space: Space, *, fixed: bool) -> Memory:
        members = in_charge(
            space, self._scales(space), self.tau, None if fixed else jnp.bool_(False)
        )
        memory: Memory = {"strategies": Portfolio(members).init()}
        if not fixed:
            memory["calm"] = jnp.int32(_CALM_STEPS)
        if fixed and has_full_metric(space.size):
            memory["excursion"] = excursion.no_excursion(space.leaves)
        if space.box is not None and has_full_metric(space.size):
            # The frame lives in unfolded space, so it must know on which side of a fold x lies.
            memory["mirrored"] = [jnp.zeros_like(leaf, bool) for leaf in space.leaves]
        return memory

    def fitted(self, memory: Memory, fresh: Memory) -> Memory:
        if "mirrored" in fresh:
            return {"mirrored": fresh["mirrored"], **memory}
        return {name: entry for name, entry in memory.items() if name != "mirrored"}

    def step(self, step: Step, memory: Memory) -> Outcome:
        new: Memory = {}
        if step.changed is not None:
            new["calm"] = jnp.where(step.changed, 0, jnp.minimum(memory["calm"] + 1, _CALM_STEPS))
        scales, noisy = self._scales(step.space), new["calm"] < _CALM_STEPS if new else None
        strategy = Portfolio(in_charge(step.space, scales, self.tau, noisy))

        incumbent, before = step.centre, memory["strategies"]
        trip: Any = memory.get("excursion")
        pack, unpack = step.space.layout.pack, step.space.unpack
        if trip is not None:
            trip = {**trip, "x": pack(trip["x"])}
            step = step._replace(centre=excursion.centre_of(trip, incumbent, step.space.box))

        def shift(place: Any, displacement: Displacement) -> Any:
            return _shifted(step.space, scales, place, displacement)

        sides = pack(memory["mirrored"]) if "mirrored" in memory else None
        centre = Point((step.centre.x, sides), step.centre.value)
        lines, stepsize = strategy.lines(step, before)
        probes = probe(step, lines, 1.0, lambda by: shift(centre.x, by)[0], self.mesh)
        tried = Point(shift(centre.x, lines.along(probes.index, probes.length)), probes.best.value)
        taken = is_better(tried.value, excursion.value_to_beat(trip, centre.value))
        best = select(taken, tried, centre)
        probes = probes._replace(length=jnp.where(taken, probes.length, 0.0))

        search, planned = strategy.plan(step, before, lines, probes)
        origin = centre if search.from_best is False else select(search.from_best, best, centre)
        found = search_line(
            step.evaluate,
            search,
            origin.value,
            lambda t: shift(origin.x, search.line.along(0, t))[0],
        )
        searched = Point(shift(origin.x, search.line.along(0, found.length)), found.value)
        (x, mirrored), value = keep_best(best, searched)

        end = Point(x, value)
        gain, record = fall(step.centre.value, value), fall(incumbent.value, value)
        ending = Ending(probes, end, found.length, gain, record)
        new["strategies"] = strategy.learn(step, planned, ending)
        if mirrored is not None:
            new["mirrored"] = unpack(mirrored)
        if trip is not None:
            trip = excursion.after_step(
                incumbent, end, before["sweep"]["stall"], new["strategies"]["sweep"]["stall"]
            )
            new["excursion"] = {**trip, "x": unpack(trip["x"])}
            end = keep_best(incumbent, end)
        return Outcome(end, safe_stepsize(stepsize), new)

    def spare_evals(self, size: int, count: Any) -> Any:
        # Only a sweep's last step searches. Under noise, several lines always get one try.
        period = math.ceil(size / self.tau) if has_full_metric(size) else 1
        tries = tries_at(count) * (count % period == period - 1).astype(np.int32)
        return MOST_TRIES - tries.clip(min=int(self.tau > 1))

    def first_lengths(self, params: Any, moving: Sequence[int]) -> list[Any]:
        return spread_prefix("initial_stepsize", self.initial_stepsize, params, moving)

    def converged(self, memory: Memory) -> Array | bool:
        # An objective that may change can always make going on useful again.
        if "calm" in memory:
            return False
        [strategy] = memory["strategies"].values()
        return is_hopeless(strategy["stall"])

    def _scales(self, space: Space) -> Vector:
        """The initial stepsize of each leaf, cut to a quarter of the box."""
        scales = space.spread("initial_stepsize", self.first_lengths(space.params, space.moving))
        if space.box is None:
            return scales
        spans = [
            high.astype(float) - low.astype(float) for low, high in zip(*space.box, strict=True)
        ]
        return [
            jnp.where(span > 0, jnp.minimum(scale, span / 4), scale)
            for scale, span in zip(scales, spans, strict=True)
        ]


def _shifted(space: Space, scales: Vector, place: Any, displacement: Displacement) -> Any:
    """Where a displacement leads from a place: a point, and its side of each fold if kept."""
    x, mirrored = place
    if space.box is None:
        return space.shift(x, displacement), None
    steps = displacement.added_to(list(map(jnp.zeros_like, vectors.widened(x))))
    if mirrored is not None:
        steps = [
            step * (1 - 2 * flip.astype(step.dtype))
            for flip, step in zip(mirrored, steps, strict=True)
        ]
    widths = [scale.astype(step.dtype) for scale, step in zip(scales, steps, strict=True)]
    moves = map(folded, vectors.widened(x), steps, *map(vectors.widened, space.box), widths)
    points, crossed = map(list, zip(*moves, strict=True))
    return space.settle(points), mirrored and list(map(jnp.logical_xor, mirrored, crossed))
