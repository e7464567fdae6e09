"""Which settings to try next.

They depend on the key and the trials so far, and on nothing else. So a search that goes on from a
journal needs no state.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stp_jax._tuning import candidates
from stp_jax._tuning.model import Model
from stp_jax._tuning.space import KnobSpace, Setting

# The trials before the model has a say: the middle, and four three-point steps.
_OPENING = 9
# The candidates of each of two passes. The first lie around so many best trials, at these radii,
_CANDIDATES, _CENTRES, _RADII = 384, 4, (0.01, 0.5)
# and the second around so many best of the first.
_SECOND_CENTRES, _SECOND_RADII = 6, (0.01, 0.15)
# From this trial on, one in so many must leave the best setting in one knob, by this much.
_FIRST_DETOUR, _DETOUR_EVERY, _DETOUR = 21, 4, 0.2
# The random settings that must all be old before the rest of a finite space is searched in order.
_DRAWS = 1000
_TRIAL, _STEP, _OPTIONS, _ROWS = range(4)


class Search:
    """Chooses settings in `space`. Real knobs are told apart in `dtype`."""

    def __init__(
        self, space: KnobSpace, words: list[int], starts: list[Setting], dtype: np.dtype
    ) -> None:
        self.space, self._words, self._starts, self._dtype = space, words, starts, dtype
        self._ordered = np.array([knob.ordered for knob in space.knobs.values()])
        self._real = np.array([knob.codes() is None for knob in space.knobs.values()])

    def compile(self) -> None:
        """Compiles the model, on two trials that are made up."""
        places = np.zeros((_CANDIDATES, len(self._ordered)))
        model = Model(places[:2], np.arange(2.0), self._ordered, self._rng(_ROWS))
        model.promise(places[:0])(places)

    def propose(self, tried: Sequence[Setting], losses: np.ndarray, count: int) -> list[Setting]:
        """`count` new settings, or as many as are left. A failed trial has the loss +inf."""
        places, seen = self.space.places_of(tried), set(self._identities(tried))
        # The model is fitted once a round, and only if a setting is asked of it.
        rows = self._rng(_ROWS, len(tried))
        model = functools.cache(lambda: Model(places, losses, self._ordered, rows))
        chosen: list[Setting] = []
        while len(chosen) < count:
            wanted = self._wanted(places, losses, model, chosen)
            setting = next((s for s in wanted if self._identities([s])[0] not in seen), None)
            if setting is None:
                break
            seen.update(self._identities([setting]))
            chosen.append(setting)
        return chosen

    def _wanted(
        self,
        places: np.ndarray,
        losses: np.ndarray,
        model: Callable[[], Model],
        chosen: list[Setting],
    ) -> Iterator[Setting]:
        """Settings for the trial after `chosen`, new or not, with the most wanted first."""
        index = len(places) + len(chosen)
        rng = self._rng(_TRIAL, index)
        yield from self._starts
        if index < _OPENING or len(places) == 0:
            yield from self._settings(self._opening(index, places, losses)[None])
        elif losses.min() < losses.max():
            best = places[np.argsort(losses, kind="stable")[:_CENTRES]]
            yield from self._settings(self._guided(index, rng, model(), best, chosen))
        yield from self._settings(rng.random((_DRAWS, len(self._ordered))))
        yield from self.space.all_settings()

    def _opening(self, index: int, places: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """The middle, and then x ± s from the best trial before the pair. Options take turns."""
        pair, second = divmod(index - 1, 2)
        place = np.full(len(self._ordered), 0.5)
        if index > 0:
            place = places[np.argmin(losses[: 1 + 2 * pair])] if len(losses) else place
            place = candidates.long_step(self._rng(_STEP, pair), place, 1 - 2 * second)
        for column, knob in enumerate(self.space.knobs.values()):
            if not knob.ordered:
                lap, turn = divmod(index, size := len(knob.codes() or ()))
                order = self._rng(_OPTIONS, column, lap).permutation(size)
                place[column] = knob.place_of(order[turn])
        return place

    def _guided(
        self,
        index: int,
        rng: np.random.Generator,
        model: Model,
        best: np.ndarray,
        chosen: list[Setting],
    ) -> np.ndarray:
        """Candidates near the best trials and anywhere, with the most promising first."""
        promise = model.promise(self.space.places_of(chosen))
        places = candidates.around(rng, best, self._ordered, _RADII, _CANDIDATES)
        places[::2] = rng.random(places[::2].shape)
        # A model is too sure of what it has not seen, such as an option that began badly.
        detours = index >= _FIRST_DETOUR and (index - _FIRST_DETOUR) % _DETOUR_EVERY == 0
        column = rng.integers(len(self._ordered))
        if detours:
            places[:, column] = rng.random(_CANDIDATES)

        def judged(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            places = self.space.places_of(self.space.settings_at(places))
            stays = np.abs(places[:, column] - best[0, column]) <= _DETOUR * self._ordered[column]
            return places, np.where(detours & stays, -np.inf, promise(places))

        places, worth = judged(places)
        centres = places[np.argsort(-worth)[:_SECOND_CENTRES]]
        more = judged(candidates.around(rng, centres, self._ordered, _SECOND_RADII, _CANDIDATES))
        return np.concatenate([places, more[0]])[np.argsort(-np.append(worth, more[1]))]

    def _settings(self, places: np.ndarray) -> Iterator[Setting]:
        return (tuple(row.tolist()) for row in self.space.settings_at(places))

    def _identities(self, settings: Sequence[Setting]) -> list[bytes]:
        codes = np.reshape(settings, (-1, len(self._real)))
        codes = np.where(self._real, codes.astype(self._dtype), codes) + 0.0
        return [row.tobytes() for row in codes]

    def _rng(self, stream: int, first: int = 0, second: int = 0) -> np.random.Generator:
        return np.random.default_rng([stream, first, second, *self._words])
