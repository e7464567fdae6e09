"""Newton's method on a Hessian that one call measures, for a step of a given width.

Three points on a line give a slope and a curvature. One more point for each pair of axes gives
their coupling, and so the whole Hessian. The axes are the last Hessian's eigenvectors, with lengths
that make its curvatures alike, so even an ill-conditioned one is measured well in float32.

A narrower call measures the Hessian's rows for a block of axes, in turn, and makes the other axes
conjugate to those. That is the block BFGS update. The change of the slopes adds a secant update.

The candidates are the steps of Levenberg and Marquardt for many dampings and lengths. Negative
curvatures count as positive, so that a saddle repels.

References: Nocedal and Wright, "Numerical optimization", 2006, chapters 3, 4 and 8. Gao and
Goldfarb, "Block BFGS methods", 2018.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._evaluation.points import nan_as_worst, rounding_of
from stp_jax._methods.adaptive.metrics import Metric, Quadratic, bfgs_basis, product
from stp_jax._methods.adaptive.progress import mean_of_roots
from stp_jax._methods.adaptive.strategies.stencils import (
    CallLayout,
    CandidateChoice,
    Cycle,
    EvaluatedPoints,
    ProposedPoints,
    StencilSearch,
)
from stp_jax._methods.adaptive.strategy import Context, Restart
from stp_jax._space.space import Space
from stp_jax._transforms.chains import select

# The length of the first probes. All lengths here are in initial stepsizes.
_FIRST_PROBE = 0.01
# The length of the longest probe, unless the steps are longer still.
_LONGEST_PROBE = 0.3
# The first step moves each entry by about this much.
_FIRST_STEP = 0.3
# The range of the probes' second differences, as a share of the gain for each axis.
_SHARES = (0.01, 1.0)
# The factor on the second differences' share while the curvatures fit the model.
_SHARE_IF_SMOOTH = 0.7
# The factor on that share if they do not fit, so that longer probes see past ripples.
_SHARE_IF_ROUGH = 10.0
# The probes' second differences are at least this many errors, times the root of n.
_CLEAR_OF_ERROR = 30.0
# A second difference of fewer errors than this cannot be read, and a gain that small is luck.
_READABLE = 3.0
# A probe is at least this many roundings of the parameters long.
_MIN_ROUNDINGS = 8.0
# The line that shows the errors is this share of a probe long.
_SHORT_LINE = 0.03
# An axis on which both probes have failed is taken to be this many times as stiff as it was.
_WALL = 16.0
# The number of dampings from which the candidates choose.
_DAMPINGS = 48
# A step has failed if it gains less than this share of both the model's promise and the best gain.
_POOR = 0.03
# After a step that gains nothing, the radius falls to this share.
_SHRINK = 0.1
# The search is done after this many failures.
_MAX_FAILURES = 2.5
# A curvature fits the model if it is within this factor of it.
_FITTING = 1.5


class NewtonMemory(TypedDict):
    """All that the search keeps beside its iterate."""

    model: Quadratic  # Its axes are the next probes. Its target is 0 until it has been measured.
    pull: Array  # The model's slopes, made steep enough to leave a saddle.
    # The displacement from the iterate to the base point, where the model was measured or is to be.
    base: Array
    radius: Array  # The length of the last good step.
    gain: Array  # What the last step has gained.
    peak: Array  # The greatest gain of a step.
    share: Array  # The probes' second differences, as a share of the gain for each axis.
    error: Array  # The noise or rounding in the values.
    returns: Array  # Whether the last base point was so poor that the next is the iterate itself.
    failures: Array  # How often steps have failed lately.
    smooth: Array  # Whether most of the last curvatures have fitted the model.
    cycle: Cycle


class _Steps(NamedTuple):
    """Steps from the base point of a model."""

    deltas: Array  # The displacements, in initial stepsizes.
    promise: Array  # What the model gains at its minimum.


@dataclasses.dataclass(frozen=True)
class Newton(StencilSearch):
    """Newton's method with a full metric.

    A stencil has both ends of a short line, a probe on each axis, the opposite probes, and the
    pairs of axes, as far as there is room.
    """

    metric: Metric
    name, folds = "newton", True

    @functools.cached_property
    def division(self) -> CallLayout:
        whole = CallLayout.of(self.tau, self.n, 2, self._probes_with(self.n))
        fitting = [size for size in map(self._probes_with, range(self.n)) if size <= whole.probes]
        return whole._replace(probes=max(fitting, default=whole.probes))

    @property
    def block(self) -> int:
        """The axes whose rows of the Hessian one stencil measures."""
        return sum(self._probes_with(m) <= self.division.probes for m in range(1, self.n + 1))

    @property
    def advance(self) -> int:
        return self.block or self._central

    def init(self, space: Space, scales: vectors.Vector) -> NewtonMemory:
        return self._at(jnp.zeros(self.n))

    def restarted(self, context: Context, memory: NewtonMemory, restart: Restart) -> NewtonMemory:
        words = random_bits.bits(restart.seed, jnp.arange(self.n, dtype=jnp.uint32))
        away = random_bits.to_normal(words).astype(float) * restart.length / self.n**0.5
        return self._at(jnp.where(restart.leaves, away * context.flat_scales(), restart.delta))

    def is_done(self, context: Context, memory: NewtonMemory, record: Array) -> Array:
        return memory["failures"] >= _MAX_FAILURES

    def has_fitted(self, memory: NewtonMemory) -> Any:
        return memory["smooth"]

    def candidates(self, context: Context, memory: NewtonMemory) -> ProposedPoints:
        steps, known = self._steps(memory), memory["model"]["target"] > 0
        deltas = jnp.where(
            known, steps.deltas * context.flat_scales()[None], self.scattered(context)
        )
        back = memory["returns"] & (jnp.arange(len(deltas)) == 0)
        notes = jnp.linalg.norm(steps.deltas, axis=1), steps.promise
        return ProposedPoints(jnp.where(back[:, None], 0, memory["base"][None] + deltas), notes)

    def stencil(self, context: Context, memory: NewtonMemory, base: Array, probes: Array) -> Array:
        def axis(place: Array) -> Array:
            return self.metric.columns(memory["model"]["axes"], self.axis_of(memory, place))

        place, short = probes - 2, probes < 2
        signs = jnp.where((probes == 1) | (place >= self.n), -1.0, 1.0)
        deltas = (jnp.where(short, _SHORT_LINE, 1) * signs)[:, None] * axis(place.clip(min=0))
        if self.block:
            one, other = (axis(jnp.asarray(v, jnp.int32)) for v in self._pairs)
            deltas = jnp.concatenate([deltas[: self._probes_with(0)], one + other])
        return deltas * context.flat_scales()[None]

    def choose(
        self, context: Context, memory: NewtonMemory, found: EvaluatedPoints, notes: Any
    ) -> tuple[NewtonMemory, CandidateChoice]:
        """Moves to the best candidate. The model follows the best base point, even a poor one."""
        (lengths, promise), values, num_bases = (
            notes,
            found.evaluation.value,
            self.division.num_bases,
        )
        known, centre = memory["model"]["target"] > 0, nan_as_worst(context.step.centre.value)
        best, base = (
            jnp.argmin(v).astype(jnp.int32) for v in (values, values[: max(num_bases, 1)])
        )
        gain = jnp.where(values[best] < centre, centre - values[best], 0)
        first = jnp.where(values[base] < jnp.inf, base, self.first_finite(found))
        taken = jnp.where(known, jnp.where(gain > 0, best, -1), first)
        moved = jnp.where(taken < 0, 0, found.deltas[taken])

        luck = _READABLE * context.noise.level + rounding_of(centre)
        poor = jnp.where(known, gain <= _POOR * jnp.fmin(promise, memory["peak"]) + luck, taken < 0)
        # A model from a poor base point is not to blame for its steps, and a good step makes up for
        # half a failure. But where a whole Hessian does not fit, the objective is rough.
        change = jnp.where(memory["returns"], 0, jnp.where(poor, 1.0, -0.5))
        rough = ~memory["smooth"] & (self.block == self.n)
        failures = memory["failures"] + jnp.where(rough, poor.astype(float), change)
        radius = jnp.where(gain > 0, lengths[best], _SHRINK * lengths[0])
        keeps = ~known | (memory["returns"] & (taken <= 0))
        returns = ~(values[base] <= centre) & ~memory["returns"] if num_bases else jnp.bool_(False)
        new: Any = {
            "base": jnp.where(known, memory["base"] - moved, 0),
            "radius": jnp.where(keeps, memory["radius"], radius),
            "gain": jnp.where(known, gain, 0),
            "peak": jnp.where(known, jnp.maximum(gain, memory["peak"]), 0),
            "returns": returns & known,
            "failures": failures.clip(min=0),
        }
        measures = values[base] < jnp.inf if num_bases else (taken >= 0) | known
        return memory | new, CandidateChoice(taken, base, measures)

    def readings(self, base: EvaluatedPoints, probes: EvaluatedPoints) -> Array:
        rises = probes.evaluation.value - base.evaluation.value
        return jnp.where(jnp.isfinite(rises), rises, jnp.nan)

    def measured(
        self, context: Context, memory: NewtonMemory, base: EvaluatedPoints, readings: Array
    ) -> NewtonMemory:
        n, old, value = self.n, memory["model"], base.evaluation.value
        known, (short, ahead, behind, paired) = old["target"] > 0, self._parts(readings)
        # On so short a line, all that its parabola leaves unexplained is error.
        seen = jnp.abs(short.sum() - _SHORT_LINE**2 * (ahead[0] + behind[0])) / 6**0.5
        largest = jnp.fmax(jnp.abs(value), jnp.nanmax(jnp.abs(readings)))
        seen = jnp.fmax(jnp.where(jnp.isnan(seen), memory["error"], seen), rounding_of(largest))
        error = mean_of_roots(memory["error"], seen, jnp.where(known, 0.5, 1.0))
        floor = _READABLE * error

        couplings = paired - ahead[self._pairs[0]] - ahead[self._pairs[1]]
        ahead, behind = (self.in_axis_order(memory, rises) for rises in (ahead, behind))
        slopes, curvatures = _parabolas(old, ahead, behind, floor)
        delta = (base.deltas - memory["base"]) / context.flat_scales()
        change = jnp.where(known, slopes - old["slopes"], 0)
        read: Any = {**old, "slopes": slopes, "curvatures": curvatures}
        model, change = self._conjugated(memory, read, change, jnp.nan_to_num(couplings), floor)

        down, curvatures = model["curvatures"] < -floor, jnp.abs(model["curvatures"]).clip(floor)
        gain = jnp.sum(model["slopes"] * (model["slopes"] / curvatures)) / 2
        gain = jnp.where(memory["gain"] > 0, jnp.minimum(gain, memory["gain"]), gain)
        ratios = (ahead + behind) / old["curvatures"]
        smooth = 2 * jnp.sum((ratios > 1 / _FITTING) & (ratios < _FITTING)) > self._central
        share = memory["share"] * jnp.where(smooth | ~known, _SHARE_IF_SMOOTH, _SHARE_IF_ROUGH)
        share = share.clip(*_SHARES)
        target = jnp.maximum(share * gain / n, _CLEAR_OF_ERROR * n**0.5 * error)
        model = {**model, "curvatures": curvatures, "target": target}
        push = self._push(model, down, memory["radius"])
        model, pull = self._updated(model, model["slopes"] + push, delta, change)
        lengths = self._lengths(context, model, memory["radius"])

        new: Any = {
            "model": _stretched(model, lengths),
            "pull": pull * lengths,
            "base": base.deltas,
            "error": error,
            "smooth": smooth,
            "share": share,
        }
        sound = jnp.isfinite(new["model"]["axes"].sum() + new["pull"].sum())
        return select(sound, memory | new, memory | {"failures": memory["failures"] + 1})

    @property
    def _central(self) -> int:
        """The axes that a stencil probes on both sides."""
        return min(self.division.probes - self.n - 2, self.n)

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of the two axes of each pair."""
        rows, columns = np.triu_indices(self.block, 1, self.n)
        return rows, columns

    def _probes_with(self, block: int) -> int:
        return 2 + 2 * self.n + block * self.n - block * (block + 1) // 2

    def _parts(self, readings: Array) -> list[Array]:
        return jnp.split(readings, np.cumsum([2, self.n, self._central]))

    def _at(self, base: Array) -> NewtonMemory:
        return NewtonMemory(
            model=self.metric.first_model(_FIRST_PROBE * self.metric.identity()),
            pull=jnp.zeros(self.n),
            base=base,
            radius=jnp.full((), _FIRST_STEP * self.n**0.5, float),
            gain=jnp.zeros(()),
            peak=jnp.zeros(()),
            share=jnp.zeros(()),
            error=jnp.zeros(()),
            returns=jnp.array(False),
            failures=jnp.zeros(()),
            smooth=jnp.array(False),
            cycle=self.first_cycle(self._probes_with(0)),
        )

    def _norms(self, axes: Array) -> Array:
        """The length of each axis."""
        return jnp.linalg.norm(axes, axis=0)

    def _steps(self, memory: NewtonMemory) -> _Steps:
        """The candidates. The spiral gives each one's length, and its share of a damped step."""
        model, (factors, shares) = memory["model"], self.spiral()
        norms, curvatures = self._norms(model["axes"]), model["curvatures"] / model["target"]
        softness, newton = norms**2 / curvatures, -memory["pull"] / model["curvatures"]
        # The dampings range from one that changes no axis to one that rules them all.
        ends = jnp.log(0.03 / softness.max()), jnp.log(10 / softness.min())
        dampings = jnp.exp(ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _DAMPINGS))
        dampings = jnp.where(np.arange(_DAMPINGS) == 0, 0, dampings)
        damped = newton[None] / (1 + dampings[:, None] * softness[None])
        reaches = jnp.linalg.norm(damped * norms[None], axis=1)

        lengths = jnp.minimum(memory["radius"], reaches[0]) * factors
        chosen = (jnp.sum(reaches[None] >= (lengths / shares)[:, None], axis=1) - 1).clip(min=0)
        steps = damped[chosen] * jnp.fmin(shares, lengths / reaches[chosen])[:, None]
        promise = -jnp.sum(newton * memory["pull"]) / 2
        return _Steps(self.metric.apply(model["axes"], steps), promise)

    def _conjugated(
        self, memory: NewtonMemory, model: Quadratic, change: Array, couplings: Array, floor: Array
    ) -> tuple[Quadratic, Array]:
        """The model and the change of its slopes, on axes that the couplings make conjugate."""
        n, m = self.n, self.block
        if not m:
            return model, change
        order = self.axis_of(memory, jnp.arange(n, dtype=jnp.int32))
        curvatures, places = model["curvatures"][order], np.zeros((n, n), int)
        places[self._pairs] = n + np.arange(len(couplings))
        rows = jnp.concatenate([curvatures, couplings])[(places + places.T + np.diag(range(n)))[:m]]
        bends, turn = jnp.linalg.eigh(rows[:, :m] / floor, symmetrize_input=False)
        bends *= floor
        if m < n:
            across, others = product(turn.T, rows[:, m:]), jnp.abs(curvatures[m:]).clip(floor)
            # As in Gill and Murray's Cholesky method, no pivot is too small for its row.
            least = jnp.maximum((across * (across / others[None])).max(axis=1), floor)
            bends = jnp.where(bends < 0, -1, 1) * jnp.maximum(jnp.abs(bends), least)
            shear = -product(turn, across / jnp.abs(bends)[:, None])
            turn = jnp.concatenate([jnp.concatenate([turn, shear], axis=1), jnp.eye(n)[m:]])
        axes, slopes, change = (
            product(v[..., order], turn) for v in (model["axes"], model["slopes"], change)
        )
        curvatures = jnp.concatenate([bends, curvatures[m:]])
        return {**model, "axes": axes, "slopes": slopes, "curvatures": curvatures}, change

    def _push(self, model: Quadratic, down: Array, radius: Array) -> Array:
        """What to add to the slopes, so that a step moves along each axis that curves down."""
        least = _FIRST_STEP * radius / self.n**0.5 / self._norms(model["axes"])
        least *= model["curvatures"]
        lacking = jnp.where(down, least - jnp.abs(model["slopes"]), 0).clip(min=0)
        return jnp.where(model["slopes"] < 0, -lacking, lacking)

    def _updated(
        self, model: Quadratic, pull: Array, delta: Array, change: Array
    ) -> tuple[Quadratic, Array]:
        """The model and the pull after the secant update, on the model's principal axes."""
        target = model["target"]
        basis = jnp.diag(jnp.sqrt(target / model["curvatures"]))
        if self.block < self.n:
            step = jnp.linalg.solve(product(model["axes"], basis), delta)
            basis = product(basis, bfgs_basis(step, product(change, basis) / target))
        axes = product(model["axes"], basis)
        axes /= jnp.abs(axes).max()
        basis = product(basis, jnp.linalg.eigh(product(axes.T, axes), symmetrize_input=False)[1])
        axes, slopes, pull = (product(v, basis) for v in (model["axes"], model["slopes"], pull))
        curvatures = jnp.full(self.n, target)
        return Quadratic(axes=axes, slopes=slopes, curvatures=curvatures, target=target), pull

    def _lengths(self, context: Context, model: Quadratic, radius: Array) -> Array:
        """The factor that gives each axis the target curvature, within the limits on its length."""
        space, x = context.step.space, context.step.centre.x
        triples = zip(x, vectors.widened(x), context.scales, strict=True)
        roundings = [
            float(jnp.finfo(part.dtype).eps) * jnp.abs(wide) / scale.astype(wide.dtype)
            for part, wide, scale in triples
        ]
        least = _MIN_ROUNDINGS * self.metric.in_axes(model["axes"], space, roundings)
        most = _LONGEST_PROBE * jnp.maximum(radius, 1) / self._norms(model["axes"])
        return jnp.sqrt(model["target"] / model["curvatures"]).clip(max=most).clip(min=least)


