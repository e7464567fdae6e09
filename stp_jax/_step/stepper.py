"""The step that `update` and all drivers share: a method, and the work around every method."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation import nnx_objects
from stp_jax._evaluation.evaluator import Evaluator, Rows
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Point, is_better
from stp_jax._space.bounds import Bounds
from stp_jax._space.mistakes import warn_of_frozen_leaves
from stp_jax._space.space import Space, make_space, mask_of, moving_leaves
from stp_jax._step import formats
from stp_jax._step import state as states
from stp_jax._step.method import Memory, Method, Plan, Step
from stp_jax._step.state import State
from stp_jax._transforms.chains import select

# A centre is given up after this many failures in a row. Where half of all evaluations fail,
# chance does that once in a million steps.
_MAX_FAILURES = 20


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepper:
    """The step, as a pytree of its settings."""

    method: Method
    mask: Any
    bounds: Bounds | None

    def space(self, params: Any) -> Space:
        """The space that this optimizer searches."""
        return make_space(params, self.mask, self.bounds, self.method.factored)

    def program_key(self, params: Any) -> tuple[int, ...] | None:
        """All that a step takes from the user's code, the objective aside. None if unknown."""
        return None if self.method.runs_users_code() else moving_leaves(params, self.mask)

    def check_start(self, params: Any, *, stacked: bool = False) -> None:
        """Warns of parameters that would move in other ways than their user expects.

        `stacked` says that their arrays have a leading axis of chains.
        """
        if nnx_objects.holds_variables(params):
            nnx_objects.check_not_tied(params, moving_leaves(params, self.mask))
        leaves = jax.tree.leaves(params)
        shapes = [np.shape(leaves[i])[stacked:] for i in moving_leaves(params, self.mask)]
        self.method.check_size(sum(map(math.prod, shapes)))
        sides = (
            {} if self.bounds is None else {"lower": self.bounds.lower, "upper": self.bounds.upper}
        )
        warn_of_frozen_leaves(params, lambda: mask_of(params, self.mask), sides)

    def plan(self, space: Space, state: State) -> Plan:
        """The method's plan for the run that has this state."""
        return self.method.plan(
            space, state.memory, fixed=states.is_fixed(state, space.signature())
        )

    def init(self, space: Space, form: Form, *, fixed: bool, like: Memory | None = None) -> State:
        """The state before the start is evaluated, in the layout of a stored memory if given."""
        value, terms = form.unknown()
        learned = {form.name: terms} if form else {}
        learned |= self.method.init(space, (like or {}) | learned, fixed=fixed)
        if fixed and self.method.can_converge:
            learned["bounds"] = random_bits.checksum(self.bounds)
        return states.initial_state(space.signature(), value, learned, fixed=fixed)

    def step(
        self, key_data: Array, space: Space, x: Vector, state: State, evaluate: Evaluator
    ) -> tuple[Vector, State]:
        """One step from `x`, which lies in the box, with the key whose words are `key_data`."""
        overflow, before = state.memory["overflow"], states.evaluation_in(state)
        step = Step(
            space=space,
            centre=Point(x, before),
            count=state.count,
            overflow=overflow[0],
            seed=lambda stream: random_bits.step_seed(key_data, state.count, stream, overflow),
            evaluate=evaluate,
            last_value=None,
            stale=False,
        )
        fixed = states.is_fixed(state, space.signature())
        evaluate.exact = fixed or not self.method.sums_its_slopes()
        if not fixed:
            step = step._replace(last_value=before.value)
        if self.method.width:
            step = self._with_its_batch(step, state.memory)
        if fixed:
            point, stepsize, memory = self.method.step(step, state.memory)
            return point.x, states.advanced(
                state, evaluate.num_evals, point.evaluation, stepsize, memory
            )

        found = evaluate.centre(x) if step.batch is None else step.batch.evaluation.at(0)
        failures = state.memory["failures"]
        # Any finite point beats a failed centre. So its last value stands in for a while.
        failed = ~(found.value < jnp.inf) & (before.value < jnp.inf)
        stale = failed & (failures < _MAX_FAILURES)
        centre = Point(x, select(stale, before, found))
        point, stepsize, memory = self.method.step(
            step._replace(centre=centre, stale=stale), state.memory
        )
        stuck = failed & ~is_better(point.evaluation, centre.evaluation)
        memory["failures"] = jnp.where(stuck, jnp.minimum(failures + 1, _MAX_FAILURES), 0)
        found = select(failed & ~(point.value < jnp.inf), before, point.evaluation)
        return point.x, states.advanced(state, evaluate.num_evals, found, stepsize, memory)

    def _with_its_batch(self, step: Step, memory: Memory) -> Step:
        """Makes a wide step's one call. A centre that had no value gets the one from that call."""
        (x, before), (named, notes) = step.centre, self.method.name_points(step, memory)
        if isinstance(named, Rows):
            points, found = [], step.evaluate.rows(named, self.method.mesh)
        else:
            points = [jnp.concatenate([v[None], rest]) for v, rest in zip(x, named, strict=True)]
            found = step.evaluate.with_centre(points, self.method.mesh)
        step = step._replace(batch=Point(points, found), notes=notes)
        if step.last_value is None:
            known = select(before.value < jnp.inf, before, found.at(0))
            return step._replace(centre=Point(x, known))
        # Not every driver has evaluated the start, and all are to make the same run.
        return step._replace(last_value=jnp.where(step.count == 0, jnp.inf, step.last_value))

    def check_state(self, space: Space, state: State) -> bool:
        """Refuses a state made for other parameters or another method. Returns `is_fixed`."""
        fixed = states.is_fixed(state, space.signature())
        found = states.between_steps(state)
        form = self.method.kept_terms(space, Form.kept_in(state.memory))
        new = jax.eval_shape(lambda: self.init(space, form, fixed=fixed, like=found.memory))
        if jax.tree.map(jnp.shape, new) != jax.tree.map(jnp.shape, found):
            raise ValueError(
                "state was made by another kind of optimizer. Make it with this optimizer's init."
            )
        return fixed

    def resumed(self, space: Space, state: State, *, fixed: bool) -> State:
        """A stored state for a driver to go on with. Under other bounds, the method starts over."""
        self.check_state(space, state)
        state = jax.tree.map(jnp.asarray, states.between_steps(state))
        memory = self.plan(space, state).resumed(state.memory)
        if fixed and self.method.can_converge:
            learned = self.method.init(space, memory, fixed=fixed)
            then, now = memory["bounds"], random_bits.checksum(self.bounds)
            other = jnp.where(then == formats.UNKNOWN_BOUNDS, space.is_outside(), then != now)
            kept = jax.tree.map(
                lambda a, b: a.astype(b.dtype), {k: memory[k] for k in learned}, learned
            )
            memory = {**memory, **select(other, learned, kept), "bounds": now}
        return state._replace(
            value=state.value.astype(float), stepsize=state.stepsize.astype(float), memory=memory
        )
