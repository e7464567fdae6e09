"""`tune`: a whole search in one call."""

import bisect
import contextlib
import dataclasses
import math
import operator
from collections.abc import Callable
from os import PathLike
from typing import Any

import chex
import numpy as np

from stp_jax._arrays import random_bits
from stp_jax._checks import import_extra, is_transformed, number, warn, whole_number
from stp_jax._drivers.python.host import Host
from stp_jax._drivers.result import Status
from stp_jax._drivers.run import Limits
from stp_jax._drivers.supervision import Runner, read_watch, supervise
from stp_jax._evaluation.objective import check_args, check_callable
from stp_jax._tuning.journal import Journal, journal_at
from stp_jax._tuning.objective import HostObjective, TracedObjective, objective_of
from stp_jax._tuning.result import Tuning, tuning_of
from stp_jax._tuning.search import Search
from stp_jax._tuning.space import Setting, Trial
from stp_jax._tuning.space_checks import read_space

# Each trial of a round is chosen on its own, which takes some milliseconds.
_MOST_BATCH = 2**16
_by_number = operator.attrgetter("number")


def tune(
    fun: Callable[..., Any],
    space: Any,
    *,
    key: chex.PRNGKey,
    max_evals: int,
    batch: int = 1,
    start: Any = None,
    args: tuple[Any, ...] = (),
    maximize: bool = False,
    target: float | None = None,
    max_seconds: float | None = None,
    callback: Callable[[Tuning], Any] | None = None,
    journal: str | PathLike[str] | None = None,
    progress: bool = False,
) -> Tuning:
    """Finds good settings for a costly objective, in some tens or hundreds of trials.

    It opens with long three-point steps. Then a model of the trials so far chooses each next one.
    No setting is tried twice. The loop runs in Python, so it cannot be under `jit` or `vmap`. An
    exception or Ctrl-C reaches the caller as itself, with the `Tuning` so far as its `stp_result`.

    Args:
        fun: Called as `fun(settings, *args)`, where `settings` is `space` with a value for each
            knob. Returns one real number, or NaN for a failed trial. It is traced, and compiled
            once. Wrap it in `host` to get plain Python values instead.
        space: A pytree of `knobs`. Other leaves are passed through.
        key: A PRNG key.
        max_evals: A hard limit on the trials, those in the journal included.
        batch: The trials of a round. They run in one vmapped call, or side by side in the executor
            of `host`. At most 65,536.
        start: A setting to try first, or a list of them.
        args: More arguments for `fun`, as in `minimize`.
        maximize: Looks for the highest value.
        target: Stops once a value is at least as good as this.
        max_seconds: Begins no round after this much of this call's time, compilation aside.
        callback: Gets the `Tuning` so far after each round, and ends the search by returning true.
        journal: The path of a JSON Lines file, to which each trial is written as it ends. If the
            file exists, the search goes on from the trials in it. One search at a time can use it.
        progress: Shows a progress bar. Needs tqdm.

    Examples:
        >>> from stp_jax import knobs
        >>> space = {"rate": knobs.log_uniform(1e-5, 1.0), "depth": knobs.integer(1, 6)}
        >>> loss = lambda s: (jnp.log10(s["rate"]) + 2) ** 2 + abs(s["depth"] - 4).astype(float)
        >>> best = stp_jax.tune(loss, space, key=jax.random.key(0), max_evals=40, batch=4).params
        >>> print(best["depth"], round(best["rate"], 2))
        4 0.01
    """
    check_callable("fun", fun)
    check_args(args)
    if is_transformed(space, key, args, start, target):
        raise TypeError(
            "tune chooses its trials in Python, so it cannot be under jit, vmap or grad. "
            "Call it outside them, and give batch= to run trials side by side."
        )
    space, sign = read_space(space), -1.0 if maximize else 1.0
    max_evals, batch = whole_number("max_evals", max_evals), whole_number("batch", batch)
    target = None if target is None else sign * number("target", target, finite=False)
    watch = dataclasses.replace(read_watch(callback, max_seconds, bool(progress)), sign=sign)
    if progress:
        import_extra("tqdm", "progress")
    batch = _read_batch(batch, int(min(max_evals, space.count())), fun)
    words, starts = np.asarray(random_bits.key_words(key)).tolist(), space.read_starts(start)
    with contextlib.ExitStack() as stack:
        book = None if journal is None else journal_at(journal, space, bool(maximize), stack)
        objective = objective_of(fun, space, args, batch, stack)
        search = Search(space, words, starts, objective.dtype)
        run = _Rounds(search, objective, book, Limits(max_evals, None, target), batch, sign)
        if run.running():
            objective.compile()
            if max_seconds is not None:
                search.compile()
            if book is not None:
                book.open()
        return supervise(run, watch)


