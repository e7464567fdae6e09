"""A quasi-Newton method on central differences along the axes of its own metric.

A sweep takes a three-point step along each axis, which measures the slope and the curvature there.
Its last step updates the model from these readings, and searches along the Newton direction.

Values may carry errors far above their rounding, from a fine ripple or from digits that were cut.
Moré and Wild call that computational noise. Here it is called the error, as it does not change from
one evaluation to the next. How well the readings fit the model tells error and kinks from the shape
of a smooth objective.

Reference: Coope, "A conjugate direction implementation of the BFGS algorithm with automatic
scaling", 1989.
"""

import dataclasses
import math
from typing import Any, TypedDict, cast

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.vectors import Scaled
from stp_jax._methods.adaptive import progress
from stp_jax._methods.adaptive.line_search import MAX_TRIALS, LineSearch
from stp_jax._methods.adaptive.metrics import Metric, Quadratic
from stp_jax._methods.adaptive.strategy import (
    SWEEPING,
    Context,
    Feedback,
    LocalSearch,
    ProbeResult,
    Proposal,
    Restart,
    flat_scales,
)
from stp_jax._methods.lines import Lines, Stored
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Step
from stp_jax._step.parabola import REACH, is_flat
from stp_jax._transforms.chains import select, when_or_select

# The probes' second differences are this share of the last gain for each axis, so that they fit
# between kinks.
_PROBE_SHARE = 1e-5
# The probes' second differences are at least this many noise levels.
_CLEAR_OF_NOISE = 10.0
# After a sweep that saw only errors in the values, an axis may grow by this much at once.
_MAX_LEAP = 1e3
# An axis is no shorter than this many roundings of the parameters that it moves.
_MIN_ROUNDINGS = 8.0
# An axis is no longer than this many times the parameters' size, which stops one that the objective
# ignores.
_MAX_SIZES = 1e4
# A probe is up to this share shorter or longer than its axis, so that each key has its own path.
_JITTER = 0.2
# A step keeps the best of its points, so under noise it gains this many levels by luck alone.
_LUCK = 3.0
# The search is done after this many idle sweeps if the model fits, and after one more if not.
_PATIENCE = 2
# Before its first gain, the search waits for this many sweeps, while axes shrink from a wall or
# cross a plateau.
_BLIND_PATIENCE = 12

# An axis grows by at most this in a sweep, and that is how fast one on a plateau grows.
_MAX_GROWTH = 10.0
# The model's curvature stays within this factor of each reading, or its searches would all fail.
_MAX_DISAGREEMENT = 1e2
# An axis whose probes were not finite is taken to be this many times as stiff as the target.
_WALL = 16.0
# A curvature fits if it is within this range of the model's. It falls fast into a flat minimum.
_FITTING = (0.03, 3.0)
# On a smooth objective at least this share of the curvatures fits, and between kinks hardly any.
_SMOOTH_SHARE = 0.35
# A restart inherits the metric only if this share has fitted throughout.
_TRUSTED_SHARE = 0.6
# The metric is taken to hold beyond its own minimum if this share of the curvatures has fitted
# throughout.
_GLOBAL_SHARE = 0.88
# Curvatures are kept this many times above the error in the values.
_CLEAR_OF_ERROR = 10.0
# The share of the error that is remembered a sweep later.
_ERROR_DECAY = 0.8
# Fine structure can be mistaken for error. So the estimate is doubted when a sweep gains less than
# this many errors.
_SMALL_GAIN_IN_ERRORS = 30.0
# A doubted estimate of the error falls to this share, and the probes shrink.
_ERROR_SHRINK = 0.2
# Above this share of the value, bumps belong to the landscape and are no error.
_MAX_ERROR = 0.3
# A sweep whose model does not fit is crawling if it gains less than this share of the recent peak
# gain.
_CRAWL = 1e-3
# After this many misfits, and some more for each axis, a sweep must double that peak gain.
_MAX_MISFITS, _MISFITS_PER_AXIS = 20, 8


class SweepReadings(TypedDict):
    """What this sweep has measured so far, with an entry for each axis."""

    slopes: Array  # The slope at the point where the axis' step ended.
    curvatures: Array  # The curvature, or +inf if a probe was not finite.
    moved: Array  # The displacement from the point where the last sweep measured its slopes.


class ModelFit(TypedDict):
    """How well the model has fitted since the restart."""

    sweeps: Array  # How many sweeps had a model to compare with.
    fits: Array  # The sum of their shares of curvatures that fitted it.
    latest: Array  # The share of curvatures that fitted in the last sweep.
    error: Array  # The least curvature that is clear of the errors in the values, over the value.


