"""What the trials so far say of where to look: their scores, and the process fitted to those."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import numpy as np

from stp_jax._transforms.debugging import own_arithmetic
from stp_jax._transforms.devices import float64_on_the_cpu
from stp_jax._tuning import process

# The most trials that the kernel is fitted to, and that the process is then conditioned on.
_MOST_FITTED, _MOST_ROWS = 96, 192
# In units of the median's gap to the best: the gap below which scores grow linearly, and the gap
# beyond which all losses are as bad.
_LINEAR, _WORST = 0.5, 20.0
# A failed trial scores this much above the worst of so many nearest trials.
_FAILURE, _NEIGHBOURS = 0.2, 2
# Each trial that ties with the best raises the gain worth looking for by this, to leave a plateau.
_TIE = 0.05


def scores_of(losses: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Losses on a scale where the good ones differ and no blow-up counts. +inf is a failure.

    The losses must not all be equal. Their own scale and offset make no difference.
    """
    ended = np.isfinite(losses)
    halves = np.where(ended, losses, losses[ended].max()) / 2
    gaps = halves - halves.min()
    unit = np.median(gaps / 2) * 2 or np.min(gaps, where=gaps > 0, initial=np.inf)
    with np.errstate(over="ignore"):
        scores = np.log(_LINEAR + np.minimum(gaps / unit, _WORST))
    # Among failures that is the worst of all. But one that struck at random spoils no good region.
    scores[~ended] = [_worst_near(index, scores, places) for index in np.flatnonzero(~ended)]
    return (scores - scores.mean()) / (scores.std() or 1.0)


def _worst_near(index: np.integer, scores: np.ndarray, places: np.ndarray) -> float:
    order = np.argsort(np.sum((places - places[index]) ** 2, axis=1))
    return scores[order[order != index][:_NEIGHBOURS]].max() + _FAILURE


class Model:
    """A process fitted to the trials that have ended."""

    def __init__(
        self, places: np.ndarray, losses: np.ndarray, ordered: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._places, self._scores, self._ordered = places, scores_of(losses, places), ordered
        self._margin = np.float64(_TIE * (np.sum(losses == losses.min()) - 1))
        self._order = _by_worth(losses, rng)
        with _in_float64():
            self._kernel = process.fit(self._rows(_MOST_FITTED, places[:0]))

    def promise(self, under_way: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From places to how much each is worth a trial, beside those that are `under_way`."""
        with _in_float64():
            rows = self._rows(_MOST_ROWS, under_way[-_MOST_ROWS // 2 :])
            posterior = process.condition(self._kernel, rows)

        def at(places: np.ndarray) -> np.ndarray:
            with _in_float64():
                return np.asarray(process.log_improvement(posterior, places, self._margin))

        return at

    def _rows(self, size: int, under_way: np.ndarray) -> process.Rows:
        kept = self._order[: size - len(under_way)]
        places = np.concatenate([self._places[kept], under_way])
        columns = places, self._scores[kept], np.ones(len(kept)), np.ones(len(places))
        padded = [np.concatenate([c, np.zeros((size - len(c), *c.shape[1:]))]) for c in columns]
        return process.Rows._make([*padded, self._ordered])


def _by_worth(losses: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The trials in the order in which a model takes them: a best, a latest and any, in turn."""
    count = len(losses)
    lists = np.argsort(losses, kind="stable"), np.arange(count)[::-1], rng.permutation(count)
    return np.array(list(dict.fromkeys(np.stack(lists, axis=1).ravel().tolist())))


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    with float64_on_the_cpu(), jax.disable_jit(False), own_arithmetic():
        yield
