"""The plan of a run: which strategies and metrics it has. Only this file looks at sizes.

The plan is static. It follows from the leaves, the bounds and whether the objective is fixed, so
what a run does not need is never compiled.
"""

import dataclasses
from typing import Any

import numpy as np

from stp_jax._arrays import vectors
from stp_jax._arrays.layout import worth_factoring
from stp_jax._arrays.vectors import Vector
from stp_jax._checks import warn
from stp_jax._evaluation.evaluator import needs_low_memory
from stp_jax._evaluation.form import Form
from stp_jax._methods.adaptive.augmented_lagrangian import LinePenalty, PopulationPenalty
from stp_jax._methods.adaptive.drift import Drift, FlatDrift
from stp_jax._methods.adaptive.handover import Handover
from stp_jax._methods.adaptive.in_batches import InBatches
from stp_jax._methods.adaptive.in_one_call import InOneCall
from stp_jax._methods.adaptive.merit import Merit
from stp_jax._methods.adaptive.metrics import Diagonal, Full, LimitedMemory, PerLeaf, Uniform
from stp_jax._methods.adaptive.model_restarts import (
    PolishedRestarts,
    PopulationRestarts,
    WideRestarts,
)
from stp_jax._methods.adaptive.noise import (
    BatchMonitor,
    ChangeMonitor,
    FixedMonitor,
    LevelMonitor,
    Monitor,
    TermsMonitor,
)
from stp_jax._methods.adaptive.on_lines import OnLines
from stp_jax._methods.adaptive.on_wide_lines import OnDenseLines, OnLowRankLines
from stp_jax._methods.adaptive.population_turn import PopulationTurn
from stp_jax._methods.adaptive.prelude import FindingScale
from stp_jax._methods.adaptive.restarts import BasinHopping, Restarts
from stp_jax._methods.adaptive.schedule import Schedule
from stp_jax._methods.adaptive.search import AdaptivePlan
from stp_jax._methods.adaptive.strategies.evolution_strategy import EvolutionStrategy
from stp_jax._methods.adaptive.strategies.newton import LimitedNewton, Newton
from stp_jax._methods.adaptive.strategies.population import (
    MIN_LINES,
    Population,
    SeparablePopulation,
    WidePopulation,
    WideSeparablePopulation,
)
from stp_jax._methods.adaptive.strategies.pursuit import Pursuit
from stp_jax._methods.adaptive.strategies.random_lines import RandomLines, is_a_network
from stp_jax._methods.adaptive.strategies.scale_finder import ScaleFinder
from stp_jax._methods.adaptive.strategies.scan import Scan
from stp_jax._methods.adaptive.strategies.spsa import Spsa
from stp_jax._methods.adaptive.strategies.stencils import StencilSearch
from stp_jax._methods.adaptive.strategies.sweep import SmoothSweep, Sweep
from stp_jax._methods.adaptive.strategies.trust_region import TrustRegion
from stp_jax._methods.adaptive.strategies.wide_trust_region import WideTrustRegion
from stp_jax._methods.adaptive.strategy import Strategy
from stp_jax._methods.probing import check_tau
from stp_jax._space.space import Space
from stp_jax._step.method import Memory

# Above this many parameters, a population that is stuck on a plateau has not finished learning its
# metric.
_SOON_SHAPED = 10
# The most parameters for which a run in a box opens with a scan.
_MAX_OPENED = 32
# The most parameters with a full metric, which takes n² numbers and 2n evaluations before its first
# use.
_MAX_FULL = 200
# The most parameters with a population. Beyond that, it is too slow to learn anything within a run.
_MAX_POPULATION = 2**13
# On a rough network, a population's turn ends after this number of lines, divided by n.
_POPULATION_WORK = 1e6
# The most parameters with a limited-memory metric. Beyond that, the default budget has under five
# sweeps.
_MAX_SWEPT = 10**5
# The most parameters with a length for each entry. Beyond that, no budget could learn them.
_MAX_DIAGONAL = 10**6
# The most entries of a Jacobian of the terms. A state holds two such matrices.
_MAX_SLOPES = 2**22
# With a width, the most entries of a step's points or terms: a gigabyte in float32.
_MAX_IN_A_CALL = 2**28


