"""The merit of a point: the one number that the strategies of a run see, and minimize."""

import dataclasses

from stp_jax._evaluation.points import Evaluation, Point
from stp_jax._methods.adaptive.strategy import Context, Noise, StepResult
from stp_jax._step.method import Memory


@dataclasses.dataclass(frozen=True)
class Merit:
    """The objective's own value. Under constraints, an augmented Lagrangian takes its place.

    Its methods take the method's whole memory, as it was before the step.
    """

    def init(self) -> Memory:
        """The merit's entries of the memory at the start."""
        return {}

    def of_point(self, memory: Memory, noise: Noise, found: Evaluation) -> Evaluation:
        """An evaluation with the merit as its value."""
        return found

    def of_lines(
        self, context: Context, memory: Memory, plus: Evaluation, minus: Evaluation
    ) -> tuple[Evaluation, Evaluation]:
        """The batches of evaluations at both ends of some lines, with the merit as their values."""
        return plus, minus

    def after_step(
        self, context: Context, memory: Memory, start: Point, searched: StepResult
    ) -> StepResult:
        """Adds the merit's new entries to a step's result, and restores the objective's value."""
        return searched