def _read_batch(batch: int, most_trials: int, fun: Any) -> int:
    """The trials of a full round."""
    if min(batch, most_trials) > _MOST_BATCH:
        raise ValueError(
            f"batch is {batch:,}, but a round has at most {_MOST_BATCH:,} trials. Give fewer. For "
            "so many cheap evaluations, use minimize or multistart."
        )
    executor = fun.executor if isinstance(fun, Host) else None
    # An executor does not say how many workers it has, but Python's own ones know.
    is_parallel = executor is not None and getattr(executor, "_max_workers", None) != 1
    if is_parallel and batch == 1 < most_trials:
        warn("With batch=1, the executor runs one trial at a time. Set batch to its size.")
    return min(batch, most_trials)


@dataclasses.dataclass
class _Rounds(Runner[Tuning]):
    """A search, a round at a time. `sign` times a value is a loss, and the target is one too."""

    search: Search
    objective: HostObjective | TracedObjective
    journal: Journal | None
    limits: Limits
    batch: int
    sign: float

    def __post_init__(self) -> None:
        self._trials = [] if self.journal is None else sorted(self.journal.trials, key=_by_number)
        self._used_up = False
        self.how_to_go_on = (
            "With journal=, a second call would go on from there."
            if self.journal is None
            else "To go on, call tune again with the same journal."
        )

    def running(self) -> np.ndarray:
        ended = self._status() in (Status.TARGET_REACHED, Status.CONVERGED, Status.DIVERGED)
        return np.asarray(not (ended or self._used_up) and self._evals_left() > 0)

    def advance(self, seconds: float) -> None:
        tried = [trial.setting for trial in self._trials]
        settings = self.search.propose(tried, self._losses(), min(self.batch, self._evals_left()))
        self._used_up = not settings
        if settings:
            self._evaluate(settings)

    def result(self) -> Tuning:
        return tuning_of(self.search.space, self._trials, self.sign, self._status())

    def result_so_far(self) -> Tuning:
        status = Status.STOPPED if self.running() else self._status()
        return tuning_of(self.search.space, self._trials, self.sign, status)

    def standing(self) -> tuple[Any, Any, Any]:
        return 0, len(self._trials), self._least_loss()

    def _evaluate(self, settings: list[Setting]) -> None:
        first = self._trials[-1].number + 1 if self._trials else 0

        def report(index: int, value: float) -> None:
            trial = Trial(first + index, settings[index], float(value))
            # In the order of choice, so that the search does not depend on which trial ends first.
            bisect.insort(self._trials, trial, key=_by_number)
            if self.journal is not None:
                self.journal.write(trial)

        self.objective.evaluate(settings, report)

    def _status(self) -> int:
        least = self._least_loss()
        if least == math.inf:
            return Status.NO_FINITE_VALUE
        if self.limits.on_target(least):
            return Status.TARGET_REACHED
        if least == -math.inf:
            return Status.DIVERGED
        tried = len({trial.setting for trial in self._trials})
        used_up = self._used_up or tried >= self.search.space.count()
        return Status.CONVERGED if used_up else Status.BUDGET_SPENT

    def _evals_left(self) -> int:
        return self.limits.max_evals - len(self._trials)

    def _losses(self) -> np.ndarray:
        losses = self.sign * np.array([trial.value for trial in self._trials])
        return np.where(np.isnan(losses), np.inf, losses)

    def _least_loss(self) -> float:
        return float(self._losses().min(initial=np.inf))
