"""A trust region method on models of all terms: SQP under constraints, Gauss–Newton on residuals.

A step estimates the Jacobian by finite differences if that is due, minimizes the model within the
trust region, and accepts the trial step if it gains enough of what the model has predicted.

- With residuals alone the trial step is that of Levenberg and Marquardt. With constraints it has
  the two parts of Byrd and Omojokun: first find how nearly the region lets the constraints be met,
  and then minimize without meeting them any less. So they may even contradict each other.
- A pair of probes on an axis also shows each term's curvature. That sets the next probes' length,
  and takes the bias out of later slopes, which can therefore do with one probe an axis.
- After a good step the Jacobian takes Broyden's update in place of new probes. The Hessian of the
  Lagrangian takes Powell's damped BFGS update. It leaves out the residuals, whose part the Jacobian
  gives.
- A step that fails only for the constraints' curvature gets a second-order correction.

Reference: Nocedal and Wright, "Numerical optimization", 2006, chapters 4, 10 and 18.
"""

import dataclasses
from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.form import Form
from stp_jax._evaluation.points import Evaluation
from stp_jax._methods.adaptive import fold
from stp_jax._methods.adaptive.metrics import product
from stp_jax._methods.adaptive.strategies.derivatives import (
    Jacobian,
    Lagrangian,
    Surroundings,
    anchored,
    entry_sizes,
    expected_errors,
    hessian_root,
    measured,
    one_sided_lengths,
    probe_deltas,
    probe_lengths,
    surroundings_of,
    updated_hessian,
)
from stp_jax._methods.adaptive.strategies.quadratic_program import (
    epsilon,
)
from stp_jax._methods.adaptive.strategies.subproblem import (
    Penalty,
    Subproblem,
    best_step,
    modelled_change,
)
from stp_jax._methods.adaptive.strategy import Context, LocalSearch, Restart
from stp_jax._space.space import Space
from stp_jax._transforms.chains import select, when_or_select
from stp_jax._transforms.devices import unsharded

# Thresholds on the ratio of the actual gain to the predicted one.
_ACCEPT_ABOVE = 0.01
_SHRINK_BELOW = 0.1
_GROW_ABOVE = 0.7
# The actual and the predicted gain both count this many errors higher, so that a step which is lost
# in the errors is good.
_SLACK = 2.0
# When the radius shrinks and when it grows, it becomes this many times the step's length.
_SHRINK, _GROW = 0.5, 3.0
# A part of the penalty function matters if it is this share of the predicted gain.
_MATTERS = 0.25
# A search is done after this many failures, with no clear gain between them.
_MAX_FAILURES = 3
# A step *crawls* if a radius below this cuts it short.
_TINY = 0.02
# A search is also done after this many crawls, and one more for each parameter.
_MAX_CRAWLS = 12
# An infeasible step also crawls if it changes the violation by less than this share.
_STAGNANT = 0.01
# A gain is clear if it is this many errors.
_CLEAR = 100.0
# Two searches that end at one minimum may differ by this many roundings of their terms.
_ROUNDINGS = 4.0
# Values that seem flat are taken to have errors of this share.
_FEW_DIGITS = 1e-3
# Probes are repeated if a rejected step finds that their lengths were off by this factor.
_UNFIT = 30.0


class TrustRegionMemory(TypedDict):
    """All that the search keeps beside its iterate."""

    known: Jacobian
    lagrangian: Lagrangian
    offsets: Array  # For a second-order correction, how far each term was from its model.
    radius: Array  # The radius of the trust region.
    probes: Array  # How many probes the next step takes on each axis: 0, 1 or 2.
    failures: Array  # How often new slopes have shown no gain, or a wrong one.
    crawls: Array  # How many steps have been cut short by a tiny region, or lost among kinks.
    smooth: Array  # Whether the last failure came at a minimum of a model that fits.
    last_move: Array  # The last step that was accepted.
    turns: Array  # How often a move that was lost in the noise has gone against the one before.
    # After a restart, the displacement to where the search is to begin, and otherwise 0.
    start: Array
    accepted: Array  # Whether the iterate has moved to the last trial point.


class Stencil(NamedTuple):
    """The probes of a step, along each axis from the centre."""

    # The displacement to the first probe on each axis, and in a second row to the other.
    deltas: Array
    rows: Array  # How many of those rows are wanted.
    lengths: Array  # The lengths that suit a central difference.