def factored_leaves(leaves: list[Any]) -> frozenset[int]:
    """The leaves worth low-rank directions, in a model that is too large for a population."""
    return _matrices(leaves) if vectors.size(leaves) > _MAX_POPULATION else frozenset()


def _matrices(leaves: list[Any]) -> frozenset[int]:
    """The matrices among the leaves, if they hold half of the entries or more."""
    matrices = worth_factoring(leaves)
    mostly = 2 * sum(leaves[index].size for index in matrices) >= vectors.size(leaves)
    return matrices if mostly else frozenset()


def has_units(space: Space) -> bool:
    """Whether each entry gets a unit of its own, as the parameters of a fit need."""
    return space.size <= _MAX_FULL


def _fits_a_model(n: int, form: Form) -> bool:
    return n <= _MAX_FULL and form.size * n <= _MAX_SLOPES


def kept_terms(space: Space, given: Form) -> Form:
    """The terms to keep. Residuals are of use only to a model."""
    return given if _fits_a_model(space.size, given) else dataclasses.replace(given, residuals=0)


def warn_of_unused_lines(tau: int, n: int) -> None:
    """Warns if `tau` is going to be reduced to n."""
    if n < tau and n <= _MAX_FULL:
        warn(
            f"tau is {tau}, but {n} parameters have a use for only {n} directions, so a batch has "
            f"{2 * n} points. To fill a device or a pool of workers, give width in place of tau: "
            "the number of points that it takes at once."
        )


def make_plan(
    space: Space, scales: Vector, tau: int, stored: Memory, *, fixed: bool
) -> AdaptivePlan:
    """The plan for a run with these initial stepsizes, which may go on from a `stored` memory."""
    form = Form.kept_in(stored)
    if form and _fits_a_model(space.size, form):
        return _with_a_model(space, min(tau, space.size), form, fixed=fixed)
    if space.size <= _MAX_FULL and not form:
        return _with_a_scale_finder(_with_full_metric(space, min(tau, space.size), fixed=fixed))
    check_tau(tau)
    lines = _random_lines(space, scales, tau, stored, fixed=fixed)
    if form:
        return _with_a_penalty(lines, form, fixed=fixed)
    return _with_a_scale_finder(_with_random_lines(space, lines, stored, fixed=fixed))


def _with_a_scale_finder(plan: AdaptivePlan) -> AdaptivePlan:
    """The plan with a scale finder beside its population, if it suits one number that changes."""
    if plan.schedule.fixed or plan.schedule.form:
        return plan

    def with_it(strategies: tuple[Strategy[Any], ...]) -> tuple[Strategy[Any], ...]:
        return *strategies, *(ScaleFinder(s.tau) for s in strategies if isinstance(s, Population))

    preludes = (FindingScale(s) for s in plan.strategies if isinstance(s, Population))
    return dataclasses.replace(
        plan,
        strategies=with_it(plan.strategies),
        resting=with_it(plan.resting),
        prelude=next(preludes, plan.prelude),
    )


def _random_lines(
    space: Space, scales: Vector, tau: int, stored: Memory, *, fixed: bool
) -> RandomLines:
    # A metric would shorten the axes that a penalty stiffens, which would stiffen it further.
    n, layout = space.size, space.layout
    metric = Uniform(n, (n,)) if Form.kept_in(stored) else _diagonal(space, stored, fixed)
    pairs = zip(layout.parts, scales, strict=True)
    even = all(scale.size == 1 for part, scale in pairs if part[0] in layout.factored)
    low_rank = bool(layout.factored) and even and isinstance(metric, PerLeaf)
    return RandomLines(
        metric, tau, low_rank, needs_low_memory(n, tau), is_a_network(space), not fixed
    )


