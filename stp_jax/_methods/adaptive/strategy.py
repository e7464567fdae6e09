"""What a strategy of `adaptive` is given, and what it must provide.

A strategy holds only static settings, and keeps what it learns in a memory of arrays. It never
calls the objective. It names points, and is later told their values. The plan decides in which
calls they are evaluated. So chains under `vmap` share their evaluations, whichever strategy each of
them is in, and one strategy serves plans that pay for evaluations and plans that pay for calls.
"""

import abc
import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from stp_jax._arrays.random_bits import Seed
from stp_jax._arrays.vectors import Scaled, Vector
from stp_jax._evaluation.points import Evaluation, Point, gain_between
from stp_jax._methods.lines import Lines, Stored
from stp_jax._methods.probing import Probes
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Step
from stp_jax._step.parabola import Parabola
from stp_jax._transforms.devices import unsharded

MemoryT = TypeVar("MemoryT")

# The roles that a strategy can have in a run. A state stores the number of the active one.
LOCAL, POPULATION, SCAN, SWEEPING = range(4)
# On a noisy or stepped objective, a strategy with one of these roles takes the place of `LOCAL`.
SMOOTH_DESCENT, STEPPED_DESCENT = range(4, 6)
# A run on a changing objective may begin with this role.
FINDING_SCALE = 6
# The roles whose points are a population's generation.
GENERATIONS = (POPULATION, FINDING_SCALE)
# The usual radius of a population under noise, in initial stepsizes.
_NOISY_RADIUS = 0.6


class Noise(NamedTuple):
    """What is known of the noise on this step. The defaults are those of a fixed objective."""

    present: Any = False  # Whether the centre's value has changed lately.
    level: Any = 0.0  # The typical error in the difference of two values of one step.
    began: Any = False  # Whether the value has changed on this step, after it had held still.
    steady_steps: Any = None  # For how many steps the value has held still.
    errors: Any = 0.0  # If the run keeps terms, the typical change of each from step to step.


class Context(NamedTuple):
    """What all strategies know of the step at hand."""

    step: Step  # The step at hand. Its centre is the iterate, which need not be the best point.
    scales: Vector  # The initial stepsizes, in shapes that broadcast to the parts of the space.
    noise: Noise  # What is known of the noise.
    seed: Seed  # The seed of the step's first stream of random numbers.
    is_guess: bool = False  # Whether the user has given no initial stepsize.
    # The same stepsizes as a flat vector, if each entry has its own. Joining them would gather
    # shards.
    flat: Array | None = None

    def flat_scales(self) -> Array:
        """The initial stepsize of each entry."""
        return flat_scales(self.step.space, self.scales) if self.flat is None else self.flat

    def in_units(self, units: Array) -> "Context":
        """This context, with each entry's initial stepsize multiplied by its unit."""
        space = self.step.space
        flat = self.flat_scales() * units
        parts = space.layout.from_flat(flat, [part.astype(float) for part in space.x])
        return self._replace(scales=parts, flat=flat)

    def as_vector(self, flat: Array) -> Vector:
        """Splits a flat vector of n numbers into the parts of the space."""
        return self.step.space.layout.from_flat(flat, self.step.space.x)

    def as_flat(self, x: Vector) -> Array:
        """Joins the parts of a small space into a flat vector, in the widest float."""
        return self.step.space.layout.to_flat([unsharded(part).astype(float) for part in x])

    def as_lines(self, rows: Array, lengths: Array) -> Stored:
        """The lines along rows of n numbers, each times its length."""
        return Stored(Scaled(jax.vmap(self.as_vector)(rows), lengths), len(rows))


def flat_scales(space: Space, scales: Vector) -> Array:
    """A flat vector with a number for each entry, from arrays that broadcast to the parts."""
    pairs = zip(scales, space.x, strict=True)
    return space.layout.to_flat([jnp.broadcast_to(scale, part.shape) for scale, part in pairs])


def flat_spans(space: Space) -> Array:
    """The width of the box in each entry."""
    assert space.box is not None
    pairs = zip(*space.box, strict=True)
    return flat_scales(space, [high.astype(float) - low.astype(float) for low, high in pairs])


class LineRecipe(abc.ABC):
    """A compact description of lines that may be too large to store."""

    @abc.abstractmethod
    def lines(self, context: Context) -> Lines:
        """Draws the lines."""


class Proposal(NamedTuple):
    """Lines through the centre, each of which is to be probed at both ends."""

    lines: Lines | LineRecipe
    stepsize: Array  # The stepsize to report.
    # A few numbers that come back with the values. Local searches that share a memory note here how
    # they differ, so that the work which they have in common is done once.
    notes: Any = None


class LastMove(NamedTuple):
    """The last step's move, as one more line to probe at both ends."""

    due: Array  # Whether to probe it on this step.
    recipe: LineRecipe  # The lines of the last step.
    # The weight of each forward direction in the move, and in a second row of each backward one.
    weights: Array


class ProbeResult(NamedTuple):
    """What the probes of a `Proposal` have shown."""

    lines: Lines  # The lines, as they were drawn.
    probes: Probes  # The values at their ends.
    last_move: Parabola | None  # The parabola along the last move. Not `known` unless it was due.
    notes: Any  # The notes of the local search's proposal.


