"""`adaptive`: its settings, its memory, and the order of things within a step."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from stp_jax._arrays import vectors
from stp_jax._arrays.layout import worth_factoring
from stp_jax._arrays.vectors import Vector
from stp_jax._checks import as_array, is_real, is_traced, whole_number
from stp_jax._evaluation.points import keep_best
from stp_jax._methods.adaptive import evidence, excursion, roughness, schedule, visits
from stp_jax._methods.adaptive import noise as noises
from stp_jax._methods.adaptive.fold import fold_widths
from stp_jax._methods.adaptive.frame import has_full_metric
from stp_jax._methods.adaptive.line_search import MOST_TRIES
from stp_jax._methods.adaptive.noise import CALM_STEPS, Noise
from stp_jax._methods.adaptive.population import has_population
from stp_jax._methods.adaptive.portfolio import Portfolio
from stp_jax._methods.adaptive.trials import Trials
from stp_jax._space.prefix import spread_prefix
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Method, Outcome, Step, safe_stepsize
from stp_jax._step.optimizer import Optimizer, make_optimizer
from stp_jax._transforms.devices import check_mesh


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

    It begins as a local search, which up to 200 parameters learns a full metric. On noise,
    plateaus, walls and many minima it turns to a population. It restarts after a stall, and reports
    convergence once the restarts agree.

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
    """Evaluates the points of the strategy in charge, and keeps the best."""

    initial_stepsize: Any
    tau: int
    mesh: Mesh | None
    can_converge = True

    def sums_its_slopes(self) -> bool:
        return True

    def factored(self, leaves: list[Array]) -> frozenset[int]:
        """Those worth it, in a model that is too large for a population and mostly matrices."""
        matrices, n = worth_factoring(leaves), vectors.size(leaves)
        pays = not has_population(n) and 2 * sum(leaves[index].size for index in matrices) >= n
        return matrices if pays else frozenset()

    def init(self, space: Space, *, fixed: bool) -> Memory:
        n, scales = space.size, self._scales(space)
        members = schedule.in_charge(space, scales, self.tau, Noise(not fixed), schedule.LOCAL)
        memory: Memory = {"strategies": Portfolio(members).init()}
        if fixed or has_population(n):
            memory["schedule"] = schedule.new_schedule(memory["strategies"])
            memory["evidence"] = evidence.no_evidence()
        if not fixed:
            memory["calm"] = jnp.int32(CALM_STEPS)
        if not fixed and has_population(n):
            memory["echo"] = noises.no_echo(space.leaves)
        if fixed and has_full_metric(n):
            memory["excursion"] = excursion.no_excursion(space.leaves)
        # A frame lives in unfolded space, so it must know on which side of a fold x lies. Beside a
        # pursuit that is kept with or without bounds, as a state of format 1 does not tell.
        if space.box is not None if has_full_metric(n) else has_population(n):
            memory["mirrored"] = [jnp.zeros_like(leaf, bool) for leaf in space.leaves]
        return memory

    def fitted(self, memory: Memory, fresh: Memory) -> Memory:
        if "echo" in memory:  # The objective may have changed since the state was stored.
            memory = memory | {"evidence": evidence.doubted(memory["evidence"])}
        if "mirrored" in fresh:
            return {"mirrored": fresh["mirrored"], **memory}
        return {name: entry for name, entry in memory.items() if name != "mirrored"}

    def template(self, fresh: Memory, memory: Memory) -> Memory:
        # A run that began with a factor for each entry, or for each leaf, keeps to that.
        stored, new = (v.get("strategies", {}).get("pursuit") for v in (memory, fresh))
        if not stored or not new:
            return fresh
        pursuit = new | {
            "factors": [jnp.ones(jnp.shape(v), jnp.float32) for v in stored["factors"]]
        }
        return fresh | {"strategies": fresh["strategies"] | {"pursuit": pursuit}}

    def step(self, step: Step, memory: Memory) -> Outcome:
        space, scales, incumbent = step.space, self._scales(step.space), step.centre
        noise, new = noises.sensed(step, memory)
        leader = memory["schedule"]["leader"] if "schedule" in memory else schedule.LOCAL
        portfolio = Portfolio(schedule.in_charge(space, scales, self.tau, noise, leader))
        trip, seen = memory.get("excursion"), memory.get("evidence")
        if trip is not None:
            step = step._replace(centre=excursion.centre_of(trip, incumbent, space))

        proposal = portfolio.lines(step, memory["strategies"])
        sides = (
            space.layout.pack(memory["mirrored"]) if space.box and "mirrored" in memory else None
        )
        averaging = noise.present is not False and noise.present & (leader == schedule.POPULATION)
        widths = fold_widths(step, scales, averaging)
        trials = Trials(step, widths, sides, proposal, portfolio.local.searches_from_best)
        to_beat = excursion.value_to_beat(trip, step.centre.value)
        probed = trials.probed(to_beat, portfolio.keeps_probes(memory["strategies"]), self.mesh)
        reviewed = portfolio.reviewed(step, memory["strategies"], trials.parabola_of)
        search, planned = portfolio.plan(step, reviewed, proposal.lines, probed.probes)
        repeat = None
        if step.last_value is None:
            repeat = visits.Repeat(incumbent.x, evidence.repeats(memory["evidence"]))
        elif proposal.generation is not None:
            repeat = noises.repeat_of(step, memory["echo"], noise, proposal.generation)
        ending, sides, again = trials.finished(probed, search, repeat, noise.present)

        end = ending.point
        if trip is not None:
            ending = ending._replace(negligible=evidence.negligible(memory["evidence"], end.value))
        new["strategies"] = portfolio.learn(step, planned, ending)
        if sides is not None:
            new["mirrored"] = space.unpack(sides)
        if again is not None and step.last_value is None:
            seen = evidence.after_check(memory["evidence"], again, incumbent.value)
        elif again is not None:
            seen = evidence.after_centre(memory["evidence"], noise.present | step.stale)
            new["echo"] = noises.next_echo(
                step, memory["echo"], noise, again[-1], ending.probes, end
            )
        kept = end if trip is None else keep_best(incumbent, end)
        if seen is not None:
            turns = schedule.Turns(memory["schedule"], seen, new["strategies"])
            turns, ended, leaving = schedule.after_step(
                step, portfolio, turns, end.value, kept.value
            )
            new |= turns._asdict()
            if trip is not None:
                new["excursion"] = excursion.after_step(space, incumbent, end, ended, leaving)
        return Outcome(kept, safe_stepsize(proposal.stepsize), new)

    def spare_evals(self, size: int, count: Any, memory: Memory) -> Any:
        leader = memory["schedule"]["leader"] if "schedule" in memory else np.int32(schedule.LOCAL)
        most = schedule.most_singles(size, self.tau, count, leader)
        if "calm" not in memory:
            most += evidence.repeats(memory["evidence"])
        elif "echo" in memory:
            most += 1
        # A pursuit's review is due only on steps with one try.
        reviews = 2 * ("calm" in memory and not has_full_metric(size))
        return MOST_TRIES + reviews - most.clip(max=MOST_TRIES)

    def first_lengths(self, params: Any, moving: Sequence[int]) -> list[Any]:
        return spread_prefix("initial_stepsize", self.initial_stepsize, params, moving)

    def converged(self, memory: Memory) -> Array | bool:
        if "evidence" not in memory:
            return False
        # A reward that has never changed may still be noisy off its plateau.
        has_moved = "calm" not in memory or memory["evidence"]["fall"] > 0
        return evidence.has_converged(memory["evidence"]) & has_moved

    def found_noise(self, memory: Memory) -> Array | bool:
        return "calm" not in memory and memory["evidence"]["unsteady"]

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


def is_at_a_minimum(memory: Memory) -> bool:
    """Whether a run that gains next to nothing is known to be at a minimum, if only a local one.

    It is if the first search has not stalled yet, if a population has found the same, or if the
    sweep's model has fitted to the end.
    """
    if "calm" in memory or not evidence.is_checked(seen := memory["evidence"]):
        return False
    if seen["record"] == np.inf or seen["confirmed"]:
        return True
    sweep = memory["strategies"].get("sweep")
    undisputed = memory["schedule"]["size"] <= 1 and seen["score"] == 0
    return bool(undisputed and sweep is not None and roughness.has_fitted(sweep["roughness"]))