class SweepMemory(TypedDict):
    """All that sweeps keep. The model's slopes are those of the last whole sweep."""

    model: Quadratic
    readings: SweepReadings
    progress: progress.Progress
    fit: ModelFit


@dataclasses.dataclass(frozen=True)
class Sweep(LocalSearch[SweepMemory]):
    """Sweeps over the axes of `metric`, `tau` of them a step."""

    metric: Metric
    name = "sweep"
    moves_from_best = True
    # Whether it leaves rough objectives to another strategy, and so believes all that it reads.
    smooth = False

    @property
    def period(self) -> int:
        """The steps of one sweep."""
        return math.ceil(self.metric.num_axes / self.tau)

    def init(self, space: Space, scales: vectors.Vector) -> SweepMemory:
        """Starts on the coordinates, where scales differ most and bounds lie."""
        return self.on(self.metric.scaled(self.metric.identity(), flat_scales(space, scales)))

    def moves_on(self, count: Any) -> Any:
        """1 on a sweep's last step, which alone has a line search, and otherwise 0."""
        return (count % self.period == self.period - 1).astype(jnp.int32)

    def propose(self, context: Context, memory: SweepMemory) -> Proposal:
        columns = self.metric.columns(memory["model"]["axes"], self._indices(context.step))
        words = random_bits.bits(context.seed, jnp.arange(self.tau, dtype=jnp.uint32))
        jitter = 1 + _JITTER * random_bits.to_uniform(words).astype(float)
        return Proposal(context.as_lines(columns, jitter), jitter[0] * jnp.linalg.norm(columns[0]))

    def move(
        self, context: Context, memory: SweepMemory, probed: ProbeResult
    ) -> tuple[LineSearch, SweepMemory]:
        """Notes the readings. At the end of a sweep, heads for the new model's minimum."""
        step, (lines, probes, *_) = context.step, probed
        memory = {**memory, "readings": self._read(step, memory["readings"], lines, probes)}

        def update(before: tuple[SweepMemory, Array, Array]) -> tuple[SweepMemory, Array, Array]:
            new = self._modelled(context, before[0], jnp.fmin(step.centre.value, probes.best.value))
            model, newton = new["model"], new["readings"]["moved"]
            direction = self.metric.apply(model["axes"], newton[None])[0]
            return new, direction, jnp.sum(newton * model["slopes"])

        nothing = memory, jnp.zeros(self.metric.size), jnp.zeros(())
        memory, direction, slope = when_or_select(step.ends(self.period), update, nothing)
        line = Stored.single(Scaled(context.as_vector(direction), 1.0))
        slack, furthest = jnp.zeros(()), jnp.full((), jnp.inf, float)
        return LineSearch(line, slope, jnp.int32(MAX_TRIALS), slack, furthest), memory

    def learn(self, context: Context, memory: SweepMemory, feedback: Feedback) -> SweepMemory:
        """Counts the gain. At the end of a sweep, prepares the next."""
        memory = {**memory, "progress": progress.credited(memory["progress"], feedback.gain)}
        last = context.step.ends(self.period)
        return when_or_select(last, lambda old: self._next_sweep(context, old, feedback), memory)

    def is_done(self, context: Context, memory: SweepMemory, record: Array) -> Array:
        return memory["progress"]["stalled"]

    def can_restart(self, step: Step) -> Array:
        return step.ends(self.period)

    def restarted(self, context: Context, memory: SweepMemory, restart: Restart) -> SweepMemory:
        """Starts on random axes. Beside inherited ones, only those of the first step are random.

        A check begins on the coordinates, as a run does.
        """
        axes = self.metric.random(restart.seed)
        kept = restart.inherits & (jnp.arange(self.metric.num_axes) >= self.tau)
        axes = jnp.where(jnp.broadcast_to(kept, axes.shape), restart.axes, axes)
        axes = jnp.where(restart.is_check, self.metric.identity(), restart.length * axes)
        return self.on(self.metric.scaled(axes, context.flat_scales()))

    def learned_metric(self, context: Context, memory: SweepMemory, first: Array) -> Any:
        return self._in_stepsizes(context, memory), is_worth_keeping(memory["fit"], first)

    def has_fitted(self, memory: SweepMemory) -> Any:
        return has_fitted(memory["fit"])

    def on(self, axes: Array) -> SweepMemory:
        """The memory before a first sweep along these axes."""
        slopes, curvatures, moved = (jnp.zeros(self.metric.num_axes) for _ in range(3))
        return SweepMemory(
            model=self.metric.first_model(axes),
            readings=SweepReadings(slopes=slopes, curvatures=curvatures, moved=moved),
            progress=progress.no_progress(),
            fit=no_fit(),
        )

    def _in_stepsizes(self, context: Context, memory: SweepMemory) -> Array:
        return self.metric.scaled(memory["model"]["axes"], 1 / context.flat_scales())

    def _indices(self, step: Step) -> Array:
        first = step.phase(self.period).astype(jnp.int32) * self.tau
        return (first + jnp.arange(self.tau, dtype=jnp.int32)) % self.metric.num_axes

    def _read(
        self, step: Step, readings: SweepReadings, lines: Lines, probes: Probes
    ) -> SweepReadings:
        """The readings with those of this step, whose lines are its axes times their jitter."""
        parabola, jitter = probes.parabola(step.centre), cast(Stored, lines).stack.scale
        move = jnp.where(jnp.arange(self.tau, dtype=jnp.int32) == probes.index, probes.length, 0.0)
        # Each axis' place among this step's lines. A gather fuses where a scatter would not.
        axes = jnp.arange(self.metric.num_axes, dtype=jnp.int32)
        line = (axes - self._indices(step)[0]) % len(axes)

        def noted(new: Array, old: Array | float) -> Array:
            return jnp.where(line < self.tau, new[jnp.minimum(line, self.tau - 1)], old)

        curvatures = jnp.where(parabola.known, parabola.curvature / jitter**2, jnp.inf)
        return SweepReadings(
            slopes=noted((parabola.slope + parabola.curvature * move) / jitter, readings["slopes"]),
            curvatures=noted(curvatures, readings["curvatures"]),
            moved=readings["moved"] + noted(move * jitter, 0.0),
        )

    def _modelled(self, context: Context, memory: SweepMemory, value: Array) -> SweepMemory:
        """The model after a whole sweep. `moved` then holds the Newton step."""
        old, readings, floor = memory["model"], memory["readings"], _floor(context, value)
        error = error_in(old, readings, value, floor)
        error = jnp.where((memory["progress"]["peak"] > 0) & (not self.smooth), error, 0.0)
        curvatures, target = modelled_curvatures(old, readings, floor, self.smooth)
        # A change of 0 or NaN makes no update.
        comparable = (old["target"] > 0) & jnp.isfinite(readings["curvatures"]).all()
        change = jnp.where(comparable, readings["slopes"] - old["slopes"], 0.0)
        model: Any = {
            **old,
            "slopes": readings["slopes"],
            "curvatures": curvatures,
            "target": target,
        }
        model = self.metric.secant_update(model, readings["moved"], change)
        newton = jnp.where(error > 0, 0.0, self.metric.newton_step(model))
        # Readings that show only the errors in the values teach the model nothing.
        model = select(error > 0, {**old, "slopes": jnp.full_like(newton, jnp.nan)}, model)
        fit = after_sweep(memory["fit"], old, readings, error)
        return {**memory, "model": model, "readings": {**readings, "moved": newton}, "fit": fit}

    def _next_sweep(self, context: Context, memory: SweepMemory, feedback: Feedback) -> SweepMemory:
        """Gives each axis the length at which its curvature is the new target."""
        old, readings, end, fit = memory["model"], memory["readings"], feedback.end, memory["fit"]
        gain, unread = memory["progress"]["gain"], jnp.isnan(old["slopes"]).all()
        fit = select(unread, fit, after_gain(fit, gain, end.value))
        shortest, longest = self._limits(context, old["axes"], end.x)
        flat = (is_flat(readings["slopes"], readings["curvatures"]) & (longest > 1)).any()
        walled = jnp.isinf(readings["curvatures"]).any()

        # On a plateau, shorter probes would see even less.
        least, most = jnp.where(flat, old["target"], 0), old["target"] * _MAX_GROWTH**2
        target = jnp.clip(_PROBE_SHARE * gain / self.metric.num_axes, least, most)
        floor = jnp.fmax(_floor(context, end.value), fit["error"] * jnp.abs(end.value))
        target = jnp.maximum(target, floor)
        growth = jnp.where(unread, _MAX_LEAP, _MAX_GROWTH)
        lengths = jnp.minimum(jnp.sqrt(target / old["curvatures"]), growth)
        lengths = jnp.minimum(jnp.maximum(lengths, shortest), longest)
        model: Any = {
            **old,
            "axes": old["axes"] * jnp.broadcast_to(lengths, old["axes"].shape),
            "curvatures": old["curvatures"] * lengths**2,
            "target": target,
            # With a slope missing, the next sweep has nothing to compare with.
            "slopes": jnp.where(walled, jnp.nan, old["slopes"] * lengths),
        }
        moved = jnp.where(feedback.length != 0, feedback.length * readings["moved"] / lengths, 0.0)
        memory = {**memory, "model": model, "readings": {**readings, "moved": moved}, "fit": fit}
        return {**memory, "progress": self._checked(context, memory, feedback, walled | flat)}

    def _checked(
        self, context: Context, memory: SweepMemory, feedback: Feedback, blind: Array
    ) -> progress.Progress:
        """The progress after a sweep, which is idle if it crawls or gains no more than luck."""
        old, fit, value = memory["progress"], memory["fit"], feedback.end.value
        luck = _LUCK * context.noise.level * self.period
        crawling = crawl(fit, old["peak"], self.metric.num_axes)
        least = jnp.maximum(crawling, feedback.negligible) + luck
        # Around a minimum at 0, neither the parameters nor the values ever run out of digits.
        longest = jnp.abs(self._in_stepsizes(context, memory)).max()
        least = jnp.where(longest < float(jnp.finfo(longest.dtype).eps) ** 2, jnp.inf, least)

        patience = jnp.where(fits_now(fit), _PATIENCE, _PATIENCE + 1)
        patience = jnp.where(old["gain"] < luck, 1, patience)
        patience = jnp.where(blind & (old["peak"] == 0), _BLIND_PATIENCE, patience)
        broken = ~jnp.isfinite(memory["model"]["axes"]).all() | ~(value < jnp.inf)
        return progress.checked(old, value, jnp.where(broken, 0, patience), least)

    def _limits(self, context: Context, axes: Array, x: vectors.Vector) -> tuple[Array, Array]:
        """The least and the most that each axis may be multiplied by."""
        sizes, space = list(map(jnp.abs, vectors.widened(x))), context.step.space
        roundings = [float(jnp.finfo(part.dtype).eps) * v for part, v in zip(x, sizes, strict=True)]
        sizes = [v + scale.astype(v.dtype) for v, scale in zip(sizes, context.scales, strict=True)]
        least, most = (self.metric.in_axes(axes, space, v) for v in (roundings, sizes))
        return _MIN_ROUNDINGS * least, _MAX_SIZES * most


