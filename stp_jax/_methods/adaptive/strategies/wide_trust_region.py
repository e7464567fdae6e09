"""The trust region method on `Terms`, for a step of a given width.

The candidates are the trial steps for several radii, at several lengths. One of them is then judged
as the only trial step would have been, and the Jacobian around it has come in the same call.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Evaluation
from stp_jax._methods.adaptive.strategies import trust_region
from stp_jax._methods.adaptive.strategies.derivatives import (
    entry_sizes,
    probe_deltas,
    probe_lengths,
    surroundings_of,
)
from stp_jax._methods.adaptive.strategies.stencils import (
    CallLayout,
    CandidateChoice,
    EvaluatedPoints,
    ProposedPoints,
    StencilSearch,
)
from stp_jax._methods.adaptive.strategies.subproblem import Penalty
from stp_jax._methods.adaptive.strategies.trust_region import (
    Differences,
    Stencil,
    TrialStep,
    TrustRegion,
)
from stp_jax._methods.adaptive.strategy import Context, Restart
from stp_jax._space.space import Space
from stp_jax._step.method import Memory
from stp_jax._transforms.chains import select, zeros_unless

# The most radii of a step. Each takes a quadratic program.
_MAX_RADII = 8
# A base point is preferred to a better candidate if it has this share of that one's gain.
_BASE_SHARE = 0.5
# A step crawls if it gains less than this share of both the model's promise and the best gain.
_CRAWL = 0.003
# The crawling steps after which a run's first search is done.
_FIRST_PATIENCE = 3.0
# The crawling steps after which a later search is done.
_LATER_PATIENCE = 30.0


@dataclasses.dataclass(frozen=True)
class WideTrustRegion(StencilSearch):
    """`TrustRegion` for a given width. Its memory has that method's under "model".

    A stencil has a probe on each axis, and then as many second probes as there is room for.
    """

    form: Form
    name, folds = "wide_model", False

    @functools.cached_property
    def division(self) -> CallLayout:
        return CallLayout.of(self.tau, self.n, 0, 2 * self.n)

    @property
    def advance(self) -> int:
        return self.division.probes - self.n

    def init(self, space: Space, scales: Vector) -> Memory:
        return self._with(self._method.init(space, scales), _FIRST_PATIENCE)

    def restarted(self, context: Context, memory: Memory, restart: Restart) -> Memory:
        model = self._method.restarted(context, memory["model"], restart)
        return self._with({**model, "probes": jnp.int32(2)}, _LATER_PATIENCE)

    def is_done(self, context: Context, memory: Memory, record: Array) -> Array:
        return self._method.is_done(context, memory["model"], record) | (memory["patience"] <= 0)

    def has_fitted(self, memory: Memory) -> Any:
        return self._method.has_fitted(memory["model"])

    def unseen(self, context: Context, memory: Memory, share: float = 0.0) -> Any:
        return self._method.unseen(context, memory["model"], share)

    def leeway(self, context: Context, memory: Memory, best: Evaluation) -> Any:
        return self._method.leeway(context, memory["model"], best)

    def candidates(self, context: Context, memory: Memory) -> ProposedPoints:
        """The trial steps. While the model wants probes, the first one is their base point."""
        model, here, count = memory["model"], surroundings_of(context), self._radii
        row, (factors, shares) = context.step.centre.evaluation.terms, self.spiral()
        radii = model["radius"] * factors[np.arange(count) * (len(shares) // count)]
        radii = radii.at[-1].max(1.0)  # The last shows how much the model promises.

        def solved(radius: Array) -> TrialStep:
            own: Any = {**model, "radius": radius}
            return trust_region.trial_step(self.form, own, here, row)

        probing, which = self._is_probing(context, memory), np.arange(len(shares)) % count
        wanted = ~probing & ~self.is_done(context, memory, row) & (memory["cycle"]["probed"] < 0)
        trials = zeros_unless(wanted, lambda: jax.vmap(solved)(radii))
        trials = jax.tree.map(lambda field: field[which], trials)
        trials = jax.vmap(trust_region.scaled_step, (0, None, 0))(trials, model, shares)
        deltas = jnp.where(wanted, trials.delta, model["start"][None] + self.scattered(context))
        deltas = jnp.clip(deltas, (here.lower - here.x)[None], (here.upper - here.x)[None])
        return ProposedPoints(deltas, (trials, radii[which], probing))

    def stencil(self, context: Context, memory: Memory, base: Array, probes: Array) -> Array:
        here, lengths = self._around(context, memory, base)
        first, second = probe_deltas(here, lengths, jnp.ones(self.n))
        axes = self.axis_of(memory, probes)
        deltas = jnp.where(probes < self.n, first[axes], second[axes])
        on_the_axis = axes[:, None] == jnp.arange(self.n, dtype=jnp.int32)[None]
        return jnp.where(on_the_axis, deltas[:, None], 0)

    def choose(
        self, context: Context, memory: Memory, found: EvaluatedPoints, notes: Any
    ) -> tuple[Memory, CandidateChoice]:
        (trials, radii, probing), num_bases = notes, self.division.num_bases
        model: Any = self._method.under_noise(context, memory["model"])
        trials = trials._replace(delta=found.deltas)
        chosen = self._to_judge(context, model, trials, found.evaluation)
        trial, evaluation = jax.tree.map(lambda v: v[chosen], (trials, found.evaluation))
        judged = self._judged(context, {**model, "radius": radii[chosen]}, trial, evaluation)

        first = self.first_finite(found)
        failures = model["failures"] + (first < 0).astype(jnp.int32)
        begun = {**model, "start": jnp.zeros(self.n), "probes": jnp.int32(2), "failures": failures}
        model = select(probing, begun, judged)
        taken = jnp.where(probing, first, jnp.where(judged["accepted"], chosen, -1))
        if num_bases:
            measures = (taken >= 0) & (taken < num_bases)
        else:
            measures = jnp.where(probing, taken >= 0, model["probes"] > 0)
        base = taken.clip(0, max(num_bases - 1, 0))
        lengths = self._around(
            context, memory, found.deltas[base] if num_bases else jnp.zeros(self.n)
        )[1]
        pace = self._paced(context, memory, trials, evaluation)
        counts = ~probing & ~jnp.asarray(context.noise.present) & ~judged["offsets"].any()
        pace = select(counts, pace, {name: memory[name] for name in pace})
        return memory | pace | {"model": model, "lengths": lengths}, CandidateChoice(
            taken, base, measures
        )

    def readings(self, base: EvaluatedPoints, probes: EvaluatedPoints) -> Array:
        """Each term's change, and in place of the tolerance the displacement along the axis."""
        changes = probes.evaluation.terms - base.evaluation.terms[None]
        changes = jnp.where((probes.evaluation.value < jnp.inf)[:, None], changes, jnp.nan)
        return changes.at[:, -1].set((probes.deltas - base.deltas[None]).sum(axis=1))

    def measured(
        self, context: Context, memory: Memory, base: EvaluatedPoints, readings: Array
    ) -> Memory:
        rows = jnp.stack([self.in_axis_order(memory, v).T for v in jnp.split(readings, [self.n])])
        lengths = memory["lengths"]
        if not self.division.num_bases:
            lengths = self._around(context, memory, base.deltas)[1]
        probed = Differences(Stencil(rows[:, -1], jnp.int32(2), lengths), rows[:, :-1])
        model = self._method.remodelled(context, memory["model"], probed)
        return memory | {"model": {**model, "probes": jnp.int32(0)}}

    def learn(
        self, context: Context, memory: Memory, feedback: tuple[EvaluatedPoints, Any]
    ) -> Memory:
        """When noise begins, the search starts over with probes that are long enough for it."""
        model = {**self._method.under_noise(context, memory["model"]), "probes": jnp.int32(2)}
        over = self._with(model, _FIRST_PATIENCE)
        return select(context.noise.began, over, super().learn(context, memory, feedback))

    @property
    def _method(self) -> TrustRegion:
        return TrustRegion(self.tau, self.form, self.n)

    @property
    def _radii(self) -> int:
        return min(self.division.candidates, _MAX_RADII)

    def _with(self, model: Any, patience: float) -> Memory:
        cycle = self.first_cycle(2 * self.n, self.form.size + 1)
        own = {"patience": jnp.full((), patience, float), "peak": jnp.zeros(())}
        return own | {"model": model, "lengths": jnp.zeros(self.n), "cycle": cycle}

    def _judged(self, context: Context, model: Any, trial: TrialStep, found: Evaluation) -> Any:
        """The model after a trial step. Radii far beyond that would all give the same candidate."""
        model = self._method.learn(context, model, (trial, found))
        if self.form.constraints:  # Their steps are often short for a while.
            return model
        length = jnp.linalg.norm(trial.delta / entry_sizes(surroundings_of(context)))
        shrinks = model["accepted"] & (length > 0) & ~jnp.asarray(context.noise.present)
        radius = jnp.where(shrinks, model["radius"].clip(max=length), model["radius"])
        return {**model, "radius": radius}

    def _paced(
        self, context: Context, memory: Memory, trials: TrialStep, found: Evaluation
    ) -> Memory:
        """The entries that notice a crawl along a kink, after a step that has `found` this."""
        terms = context.step.centre.evaluation.terms[:-1]
        penalty = Penalty(self.form, trials.weights[0])
        promise = penalty.gain(terms, trials.change[self._radii - 1])
        gain = jnp.fmax(penalty.gain(terms, found.terms[:-1] - terms), 0)
        crawls = gain < _CRAWL * jnp.minimum(promise, memory["peak"])
        return {
            "patience": memory["patience"] - crawls.astype(float),
            "peak": jnp.maximum(memory["peak"], gain),
        }

    def _is_probing(self, context: Context, memory: Memory) -> Array:
        return (memory["model"]["probes"] > 0) | trust_region.begins(context, memory["model"])

    def _around(self, context: Context, memory: Memory, base: Array) -> tuple[Any, Array]:
        """The surroundings of a base point, and the lengths of the probes there."""
        here, terms = surroundings_of(context), context.step.centre.evaluation.terms[:-1]
        here = here._replace(x=jnp.clip(here.x + base, here.lower, here.upper))
        return here, probe_lengths(memory["model"]["known"], here, terms)

    def _to_judge(
        self, context: Context, model: Any, trials: TrialStep, found: Evaluation
    ) -> Array:
        """The candidate that has gained the most, or the shortest if none is accepted.

        The first, which is the method's own step, has precedence if it shows that there is nothing
        to gain, if it has failed only for the constraints' curvature, and under noise, where the
        greatest gain is mostly luck.
        """
        row, here = context.step.centre.evaluation.terms, surroundings_of(context)
        terms = jnp.where((found.value < jnp.inf)[:, None], found.terms[:, :-1], jnp.nan)
        judge = functools.partial(trust_region.judged, self.form, model, here, row)
        verdicts, penalty = jax.vmap(judge)(trials, terms), Penalty(self.form, trials.weights[0])
        gains = jax.vmap(lambda after: penalty.gain(row[:-1], after - row[:-1]))(terms)
        is_base = np.arange(len(gains)) < self.division.num_bases
        gains = jnp.where(verdicts.accepted, gains / jnp.where(is_base, _BASE_SHARE, 1), -jnp.inf)
        lengths = jnp.linalg.norm(trials.delta / here.scales[None], axis=1)
        if self.form.constraints:  # The penalty favours short steps, and they would never grow.
            gains = jnp.where(verdicts.accepted[0] & (lengths < lengths[0]), -jnp.inf, gains)
        best = jnp.where(verdicts.accepted.any(), jnp.argmax(gains), jnp.argmin(lengths))
        own = verdicts.again[0] | verdicts.idle[0] | context.noise.present
        return jnp.where(own, 0, best).astype(jnp.int32)