class Differences(NamedTuple):
    """What the probes have shown."""

    stencil: Stencil  # The stencil, as the parameters have rounded it.
    # For each row of the stencil, how each term has changed along each axis. NaN where that is not
    # known.
    changes: Array


class TrialStep(NamedTuple):
    """A step to try, and what the model predicts of it."""

    delta: Array  # The displacement from the centre.
    multipliers: Array  # The multiplier of each constraint.
    weights: Array  # The weight of each constraint in the penalty function.
    change: Array  # The predicted change of each term.

    @staticmethod
    def blind(form: Form, delta: Array) -> "TrialStep":
        """A step that no model has chosen."""
        sizes = form.constraints, form.constraints, form.size
        return TrialStep(delta, *map(jnp.zeros, sizes))


class _TrialOutcome(NamedTuple):
    """What a trial step has shown."""

    accepted: Array  # Whether the iterate moves there.
    poor: Array  # Whether the region should shrink.
    good: Array  # Whether the region should grow.
    again: Array  # Whether the step is worth a second-order correction.
    more: Array  # Whether the same slopes promise another gain.
    clear: Array  # Whether it has gained far more than the errors.
    idle: Array  # Whether there was nothing to gain.
    lost: Array  # Whether the errors could hide all that was predicted.
    missed: Array  # How far each term was from a linear model.