class SmoothSweep(Sweep):
    """Sweeps that a pursuit hands over to, and that hand back to it when they stall."""

    role, smooth = SWEEPING, True

    def keeps_probes(self, memory: SweepMemory) -> Any:
        """Only at a wall, where the quasi-Newton steps fail and single entries must move.

        Elsewhere all slopes should belong to one point, as a limited memory never sees through
        errors.
        """
        return jnp.isinf(memory["readings"]["curvatures"]).any()

    def is_done(self, context: Context, memory: SweepMemory, record: Array) -> Array:
        return jnp.bool_(False)

    def restarted(self, context: Context, memory: SweepMemory, restart: Restart) -> SweepMemory:
        return memory


def _floor(context: Context, value: Array) -> Array:
    """The least curvature that is clear of rounding and noise."""
    return jnp.maximum(progress.least_clear(value), _CLEAR_OF_NOISE * context.noise.level)


def no_fit() -> ModelFit:
    """The fit before the first sweep."""
    sweeps, fits, latest, error = (jnp.zeros(()) for _ in range(4))
    return ModelFit(sweeps=sweeps, fits=fits, latest=latest, error=error)


def modelled_curvatures(
    model: Quadratic, readings: SweepReadings, floor: Array, smooth: bool = False
) -> tuple[Array, Array]:
    """The curvature to assume along each axis, and the target. Below `floor` none can be read.

    On an objective that is taken to be `smooth`, each reading replaces the last.
    """
    slopes, measured, old = jnp.abs(readings["slopes"]), readings["curvatures"], model["curvatures"]
    flat, walled = is_flat(readings["slopes"], measured), jnp.isinf(measured)
    # Where a line curves down, the minimum lies as far ahead as a parabola can be trusted.
    seen = jnp.maximum(jnp.abs(measured), jnp.where(measured > 0, 0, slopes / REACH))
    seen = jnp.maximum(seen, floor / 8)

    first, telling = model["target"] == 0, ~flat & ~walled
    mean = jnp.exp(jnp.mean(jnp.log(seen), where=telling))
    target = jnp.where(first, jnp.where(telling.any(), mean, floor), model["target"])
    # A kink can fake a high curvature but not a low one. So after the first sweep a reading
    # softens the model, halfway on a log scale, and stiffening is left to the secant.
    softened = jnp.minimum(old, jnp.sqrt(old) * jnp.sqrt(seen))
    softened = jnp.clip(softened, seen / _MAX_DISAGREEMENT, seen * _MAX_DISAGREEMENT)
    # Between two kinks a line is straight, which says nothing of how far off the next kink is.
    straight, unmoved = jnp.abs(measured) < floor, jnp.minimum(old, jnp.maximum(slopes, floor))
    curvatures = jnp.where(first | smooth, seen, jnp.where(straight, unmoved, softened))
    curvatures = jnp.where(flat, target / _MAX_GROWTH**2, curvatures)
    return jnp.where(walled, _WALL * target, curvatures), target


