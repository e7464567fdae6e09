"""Who is in charge, and why.

A local search goes first, as it is the quickest wherever its model fits. When it stalls, a
population takes over. From then on they take turns: local searches from further and further
off, a larger population each time, and a scan once the turns have found different minima.
Under noise the population stays in charge. In a finite box, a scan comes before all of this.
"""

from typing import Any, NamedTuple, TypedDict

import jax.numpy as jnp
from jax import Array

from stp_jax._arrays import random_bits, vectors
from stp_jax._arrays.vectors import Vector
from stp_jax._evaluation.evaluator import is_lean
from stp_jax._methods.adaptive import evidence as evidences
from stp_jax._methods.adaptive.evidence import ENOUGH, Evidence, Verdict
from stp_jax._methods.adaptive.frame import has_full_metric
from stp_jax._methods.adaptive.noise import Noise
from stp_jax._methods.adaptive.population import MOST_SIZE, Population, has_population
from stp_jax._methods.adaptive.portfolio import Member, Portfolio
from stp_jax._methods.adaptive.pursuit import Pursuit
from stp_jax._methods.adaptive.scan import Scan
from stp_jax._methods.adaptive.strategy import LocalSearch, Turn
from stp_jax._methods.adaptive.sweep import Sweep
from stp_jax._methods.adaptive.visits import visits_of
from stp_jax._space.space import Space
from stp_jax._step.method import Memory, Step
from stp_jax._transforms.chains import when

LOCAL, POPULATION, SCAN = range(3)

# Each population is this many times as large as the last,
_GROWTH = 4.0
# and earns the other strategies this share of its evaluations.
_LOCAL_SHARE = 1 / 3
# In initial stepsizes: the radius of the first population and of the later ones,
_FIRST_RADIUS, _RADII = 1.5, (1.0, 3.0)
# how far a local search starts from the best point in each entry, which grows with each return,
_HOPS, _HOP_GROWTH = (1.0, 4.0), 1.3
# its probes if it polishes what a scan has found, and those while no value is finite.
_POLISH, _ANYWHERE = 0.01, (0.03, 1e4)
# A metric that was learned under noise is kept if the value fell by this many noise levels.
_CLEAR_FALL = 100.0
# If not, a population under noise starts with this radius.
_NOISY_RADIUS = 0.6


class Schedule(TypedDict):
    """Whose turn it is.

    Attributes:
        leader: `LOCAL`, `POPULATION` or `SCAN`.
        size: That of the last population, or 0 before the first.
        credit: The evaluations that are left before the next.
    """

    leader: Array
    size: Array
    credit: Array


class Turns(NamedTuple):
    """The parts of a memory that change between turns, by their names in it."""

    schedule: Schedule
    evidence: Evidence
    strategies: Memory


def new_schedule(strategies: Memory) -> Schedule:
    """The schedule at the start, beside these strategies' memories."""
    opens = Scan.name in strategies and strategies[Scan.name]["tried"] < 0
    return Schedule(
        leader=jnp.where(opens, jnp.int32(SCAN), LOCAL), size=jnp.zeros(()), credit=jnp.zeros(())
    )


def _local_search(n: int) -> type[LocalSearch[Any]]:
    return Sweep if has_full_metric(n) else Pursuit


def most_singles(n: int, tau: int, count: Any, leader: Any) -> Any:
    """The most points that `leader` wants after the batch of step `count`, in JAX or NumPy."""
    local, wide = ((leader == who).astype(jnp.int32) for who in (LOCAL, POPULATION))
    return local * _local_search(n).most_tries(n, tau, count) + wide * visits_of(min(tau, n))


def in_charge(space: Space, scales: Vector, tau: int, noise: Noise, leader: Any) -> list[Member]:
    """Each strategy that a run may need, and whether it leads this step. Exactly one does."""
    n, full = space.size, has_full_metric(space.size)
    settings = space, scales, min(tau, n) if full else tau, noise
    kinds: list[Any] = [_local_search(n)]
    if has_population(n):
        kinds += [Population, Scan] if full and noise.present is False else [Population]
    if len(kinds) == 1 or (not full and is_lean(n, tau)):  # No room for a population's lines.
        return [Member(kind(*settings), index == LOCAL) for index, kind in enumerate(kinds)]
    return [Member(kind(*settings), leader == index) for index, kind in enumerate(kinds)]


def after_step(
    step: Step, portfolio: Portfolio, turns: Turns, value: Array, record: Array
) -> tuple[Turns, Array, Array]:
    """Ends the turn if it is over.

    Args:
        step: The step that has just been taken.
        portfolio: The strategies.
        turns: The memory after it.
        value: Where it ended.
        record: The best value so far.

    Returns:
        The memory, whether a turn has ended, and whether the next leaves the best point.
    """
    schedule, local = turns.schedule, portfolio.local
    reached, spent = portfolio.reached(turns.strategies, value), step.evaluate.num_evals
    earned = jnp.where(schedule["leader"] == POPULATION, _LOCAL_SHARE, -1.0)
    if Scan.name in turns.strategies:
        # The opening is no turn: the first local search goes on from it as from a start.
        opened = (schedule["leader"] == SCAN) & (turns.strategies[Scan.name]["tried"] == 0)
        schedule = {**schedule, "leader": jnp.where(opened, LOCAL, schedule["leader"])}
    turns = turns._replace(
        schedule={**schedule, "credit": schedule["credit"] + earned * jnp.asarray(spent, float)},
        evidence=evidences.after_step(turns.evidence, reached),
    )
    ended = portfolio.has_ended(turns.strategies, record) & local.can_begin(step)
    if local.noise.began is not False and portfolio.has_several:
        # A calm population has shrunk too far to follow a change. And one that would wait
        # for a stall in vain gets its try at once.
        untried = (schedule["size"] == 0) & (not local.stalls_under_noise)
        ended |= local.noise.began & ((schedule["leader"] == POPULATION) | untried)

    def change(pair: tuple[Turns, Array]) -> tuple[Turns, Array]:
        return _next_turn(step, portfolio, pair[0], reached, record)

    turns, leaving = when(ended, change, (turns, jnp.array(False)))
    return turns, ended, leaving


