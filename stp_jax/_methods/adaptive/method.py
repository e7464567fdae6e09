"""The step of `adaptive`: three points on each line, a leap, and the best of them all."""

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
from stp_jax._arrays.chains import select
from stp_jax._arrays.checks import as_array, is_real, is_traced, whole_number
from stp_jax._arrays.devices import check_mesh
from stp_jax._arrays.vectors import Displacement, Vector
from stp_jax._methods.adaptive import excursion
from stp_jax._methods.adaptive.either import Either
from stp_jax._methods.adaptive.fold import folded
from stp_jax._methods.adaptive.leap import MOST_TRIES, land, tries_at
from stp_jax._methods.adaptive.scatter import Scatter
from stp_jax._methods.adaptive.stall import Ending, fall, is_hopeless
from stp_jax._methods.adaptive.sweep import Sweep
from stp_jax._methods.probing import check_tau, probe
from stp_jax._step.method import Memory, Method, Outcome, Step, safe_stepsize
from stp_jax._step.optimizer import Optimizer, make_optimizer
from stp_jax._step.points import Point, is_better, keep_best
from stp_jax._step.prefix import fitted, spread_prefix
from stp_jax._step.space import Space

# A full metric takes n² numbers, and 2n evaluations before its first leap.
_MOST_FOR_FULL_METRIC = 200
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
    """Runs a strategy, which chooses the lines, plans the leap and learns from the outcome."""

    initial_stepsize: Any
    tau: int
    mesh: Mesh | None
    can_converge = True

    def init(self, space: Space, *, fixed: bool) -> Memory:
        memory: Memory = {"learned": self._strategy(space, None if fixed else False).init(space.x)}
        if not fixed:
            memory["calm"] = jnp.int32(_CALM_STEPS)
        if fixed and space.size <= _MOST_FOR_FULL_METRIC:
            memory["excursion"] = excursion.at_home(space.x)
        if space.box is not None and space.size <= _MOST_FOR_FULL_METRIC:
            # The frame lives in unfolded space, so it must know on which side of a fold x lies.
            memory["mirrored"] = [jnp.zeros_like(leaf, bool) for leaf in space.x]
        return memory

    def fitted(self, memory: Memory, fresh: Memory) -> Memory:
        if "mirrored" in fresh:
            return {"mirrored": fresh["mirrored"], **memory}
        return {name: entry for name, entry in memory.items() if name != "mirrored"}

    def step(self, step: Step, memory: Memory) -> Outcome:
        new: Memory = {}
        if step.changed is not None:
            new["calm"] = jnp.where(step.changed, 0, jnp.minimum(memory["calm"] + 1, _CALM_STEPS))
        strategy = self._strategy(step.space, new["calm"] < _CALM_STEPS if new else None)

        home, trip, before = step.centre, memory.get("excursion"), memory["learned"]
        if trip is not None:
            step = step._replace(centre=excursion.centre_of(trip, home, step.space.box))

        def shift(place: Any, displacement: Displacement) -> Any:
            return _shifted(step.space, strategy.scales, place, displacement)

        centre = Point((step.centre.x, memory.get("mirrored")), step.centre.value)
        lines, stepsize = strategy.lines(step, before)
        probes = probe(step, lines, 1.0, lambda by: shift(centre.x, by)[0], self.mesh)
        tried = Point(shift(centre.x, lines.along(probes.index, probes.length)), probes.best.value)
        taken = is_better(tried.value, excursion.value_to_beat(trip, centre.value))
        best = select(taken, tried, centre)
        probes = probes._replace(length=jnp.where(taken, probes.length, 0.0))

        leap, plan = strategy.plan(step, before, lines, probes)
        origin = centre if leap.from_best is False else select(leap.from_best, best, centre)
        landing = land(
            step.evaluate, leap, origin.value, lambda t: shift(origin.x, leap.line.along(0, t))[0]
        )
        landed = Point(shift(origin.x, leap.line.along(0, landing.length)), landing.value)
        (x, mirrored), value = keep_best(best, landed)

        end = Point(x, value)
        gain, record = fall(step.centre.value, value), fall(home.value, value)
        new["learned"] = strategy.learn(
            step, before, plan, Ending(end, landing.length, gain, record)
        )
        if mirrored is not None:
            new["mirrored"] = mirrored
        if trip is not None:
            new["excursion"] = excursion.after_step(
                home, end, before["stall"], new["learned"]["stall"]
            )
            end = keep_best(home, end)
        return Outcome(end, safe_stepsize(stepsize), new)

    def spare_evals(self, size: int, count: Any) -> Any:
        # A sweep leaps on its last step alone. Under noise, several lines always get one try.
        period = math.ceil(size / self.tau) if size <= _MOST_FOR_FULL_METRIC else 1
        tries = tries_at(count) * (count % period == period - 1).astype(np.int32)
        return MOST_TRIES - tries.clip(min=int(self.tau > 1))

    def first_lengths(self, params: Any, moving: Sequence[int]) -> list[Any]:
        return spread_prefix("initial_stepsize", self.initial_stepsize, params, moving)

    def converged(self, memory: Memory) -> Array | bool:
        # An objective that may change can always make going on useful again.
        return "calm" not in memory and is_hopeless(memory["learned"]["stall"])

    def _strategy(self, space: Space, noisy: Any) -> Any:
        """The strategy for this size. `noisy` is None on a fixed objective."""
        scales = self._scales(space)
        if space.size > _MOST_FOR_FULL_METRIC:
            check_tau(self.tau)
            return Scatter(scales, self.tau, False if noisy is None else noisy)
        tau = min(self.tau, space.size)
        sweep = Sweep(scales, tau)
        return sweep if noisy is None else Either(noisy, Scatter(scales, tau, True), sweep)

    def _scales(self, space: Space) -> Vector:
        """The initial stepsize of each leaf, cut to a quarter of the box."""
        entries = self.first_lengths(space.params, space.moving)
        scales = [fitted("initial_stepsize", *pair) for pair in zip(entries, space.x, strict=True)]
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