def error_in(model: Quadratic, readings: SweepReadings, value: Array, floor: Array) -> Array:
    """The `error` that a sweep's readings show, or 0 if they show the objective's shape.

    They show error if a line that had a slope has turned flat, or bends down far more than the
    model bends up. Kinks in a convex objective do neither.
    """
    curvatures, target = readings["curvatures"], model["target"]
    flat = is_flat(readings["slopes"], curvatures) & (jnp.abs(model["slopes"]) > floor)
    down = curvatures < -_FITTING[1] * jnp.maximum(model["curvatures"], floor)
    seen = jnp.max(jnp.abs(curvatures), where=curvatures < jnp.inf, initial=0.0)
    error = _CLEAR_OF_ERROR * jnp.maximum(seen, _CLEAR_OF_ERROR * target) / jnp.abs(value)
    shows = (flat | down).any() & (_share_that_fits(model, readings) < _SMOOTH_SHARE)
    return jnp.where(shows & (target > 0) & (error < _MAX_ERROR), error, 0.0)


def after_sweep(fit: ModelFit, model: Quadratic, readings: SweepReadings, error: Array) -> ModelFit:
    """Compares a sweep's readings with the model, unless they showed only this `error`."""
    share = _share_that_fits(model, readings)
    counts = ((model["target"] > 0) & (error == 0)).astype(float)
    return ModelFit(
        sweeps=fit["sweeps"] + counts,
        fits=fit["fits"] + counts * share,
        latest=share,
        error=jnp.where(error > 0, error, _ERROR_DECAY * fit["error"]),
    )


