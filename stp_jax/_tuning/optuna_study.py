"""An Optuna study as trials in a space of knobs, and the sampler that searches that space."""

import dataclasses
import math
import threading
import weakref
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from stp_jax._tuning.evidence import evidence_of
from stp_jax._tuning.knob import Choice, Integer, Knob, Real
from stp_jax._tuning.objectives import DIRECTIONS, Objectives
from stp_jax._tuning.search import Search
from stp_jax._tuning.space import KnobSpace, Setting, Trial

Distributions = dict[str, BaseDistribution]
Params = dict[str, Any]

# A choice reaches the storage only when the objective asks for it. Until then, this tells the other
# threads of it: by sampler, and then by the study's name and the trial's number.
_chosen: weakref.WeakKeyDictionary[Any, dict[tuple[str, int], Params]] = weakref.WeakKeyDictionary()
_choosing = threading.Lock()


class StpSampler(optuna.samplers.BaseSampler):
    """Chooses together the parameters that all trials share, and then each other one in turn."""

    def __init__(self, key_data: list[int]) -> None:
        self._key_data = key_data

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> Distributions:
        shared = _shared(_all_trials(study))
        return {name: each for name, each in shared.items() if name not in _enqueued(trial)}

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: Distributions
    ) -> Params:
        if not search_space:
            return {}
        # A sampler around this one has fixed what is left out, presumably as in the last trial.
        complete = [other for other in _all_trials(study) if other.state == TrialState.COMPLETE]
        fixed = {name: complete[-1].params[name] for name in _shared(complete)}
        return self._choose(study, trial, search_space, fixed)

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        return self._choose(study, trial, {param_name: param_distribution}, {})[param_name]

    def after_trial(self, study: optuna.Study, trial: FrozenTrial, *_: Any, **__: Any) -> None:
        with _choosing:
            _chosen.get(self, {}).pop((study.study_name, trial.number), None)

    def _choose(
        self, study: optuna.Study, trial: FrozenTrial, wanted: Distributions, fixed: Params
    ) -> Params:
        """Samples values, for one thread at a time."""
        with _choosing:
            chosen = _chosen.setdefault(self, {})

            def params_of(one: FrozenTrial) -> Params:
                if one.state.is_finished():
                    return one.params
                return chosen.get((study.study_name, one.number), {}) | _enqueued(one) | one.params

            others = {t.number: (t, params_of(t)) for t in _all_trials(study)}
            others.pop(trial.number, None)
            given = fixed | params_of(trial)
            aims = _objectives_of(study)
            new = self._sample(aims, trial.number, list(others.values()), wanted, given)
            chosen[study.study_name, trial.number] = given | new
            return new

    def _sample(
        self,
        objectives: Objectives,
        number: int,
        others: list[tuple[FrozenTrial, Params]],
        wanted: Distributions,
        given: Params,
    ) -> Params:
        """Values for the `wanted` parameters that suit those which trial `number` is `given`."""
        # Parameters that go with the wanted ones are modelled too, and held if they are given.
        beside = _shared([t for t, params in others if _setting(wanted, params) is not None])
        beside = {name: each for name, each in beside.items() if name not in wanted}
        held = {name: each for name, each in beside.items() if _setting({name: each}, given)}
        both = wanted | {name: beside[name] for name in beside if name not in given} | held
        alike = [(t, found) for t, params in others if (found := _setting(both, params))]
        space = _PartlyHeldSpace(list(map(_knob, both.values())), _setting(held, given) or ())
        finished = [pair for pair in alike if pair[0].state.is_finished()]
        ended, length = trials_of(finished, len(objectives.signs))
        running = [setting for other, setting in alike if not other.state.is_finished()]
        # A trial that has not got as far as these parameters may be about to, in another process.
        unsure = {t.number for t, _ in others if t.number < number and t.values is None}
        skipped = len(unsure - {other.number for other, _ in alike})
        key_data = [*self._key_data, zlib.crc32(repr(list(wanted)).encode())]
        search = Search(space, key_data, [], np.dtype(float), repeats=True)
        rivals = [t.setting[len(both) - len(held) :] == space.held for t in ended]
        evidence = evidence_of(space, ended, objectives, length, rivals)
        codes = search.propose(evidence, running, 1, skipped=skipped)[0].setting
        return {name: _value(wanted[name], c) for name, c in zip(wanted, codes, strict=False)}


