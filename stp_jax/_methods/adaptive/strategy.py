"""What a strategy of `adaptive` is given, and what it must provide.

A strategy never calls the objective. It names points, and the step evaluates those of the strategy
in charge. So chains under `vmap` share their evaluations whoever leads them.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Displacement, Scaled, Vector
from stp_jax._evaluation.points import Point
from stp_jax._methods.adaptive.line_search import LineSearch, tries_at
from stp_jax._methods.adaptive.noise import Noise
from stp_jax._methods.adaptive.visits import Generation, Ranked
from stp_jax._methods.lines import Lines, Stored
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Step
from stp_jax._step.parabola import Parabola

MemoryT = TypeVar("MemoryT")


class Proposal(NamedTuple):
    """The points that a strategy wants first.

    Attributes:
        lines: The displacements to probe both ways, as one batch.
        stepsize: The stepsize to report.
        generation: Where the lines cross and what else to visit, unless they cross at the centre.
    """

    lines: Lines
    stepsize: Array
    generation: Generation | None = None


class Review(NamedTuple):
    """A line that shows a local search how good its last move was.

    Attributes:
        due: Whether to probe it on this step.
        way: From a sign to the way from the centre to a probe.
    """

    due: Array
    way: Callable[[Array], Displacement]


class Ending(NamedTuple):
    """How a step ended.

    Attributes:
        probes: What its batch of lines found.
        point: Where it ended.
        length: The length that its line search chose, or 0 if that found nothing.
        gain: How far the value fell from the step's centre.
        ranked: What its generation found, if the run has a population.
        negligible: A gain that would change nothing, as the turn has found nothing new.
    """

    probes: Probes
    point: Point
    length: Array
    gain: Array
    ranked: Ranked | None
    negligible: Any = 0.0


class Turn(NamedTuple):
    """How a strategy's turn begins.

    Attributes:
        seed: For whatever it draws.
        length: That of its first steps, in initial stepsizes.
        metric: What the local search has learned, with a longest column of 1.
        inherits: Whether that is worth starting from.
        size: For a population, the steps over which it averages.
    """

    seed: Seed
    length: Array
    metric: Array
    inherits: Array
    size: Array


@dataclasses.dataclass(frozen=True)
class Strategy(abc.ABC, Generic[MemoryT]):
    """A way to choose a step's points. It leads in turns, from `begun` until `has_ended`.

    Attributes:
        name: The key of its memory in a stored state.
        space: The search space.
        scales: The initial stepsizes.
        tau: The lines of a step.
        noise: What is known of the noise.
    """

    name: ClassVar[str]
    space: Space
    scales: Vector
    tau: int
    noise: Noise

    @abc.abstractmethod
    def init(self) -> MemoryT:
        """The memory at the start."""

    @abc.abstractmethod
    def lines(self, step: Step, memory: MemoryT) -> Proposal:
        """The points to begin a step with."""

    @abc.abstractmethod
    def learn(self, step: Step, memory: MemoryT, ending: Ending) -> MemoryT:
        """The memory for the next step."""

    @abc.abstractmethod
    def has_ended(self, memory: MemoryT, record: Array) -> Array:
        """Whether the turn has nothing more to find. `record` is the best value of the run."""

    @abc.abstractmethod
    def begun(self, memory: MemoryT, turn: Turn) -> MemoryT:
        """The memory for a new turn."""

    def reached(self, memory: MemoryT, value: Array) -> Array:
        """The value that the turn has reached, after a step that ended at `value`."""
        return value

    def as_vector(self, flat: Array) -> Vector:
        """n numbers in the parts of the space."""
        return self.space.layout.from_flat(flat, self.space.x)

    def as_lines(self, rows: Array, lengths: Array) -> Lines:
        """The lines along rows of n numbers, each times its length."""
        return Stored(Scaled(jax.vmap(self.as_vector)(rows), lengths))

    def flat_scales(self) -> Array:
        """The initial stepsize of each entry."""
        pairs = zip(self.scales, self.space.x, strict=True)
        return self.space.layout.to_flat([jnp.broadcast_to(s, part.shape) for s, part in pairs])


class LocalSearch(Strategy[MemoryT]):
    """A strategy that models the objective near the centre, and follows its lines with a search.

    Attributes:
        searches_from_best: Whether that starts from the best of the probes, and not the centre.
        can_hop: Whether a turn of it can start away from the best point.
        stalls_under_noise: Whether it can tell when noise has left it nothing to find.
    """

    searches_from_best: ClassVar[bool]
    can_hop: ClassVar[bool]
    stalls_under_noise: ClassVar[bool]

    @staticmethod
    def most_tries(n: int, tau: int, count: Any) -> Any:
        """The most points that the search of step `count` may try, in JAX or NumPy."""
        return tries_at(count)

    @abc.abstractmethod
    def plan(
        self, step: Step, memory: MemoryT, lines: Lines, probes: Probes
    ) -> tuple[LineSearch, MemoryT]:
        """The line search that the probes suggest, and the memory with what they showed."""

    def keeps_probes(self, memory: MemoryT) -> Any:
        """Whether a step may end at the best point of its batch. Plain False if none ever does."""
        return True

    def review(self, step: Step, memory: MemoryT) -> Review | None:
        """A line to probe after the batch, if it ever wants one."""
        return None

    def reviewed(self, memory: MemoryT, parabola: Parabola) -> MemoryT:
        """The memory after those probes, whose parabola is not known if they were not due."""
        return memory

    def can_begin(self, step: Step) -> Any:
        """Whether a turn of it may begin after this step."""
        return True

    def metric(self, memory: MemoryT) -> tuple[Array, Any]:
        """What it has learned as a frame, in initial stepsizes, and whether that fitted."""
        return jnp.ones(1), False

    def knows_one_minimum(self, memory: MemoryT) -> Any:
        """Whether its metric is that of the minimum it has found, and not of the way there."""
        return False