@dataclasses.dataclass(frozen=True)
class TrustRegion(LocalSearch[TrustRegionMemory]):
    """The trust region method for n parameters and terms of this `form`."""

    form: Form
    n: int
    name = "model"

    def init(self, space: Space, scales: Vector) -> TrustRegionMemory:
        return self._first_model()

    def propose(self, context: Context, memory: TrustRegionMemory) -> Stencil:
        centre, here = context.step.centre, surroundings_of(context)
        known = self.under_noise(context, memory)["known"]
        count = jnp.where(centre.value < jnp.inf, memory["probes"], 0)
        lengths = probe_lengths(known, here, centre.evaluation.terms[:-1])
        reach = jnp.where(count == 1, one_sided_lengths(known, here, lengths), lengths)
        words = random_bits.bits(context.seed, jnp.arange(self.n, dtype=jnp.uint32))
        deltas = probe_deltas(here, reach, random_bits.to_sign(words).astype(float))
        return Stencil(jnp.stack(deltas), count, lengths)

    def move(
        self, context: Context, memory: TrustRegionMemory, probed: Differences
    ) -> tuple[TrialStep, TrustRegionMemory]:
        """Updates the model from the probes, and finds its minimum within the trust region."""
        model = when_or_select(
            probed.stencil.rows > 0,
            lambda old: self.remodelled(context, old, probed),
            self.under_noise(context, memory),
        )
        trial = trial_step(
            self.form, model, surroundings_of(context), context.step.centre.evaluation.terms
        )
        start = TrialStep.blind(self.form, model["start"])
        return select(begins(context, model), start, trial), model

    def remodelled(
        self, context: Context, model: TrustRegionMemory, probed: Differences
    ) -> TrustRegionMemory:
        """The model with the Jacobian that probes have shown."""
        (stencil, changes), scales = probed, unsharded(context.flat_scales()).astype(float)
        known = measured({**model["known"], "lengths": stencil.lengths}, stencil.deltas, changes)
        lagrangian = updated_hessian(self.form, model["lagrangian"], known, scales)
        return {**model, "known": known, "lagrangian": lagrangian}

    def learn(
        self, context: Context, memory: TrustRegionMemory, feedback: tuple[TrialStep, Evaluation]
    ) -> TrustRegionMemory:
        """Accepts or rejects the trial step, and says what the next step is to probe."""
        (trial, found), row = feedback, context.step.centre.evaluation.terms
        terms = jnp.where(found.value < jnp.inf, found.terms[:-1], jnp.nan)
        here, noisy = surroundings_of(context), context.noise.present
        begun: Any = {
            "start": jnp.zeros(self.n),
            "probes": jnp.int32(2),
            "failures": jnp.where(found.value < jnp.inf, memory["failures"], _MAX_FAILURES),
            "accepted": jnp.array(True),
        }
        new = _after_trial(self.form, memory, here, row, trial, terms, noisy)
        return select(begins(context, memory), memory | begun, new)

    def is_done(self, context: Context, memory: TrustRegionMemory, record: Array) -> Array:
        crawling = memory["crawls"] > _MAX_CRAWLS + self.n
        return (memory["failures"] >= _MAX_FAILURES) | crawling

    def restarted(
        self, context: Context, memory: TrustRegionMemory, restart: Restart
    ) -> TrustRegionMemory:
        """A new model. A search that begins off the origin spends a step on getting there."""
        words = random_bits.bits(restart.seed, jnp.arange(self.n, dtype=jnp.uint32))
        delta = random_bits.to_normal(words).astype(float) * restart.length / self.n**0.5
        delta = jnp.where(
            restart.leaves, delta * unsharded(context.flat_scales()).astype(float), restart.delta
        )
        start = context.as_flat(fold.moved(context, restart.origin, delta))
        start -= context.as_flat(restart.origin)
        probes = jnp.where(start.any(), 0, 2).astype(jnp.int32)
        return {**self._first_model(), "start": start, "probes": probes}

    def has_fitted(self, memory: TrustRegionMemory) -> Any:
        return memory["smooth"]

    def unseen(self, context: Context, memory: TrustRegionMemory, share: float = 0.0) -> Array:
        here, known = surroundings_of(context), memory["known"]
        roundings = here.roundings.min() * jnp.abs(context.step.centre.evaluation.terms[:-1])
        linear = jnp.abs(known["slopes"]) * entry_sizes(here)[None]
        changes = linear + jnp.abs(known["curvatures"]) * entry_sizes(here)[None] ** 2
        hidden = changes <= _CLEAR * roundings[:, None]
        if share and self.form.residuals:  # At a minimum, only residuals keep their slopes.
            hidden |= linear <= share * linear.max(axis=1, keepdims=True)
        return hidden.all(axis=0) & (here.lower < here.upper)

    def leeway(self, context: Context, memory: TrustRegionMemory, best: Evaluation) -> Array:
        """What the best point may gain from rounding and from the constraints' tolerance."""
        terms = best.terms[:-1]
        exact: Jacobian = {**memory["known"], "errors": jnp.zeros_like(terms)}
        rounding = Penalty(self.form, jnp.zeros(self.form.constraints)).error(
            terms, expected_errors(exact, surroundings_of(context), terms)
        )
        edge = 2 * jnp.abs(memory["lagrangian"]["multipliers"]).sum() * best.terms[-1]
        return edge + jnp.where(
            memory["smooth"], _ROUNDINGS * jnp.nan_to_num(rounding, posinf=0), 0
        )

    def _first_model(self) -> TrustRegionMemory:
        n, terms = self.n, self.form.size
        return TrustRegionMemory(
            known=Jacobian(
                slopes=jnp.zeros((terms, n)),
                curvatures=jnp.zeros((terms, n)),
                errors=jnp.zeros(terms),
                lengths=jnp.zeros(n),
            ),
            lagrangian=Lagrangian(
                hessian=jnp.zeros((n, n)),
                multipliers=jnp.zeros(self.form.constraints),
                gradient=jnp.zeros(n),
                way=jnp.zeros(n),
            ),
            offsets=jnp.zeros(terms),
            radius=jnp.ones(()),
            probes=jnp.int32(2),
            failures=jnp.int32(0),
            crawls=jnp.int32(0),
            smooth=jnp.array(False),
            last_move=jnp.zeros(n),
            turns=jnp.zeros(()),
            start=jnp.zeros(n),
            accepted=jnp.array(False),
        )

    def under_noise(self, context: Context, memory: TrustRegionMemory) -> TrustRegionMemory:
        """The model with each term's noise as its errors. It starts over when noise begins."""
        # A budget has allowed only for the probes that were due.
        fresh: TrustRegionMemory = {**self._first_model(), "probes": memory["probes"]}
        model = select(context.noise.began, fresh, memory)
        errors = jnp.where(context.noise.present, context.noise.errors, model["known"]["errors"])
        return {**model, "known": {**model["known"], "errors": errors}}


def begins(context: Context, model: TrustRegionMemory) -> Array:
    """Whether a step only evaluates its start. A centre that has failed is evaluated again."""
    return model["start"].any() | ~(context.step.centre.value < jnp.inf)


def trial_step(form: Form, model: TrustRegionMemory, here: Surroundings, row: Array) -> TrialStep:
    """The minimum of the model within the trust region, from a point with this row of terms."""
    terms, unit, known = row[:-1], model["radius"] * entry_sizes(here), model["known"]["slopes"]
    # A constraint that holds wherever a step leads has only rounding errors for slopes.
    reach = jnp.abs(terms) + product(jnp.abs(known), here.scales)
    flat = (jnp.arange(form.size) > form.residuals) & (reach <= row[-1])
    root = hessian_root(model["lagrangian"]) * (unit / here.scales)[None]
    held = here.lower == here.upper
    lower = jnp.where(held, -jnp.inf, (here.lower - here.x) / unit)
    upper = jnp.where(held, jnp.inf, (here.upper - here.x) / unit)
    scaled = jnp.where(flat[:, None], 0, known * unit[None])
    region = Subproblem(terms + model["offsets"], scaled, root, lower, upper)
    d, multipliers, weights = best_step(form, region, _caution(model))
    return TrialStep(d * unit, multipliers, weights, model["offsets"] + modelled_change(region, d))


