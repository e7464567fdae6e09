"""What the local searches for a step of a given width share: how they fill one call.

A model takes a *stencil* of probes around a point, and then suggests *candidates* for the next
point. One after the other, these would be two calls. So the most promising candidates bring their
own stencils along, which makes them *base points*. If a base point turns out well, its model is
there already, and an iteration has taken one call. This is the speculative evaluation of Byrd,
Schnabel and Shultz.

Where a call is too narrow for a base point, a call of candidates is followed by the calls of one
stencil.

Reference: Byrd, Schnabel and Shultz, "Parallel quasi-Newton methods for unconstrained
optimization", 1988.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stp_jax._arrays import random_bits
from stp_jax._evaluation.points import Evaluation
from stp_jax._methods.adaptive.strategy import Context, Strategy
from stp_jax._transforms.chains import select, when

# A call with a base point has at least this many candidates.
_MIN_CANDIDATES = 4
# Before stencils grow or multiply, candidates get this share of a call, and at least twice as many.
_CANDIDATES_SHARE = 0.06
# At least this share of the axes is probed on both sides. They take turns.
_MIN_CENTRAL = 0.25
# The shortest candidate is this much shorter than the model's own choice, on a log scale.
_SPREAD = 3.5
# The longest candidate is longer by this share of that spread, as long steps leap into other
# basins.
_AHEAD = 0.5
# Without a model, candidates lie at random, at these distances in initial stepsizes.
_NEAR = (1e-3, 1.0)
# Around a point that has failed, candidates lie at these distances.
_FAR = (1e-2, 1e4)


class CallLayout(NamedTuple):
    """How the points of a call are divided."""

    points: int  # The number of points that the strategy may name.
    probes: int  # The probes of a stencil.
    num_bases: int  # The candidates with a stencil, or 0 if a stencil takes calls of its own.

    @staticmethod
    def of(points: int, n: int, others: int, most: int) -> "CallLayout":
        """For a stencil that has a probe on each of n axes and `others`, and at `most` so many."""
        least = n + others + math.ceil(_MIN_CENTRAL * n)
        central = 2 * n + others
        if points < least + _MIN_CANDIDATES:
            return CallLayout(points, min(math.ceil(least / points) * points, central), 0)
        room = points - max(2 * _MIN_CANDIDATES, int(_CANDIDATES_SHARE * points))
        if room < central:
            return CallLayout(points, min(points - _MIN_CANDIDATES, central), 1)
        return CallLayout(points, min(room, most), max(room // (most + 1), 1))

    @property
    def candidates(self) -> int:
        """The candidates of a call, with the base points first."""
        return self.points - self.num_bases * self.probes


class Cycle(TypedDict):
    """Where an iteration stands."""

    readings: Array  # If a stencil takes calls of its own, a row for each of its probes.
    probed: Array  # How many rows of `readings` are known, or −1 if candidates are due.
    first: Array  # The axis with which the next stencil begins.
    taken: Array  # The point of the last call to which the iterate has moved, or −1.


class ProposedPoints(NamedTuple):
    """The points of a call."""

    deltas: Array  # The displacement from the centre to each point.
    notes: Any  # What `candidates` has noted of them.


class EvaluatedPoints(NamedTuple):
    """Points that have been evaluated."""

    # The displacement from the centre to each point, as nearly as is known after rounding.
    deltas: Array
    evaluation: Evaluation

    def at(self, index: Any) -> "EvaluatedPoints":
        """One point, or several."""
        return jax.tree.map(lambda field: field[index], self)


class CandidateChoice(NamedTuple):
    """What the candidates have shown."""

    taken: Array  # The candidate to which the iterate moves, or −1.
    base: Array  # The base point whose stencil is to be used.
    measures: Array  # Whether a stencil is wanted at all.


@dataclasses.dataclass(frozen=True)
class StencilSearch(Strategy[Any]):
    """A local search that names `tau` points a step. Its memory has a `Cycle` under "cycle"."""

    n: int
    # Whether its displacements are in folded space. If not, they are clipped to the box.
    folds: ClassVar[bool]

    @property
    @abc.abstractmethod
    def division(self) -> CallLayout:
        """How it divides a call."""

    @property
    @abc.abstractmethod
    def advance(self) -> int:
        """By how many axes each stencil begins further on than the last."""

    @abc.abstractmethod
    def candidates(self, context: Context, memory: Any) -> ProposedPoints:
        """The candidates, with the most promising first."""

    @abc.abstractmethod
    def stencil(self, context: Context, memory: Any, base: Array, probes: Array) -> Array:
        """The displacements from a base point to the probes with these numbers."""

    @abc.abstractmethod
    def choose(
        self, context: Context, memory: Any, found: EvaluatedPoints, notes: Any
    ) -> tuple[Any, CandidateChoice]:
        """Learns from the candidates."""

    @abc.abstractmethod
    def readings(self, base: EvaluatedPoints, probes: EvaluatedPoints) -> Array:
        """A row for each probe, with all that `measured` needs of it."""

    @abc.abstractmethod
    def measured(
        self, context: Context, memory: Any, base: EvaluatedPoints, readings: Array
    ) -> Any:
        """The memory with the model at a base point, whose displacement is from the iterate."""

    def propose(self, context: Context, memory: Any) -> ProposedPoints:
        (_, probes, num_bases), own = self.division, self.candidates(context, memory)
        if num_bases:
            numbers = jnp.arange(probes, dtype=jnp.int32)
            around = jax.vmap(
                lambda delta: delta[None] + self.stencil(context, memory, delta, numbers)
            )
            stencils = around(own.deltas[:num_bases]).reshape(-1, self.n)
            return own._replace(deltas=jnp.concatenate([own.deltas, stencils]))
        numbers = self._numbers(memory["cycle"])
        stencil = self.stencil(context, memory, jnp.zeros(self.n), numbers % probes)
        return own._replace(deltas=jnp.where((numbers < probes)[:, None], stencil, own.deltas))

    def learn(self, context: Context, memory: Any, feedback: tuple[EvaluatedPoints, Any]) -> Any:
        if not self.division.num_bases:
            return self._learned_in_turn(context, memory, *feedback)
        (found, notes), count = feedback, self.division.candidates
        memory, choice = self.choose(context, memory, found.at(slice(count)), notes)
        first = count + choice.base * self.division.probes
        base = found.at(choice.base)
        probes = found.at(first + jnp.arange(self.division.probes, dtype=jnp.int32))
        moved = jnp.where(choice.taken < 0, 0, found.deltas[choice.taken])
        readings, base = self.readings(base, probes), base._replace(deltas=base.deltas - moved)
        memory = select(choice.measures, self._measured(context, memory, base, readings), memory)
        # A state from a narrower call may have been in the middle of a stencil.
        own = {"taken": choice.taken, "probed": jnp.int32(-1)}
        return memory | {"cycle": memory["cycle"] | own}

    def first_cycle(self, *readings: int) -> Cycle:
        """The cycle at a start, with readings of this shape."""
        probed, first, taken = (jnp.int32(number) for number in (-1, 0, -1))
        return Cycle(readings=jnp.zeros(readings), probed=probed, first=first, taken=taken)

    def axis_of(self, memory: Any, place: Any) -> Array:
        """The axis that has this place in the order of the next stencil."""
        return (memory["cycle"]["first"] + place) % self.n

    def in_axis_order(self, memory: Any, rows: Array) -> Array:
        """Rows for the first axes of the stencil as a row for each axis, with NaN for the rest."""
        unknown = jnp.full((self.n - len(rows), *rows.shape[1:]), jnp.nan, rows.dtype)
        places = (jnp.arange(self.n, dtype=jnp.int32) - memory["cycle"]["first"]) % self.n
        return jnp.concatenate([rows, unknown])[places]

    def spiral(self) -> tuple[np.ndarray, np.ndarray]:
        """Two factors for each candidate, which spread out from 1 as a sunflower's seeds do."""
        numbers = np.arange(self.division.candidates)
        logs = _SPREAD * numbers / len(numbers) * np.exp(1j * np.pi * (3 - 5**0.5) * numbers)
        one, other = (np.exp(np.minimum(v, _AHEAD * v)) for v in (logs.real, logs.imag / 2))
        return one, other

    def scattered(self, context: Context) -> Array:
        """Displacements for the candidates while there is no model. The first is 0."""
        count = self.division.candidates
        near, far = (np.r_[0, np.geomspace(*ends, count - 1)] for ends in (_NEAR, _FAR))
        failed = ~(context.step.centre.value < jnp.inf) & (context.step.count > 0)
        positions = jnp.arange(count * self.n, dtype=jnp.uint32).reshape(count, self.n)
        directions = random_bits.to_uniform(random_bits.bits(context.seed, positions))
        lengths = jnp.where(failed, far, near)[:, None] * context.flat_scales()[None]
        return directions.astype(float) * lengths

    def first_finite(self, found: EvaluatedPoints) -> Array:
        """The first of the candidates that has not failed, or −1."""
        finite = found.evaluation.value < jnp.inf
        return jnp.where(finite.any(), jnp.argmax(finite).astype(jnp.int32), -1)

    def _numbers(self, cycle: Cycle) -> Array:
        """The number of each point's probe. Beyond the last probe, it stands for a candidate."""
        first = jnp.where(cycle["probed"] < 0, self.division.probes, cycle["probed"])
        return first + jnp.arange(self.tau, dtype=jnp.int32)

    def _measured(
        self, context: Context, memory: Any, base: EvaluatedPoints, readings: Array
    ) -> Any:
        memory = self.measured(context, memory, base, readings)
        return memory | {"cycle": memory["cycle"] | {"first": self.axis_of(memory, self.advance)}}

    def _learned_in_turn(
        self, context: Context, memory: Any, found: EvaluatedPoints, notes: Any
    ) -> Any:
        """Learns from a step, where a stencil around the iterate takes calls of its own."""
        cycle, probes = memory["cycle"], self.division.probes
        centre = EvaluatedPoints(jnp.zeros(self.n), context.step.centre.evaluation)
        chosen, choice = self.choose(context, memory, found, notes)
        due = jnp.where(choice.measures, 0, jnp.int32(-1))
        chosen |= {"cycle": cycle | {"probed": due, "taken": choice.taken}}

        rows = cycle["readings"].at[self._numbers(cycle)]
        readings = rows.set(self.readings(centre, found), mode="drop", unique_indices=True)
        probed = cycle["probed"] + self.tau
        own = {"probed": jnp.where(probed < probes, probed, -1), "taken": jnp.int32(-1)}
        read = memory | {"cycle": cycle | own | {"readings": readings}}
        return when(
            (cycle["probed"] >= 0) & (probed >= probes),
            lambda old: self._measured(context, old, centre, readings[:probes]),
            select(cycle["probed"] < 0, chosen, read),
        )