def make_wide_plan(
    space: Space, scales: Vector, width: int, stored: Memory, *, fixed: bool
) -> AdaptivePlan:
    """The plan for a run whose steps are one call on `width` points."""
    n, form = space.size, Form.kept_in(stored)
    # Unless a call has room for a whole gradient, random lines train faster than a model does.
    trains = n > _MAX_FULL and width < 2 * n and (is_a_network(space) or not fixed)
    if "strategies" in stored:  # It may have begun with another width.
        trains = Pursuit.name in stored["strategies"]
    if form or not (trains or n > _MAX_SWEPT):
        _check_width(width, n, form)
        return _with_a_scale_finder(_with_stencils(n, width, form, fixed=fixed))
    lines = _random_lines(space, scales, (width - 1) // 2, stored, fixed=fixed)
    lines = dataclasses.replace(lines, wide=True)
    if not lines.low_rank or space.box is not None:
        _check_width(width, n, form)
        return _with_a_scale_finder(_with_dense_lines(lines, width, fixed=fixed))
    monitor = Monitor() if fixed else ChangeMonitor()
    schedule = Drift(fixed=True, alternates=False) if fixed else Schedule(fixed=False)
    return OnLowRankLines(_on_random_lines(lines, gives_way=False), monitor, schedule, points=width)


def _with_dense_lines(lines: RandomLines, width: int, *, fixed: bool) -> AdaptivePlan:
    n = lines.metric.size
    populated = not fixed and n <= _MAX_POPULATION
    points = width - 1 - populated
    lines = dataclasses.replace(lines, tau=(points - 1) // 2, low_rank=False, low_memory=False)
    local = _on_random_lines(lines, gives_way=populated)
    if fixed:
        return OnDenseLines(
            local, BatchMonitor(), Drift(fixed=True, alternates=False), points=points
        )
    if not populated:
        return OnDenseLines(local, ChangeMonitor(), Schedule(fixed=False), points=points)
    population = _beside(lines, WideSeparablePopulation)
    schedule = _population_turn(lines, alternates=True)
    return OnDenseLines((*local, population), LevelMonitor(False), schedule, points=points)


def _check_width(width: int, n: int, form: Form) -> None:
    if width * max(n, form.size) > _MAX_IN_A_CALL:
        what = "parameters" if n >= form.size else "terms"
        raise ValueError(
            f"width is {width:,}, but with {max(n, form.size):,} {what} it can be at most "
            f"{_MAX_IN_A_CALL // max(n, form.size):,}, since a step holds all of its points and "
            "their terms. Give a smaller width, or tau in its place."
        )


def _with_stencils(n: int, width: int, form: Form, *, fixed: bool) -> AdaptivePlan:
    monitor: Monitor = BatchMonitor() if fixed else LevelMonitor(for_local_search=True)
    monitor = TermsMonitor(form) if form and not fixed else monitor
    points = width - 1 - isinstance(monitor, LevelMonitor)
    lines, averages = (points - 1) // 2, not fixed
    local: StencilSearch = Newton(points, n, Full(n))
    population: Population = WidePopulation(lines, Full(n), averages=averages)
    if n > _MAX_FULL:
        local = LimitedNewton(points, n, LimitedMemory(n))
        population = WideSeparablePopulation(lines, Diagonal(n), averages=averages)
    if form:
        local = WideTrustRegion(points, n, form)
    merit = PopulationPenalty(form) if form.constraints else Merit()
    if form and not _fits_a_model(n, form):
        alone = PopulationRestarts(fixed=fixed, form=form)
        return InOneCall((population,), monitor, alone, merit, points=points)
    schedule = WideRestarts(
        fixed=fixed, form=form, awaits_stall=bool(local.division.num_bases or form)
    )
    return InOneCall((local, population), monitor, schedule, merit, points=points)


def _with_a_model(space: Space, tau: int, form: Form, *, fixed: bool) -> AdaptivePlan:
    n = space.size
    return InBatches(
        strategies=(TrustRegion(tau, form, n), Population(max(tau, MIN_LINES), Full(n))),
        monitor=Monitor() if fixed else TermsMonitor(form),
        schedule=PolishedRestarts(fixed=fixed, form=form),
        merit=PopulationPenalty(form) if form.constraints else Merit(),
    )


def _with_a_penalty(lines: RandomLines, form: Form, *, fixed: bool) -> AdaptivePlan:
    return OnLines(
        strategies=_on_random_lines(lines, gives_way=False),
        monitor=Monitor() if fixed else TermsMonitor(form),
        schedule=Schedule(fixed=fixed, form=form, roams=True),
        merit=LinePenalty(form, lines.tau),
        keeps_probes=not lines.low_rank,
    )


def _with_full_metric(space: Space, tau: int, *, fixed: bool) -> AdaptivePlan:
    n, metric = space.size, Full(space.size)
    options = {"averages": not fixed, "keeps_shape": n > _SOON_SHAPED}
    both = Sweep(tau, metric), Population(max(tau, MIN_LINES), metric, **options)
    if not fixed:
        return OnLines(both, LevelMonitor(for_local_search=True), Restarts(fixed=False))
    opens = space.box is not None and n <= _MAX_OPENED
    return OnLines((*both, Scan(tau, opens)), FixedMonitor(), BasinHopping(fixed=True, opens=opens))


def _on_random_lines(lines: RandomLines, *, gives_way: bool) -> tuple[Strategy[Any], ...]:
    tau = lines.tau
    spsa = (Spsa(tau, lines),) if lines.trains else ()
    return Pursuit(tau, lines, gives_way), *spsa, EvolutionStrategy(tau, lines, gives_way=False)


def _drift(space: Space, stored: Memory) -> type[Drift]:
    kept = stored.get("iterate", {}).get("x", space.leaves)
    return Drift if list(map(np.shape, kept)) == list(map(np.shape, space.leaves)) else FlatDrift


def _beside(lines: RandomLines, kind: type[Population]) -> Population:
    """The population of a run on random lines."""
    tau, metric = max(lines.tau, MIN_LINES), Diagonal(lines.metric.size)
    return kind(tau, metric, averages=lines.trains, gives_way=True)


def _population_turn(lines: RandomLines, *, alternates: bool) -> Schedule:
    steps = _POPULATION_WORK / lines.metric.size / max(lines.tau, MIN_LINES)
    last_step = steps if lines.network else np.inf
    return PopulationTurn(fixed=False, alternates=alternates, last_step=last_step)


def _with_random_lines(
    space: Space, lines: RandomLines, stored: Memory, *, fixed: bool
) -> AdaptivePlan:
    n, tau, populated = space.size, lines.tau, space.size <= _MAX_POPULATION
    local = _on_random_lines(lines, gives_way=populated)
    keeps_probes = not lines.low_rank
    if not fixed and not populated:
        return OnLines(local, ChangeMonitor(), Schedule(fixed=False), keeps_probes=keeps_probes)

    others: tuple[Strategy[Any], ...] = ()
    if populated:
        others += (_beside(lines, SeparablePopulation),)
    rules: Any = {"fixed": fixed, "alternates": populated and not lines.low_memory}
    schedule: Schedule = _drift(space, stored)(**rules)
    if not fixed:
        schedule = _population_turn(lines, alternates=rules["alternates"])
    # On a network, a pursuit gains more with the evaluations that the first sweeps would take.
    if fixed and n <= _MAX_SWEPT and not (len(space.leaves) > 1 and _matrices(space.leaves)):
        others += (sweep := SmoothSweep(tau, LimitedMemory(n)),)
        schedule = Handover(**rules, sweep=sweep, sweeps=not lines.low_memory)
    monitor = FixedMonitor() if fixed else LevelMonitor(for_local_search=False)
    active, resting = ((), others) if lines.low_memory else (others, ())
    return OnLines((*local, *active), monitor, schedule, resting=resting, keeps_probes=keeps_probes)


def _diagonal(space: Space, stored: Memory, fixed: bool) -> Diagonal:
    """The metric of random lines, with a length for each entry or for each leaf."""
    n, several = space.size, len(space.leaves) > 1
    # Under noise a length takes many probes to learn, and one for each entry has no low rank.
    by_leaf = (not fixed or several) if space.layout.factored else (not fixed and several)
    usual, other = Diagonal(n), PerLeaf(n, tuple(space.layout.sizes))
    if by_leaf or n > _MAX_DIAGONAL:
        usual, other = other, usual
    # A run that began with the other kind, under other bounds or an older release, keeps to it.
    axes = stored.get("strategies", {}).get(Pursuit.name, {}).get("axes", ())
    kept = np.shape(axes)[-1] == other.num_axes != usual.num_axes
    return other if kept else usual
