"""What a strategy of `adaptive` is given, and what it must provide.

A strategy never calls the objective. It names lines and then a line search, and the step evaluates
those of the strategy in charge. So chains under `vmap` share their evaluations whoever leads them.
"""

import abc
import dataclasses
from typing import ClassVar, Generic, TypedDict, TypeVar

from jax import Array

from stp_jax._arrays.vectors import Vector
from stp_jax._methods.adaptive.line_search import LineSearch
from stp_jax._methods.adaptive.stall import Ending, Stall
from stp_jax._methods.lines import Lines
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Step


class StrategyMemory(TypedDict):
    """What every strategy keeps, besides its own arrays."""

    stall: Stall


MemoryT = TypeVar("MemoryT", bound=StrategyMemory)


@dataclasses.dataclass(frozen=True)
class Strategy(abc.ABC, Generic[MemoryT]):
    """A way to choose a step's points. A step calls `lines`, `plan` and `learn`, in that order.

    Attributes:
        name: The key of its memory in a stored state.
        space: The search space.
        scales: The initial stepsizes.
        tau: The lines of a step.
    """

    name: ClassVar[str]
    space: Space
    scales: Vector
    tau: int

    @abc.abstractmethod
    def init(self) -> MemoryT:
        """The memory at the start."""

    @abc.abstractmethod
    def lines(self, step: Step, memory: MemoryT) -> tuple[Lines, Array]:
        """The displacements to probe both ways, and the stepsize to report."""

    @abc.abstractmethod
    def plan(
        self, step: Step, memory: MemoryT, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, MemoryT]:
        """The line search that the probes suggest, and the memory with what they showed."""

    @abc.abstractmethod
    def learn(self, step: Step, memory: MemoryT, ending: Ending) -> MemoryT:
        """The memory for the next step."""
