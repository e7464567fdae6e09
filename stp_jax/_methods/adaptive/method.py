"""`adaptive` and its settings."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stp_jax._arrays.vectors import Vector
from stp_jax._checks import is_array, lengths, whole_number
from stp_jax._evaluation.form import Form
from stp_jax._methods.adaptive import units
from stp_jax._methods.adaptive.plan import (
    factored_leaves,
    has_units,
    kept_terms,
    make_plan,
    make_wide_plan,
    warn_of_unused_lines,
)
from stp_jax._methods.adaptive.search import AdaptivePlan, StepInputs
from stp_jax._space.prefix import spread_prefix
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Method, Named, Outcome, Step
from stp_jax._step.optimizer import Optimizer, make_optimizer
from stp_jax._transforms.devices import check_mesh

# A call must have room for a population's four lines and their mean, the centre and a repeated
# point.
_MIN_WIDTH = 11


def adaptive(
    initial_stepsize: Any = None,
    *,
    tau: int | None = None,
    width: int | None = None,
    mask: Any = None,
    lower: Any = None,
    upper: Any = None,
    mesh: Mesh | None = None,
) -> Optimizer:
    """A three-point method that learns its stepsize and the problem's shape. Nothing to tune.

    It begins as a local search, with quasi-Newton steps where they pay. On noise, plateaus, walls
    and many minima it turns to a population, as in CMA-ES, and on minibatches it trains as SPSA
    does. It restarts after a stall, and reports convergence once the restarts agree.

    Args:
        initial_stepsize: About how far the minimum might lie from the start: a number, an array
            or a pytree prefix of them. Being off by a factor of 1000 costs little, unless the
            objective is noisy and levels off, as a policy's return does. By default it is 1, with
            two exceptions. Such an objective that starts at zero finds the scale itself. And on a
            fixed objective of up to 200 parameters, an entry that starts below 0.001 is measured
            by its own size.
        tau: For those who pay for each evaluation: the directions of a step, 1 by default. They are
            evaluated as one batch of 2·`tau` points, which single points follow. Up to 200
            parameters no more than n are used, since n already give the whole gradient.
        width: For those who pay for each call, as on an accelerator or a pool of workers: a step
            is then one call on exactly so many points, 11 or more. Give this or `tau`.
        mask: As in `stp`.
        lower: As in `stp`.
        upper: As in `stp`.
        mesh: Devices that share out the batch. Only its values travel.

    Examples:
        >>> opt = stp_jax.adaptive({"mass": 100.0, "drag": 1e-3}, lower=0.0)
        >>> on_a_gpu = stp_jax.adaptive(width=1024)
    """
    check_mesh(mesh)
    scales = jax.tree.map(
        lambda scale: np.float64(1.0) if scale is None else lengths("initial_stepsize", scale),
        initial_stepsize,
        is_leaf=lambda node: node is None,
    )
    if tau is not None and width is not None:
        raise ValueError(
            "Give tau or width, but not both: tau if you pay for each evaluation, and width if a "
            "call on that many points costs no more than one on a single point."
        )
    tau = 1 if tau is None else whole_number("tau", tau)
    width = None if width is None else whole_number("width", width, _MIN_WIDTH)
    method = Adaptive(scales, tau, mesh, width, is_guess=initial_stepsize is None)
    return make_optimizer(method, mask, lower, upper)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adaptive(Method):
    """The `Method` behind `adaptive`. It leaves each step to the plan that suits the run."""

    initial_stepsize: Any
    tau: int
    mesh: Mesh | None
    width: int | None = None
    is_guess: bool = False  # Whether the user has given no initial stepsize.
    can_converge = True

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Unpickles. An older pickle has no `is_guess`, so a stepsize of 1 counts as a guess."""
        given = fields["initial_stepsize"]
        is_one = is_array(given) and np.array_equal(given, 1)
        vars(self).update({"is_guess": is_one} | fields)

    def check_size(self, size: int) -> None:
        warn_of_unused_lines(self.tau, size)

    def sums_its_slopes(self) -> bool:
        return True

    def factored(self, leaves: list[Array]) -> frozenset[int]:
        return factored_leaves(leaves)

    def kept_terms(self, space: Space, given: Form) -> Form:
        return kept_terms(space, given)

    def plan(self, space: Space, stored: Memory, *, fixed: bool) -> AdaptivePlan:
        if self.width:
            return make_wide_plan(space, self._scales(space), self.width, stored, fixed=fixed)
        return make_plan(space, self._scales(space), self.tau, stored, fixed=fixed)

    def init(self, space: Space, like: Memory, *, fixed: bool) -> Memory:
        plan, scales = self.plan(space, like, fixed=fixed), self._scales(space)
        if not has_units(space):
            return plan.init(space, scales)
        # Under noise no restart would come to find out that a small start only stood for zero.
        first = units.first_units(space, scales, believes_small=self.is_guess and fixed)
        return plan.init(space, units.scaled(space, scales, first["now"])) | {"units": first}

    def name_points(self, step: Step, memory: Memory) -> Named:
        plan = self.plan(step.space, memory, fixed=step.last_value is None)
        return plan.name_points(self._inputs(plan, step, memory))

    def step(self, step: Step, memory: Memory) -> Outcome:
        plan = self.plan(step.space, memory, fixed=step.last_value is None)
        return plan.step(self._inputs(plan, step, memory))

    def largest_start(self, memory: Memory) -> Any:
        return jnp.abs(memory["units"]["start"]).max(initial=1) if "units" in memory else 1.0

    def first_lengths(self, params: Any, moving: Sequence[int]) -> list[Any]:
        return spread_prefix("initial_stepsize", self.initial_stepsize, params, moving)

    def _inputs(self, plan: AdaptivePlan, step: Step, memory: Memory) -> StepInputs:
        return plan.inputs(step, memory, self._scales(step.space), self.is_guess, self.mesh)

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