class Feedback(NamedTuple):
    """What a whole step on lines has shown."""

    probes: Probes  # The values at the ends of its lines.
    end: Point  # Where it ended.
    length: Array  # The length that its line search chose, or 0 if that found nothing.
    gain: Array  # How far the value fell from the step's centre, or 0 if it did not.
    # How far the value rose. This is negative if it fell, and not finite if a value failed.
    rise: Array
    notes: Any  # The notes of the local search's proposal.
    # A gain too small to matter, since the search is still above the run's best value.
    negligible: Any = 0.0

    @staticmethod
    def between(start: Point, end: Point, probes: Probes, length: Array, notes: Any) -> "Feedback":
        """The feedback of a step from `start` to `end`."""
        return Feedback(
            probes, end, length, gain_between(start, end), end.value - start.value, notes
        )


class StepResult(NamedTuple):
    """The result of any step, as the schedule, the monitor and the merit see it."""

    memory: Memory  # The entries of the method's memory that it has changed.
    end: Point  # Where it ended.
    stepsize: Array  # The stepsize to report.
    batch: Evaluation  # The evaluations of its lines' ends.
    best: Point  # The best of the points that it has proposed.
    repeats: Array | None = None  # The values of a point that the monitor wanted evaluated again.
    others: tuple[Evaluation, ...] = ()  # The batches that it has evaluated beside `batch`.


class Restart(NamedTuple):
    """How a strategy is to begin again."""

    origin: Vector  # The point from which it starts. As a rule, that is the best point.
    seed: Seed  # The seed of its random start.
    length: Array  # The length of its first steps, in initial stepsizes.
    axes: Array  # The metric that the local search has learned, with a longest axis of 1.
    inherits: Array  # Whether to start from those axes.
    size: Array  # For a population, the number of steps over which it averages.
    leaves: Array  # For a local search, whether it takes its first step even if that is worse.
    # For a local search that does not leave at random, the offset of its start from the origin.
    delta: Any = 0.0
    is_check: Any = False  # For a local search, whether it begins as at the start of a run.

    def as_a_check(self, origin: Vector, delta: Array) -> "Restart":
        """The restart of a local search that begins as a run would, this far from `origin`."""
        no = jnp.bool_(False)
        return self._replace(origin=origin, delta=delta, leaves=no, inherits=no, is_check=~no)


@dataclasses.dataclass(frozen=True)
class Strategy(abc.ABC, Generic[MemoryT]):
    """A way to choose the points of a step. It is active from a restart until it `is_done`."""

    # The key of its memory in a stored state. Strategies with one name share what they learn.
    name: ClassVar[str]
    # Whether it may move on a step whose values all tie.
    moves_on_ties: ClassVar[bool] = True
    tau: int  # The lines of a step.
    role = LOCAL  # Its place in the schedule.

    @abc.abstractmethod
    def init(self, space: Space, scales: Vector) -> MemoryT:
        """The memory at the start of a run."""

    @abc.abstractmethod
    def propose(self, context: Context, memory: MemoryT) -> Any:
        """The points that it wants first: a `Proposal`, a `Generation`, a `Stencil` or `Points`."""

    @abc.abstractmethod
    def learn(self, context: Context, memory: MemoryT, feedback: Any) -> MemoryT:
        """The memory for the next step. The kind of `feedback` goes with the kind of its points."""

    def digested(self, context: Context, memory: MemoryT, feedback: Any) -> Any:
        """Prepares the feedback for `learn`. Strategies that share a memory share this work."""
        return feedback

    def stand_in(self, step: Step, memory: MemoryT, noise: Noise) -> Array | None:
        """The role that takes over this step from the first strategy, or None if none ever does."""
        return None

    def is_done(self, context: Context, memory: MemoryT, record: Array) -> Array:
        """Whether it has nothing more to find. `record` is the best value of the run."""
        return jnp.bool_(False)

    def restarted(self, context: Context, memory: MemoryT, restart: Restart) -> MemoryT:
        """The memory with which it begins again."""
        return memory

    def reached(self, memory: MemoryT, value: Array) -> Array:
        """The value that it has reached since its restart, after a step that ended at `value`."""
        return value

    def keeps_probes(self, memory: MemoryT) -> Any:
        """Whether a step may end at the best of the points that it has proposed."""
        return True

    def can_restart(self, step: Step) -> Any:
        """Whether it could begin after this step."""
        return True

    def learned_metric(self, context: Context, memory: MemoryT, first: Array) -> tuple[Array, Any]:
        """The learned metric in initial stepsizes, and whether this restart may inherit it."""
        return jnp.ones(1), False

    def noisy_radius(self, memory: MemoryT) -> Any:
        """The radius, in initial stepsizes, of a population that follows it under noise."""
        return _NOISY_RADIUS

    def has_fitted(self, memory: MemoryT) -> Any:
        """Whether its model has fitted to the end, so that the objective is smooth here."""
        return False

    def unseen(self, context: Context, memory: MemoryT, share: float = 0.0) -> Any:
        """Whether each entry's effect is lost in rounding, or below this share of the largest."""
        return False

    def leeway(self, context: Context, memory: MemoryT, best: Evaluation) -> Any:
        """By how much the values at one minimum may differ, for reasons other than rounding."""
        return 0.0


class LocalSearch(Strategy[MemoryT]):
    """A strategy that fits a model to its probes, and then names a move that the model suggests."""

    # Whether the move starts from the best probe, and not from the centre.
    moves_from_best: ClassVar[bool] = False

    @abc.abstractmethod
    def move(self, context: Context, memory: MemoryT, probed: Any) -> tuple[Any, MemoryT]:
        """A `LineSearch` or a `TrialStep`, and the memory with what the probes have shown."""

    def moves_on(self, count: Any) -> Any:
        """1 if step `count` may have a move, and 0 if not. Takes NumPy too."""
        return 1

    def last_move(self, context: Context, memory: MemoryT) -> LastMove | None:
        """The last move, if it ever wants that probed again on a later step's data."""
        return None
