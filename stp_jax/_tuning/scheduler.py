"""Keeps the workers busy: decides which trials begin when, within the budget, and keeps them."""

import bisect
import functools
import math
import operator
from typing import Any

import numpy as np

from stp_jax._checks import warn
from stp_jax._drivers.result import Status
from stp_jax._drivers.run import Limits
from stp_jax._drivers.supervision import Runner
from stp_jax._tuning.active_trial import ActiveTrial, WorkerPool
from stp_jax._tuning.budget import Budget, Ledger
from stp_jax._tuning.evidence import Evidence, evidence_of
from stp_jax._tuning.journal import Journal
from stp_jax._tuning.objectives import Objectives
from stp_jax._tuning.result import Tuning, tuning_of
from stp_jax._tuning.search import Search, Suggestion
from stp_jax._tuning.space import Trial

# While lanes run, one trial is chosen ahead for so many of them. It cannot learn from those.
_LANES_A_SPARE = 4
_by_number = operator.attrgetter("number")


class Scheduler(Runner[Tuning]):
    """A search under way. Its target is a loss."""

    def __init__(
        self,
        search: Search,
        pool: WorkerPool,
        journal: Journal | None,
        limits: Limits,
        objectives: Objectives,
        num_stages: int | None,
    ) -> None:
        self._search, self._pool, self._journal, self.limits = search, pool, journal, limits
        self._objectives, self._num_stages, self._used_up = objectives, num_stages, False
        self._trials = [] if journal is None else sorted(journal.trials, key=_by_number)
        self._interrupted = [] if journal is None else list(journal.interrupted)
        self._next_number = 0 if journal is None else journal.next_number
        self._waiting: list[ActiveTrial] = []
        self._running: dict[int, ActiveTrial] = {}
        self.how_to_go_on = (
            "With journal=, a second call would go on from there."
            if journal is None
            else "To go on, call tune again with the same journal."
        )

    def running(self) -> np.ndarray:
        can_begin = not self._used_up and bool(self._budget().allowances(1, []))
        return np.asarray(not self._is_decided() and (can_begin or bool(self._under_way())))

    def advance(self, seconds: float) -> None:
        size = self._pool.size
        self._prepare(size)
        room = size - len(self._running)
        trials, self._waiting = self._waiting[:room], self._waiting[room:]
        self._running |= {active.number: active for active in trials}
        if self._running:
            self._pool.work(trials, self._end, lambda: self._prepare(size + size // _LANES_A_SPARE))

    def finish(self) -> None:
        while self._running and not self._is_decided():
            self._pool.work([], self._end, lambda: self._prepare(0))
        self.halt()
        self._warn()

    def halt(self) -> None:
        self._pool.halt()

    def result(self) -> Tuning:
        return tuning_of(self._search.space, self._ledger, self._status())

    def result_so_far(self) -> Tuning:
        status = Status.STOPPED if self.running() else self._status()
        return tuning_of(self._search.space, self._ledger, status)

    def counts_and_values(self) -> tuple[Any, Any, Any]:
        return 0, self._ledger.spent, self._ledger.loss(self._ledger.best)

    @functools.cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self._trials, self._objectives, self._num_stages)

    @functools.cached_property
    def _evidence(self) -> list[Evidence]:
        ledger = self._ledger
        return evidence_of(self._search.space, ledger.trials, self._objectives, ledger.length)

    def _prepare(self, count: int) -> None:
        """Chooses trials until `count` are under way, if the budget allows, and sets limits."""
        trials, budget = self._under_way(), self._budget()
        allowances = budget.allowances(count - len(trials), [active.allowance for active in trials])
        interrupted = self._interrupted[: len(allowances)]
        del self._interrupted[: len(allowances)]
        chosen = [(number, Suggestion(setting, {})) for number, setting in interrupted]
        screened, screening_limits = self._screening_trials(budget)
        if not self._used_up and (wanted := len(allowances) - len(chosen)):
            others = [active.setting for active in trials] + [setting for _, setting in interrupted]
            screening = self._next_number in screened
            new = self._search.propose(self._evidence, others, wanted, screening=screening)
            chosen += enumerate(new, self._next_number)
            self._next_number += len(new)
            self._used_up = len(new) < wanted
        for (number, (setting, limits)), allowance in zip(chosen, allowances, strict=False):
            if number in screened and setting not in self._search.starts:
                limits = screening_limits
            signs = self._objectives.signs
            self._waiting.append(
                ActiveTrial(number, setting, allowance, signs, limits, self.deadline)
            )
        for active in self._under_way():
            active.limits = budget.usable(active.limits)

    def _screening_trials(self, budget: Budget) -> tuple[range, Any]:
        """The numbers of the screening trials, and their limits.

        A finite space has none, since no setting as good as a screened one may be left to try.
        """
        first, (count, limits) = max(len(self._search.starts), 1), budget.screening()
        return range(first, first + count * (self._search.space.count() == math.inf)), limits

    def _end(self, number: int, trial: Trial | None) -> None:
        if self._running.pop(number, None) is None:
            return
        if trial is None:
            self._used_up = False
            return
        _check_inequalities(trial, self._trials)
        if len(trial.curve or ()) == self._num_stages:
            trial = trial._replace(cut=False)
        # Trials are kept in the order of choice, so the search does not depend on which ends first.
        bisect.insort(self._trials, trial, key=_by_number)
        for name in ("_ledger", "_evidence"):
            vars(self).pop(name, None)
        if self._journal is not None:
            others = [] if trial.curve is None else self._under_way()
            self._journal.write(trial, [(active.number, active.setting) for active in others])

    def _under_way(self) -> list[ActiveTrial]:
        return [*self._running.values(), *self._waiting]

    def _budget(self) -> Budget:
        return Budget(self._ledger, self.limits.max_evals - self._ledger.spent, self._pool.size)

    def _is_decided(self) -> bool:
        return self._status() in (Status.TARGET_REACHED, Status.DIVERGED)

    def _status(self) -> int:
        best = self._ledger.best
        if best is None or (least := self._ledger.loss(best)) == math.inf:
            return Status.NO_FINITE_VALUE
        if best.violation() > 0:
            return Status.INFEASIBLE
        if self.limits.on_target(least):
            return Status.TARGET_REACHED
        if least == -math.inf and not self._objectives.are_several:
            return Status.DIVERGED
        tried = len({trial.setting for trial in self._trials})
        used_up = self._used_up or tried >= self._search.space.count()
        return Status.CONVERGED if used_up else Status.BUDGET_SPENT

    def _warn(self) -> None:
        ledger = self._ledger
        if not ledger.knows_length and any(trial.cut for trial in ledger.trials):
            warn(
                f"No trial ran to its end within max_evals={self.limits.max_evals}, which counts "
                "every value that is yielded. Give ten or more times those of a whole trial."
            )


def _check_inequalities(trial: Trial, others: list[Trial]) -> None:
    count = next((len(other.excess) for other in others if other.excess), 0)
    if count and trial.excess and len(trial.excess) != count:
        raise ValueError(
            f"fun returned {len(trial.excess)} inequalities, but {count} in an earlier trial. "
            "Return as many in every trial, with 0 for one that does not apply."
        )