def scaled_step(trial: TrialStep, model: TrustRegionMemory, share: Any) -> TrialStep:
    """A share of a trial step. What is predicted beyond the slopes goes with its square."""
    linear = product(model["known"]["slopes"], trial.delta)
    change = share * linear + share**2 * (trial.change - linear)
    return trial._replace(delta=share * trial.delta, change=change)


def _caution(model: TrustRegionMemory) -> Array:
    """Kesten's rule: under noise, moves shrink as they keep turning, and so average it out."""
    return 1 + model["turns"]


def _after_trial(
    form: Form,
    model: TrustRegionMemory,
    here: Surroundings,
    row: Array,
    trial: TrialStep,
    found: Array,
    noisy: Any,
) -> TrustRegionMemory:
    """The model after a trial step that has `found` these terms."""
    verdict, known, delta = (
        judged(form, model, here, row, trial, found),
        model["known"],
        trial.delta,
    )
    fresh, length = ~model["lagrangian"]["way"].any(), jnp.linalg.norm(delta / entry_sizes(here))
    # A model that fails within its own probes shows the errors in the terms.
    near = jnp.linalg.norm(delta / known["lengths"]) <= 1
    wrong = fresh & near & ~verdict.accepted & ~verdict.again
    errors = _errors(known, verdict, wrong, delta, found / row[:-1])
    # Probes that have changed nothing may have been too short for values with few digits.
    unmoved = (~known["slopes"].any(axis=0) & (here.lower < here.upper)).any()
    blind = verdict.idle & (unmoved | ~known["slopes"][: 1 + form.residuals].any())
    errors = jnp.where(blind, _FEW_DIGITS * jnp.abs(row[:-1]), errors)
    secant = _secant(model, here, delta, jnp.where(fresh, 2, 1) * verdict.missed)
    known = {
        **known,
        "slopes": known["slopes"] + jnp.where(verdict.accepted & ~near, secant, 0),
        "errors": jnp.where(noisy, known["errors"], errors),
    }

    shrinks = verdict.poor & fresh & ~verdict.again
    radius = jnp.where(shrinks, _SHRINK * jnp.minimum(length, model["radius"]), model["radius"])
    radius = jnp.where(verdict.good, jnp.maximum(radius, _GROW * length), radius)
    radius = jnp.where(
        wrong, _GROW**2 * jnp.linalg.norm(known["lengths"] / entry_sizes(here)), radius
    )

    fails = wrong | verdict.idle
    failures = jnp.where(verdict.clear | noisy, 0, model["failures"] + fails.astype(jnp.int32))
    wanted = probe_lengths(known, here, row[:-1]) / known["lengths"]
    unfit = (
        ~verdict.accepted & (model["probes"] > 0) & (jnp.maximum(wanted, 1 / wanted).max() > _UNFIT)
    )
    goes_on = jnp.where(verdict.accepted, verdict.good & verdict.more, fresh)
    probes = jnp.where(fails | unfit, 2, jnp.where(goes_on, 0, jnp.where(failures > 0, 2, 1)))

    old = model["lagrangian"]
    new = select(fresh, anchored(form, old, model["known"], trial.multipliers), old)
    turned = verdict.accepted & (jnp.sum(delta * model["last_move"] / here.scales**2) < 0)
    fits = ~wrong & ~errors.any() & ~blind
    crawls = (length > (1 - _SHRINK_BELOW) * model["radius"]) & (model["radius"] < _TINY)
    crawls &= verdict.accepted & ~verdict.good & ~jnp.asarray(noisy)
    # Along a kink in a constraint, new slopes keep failing and the iterate stays infeasible.
    before, after = (Penalty(form, trial.weights).violation(v) for v in (row[:-1], found))
    strays = shrinks | (jnp.abs(after - before) < _STAGNANT * before)
    strays &= (model["probes"] > 0) & ~form.is_feasible(row) & ~jnp.asarray(noisy)
    return TrustRegionMemory(
        known=known,
        lagrangian={**new, "way": old["way"] + jnp.where(verdict.accepted, delta, 0)},
        offsets=jnp.where(verdict.again & (probes == 0), _offsets(form, trial, verdict.missed), 0),
        radius=jnp.clip(radius, epsilon() ** 2, epsilon() ** -2),
        probes=probes.astype(jnp.int32),
        failures=failures,
        crawls=model["crawls"] + (crawls | strays).astype(jnp.int32),
        smooth=jnp.where(fails, fits, model["smooth"] & ~crawls),
        last_move=jnp.where(verdict.accepted, delta, model["last_move"]),
        turns=jnp.where(
            noisy & verdict.lost, model["turns"] + turned.astype(float), model["turns"] / 2
        ),
        start=model["start"],
        accepted=verdict.accepted,
    )


