"""Chooses the settings to try: long three-point steps at first, then Bayesian optimization.

Unlike in most Bayesian optimization, the opening is no random design, and the acquisition function
is maximized over sampled candidates and not by gradients. The choice depends on the key and the
trials so far, and on nothing else. So a search that goes on from a journal needs no state.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stp_jax._tuning.active_trial import CutLimits
from stp_jax._tuning.evidence import Evidence, evidence_of
from stp_jax._tuning.front import FrontSurrogate
from stp_jax._tuning.objectives import Objectives
from stp_jax._tuning.space import KnobSpace, Setting, Trial
from stp_jax._tuning.surrogate import Surrogate

# The trials before the model has a say: the middle, and four three-point steps.
_OPENING = 9
# The number of candidates in each of two passes over the acquisition function.
_CANDIDATES = 384
# The range of distances from the best trials at which the first pass has its candidates.
_RADII = (0.01, 0.5)
# The second pass lies around this many of the first pass's best candidates.
_SECOND_CENTRES = 6
# The range of distances from those centres at which the second pass has its candidates.
_SECOND_RADII = (0.01, 0.15)
# The number of the first *detour*: a trial that must leave the best setting in one knob.
_FIRST_DETOUR = 21
# After the first detour, one trial in this many is a detour.
_DETOUR_EVERY = 4
# A detour moves its knob by at least this share of the range.
_DETOUR_LENGTH = 0.2
# The random settings that must all be old before the rest of a finite space is searched in order.
_DRAWS = 1000
# The streams of random numbers.
_TRIAL, _STEP, _OPTIONS, _ROWS = range(4)

# The opening steps move each knob by a share of its range from this interval.
_LONG = 0.1, 0.45
# This share of the entries that overshoot a bound stop on it. The others are reflected.
_ON_THE_BOUND = 0.3
# A choice that a step moves is drawn anew this often.
_SWITCH = 0.3


class Suggestion(NamedTuple):
    """A setting to try, and when to cut its trial."""

    setting: Setting
    limits: CutLimits


class Search:
    """Chooses settings in `space`. Real knobs are told apart in `dtype`.

    With `repeats`, it goes on when no new setting is left.
    """

    def __init__(
        self,
        space: KnobSpace,
        key_data: list[int],
        starts: list[Setting],
        dtype: np.dtype,
        *,
        repeats: bool = False,
    ) -> None:
        self.space, self._key_data, self.starts, self._dtype = space, key_data, starts, dtype
        self._ordered, self._repeats = space.ordered, repeats
        self._real = np.array([flat.knob.codes() is None for flat in space.flat_knobs])

    def compile(self, objectives: Objectives, length: int) -> None:
        """Compiles the model for trials of so many stages, on two that are made up."""
        others = len(objectives.signs) - 1
        trials = [Trial(n, self.space.middle, n, others=((n, None),) * others) for n in range(2)]
        model = self._model(evidence_of(self.space, trials, objectives, length))
        places = np.zeros((_CANDIDATES, len(self._ordered)))
        model.acquisition(places[:0])(places)
        model.limits(places[0], places[:0])

    def propose(
        self,
        per_objective: list[Evidence],
        under_way: Sequence[Setting],
        count: int,
        *,
        skipped: int = 0,
        screening: bool = False,
    ) -> list[Suggestion]:
        """Suggests `count` new settings, or as many as are left.

        `skipped` other trials came before those in the evidence. While `screening`, the settings
        are to do well at the first rung.
        """
        evidence = per_objective[0]
        # A start runs to its end, so one that a budget has cut short is due again.
        pairs = zip(evidence.settings, evidence.cut, strict=True)
        tried = [setting for setting, cut in pairs if not (cut and setting in self.starts)]
        chosen, seen = list(under_way), set(self._identities([*tried, *under_way]))
        # The model is fitted once a call, and only if a setting is asked of it.
        model = functools.cache(lambda: self._model(per_objective, screening=screening))
        proposals = []
        for _ in range(count):
            index = skipped + len(evidence.settings) + len(chosen)
            wanted = self._wanted(index, per_objective, model, chosen)
            first = next(wanted)
            new = (
                s for s in itertools.chain([first], wanted) if self._identities([s])[0] not in seen
            )
            setting = next(new, first if self._repeats else None)
            if setting is None:
                break
            limits: CutLimits = {}
            if evidence.curves and setting not in self.starts and _can_guide(index, per_objective):
                places = self.space.places_of([setting, *chosen])
                limits = model().limits(places[0], places[1:])
            proposals.append(Suggestion(setting, limits))
            seen.update(self._identities([setting]))
            chosen.append(setting)
        return proposals

    def _model(
        self, per_objective: list[Evidence], *, screening: bool = False
    ) -> Surrogate | FrontSurrogate:
        rng = self._rng(_ROWS, len(per_objective[0].settings))
        if len(per_objective) > 1:
            return FrontSurrogate(per_objective, self._ordered, rng, screening=screening)
        return Surrogate(per_objective[0], self._ordered, rng, screening=screening)

    def _wanted(
        self,
        index: int,
        per_objective: list[Evidence],
        model: Callable[[], Any],
        chosen: list[Setting],
    ) -> Iterator[Setting]:
        """Settings for the trial after `chosen`, new or not, with the most wanted first."""
        rng, evidence = self._rng(_TRIAL, index), per_objective[0]
        yield from self.starts
        if index < _OPENING or not len(evidence.places):
            # The objectives take turns in saying which trial is the best.
            guide = per_objective[(index - 1) // 2 % len(per_objective)]
            yield from self._settings(self._opening(index, guide)[None])
        elif _can_guide(index, per_objective):
            yield from self._settings(self._guided(index, rng, model(), chosen))
        yield from self._settings(rng.random((_DRAWS, len(self._ordered))))
        yield from self.space.all_settings()

    def _opening(self, index: int, evidence: Evidence) -> np.ndarray:
        """The middle, and then x ± s from the best trial before the pair. Options take turns."""
        pair, second = divmod(index - 1, 2)
        place = np.full(len(self._ordered), 0.5)
        if index > 0:
            earlier = evidence.ranking[evidence.ranking < 1 + 2 * pair]
            place = evidence.places[earlier[0]] if len(earlier) else place
            place = _long_step(self._rng(_STEP, pair), place, 1 - 2 * second)
        for column, (_, knob, *_) in enumerate(self.space.flat_knobs):
            if not knob.ordered:
                cycle, turn = divmod(index, size := len(knob.codes() or ()))
                order = self._rng(_OPTIONS, column, cycle).permutation(size)
                place[column] = knob.place_of(order[turn])
        return place

    def _guided(
        self,
        index: int,
        rng: np.random.Generator,
        model: Surrogate | FrontSurrogate,
        chosen: list[Setting],
    ) -> np.ndarray:
        """Candidates near the best trials and anywhere, with the most promising first."""
        acquisition, best = model.acquisition(self.space.places_of(chosen)), model.centres
        is_front = isinstance(model, FrontSurrogate)
        starts = rng.choice(best, _CANDIDATES) if is_front else _mostly_the_first(rng, best)
        places = _candidates_around(rng, starts, self._ordered, _RADII)
        places[::2] = rng.random(places[::2].shape)
        # A model is too sure of what it has not seen, such as an option that began badly.
        detours = index >= _FIRST_DETOUR and (index - _FIRST_DETOUR) % _DETOUR_EVERY == 0
        detours &= not is_front  # A front's trials are spread out anyway.
        column = rng.choice(np.flatnonzero(self.space.in_use(self.space.settings_at(best))[0]))
        if detours:
            places[:, column] = rng.random(_CANDIDATES)

        def scored(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            places = self.space.places_of(self.space.settings_at(places))
            distance = np.abs(places[:, column] - best[0, column])
            stays = distance <= _DETOUR_LENGTH * self._ordered[column]
            return places, np.where(detours & stays, -np.inf, acquisition(places))

        places, worth = scored(places)
        starts = _mostly_the_first(rng, places[np.argsort(-worth)[:_SECOND_CENTRES]])
        more = scored(_candidates_around(rng, starts, self._ordered, _SECOND_RADII))
        return np.concatenate([places, more[0]])[np.argsort(-np.append(worth, more[1]))]

    def _settings(self, places: np.ndarray) -> Iterator[Setting]:
        return (tuple(row.tolist()) for row in self.space.settings_at(places))

    def _identities(self, settings: Sequence[Setting]) -> list[bytes]:
        codes = np.reshape(settings, (-1, len(self._real)))
        codes = np.where(self._real, codes.astype(self._dtype), codes) + 0.0
        return [row.tobytes() for row in codes]

    def _rng(self, stream: int, first: int = 0, second: int = 0) -> np.random.Generator:
        return np.random.default_rng([stream, first, second, *self._key_data])


def _can_guide(index: int, per_objective: list[Evidence]) -> bool:
    """Whether the opening is over, and the trials so far give a model something to learn."""
    varies = any(len(set(evidence.losses)) > 1 for evidence in per_objective)
    return index >= _OPENING and (varies or bool((per_objective[0].excess > 0).any()))


def _long_step(rng: np.random.Generator, place: np.ndarray, sign: int) -> np.ndarray:
    """x + s or x − s, for the direction that `rng` draws."""
    direction = rng.choice([-1.0, 1.0], len(place)) * rng.uniform(*_LONG, len(place))
    return _reflected(place + sign * direction)


def _mostly_the_first(rng: np.random.Generator, centres: np.ndarray) -> np.ndarray:
    """A centre for each candidate. Each is taken half as often as the one before it."""
    return centres[np.minimum(rng.geometric(0.5, _CANDIDATES), len(centres)) - 1]


def _candidates_around(
    rng: np.random.Generator, start: np.ndarray, ordered: np.ndarray, radii: tuple[float, float]
) -> np.ndarray:
    """A step from each row of `start`. They have many lengths, and move a few knobs or all."""
    count = len(start)
    radius = radii[0] * (radii[1] / radii[0]) ** rng.random((count, 1))
    draws = rng.random(start.shape)
    moves = draws <= np.maximum(rng.random((count, 1)), draws.min(axis=1, keepdims=True))
    ends = start + moves * radius * rng.normal(size=start.shape)
    ends = np.where(rng.random(start.shape) < _ON_THE_BOUND, ends, _reflected(ends)).clip(0, 1)
    switches = moves & (rng.random(start.shape) < _SWITCH)
    return np.where(ordered, ends, np.where(switches, rng.random(start.shape), start))


def _reflected(places: np.ndarray) -> np.ndarray:
    return 1 - np.abs(1 - np.abs(places))
