"""The trials that have ended, as the arrays that the search goes by.

Losses become scores, on a scale where the good ones differ and no blow-up counts. A learning curve
becomes a score at each stage, so that trials which were cut can be compared with whole ones.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from stp_jax._tuning.objectives import Objectives
from stp_jax._tuning.space import KnobSpace, Trial

# The stages at which a trial may be cut, as shares of a whole one.
_RUNG_SHARES = 0.08, 0.2, 0.45
# To the model, the first rung is this many of its prior lengths away from the end.
_DISTANCE = 0.6
# The values at a rung hardly differ if their range is below this share of that at the end.
_HARDLY = 0.25
# The fewest trials that can show a rung's values to be noise.
_MIN_PAIRS = 8
# A rung's values are noise if their rank correlation with the next stage's is below this.
_NOISE_BELOW = 0.5

# Scores grow about linearly up to this gap to the best loss, in units of the median gap.
_LINEAR = 0.5
# All losses score alike beyond this gap to the best, in units of the median gap.
_WORST_GAP = 20.0
# A front is as important far from an objective's best as near it, so its scores bend later.
_LINEAR_ON_A_FRONT = 10.0
# A failed trial scores this much above the worst of its neighbours.
_FAILURE_PENALTY = 0.2
# The number of nearest trials that count as a failed trial's neighbours.
_NEIGHBOURS = 2


class Evidence:
    """What the trials that have ended say of one objective.

    `sign` times a value is a loss. A whole trial has `length` stages, if it has any, and may be cut
    at the `rungs`. A score grows about linearly with the loss for the first `linear` units.

    Attributes:
        settings: One for each trial.
        cut: Whether each trial was cut short.
        places: The place of each trial. This and the following leave out a trial that was cut
            before any telling rung, since its values are noise.
        curves: None unless there are trials, and they have a telling rung.
        losses: +inf for a trial that failed. With curves, the standings take their place.
        excess: By how much the worst inequality is off, in units of its usual size. It is at most 0
            for a feasible trial, and NaN for one that did not say.
        rivals: Whether a new trial is to beat each one. All are, unless the caller names some.
        ranking: The trials from best to worst, with the infeasible after the feasible.
    """

    def __init__(
        self,
        space: KnobSpace,
        trials: Sequence[Trial],
        sign: float,
        length: int,
        rivals: Sequence[bool],
        rungs: list[int],
        linear: float,
    ) -> None:
        self._linear = linear
        self.settings, self.cut = [t.setting for t in trials], [t.cut for t in trials]
        first = min(rungs, default=length) if rungs != rungs_of(length) else 0
        kept = [i for i, t in enumerate(trials) if not t.cut or len(t.curve or ()) >= first]
        trials, rivals = [trials[i] for i in kept], [rivals[i] for i in kept if rivals]
        self.places = space.places_of([trial.setting for trial in trials])
        self.excess = _worst_excess(trials)
        self.curves = Curves(trials, sign, length, rungs, linear) if trials and rungs else None
        losses = _with_a_floor(sign * np.array([trial.value for trial in trials]))
        losses = self.curves.standings if self.curves else losses
        self.losses = np.where(np.isnan(losses), np.inf, losses)
        self.rivals = np.array(rivals if any(rivals) else [True] * len(trials), bool)
        violations, failed = np.fmax(self.excess, 0), self.losses == np.inf
        self.ranking = np.lexsort((self.losses, violations, ~self.rivals, failed))

    def losses_at(self, stage: int) -> np.ndarray:
        """Each trial's loss at a stage, or without curves at its end. NaN if it has none there."""
        losses = self.losses if self.curves is None else self.curves.losses_at(stage)
        return np.where(losses < np.inf, losses, np.nan)

    def scores_at(self, stage: int) -> np.ndarray:
        """Each trial's score at a stage. Without curves, a failed trial has one too."""
        if self.curves is None:
            return scores_of(self.losses, self.places, self._linear)
        return self.curves.scores_at(stage)


def evidence_of(
    space: KnobSpace,
    trials: Sequence[Trial],
    objectives: Objectives,
    length: int = 0,
    rivals: Sequence[bool] = (),
) -> list[Evidence]:
    """The evidence of each objective. A trial that has failed in one has failed in all."""
    views = [list(trials)]
    if objectives.are_several:
        views = [[t.in_objective(k) for t in trials] for k in range(len(objectives.signs))]
        failed = np.flatnonzero(objectives.losses(list(trials))[:, 0] == np.inf)
        for view, row in itertools.product(views, failed):
            view[row] = view[row]._replace(value=math.nan)
    telling = [telling_rungs(view, length) for view in views]
    rungs = [rung for rung in telling[0] if all(rung in others for others in telling)]
    pairs = zip(views, objectives.signs, strict=True)
    linear = _LINEAR_ON_A_FRONT if objectives.are_several else _LINEAR
    return [Evidence(space, view, sign, length, rivals, rungs, linear) for view, sign in pairs]