class LimitedNewton(Newton):
    """Newton's method for many parameters: L-BFGS on the measured diagonal, with no couplings."""

    @functools.cached_property
    def division(self) -> CallLayout:
        return CallLayout.of(self.tau, self.n, 2, self._probes_with(0))

    @property
    def block(self) -> int:
        return 0

    def _norms(self, axes: Array) -> Array:
        return axes

    def _steps(self, memory: NewtonMemory) -> _Steps:
        model: Any = {**memory["model"], "slopes": memory["pull"]}
        newton = self.metric.newton_step(model)
        delta = model["axes"] * newton
        share = jnp.fmin(memory["radius"] / jnp.linalg.norm(delta), 1)
        promise = -jnp.sum(model["slopes"] * newton) / 2
        return _Steps((share * self.spiral()[0])[:, None] * delta[None], promise)

    def _updated(
        self, model: Quadratic, pull: Array, delta: Array, change: Array
    ) -> tuple[Quadratic, Array]:
        return self.metric.secant_update(model, delta / model["axes"], change), pull


def _parabolas(old: Quadratic, ahead: Array, behind: Array, floor: Array) -> tuple[Array, Array]:
    """The slope and the curvature of each axis. With one probe, the old curvature stands."""
    measured, has_ahead = ahead + behind, jnp.isfinite(ahead)
    both, either = jnp.isfinite(measured), has_ahead | jnp.isfinite(behind)
    typical = jnp.exp(jnp.mean(jnp.log(jnp.abs(measured).clip(floor)), where=both))
    before = jnp.where(old["target"] > 0, old["curvatures"], jnp.fmax(typical, floor))
    curvatures = jnp.where(both, measured, jnp.where(either, before, _WALL * before))
    slopes = jnp.where(has_ahead, ahead - curvatures / 2, curvatures / 2 - behind)
    return jnp.where(either, slopes, 0), curvatures


def _stretched(model: Quadratic, lengths: Array) -> Quadratic:
    """The model, expressed on axes that are `lengths` times as long."""
    return {
        **model,
        "axes": model["axes"] * jnp.broadcast_to(lengths, model["axes"].shape),
        "slopes": model["slopes"] * lengths,
        "curvatures": model["curvatures"] * lengths**2,
    }