def _next_turn(
    step: Step, portfolio: Portfolio, turns: Turns, reached: Array, record: Array
) -> tuple[Turns, Array]:
    """The memory for the next turn, and whether that leaves the best point."""
    old, noise = turns.schedule, portfolio.local.noise
    verdict = evidences.judged(turns.evidence, reached, record, fixed=noise.present is False)
    evidence = _weighed(portfolio, turns, verdict, record)
    leader = _next_leader(portfolio, old, evidence, verdict)
    first, noisy = old["size"] == 0, jnp.asarray(noise.present)
    size = jnp.where(first | noisy, 1.0, jnp.minimum(old["size"] * _GROWTH, MOST_SIZE))
    polishes = (old["leader"] == SCAN) & verdict.better
    schedule = Schedule(
        leader=leader,
        size=jnp.where(leader == POPULATION, size, old["size"]),
        credit=jnp.where(leader == POPULATION, 0.0, old["credit"]),
    )
    seed = step.seed(random_bits.METHOD_STREAM)
    share = (random_bits.to_uniform(random_bits.bits(seed, jnp.uint32(2**32 - 1))) + 1) / 2

    def between(low: float, high: float) -> Array:
        return low * (high / low) ** share.astype(float)

    learned = turns.strategies[portfolio.local.name]
    metric, fitted = portfolio.local.metric(learned)
    longest = jnp.linalg.norm(jnp.atleast_2d(metric), axis=0).max()
    clear = (turns.evidence["top"] - reached > _CLEAR_FALL * noise.level) & (old["leader"] == LOCAL)
    # The shape of one minimum among many would keep the first population from seeing the others.
    narrow = jnp.asarray(portfolio.local.knows_one_minimum(learned))
    useful = jnp.where(first, ~narrow, verdict.same)
    inherits = jnp.where(noisy, clear, useful) & fitted & (longest < jnp.inf)
    radius = jnp.where(first, _FIRST_RADIUS, between(*_RADII))
    radius = jnp.where(noisy, jnp.where(inherits, longest, _NOISY_RADIUS), radius)
    hop = between(*_HOPS) * step.space.size**0.5 * _HOP_GROWTH ** evidence["score"].clip(0, ENOUGH)
    hop = jnp.where(record < jnp.inf, jnp.where(polishes, _POLISH, hop), between(*_ANYWHERE))
    length = jnp.where(leader == POPULATION, radius, hop)
    if portfolio.has_several:
        length = jnp.maximum(length, _least_length(step.centre.x, portfolio.local.scales))
    turn = Turn(seed, length, metric / longest, inherits & (longest > 0), size)
    strategies = portfolio.begun(turns.strategies, leader, turn)
    return Turns(schedule, evidence, strategies), (leader == LOCAL) & ~polishes


def _least_length(x: Vector, scales: Vector) -> Array:
    """In initial stepsizes, a step that changes half of the largest entry's digits."""
    return vectors.stacked(
        [
            float(jnp.finfo(part.dtype).eps) ** 0.5 * jnp.max(jnp.abs(part.astype(float)) / scale)
            for part, scale in zip(x, scales, strict=True)
        ]
    ).max()


def _can_hop(portfolio: Portfolio) -> bool:
    """Whether a local search can start away from the best point."""
    return portfolio.local.can_hop and portfolio.local.noise.present is False


def _weighed(portfolio: Portfolio, turns: Turns, verdict: Verdict, record: Array) -> Evidence:
    """The evidence after a turn. A scan moves too few entries at once to count as a return."""
    leader, size = turns.schedule["leader"], turns.schedule["size"]
    wide = leader == POPULATION
    if not portfolio.has_several:
        return evidences.after_turn(turns.evidence, verdict, record, 1.0, True)
    worth = (leader != SCAN).astype(float)
    new = evidences.after_turn(turns.evidence, verdict, record, worth, wide)
    # Among countless minima, few searches come back. So the largest population has the last word.
    last = wide & (size == MOST_SIZE) & ~verdict.better
    return {
        **new,
        "score": jnp.where(last, ENOUGH, new["score"]),
        "confirmed": new["confirmed"] | last,
    }


def _next_leader(
    portfolio: Portfolio, old: Schedule, evidence: Evidence, verdict: Verdict
) -> Array:
    if not portfolio.has_several:
        return old["leader"]
    was_local, score = old["leader"] == LOCAL, evidence["score"]
    again = (verdict.same & ~jnp.asarray(portfolio.local.noise.present)) | (
        (old["credit"] > 0) & _can_hop(portfolio)
    )
    again &= (old["size"] > 0) & (score < ENOUGH)
    populates = was_local & ~again & (evidence["record"] < jnp.inf)
    scans = (old["leader"] == POPULATION) & (score < 0) & _can_hop(portfolio)
    leader = jnp.where(populates | portfolio.local.noise.began, POPULATION, LOCAL)
    return jnp.where(scans, SCAN, leader).astype(jnp.int32)