def _worst_excess(trials: Sequence[Trial]) -> np.ndarray:
    worst = np.full(len(trials), np.nan)
    rows = [i for i, trial in enumerate(trials) if trial.excess and not np.isnan(trial.value)]
    if rows:
        # An inequality of −inf does not apply, and counts as met by the usual margin.
        excess = np.ma.masked_equal([trials[i].excess for i in rows], -np.inf).clip(-1e100, 1e100)
        usual = np.ma.median(np.abs(excess), axis=0).filled(1.0)
        worst[rows] = (excess / np.where(usual > 1e-100, usual, 1.0)).max(axis=1).filled(-1.0)
    return worst


def _with_a_floor(losses: np.ndarray) -> np.ndarray:
    """The losses, with −inf as far below the least finite one as the median is above it."""
    finite = losses[np.isfinite(losses)] / 4  # No overflow.
    least = finite.min() if len(finite) else 0.0
    gap = np.median(finite) - least if len(finite) else 0.0
    floor = 4 * max(least - (gap or abs(least) or 1.0), -np.finfo(float).max / 4)
    return np.where(losses == -np.inf, floor, losses)


def rungs_of(length: int) -> list[int]:
    """The stages at which a trial of this length may be cut."""
    return sorted(
        stage for stage in {max(round(s * length), 1) for s in _RUNG_SHARES} if stage < length
    )


def telling_rungs(trials: Sequence[Trial], length: int) -> list[int]:
    """The rungs, less those that the whole trials have shown to foretell nothing of the end."""
    rungs, whole = rungs_of(length), [t for t in trials if t.curve and not t.cut]
    rows = np.reshape([_values_at([*rungs, length], t) for t in whole], (-1, len(rungs) + 1))
    return [
        rung
        for column, rung in enumerate(rungs)
        if _foretells(rows[:, column], rows[:, -1]) and not _is_noise(trials, rung)
    ]


def _foretells(early: np.ndarray, last: np.ndarray) -> bool:
    """Whether two sets of values rank the trials alike, by Spearman's test.

    Only trials that began well get to the end, which hides much of the agreement. So a slight one
    will do, unless the early values hardly differ: then nothing may have happened there yet.
    """
    early, last = _known(early, last)
    count = len(early)
    if count < 2 or np.ptp(last) == 0:
        return True
    deviations = _rank_correlation(early, last) * (count - 1) ** 0.5
    if np.ptp(early) < _HARDLY * np.ptp(last):
        return deviations > 2
    return count < 4 or deviations > 0.5


def _is_noise(trials: Sequence[Trial], rung: int) -> bool:
    """Whether the values at a rung do not even agree with those of the stage next to it."""
    stages = [max(rung - 1, 1), max(rung, 2)]
    pairs = [
        [t.curve[k - 1] for k in stages] for t in trials if t.curve and t.curve[stages[1] - 1 :]
    ]
    one, other = _known(*np.reshape(pairs, (-1, 2)).T)
    return (
        len(one) >= _MIN_PAIRS and np.ptp(one) > 0 and _rank_correlation(one, other) < _NOISE_BELOW
    )