def judged(
    form: Form,
    model: TrustRegionMemory,
    here: Surroundings,
    row: Array,
    trial: TrialStep,
    found: Array,
) -> _TrialOutcome:
    terms, known, penalty = row[:-1], model["known"], Penalty(form, trial.weights)
    error = penalty.error(terms, expected_errors(known, here, terms))
    expected, gain = penalty.gain(terms, trial.change), penalty.gain(terms, found - terms)
    ratio = (gain + _SLACK * error) / (jnp.maximum(expected, 0) + _SLACK * error)
    lost = expected <= _SLACK * error
    missed = found - terms - product(known["slopes"], trial.delta)
    missed = jnp.where(jnp.isfinite(missed).all(), missed, 0)

    first = ~model["lagrangian"]["way"].any() & ~model["offsets"].any()
    poor, length = ~(ratio >= _SHRINK_BELOW), jnp.linalg.norm(trial.delta / entry_sizes(here))
    if_straight = penalty.gain(terms, found - terms - _offsets(form, trial, missed))
    again = poor & first & ~lost & (if_straight > _MATTERS * expected)
    accepted = (ratio > _ACCEPT_ABOVE) & ~again

    def left(terms: Array) -> Array:
        return jnp.sum(form.split(terms)[1] ** 2) + penalty.violation(terms)

    falls = (left(found) < left(terms) / 2) & (left(terms) > _MATTERS * expected)
    most = 1 - _SHRINK_BELOW
    restores = penalty.violation(terms + trial.change) < most * penalty.violation(terms)
    # A trial step that only the slack has let pass would be repeated for ever.
    in_vain = (expected <= error) | ((gain <= error) & ~poor & ~(ratio > _GROW_ABOVE))
    nothing = in_vain & (form.is_feasible(row) | ~restores)
    return _TrialOutcome(
        accepted=accepted,
        poor=poor,
        good=ratio > _GROW_ABOVE,
        again=again,
        more=((length > most * model["radius"]) | falls) & ~lost,
        clear=accepted & (gain > _CLEAR * error),
        # Around a minimum at 0, neither the parameters nor the terms ever run out of digits.
        idle=first & (nothing | (length <= epsilon() ** 2)),
        lost=lost,
        missed=missed,
    )


def _offsets(form: Form, trial: TrialStep, missed: Array) -> Array:
    """The constraints' curvature over a step. It comes off the value, whose model has it too."""
    bends = form.split(missed)[2]
    of_value = -jnp.sum(trial.multipliers * bends)
    return jnp.concatenate([of_value[None], jnp.zeros(form.residuals), bends])


def _errors(
    known: Jacobian, verdict: _TrialOutcome, wrong: Array, delta: Array, ratios: Array
) -> Array:
    """The errors of an objective that shows no noise. They fall with the terms, as digits do."""
    seen = jnp.abs(verdict.missed - product(known["curvatures"], delta**2) / 2) / 2
    faded = jnp.where(verdict.clear, jnp.fmin(jnp.abs(ratios), 1), 1)
    return jnp.where(wrong, jnp.maximum(known["errors"], seen), faded * known["errors"])


def _secant(model: TrustRegionMemory, here: Surroundings, delta: Array, changes: Array) -> Array:
    """Broyden's update for these changes of the slopes along `delta`. Across it, the Hessian's."""
    scaled = delta / here.scales
    dual = scaled / here.scales / jnp.sum(scaled**2)
    pushed = product(model["lagrangian"]["hessian"], scaled) / here.scales
    update = jnp.outer(changes, dual).at[0].add(pushed - jnp.sum(pushed * delta) * dual)
    return jnp.where(jnp.isfinite(update).all(), update, 0)
