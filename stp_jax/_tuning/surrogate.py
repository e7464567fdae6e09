"""The surrogate model, which says where to look next and when to cut a trial.

A Gaussian process gives each candidate's expected improvement, weighted by its chance of being
feasible. Unlike successive halving, which cuts a fixed share at each rung, the same process decides
which trials to cut.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._transforms.debugging import own_arithmetic
from stp_jax._transforms.devices import float64_on_the_cpu
from stp_jax._tuning import process
from stp_jax._tuning.evidence import Evidence, with_failures

# The most trials that the kernel is fitted to.
_MAX_FITTED = 96
# The most trials that the process is conditioned on.
_MAX_ROWS = 192
# Candidates lie around so many of the best trials.
_CENTRES = 4
# Each trial that ties with the best raises the gain worth looking for by this, to leave a plateau.
_TIE = 0.05

# A surprise is how far an early score lies from its forecast, in standard deviations. This many are
# weighed at a stage.
_SURPRISES = 161
# The largest surprise that is weighed.
_GREATEST = 4.0


class Surrogate:
    """One process for the losses, and one for the inequalities if any trial has broken them.

    With curves, the stage is one more knob of the first, whose length says how far an early score
    can be trusted. The goal is a good score at the end, or at the first rung while `screening`.

    Attributes:
        centres: The places of the best few trials, led by the best that reached the target stage.
    """

    def __init__(
        self,
        evidence: Evidence,
        ordered: np.ndarray,
        rng: np.random.Generator,
        *,
        screening: bool = False,
        front: Sequence[int] | None = None,
    ) -> None:
        """Fits the processes.

        Args:
            evidence: The trials that have ended.
            ordered: For each knob, whether its values have an order.
            rng: Chooses among the trials, if there are too many for a process.
            screening: Whether the goal is a good score at the first rung.
            front: Given if this is one of several objectives. These trials are then taken first,
                and those that have failed are left out of the losses.
        """
        losses, excess = evidence.losses, evidence.excess
        self._all_feasible = not (excess > 0).any()
        # A failed trial has said nothing of the inequalities, and is no rival once they matter.
        feasible = ~(excess > 0) & ((losses < np.inf) | self._all_feasible)
        feasible &= evidence.rivals | ~(feasible & evidence.rivals).any()
        ranking, self._curves, self._target_stage = evidence.ranking, evidence.curves, 0
        if curves := evidence.curves:
            self._target_stage = curves.rungs[0] if screening else curves.length
            there = feasible & (losses < np.inf) & (curves.reached == self._target_stage)
            ranking = _once_each([*ranking[there[ranking]][:1], *ranking])
        self.centres = evidence.places[ranking[:_CENTRES]]
        order = _by_worth(_once_each([*(front or ()), *ranking]), rng)
        self._evidence, self._ordered, self._feasible, self._order = (
            evidence,
            ordered,
            feasible,
            order,
        )
        if front is not None:
            order, losses = order[losses[order] < np.inf], losses[losses < np.inf]
        self._losses: _FittedProcess | None = None
        self._constrained_rows = order[~np.isnan(excess[order])]
        self._latest: tuple[np.ndarray, process.Posterior] | None = None
        # With no feasible trial so far, the first goal is to find one.
        if len(set(losses)) > 1 and feasible.any():
            self._fit_losses(order)

    @property
    def has_losses(self) -> bool:
        """Whether it models the losses. It does not while they are all equal, or all infeasible."""
        return self._losses is not None

    @functools.cached_property
    def _excess(self) -> "_FittedProcess":
        """The process for the worst inequality."""
        evidence, rows = self._evidence, self._constrained_rows
        scores = np.arcsinh(evidence.excess[rows])
        return _FittedProcess(evidence.places[rows], scores, self._feasible[rows], self._ordered)

    @functools.cached_property
    def _failure(self) -> "_FittedProcess | None":
        """The process whose score is positive where trials fail, or None if none has failed."""
        places, failed = (
            self._evidence.places[self._order],
            self._evidence.losses[self._order] == np.inf,
        )
        return (
            _FittedProcess(places, failed - 0.5, ~failed, self._ordered) if failed.any() else None
        )

    def _fit_losses(self, order: np.ndarray) -> None:
        evidence, feasible, ordered = self._evidence, self._feasible, self._ordered
        if self._curves is None:
            rows, stages = order, np.zeros_like(order)
            scores = evidence.scores_at(0)[order]
        else:
            last = with_failures(evidence.losses, evidence.places, self._curves.ran)
            readings = [each for row in order for each in self._curves.readings(row, last[row])]
            rows, stages, scores = map(np.array, zip(*readings, strict=True))
            ordered = np.append(ordered, True)
        rivals = feasible[rows] & (stages == self._target_stage)
        self._has_a_result = rivals.any()
        rivals = rivals if self._has_a_result else feasible[rows]
        self._losses = _FittedProcess(
            self._at(evidence.places[rows], stages), scores, rivals, ordered
        )
        self._margin = np.float64(_TIE * (np.sum(scores == scores[rivals].min()) - 1))

    def acquisition(self, under_way: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The acquisition function, which maps places to their worth beside those `under_way`."""
        losses = self._losses and self._given(self._losses, under_way)
        feasibility = self.feasibility(under_way)

        def at(places: np.ndarray) -> np.ndarray:
            if losses is None:
                return feasibility(places)
            with _in_float64():
                gain = process.log_improvement(
                    losses, self._at(places, self._target_stage), self._margin
                )
            return np.asarray(gain) + feasibility(places)

        return at

    def feasibility(self, under_way: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Maps places to the logarithm of each one's chance to meet the inequalities."""
        return _certain if self._all_feasible else self._excess.log_chance_below_zero(under_way)

    def success(self, under_way: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Maps places to the logarithm of each one's chance not to fail."""
        return _certain if self._failure is None else self._failure.log_chance_below_zero(under_way)

    def forecast(self, under_way: np.ndarray) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Maps places to the mean and standard deviation of their scores at the target stage."""
        fit = self._losses
        assert fit is not None
        posterior = self._given(fit, under_way)

        def at(places: np.ndarray) -> list[np.ndarray]:
            # Padding keeps the shapes few, and so the compilations.
            padded = np.pad(
                self._at(places, self._target_stage), [(0, -len(places) % _MAX_ROWS), (0, 0)]
            )
            with _in_float64():
                mean, deviation = np.asarray(process.predict(posterior, padded))[:, : len(places)]
            return [fit.mean + fit.spread * mean, fit.spread * deviation]

        return at

    def limits(self, place: np.ndarray, under_way: np.ndarray) -> dict[int, float]:
        """By stage, the loss above which to cut a trial at this place.

        Nothing is cut unless some other trial has given a result, or is about to.
        """
        curves, fit = self._curves, self._losses
        if curves is None or fit is None or self._target_stage != curves.length:
            return {}
        if not (self._has_a_result or (len(under_way) and self._all_feasible)):
            return {}
        places, shares = self._at_each_rung(place), np.array(curves.rungs) / curves.length
        with _in_float64():
            bars = cutting_bars(self._given(fit, under_way), places, shares, self._margin)
        scores = zip(curves.rungs, fit.mean + fit.spread * np.asarray(bars), strict=True)
        return {rung: curves.loss_of(rung, score) for rung, score in scores if score < np.inf}

    def losses_foretelling(
        self, scores: np.ndarray, place: np.ndarray, under_way: np.ndarray
    ) -> np.ndarray:
        """For each rung, the losses after which a trial at `place` should end with these scores."""
        curves, fit = self._curves, self._losses
        assert curves is not None
        assert fit is not None
        places = self._at_each_rung(place)
        with _in_float64():
            means, deviations, slopes, _ = map(
                np.asarray, _early_evidence(self._given(fit, under_way), places)
            )
        gaps = (scores - fit.mean) / fit.spread - means[-1]
        surprises = np.clip(gaps[None] / slopes.clip(min=1e-9)[:, None], -_GREATEST, _GREATEST)
        early = fit.mean + fit.spread * (means[:-1, None] + deviations[:, None] * surprises)
        rows = zip(curves.rungs, early, strict=True)
        return np.array([[curves.loss_of(rung, score) for score in row] for rung, row in rows])

    def _given(self, fit: "_FittedProcess", under_way: np.ndarray) -> process.Posterior:
        """The posterior. It is cached, as a trial's worth and its limits need the same one."""
        if self._latest is None or not np.array_equal(self._latest[0], under_way):
            # A trial under way is a rival only where no inequality has been seen to fail.
            aimed = self._at(under_way, self._target_stage)
            self._latest = under_way, fit.given(aimed, rivals=self._all_feasible)
        return self._latest[1]

    def _at_each_rung(self, place: np.ndarray) -> np.ndarray:
        """One trial's place as the process takes it: at each rung, and then at the end."""
        assert self._curves is not None
        stages = np.array([*self._curves.rungs, self._curves.length])
        return self._at(np.tile(place, (len(stages), 1)), stages)

    def _at(self, places: np.ndarray, stages: np.ndarray | int) -> np.ndarray:
        """The places as the process takes them: with curves, with a column for the stage."""
        if self._curves is None:
            return places
        column = self._curves.distance(stages) * process.prior_length(places.shape[1] + 1)
        return np.column_stack([places, np.broadcast_to(column, len(places))])


class _FittedProcess:
    """A process fitted to the first of these rows. The `rivals` have scores to beat.

    It sees the scores less their `mean`, and over their `spread`.
    """

    def __init__(
        self, places: np.ndarray, scores: np.ndarray, rivals: np.ndarray, ordered: np.ndarray
    ) -> None:
        self.mean, self.spread = scores.mean(), scores.std() or 1.0
        self._columns, self._ordered = (places, (scores - self.mean) / self.spread, rivals), ordered
        with _in_float64():
            self._kernel = process.fit(self._rows(_MAX_FITTED, places[:0], rivals=False))

    def given(self, under_way: np.ndarray, *, rivals: bool) -> process.Posterior:
        """The process, with these places as having scored as expected, and as `rivals` or not."""
        with _in_float64():
            rows = self._rows(_MAX_ROWS, under_way[-_MAX_ROWS // 2 :], rivals=rivals)
            return process.condition(self._kernel, rows)

    def log_chance_below_zero(self, under_way: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Maps places to the logarithm of the chance that the score there is negative."""
        posterior, bar = self.given(under_way, rivals=False), np.float64(-self.mean / self.spread)

        def at(places: np.ndarray) -> np.ndarray:
            with _in_float64():
                return np.asarray(process.log_chance_below(posterior, places, bar))

        return at

    def _rows(self, size: int, under_way: np.ndarray, *, rivals: bool) -> process.TrainingSet:
        places, scores, flags = (c[: size - len(under_way)] for c in self._columns)
        places, flags = np.concatenate([places, under_way]), [*flags, *[rivals] * len(under_way)]
        columns = places, scores, np.ones(len(scores)), np.ones(len(places)), np.array(flags)
        padded = [np.concatenate([c, np.zeros((size - len(c), *c.shape[1:]))]) for c in columns]
        return process.TrainingSet._make([*padded[:4], self._ordered, padded[4]])


def _certain(places: np.ndarray) -> np.ndarray:
    return np.zeros(len(places))


def _by_worth(ranking: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The trials in the order in which a model takes them: a best, a latest and any, in turn."""
    count = len(ranking)
    lists = ranking, np.arange(count)[::-1], rng.permutation(count)
    return _once_each(np.stack(lists, axis=1).ravel().tolist())


def _once_each(trials: list[int]) -> np.ndarray:
    return np.array(list(dict.fromkeys(trials)))


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    with float64_on_the_cpu(), jax.disable_jit(False), own_arithmetic():
        yield


@jax.jit
def _early_evidence(posterior: process.Posterior, places: Array) -> tuple[Array, ...]:
    """What a trial's early scores say of its last, given its `places` at each rung and at the end.

    Returns:
        The mean score at each place, the standard deviation at each rung, the change of the last
        mean after a surprise of one such deviation, and the variance of the last score.
    """
    means, covariance = process.jointly(posterior, places)
    deviations = jnp.sqrt(jnp.diag(covariance)[:-1] + jnp.exp(posterior.kernel.noise))
    return means, deviations, jnp.maximum(covariance[:-1, -1] / deviations, 0), covariance[-1, -1]


@jax.jit
def cutting_bars(
    posterior: process.Posterior, places: Array, shares: Array, margin: Array
) -> Array:
    """The worst score with which a trial goes on, after each of these `shares` of its stages.

    `places` are the trial's at those stages, and then at the end. It goes on if it is expected to
    win, or if it promises as much gain for each further stage as it did when it was chosen. A
    stage that says little of the end changes neither, so its bar is +inf.
    """
    means, deviations, slopes, variance = _early_evidence(posterior, places)
    gap, slopes = posterior.best - margin - means[-1], slopes[None]
    surprises = jnp.linspace(-_GREATEST, _GREATEST, _SURPRISES)[:, None]
    gaps = gap - slopes * surprises
    gains = process.log_gain(gaps, process.deviation_of(variance - slopes**2))
    fair = process.log_gain(gap, process.deviation_of(variance)) + jnp.log1p(-shares)
    goes_on = (gains >= fair[None]) | (gaps > 0)
    worst = jnp.where(goes_on, surprises, -_GREATEST).max(axis=0)
    return jnp.where(goes_on[-1], jnp.inf, means[:-1] + deviations * worst)