@dataclasses.dataclass(frozen=True)
class _PartlyHeldSpace(KnobSpace):
    """A space whose last knobs are `held` at these codes."""

    held: Setting

    def settings_at(self, places: np.ndarray) -> np.ndarray:
        settings = super().settings_at(places)
        settings[:, len(self.flat_knobs) - len(self.held) :] = self.held
        return settings

    def all_settings(self) -> Iterator[Setting]:
        return iter(()) if self.held else super().all_settings()


def _all_trials(study: optuna.Study) -> list[FrozenTrial]:
    """The trials of all brackets, though `HyperbandPruner`'s study shows only one of them."""
    return optuna.Study.get_trials(study, deepcopy=False)


def _enqueued(trial: FrozenTrial) -> Params:
    return trial.system_attrs.get("fixed_params", {})


def _shared(trials: list[FrozenTrial]) -> Distributions:
    """The parameters that vary, and that all complete trials have alike."""
    shared = optuna.search_space.intersection_search_space(trials)
    return {name: each for name, each in shared.items() if not each.single()}


def _objectives_of(study: optuna.Study) -> Objectives:
    signs = tuple(DIRECTIONS[direction.name.lower()] for direction in study.directions)
    return Objectives(tuple(map(str, range(len(signs)))), signs)


def trials_of(ended: list[tuple[FrozenTrial, Setting]], count: int = 1) -> tuple[list[Trial], int]:
    """The trials on `count` objectives, and their stages: each step reported, and then the end."""
    constraints = [getattr(t, "constraints", {}) for t, _ in ended]  # Old releases have none.
    names = sorted(set().union(*constraints))
    steps = np.array(sorted(set().union(*(trial.intermediate_values for trial, _ in ended))))
    trials = []
    for (trial, setting), own in zip(ended, constraints, strict=True):
        curve, is_complete = _curve(trial, steps), trial.state == TrialState.COMPLETE
        is_cut = trial.state == TrialState.PRUNED and bool(curve)
        unfinished = [curve[-1] if is_cut else math.nan] * count
        value, *others = trial.values if is_complete else unfinished
        # A constraint that is not set is met, unless the trial may not have come so far.
        excess = tuple(own.get(name, -math.inf) for name in names) if own or is_complete else ()
        rest = tuple((other, curve) for other in others)
        trials.append(Trial(trial.number, setting, value, curve, is_cut, excess, None, rest))
    return trials, 1 + len(steps) if any(trial.cut for trial in trials) else 0


def _curve(trial: FrozenTrial, steps: np.ndarray) -> tuple[float, ...]:
    """A trial's values at these steps, up to its last report, interpolated between reports."""
    if not trial.intermediate_values:
        return ()
    own, values = zip(*sorted(trial.intermediate_values.items()), strict=True)
    return tuple(np.interp(steps[steps <= own[-1]], own, values, left=math.nan).tolist())


def _has_steps(distribution: Any) -> bool:
    """Whether its codes count steps from the low end."""
    return distribution.step is not None and not distribution.log


def _knob(distribution: Any) -> Knob:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(tuple(range(len(distribution.choices))))
    if _has_steps(distribution):
        return Integer(0, round((distribution.high - distribution.low) / distribution.step), False)
    kind = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, distribution.log)


def _setting(distributions: Distributions, params: Params) -> Setting | None:
    """The setting of these parameters, or None unless each has a value in its distribution."""
    codes = [_code(each, params[name]) for name, each in distributions.items() if name in params]
    found = tuple(code for code in codes if code is not None)
    return found if len(found) == len(distributions) else None


def _code(distribution: Any, value: Any) -> float | None:
    try:
        code = float(distribution.to_internal_repr(value))
    except ValueError:
        return None
    if isinstance(distribution, CategoricalDistribution):
        return code
    if not distribution.low <= code <= distribution.high:
        return None
    return (
        round((code - distribution.low) / distribution.step, 0)
        if _has_steps(distribution)
        else code
    )


def _value(distribution: Any, code: float) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[int(code)]
    if _has_steps(distribution):
        return min(distribution.low + int(code) * distribution.step, distribution.high)
    return distribution.to_external_repr(code)