def _known(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs that are finite, halved so that no difference overflows."""
    known = np.isfinite(one) & np.isfinite(other)
    return one[known] / 2, other[known] / 2


def _rank_correlation(*columns: np.ndarray) -> float:
    """Spearman's rank correlation, or 0 if one of the two columns is constant."""
    ranks = [
        sum(np.searchsorted(np.sort(v), v, side) for side in ("left", "right")) for v in columns
    ]
    one, other = (v - np.mean(v) for v in ranks)
    return float(one @ other / max(np.linalg.norm(one) * np.linalg.norm(other), 1))


class Curves:
    """The trials' learning curves, as scores that can be compared across stages.

    `sign` times a value is a loss.

    Attributes:
        length: The stages of a whole trial, which are two or more.
        rungs: The stages at which a trial may be cut.
        ran: The stages that each trial ran.
        reached: The stage at which each trial was cut, or `length` if it ended or failed.
        standings: Each trial's score at the stage that it reached, or +inf if it has failed.
    """

    def __init__(
        self,
        trials: Sequence[Trial],
        sign: float,
        length: int,
        rungs: list[int],
        linear: float = _LINEAR,
    ) -> None:
        self.length, self.rungs, self._linear = length, rungs, linear
        self.ran = np.array([len(trial.curve or ()) or length for trial in trials])
        self.reached = np.where([trial.cut for trial in trials], self.ran, length)
        stages = sorted({*self.rungs, *self.reached.tolist(), length})
        self._column = {stage: column for column, stage in enumerate(stages)}
        own = np.arange(len(trials)), np.searchsorted(stages, self.reached)
        losses = sign * np.array([_values_at(stages, trial) for trial in trials])
        halves = _with_a_floor(losses) / 2  # No overflow.
        halves[~np.isfinite(halves) | ~np.isfinite(halves[own])[:, None]] = np.nan
        self._halves, self._least = halves, np.fmin.reduce(halves)
        gaps = halves - self._least
        # Each stage has a unit of its own. The unit over all trials steadies it at a stage that few
        # have reached.
        usual = _unit_of(gaps[own][gaps[own] > 0]) if (gaps[own] > 0).any() else 1.0
        self._units = np.array([_unit_of(np.append(each[each > 0], usual)) for each in gaps.T])
        scores = _score_of(gaps, self._units, linear)
        # Only some trials reach a late stage, so the best there is no yardstick. Each stage is
        # shifted until those trials do as well at it, on average, as they did at the first rung.
        changes = scores[:, [self._column[self.rungs[0]]]] - scores
        self._shifts = np.nansum(changes, axis=0) / np.isfinite(changes).sum(axis=0).clip(1)
        self._scores = scores + self._shifts
        self.standings = np.nan_to_num(self._scores[own], nan=np.inf)

    def readings(self, trial: int, standing: float) -> list[tuple[int, int, float]]:
        """The trial, a stage and a score: for its last stage, and for one of the rungs before."""
        earlier = [(rung, self._scores[trial, self._column[rung]]) for rung in self.rungs]
        earlier = [pair for pair in earlier if pair[0] < self.reached[trial] and pair[1] < np.inf]
        chosen = [earlier[trial % len(earlier)]] if earlier else []
        return [(trial, *pair) for pair in [(self.reached[trial], standing), *chosen]]

    def distance(self, stages: np.ndarray | int) -> np.ndarray:
        """From each stage to the end, in the model's prior lengths."""
        return _DISTANCE * np.log(stages / self.length) / np.log(_RUNG_SHARES[0])

    def losses_at(self, stage: int) -> np.ndarray:
        """Each trial's loss at a stage, or NaN if it has none there."""
        return 2 * self._halves[:, self._column[stage]]

    def scores_at(self, stage: int) -> np.ndarray:
        """Each trial's score at a stage, or NaN if it has none there."""
        return self._scores[:, self._column[stage]]

    def loss_of(self, stage: int, score: float) -> float:
        """The loss that has this score at a rung, or the best one there if that is worse.

        It is NaN if no trial has come so far.
        """
        column = self._column[stage]
        gap = _gap_of(score - self._shifts[column], self._units[column], self._linear)
        return 2 * (float(self._least[column]) + max(gap, 0))


def _values_at(stages: list[int], trial: Trial) -> list[float]:
    """A trial that has ended by itself keeps its last value."""
    values = dict(enumerate(trial.curve or (), 1))
    if not (trial.cut and trial.curve):
        values[stages[-1]] = trial.value
    later = trial.value if trial.curve and not trial.cut else np.nan
    return [values.get(stage, later) for stage in stages]


def scores_of(losses: np.ndarray, places: np.ndarray, linear: float = _LINEAR) -> np.ndarray:
    """The scores of losses, whose own scale and offset make no difference. +inf is a failure."""
    ended = np.isfinite(losses)
    halves = np.where(ended, losses, losses[ended].max()) / 2
    gaps = halves - halves.min()
    scores = np.where(ended, _score_of(gaps, _unit_of(gaps), linear), np.inf)
    return with_failures(scores, places, np.ones(len(scores)))


def with_failures(scores: np.ndarray, places: np.ndarray, stages: np.ndarray) -> np.ndarray:
    """The scores, with one for each failure, from the nearest trials that ran as many `stages`.

    Among failures that is the worst of all. But one that struck at random spoils no good region.
    """
    failed = scores == np.inf
    scores = np.where(failed, scores[~failed].max(), scores)

    def worst_near(index: np.integer) -> float:
        order = np.argsort(np.sum((places - places[index]) ** 2, axis=1))
        nearest = order[(order != index) & (stages[order] >= stages[index])][:_NEIGHBOURS]
        return max(scores[nearest], default=scores[index])

    scores[failed] = [worst_near(index) + _FAILURE_PENALTY for index in np.flatnonzero(failed)]
    return scores


def _unit_of(gaps: np.ndarray) -> float:
    """The median of these gaps to the best, or else the least that is not 0, or else +inf."""
    return np.median(gaps / 2) * 2 or np.min(gaps, where=gaps > 0, initial=np.inf)


def _score_of(gaps: np.ndarray, unit: np.ndarray | float, linear: float) -> np.ndarray:
    """A logarithm of each gap to the best, which is about straight for so many `linear` units."""
    with np.errstate(over="ignore"):
        return np.log(linear + np.minimum(gaps / unit, _WORST_GAP))


def _gap_of(score: float, unit: float, linear: float) -> float:
    """The inverse of `_score_of`."""
    return float(unit) * (math.exp(min(score, math.log(linear + _WORST_GAP))) - linear)
