"""`planner`: PSTP for model-predictive control, with all of a step's points in one call.

This is predictive sampling, which keeps the best of a plan and its random changes. Unlike the usual
kind, it tries each change with both signs, and its changes are smooth and of many sizes, so that it
has no noise level to tune.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from stp_jax import stepsizes
from stp_jax._checks import is_traced, lengths, whole_number
from stp_jax._evaluation.points import Point, best_point, keep_best
from stp_jax._laws.smooth import Smooth
from stp_jax._methods.adaptive.progress import least_clear
from stp_jax._methods.probing import check_tau
from stp_jax._methods.three_points import ThreePoints
from stp_jax._space.bounds import Bounds, read_bounds
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Named, Outcome, Step
from stp_jax._step.optimizer import Optimizer, make_optimizer
from stp_jax._transforms.chains import select
from stp_jax._transforms.devices import check_mesh


def planner(
    tau: int,
    scale: Any = None,
    *,
    mask: Any = None,
    lower: Any = None,
    upper: Any = None,
    mesh: Mesh | None = None,
) -> Optimizer:
    """An optimizer for model-predictive control: keeps the best of a plan and 2τ smooth changes.

    The first axis of each leaf is time. A step is one call of 2τ + 1 rollouts, and learns nothing
    for the next, so you may shift or replace the plan between steps.

    Args:
        tau: τ, the number of changes. Each is tried with both signs.
        scale: The size of the largest change worth trying in a control: a number, an array or a
            pytree prefix of them. By default it is half the width of the box.
        mask: As in `stp`.
        lower: As in `stp`.
        upper: As in `stp`.
        mesh: Devices that share out the rollouts. Only their values travel.

    Examples:
        >>> cost = lambda plan, place: jnp.sum((place + jnp.cumsum(plan)) ** 2)
        >>> opt, plan = stp_jax.planner(32, lower=-0.1, upper=0.1), jnp.zeros(20)
        >>> plan, state = opt.update(jax.random.key(0), plan, opt.init(plan), cost, 1.0)
        >>> action, plan = plan[0], jnp.concatenate([plan[1:], plan[-1:]])
        >>> bool(action < 0), int(state.num_evals)
        (True, 65)
    """
    tau = whole_number("tau", tau)
    check_tau(tau)
    check_mesh(mesh)
    if scale is not None:
        scale = jax.tree.map(
            lambda size: lengths("scale", size), scale, is_leaf=lambda v: v is None
        )
    elif not _is_closed(read_bounds(lower, upper)):
        raise ValueError(
            "planner does not know how large the controls are. Give scale, the largest change "
            "worth trying in a control, or finite lower and upper bounds for all of them."
        )
    method = Planner(stepsizes.constant(1.0), Smooth(scale), tau, "best", mesh)
    return make_optimizer(method, mask, lower, upper)


def _is_closed(bounds: Bounds | None) -> bool:
    """Whether all bounds are finite, as far as their values are known."""
    sides = [np.inf] if bounds is None else jax.tree.leaves((bounds.lower, bounds.upper))
    return all(is_traced(side) or np.isfinite(side).all() for side in sides)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Planner(ThreePoints):
    """PSTP with the best of its points, which shares its call with the centre."""

    law: Smooth

    @property
    def width(self) -> int:  # type: ignore[override]
        return 2 * self.tau + 1

    def init(self, space: Space, like: Memory, *, fixed: bool) -> Memory:
        self.law.sizes(space)  # A scale that does not fit the plan is refused here.
        return {}

    def name_points(self, step: Step, memory: Memory) -> Named:
        lines, indices = self._lines(step), jnp.tile(jnp.arange(self.tau, dtype=jnp.int32), 2)
        signs = jnp.repeat(jnp.array([1.0, -1.0]), self.tau)
        point = jax.vmap(lambda i, sign: step.space.shift(step.centre.x, lines.along(i, sign)))
        return Named(point(indices, signs), None)

    def step(self, step: Step, memory: Memory) -> Outcome:
        assert step.batch is not None
        carried, found = step.centre, step.batch.evaluation
        # The carried value stands only if it is this plan's, up to rounding.
        same = jnp.abs(found.value[0] - carried.value) <= least_clear(carried.value)
        centre = select(same, carried, Point(carried.x, found.at(0)))
        others = jax.tree.map(lambda field: field[1:], step.batch)
        return Outcome(keep_best(centre, best_point(others)), 1.0, {})
