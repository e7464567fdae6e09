"""What the trials that have ended have cost, and how the evaluations that are left are shared."""

import dataclasses
import math
from collections.abc import Sequence

from stp_jax._tuning.active_trial import CutLimits
from stp_jax._tuning.evidence import rungs_of
from stp_jax._tuning.objectives import Objectives
from stp_jax._tuning.space import Trial

# A search opens with *screening* trials, which are cut at the first rung however well they do:
# early leaders are soon overtaken, and the model keeps their lesson. Together they cost this many
# whole trials, or half of those after the first.
_SCREENING = 2.5


class Ledger:
    """The trials that have ended, with their cost and the best of them.

    Attributes:
        num_stages: The stages that the objective declares. None for a generator, which does not.
        length: The stages of a whole trial, or for a generator the most so far.
        knows_length: Whether that is given, or a generator has ended there by itself.
        trials: The trials. One that was closed at the stage where all others end does not count as
            cut.
        spent: The evaluations so far. A trial that gave no value counts as one.
        best: Among those that ran to the end, the least infeasible, with ties going by the loss.
    """

    def __init__(
        self, trials: Sequence[Trial], objectives: Objectives, num_stages: int | None
    ) -> None:
        self.objectives, self.num_stages = objectives, num_stages
        self.length = num_stages or max((len(t.curve or ()) for t in trials), default=0)
        losses = objectives.losses(list(trials)).tolist()
        succeeded = [t for t, own in zip(trials, losses, strict=True) if own[0] < math.inf]
        ends = {len(t.curve) for t in succeeded if t.curve and not t.cut}
        self.knows_length = num_stages is not None or self.length in ends
        last = num_stages or (self.length if ends == {self.length} else None)
        self.trials = [t._replace(cut=False) if len(t.curve or ()) == last else t for t in trials]
        self.spent = sum(max(len(trial.curve or ()), 1) for trial in trials)
        whole = [row for row, trial in enumerate(self.trials) if not trial.cut]
        best = min(whole, key=lambda row: _rank(trials[row], losses[row]), default=None)
        self.best = None if best is None else self.trials[best]

    def loss(self, trial: Trial | None) -> float:
        """A trial's loss in the first objective. It is +inf if the trial has failed, or is None."""
        return math.inf if trial is None else float(self.objectives.losses([trial])[0, 0])


def _rank(trial: Trial, losses: list[float]) -> tuple[bool, float, list[float], bool]:
    """The key by which trials are sorted from best to worst."""
    has_failed = losses[0] == math.inf
    return has_failed, 0 if has_failed else trial.violation(), losses, math.isnan(trial.value)


@dataclasses.dataclass(frozen=True)
class Budget:
    """The evaluations that are `left` after the trials in a ledger, for `size` trials at a time."""

    ledger: Ledger
    left: int
    size: int

    def allowances(self, count: int, kept: list[int]) -> list[int]:
        """The evaluations to reserve for up to `count` new trials, beside those `kept` so far."""
        ledger = self.ledger
        free, least = self.left - sum(kept), ledger.length + (not ledger.knows_length)
        if (count := min(count, free // least)) <= 0:
            return []
        if ledger.num_stages is not None:
            return [least] * count
        # A generator shows its end only when it is asked for one more, and may outlast the others.
        roomy = self.left // (2 * self.size)
        share = min(free // count, max(least + 1, roomy))
        if ledger.knows_length:
            return [share] * count
        # Until the length is known, one trial gets most of the budget, to find it.
        if not kept:
            return [free - share * (count - 1), *[share] * (count - 1)]
        return [share] * count if roomy >= least else []

    def screening(self) -> tuple[int, CutLimits]:
        """The number of screening trials at the start of a search, and the limits that end them."""
        length = self.ledger.length
        if not (self.ledger.knows_length and (rungs := rungs_of(length))):
            return 0, {}
        others = (self.left + self.ledger.spent) // length - 1
        return int(min(_SCREENING, others // 2) * length / rungs[0]), {rungs[0]: -math.inf}

    def usable(self, limits: CutLimits) -> CutLimits:
        """The limits at which a cut saves enough to keep half of the workers at work."""
        last = self.left // math.ceil(self.size / 2) - self.ledger.length
        return {stage: loss for stage, loss in limits.items() if stage <= last}