def after_gain(fit: ModelFit, gain: Array, value: Array) -> ModelFit:
    """Lowers the error if the long probes that it asks for have led to so small a gain."""
    doubted = gain < _SMALL_GAIN_IN_ERRORS * fit["error"] * jnp.abs(value)
    return {**fit, "error": jnp.where(doubted, _ERROR_SHRINK, 1) * fit["error"]}


def _share_that_fits(model: Quadratic, readings: SweepReadings) -> Array:
    least, most = (factor * model["curvatures"] for factor in _FITTING)
    return ((readings["curvatures"] > least) & (readings["curvatures"] < most)).astype(float).mean()


def fits_now(fit: ModelFit) -> Any:
    """Whether the model fitted the last sweep."""
    return fit["latest"] >= _SMOOTH_SHARE


def has_fitted(fit: ModelFit) -> Any:
    """Whether the model has fitted from first to last, with no error in the values."""
    return (fit["fits"] >= _TRUSTED_SHARE * fit["sweeps"]) & fits_now(fit) & (fit["error"] == 0)


def is_worth_keeping(fit: ModelFit, first: Array) -> Array:
    """Whether the metric has fitted well enough for a restart to begin with it.

    A model that fits now but missed often on the way has the shape of one minimum among many. That
    would keep the `first` population from seeing the others.
    """
    share = jnp.where(first & fits_now(fit), _GLOBAL_SHARE, _TRUSTED_SHARE)
    return fit["fits"] >= share * fit["sweeps"]


def crawl(fit: ModelFit, peak: Array, num_axes: int) -> Array:
    """The gain up to which a sweep counts as idle, given the `peak` of the recent ones."""
    misfits = fit["sweeps"] - fit["fits"] / _SMOOTH_SHARE
    lost = misfits > _MAX_MISFITS + _MISFITS_PER_AXIS * num_axes
    return jnp.where(fits_now(fit), 0.0, jnp.where(lost, 2.0, _CRAWL) * peak)
