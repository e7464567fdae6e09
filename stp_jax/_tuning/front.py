"""The search for a Pareto front: the expected gain in hypervolume, under a model of each objective.

The hypervolume is the volume that the front dominates, up to a reference point. A candidate's
expected gain is the integral, over what is not dominated yet, of the chance that it dominates each
point there. The integral is sampled along rays from the reference point, which takes as long for
four objectives and thousands of trials as for two and ten.

References: Emmerich and others, "Single- and multiobjective evolutionary optimization assisted by
Gaussian random field metamodels", 2006. Golovin and Zhang, "Random hypervolume scalarizations for
provable multi-objective black box optimization", 2020.
"""

from collections.abc import Callable

import numpy as np

from stp_jax._tuning.evidence import Evidence
from stp_jax._tuning.objectives import undominated
from stp_jax._tuning.surrogate import Surrogate

# The reference point lies behind the front's worst values by at least this share of its extent.
_MARGIN = 0.1
# The reference point also lies behind the worst scores that the models expect at this many random
# places.
_ANYWHERE = 192
# The number of samples of the integral, each on a ray of its own.
_RAYS = 1024
# The range of the samples' distances beyond the front, in units of its extent.
_BEYOND = (1e-3, 1.0)
# A logistic function stands in for the normal distribution function, which a slope of 1.702 would
# match. It is made steeper, since the doubts of several models add up to too much exploring.
_LOGISTIC_SLOPE = 1.702 / 0.75


class FrontSurrogate:
    """A model for each of several objectives, with the interface of `Surrogate`.

    Attributes:
        centres: The places of the front, or of the best trial while none is feasible.
    """

    def __init__(
        self,
        evidence: list[Evidence],
        ordered: np.ndarray,
        rng: np.random.Generator,
        *,
        screening: bool = False,
    ) -> None:
        first, curves = evidence[0], evidence[0].curves
        self._evidence, self._rng = evidence, rng
        self._target_stage = (
            0 if curves is None else curves.rungs[0] if screening else curves.length
        )
        losses = np.column_stack([each.losses_at(self._target_stage) for each in evidence])
        rivals = np.flatnonzero(np.isfinite(losses[:, 0]) & ~(first.excess > 0) & first.rivals)
        self._front = rivals[undominated(losses[rivals])]
        leaders = rng.permutation(self._front).tolist() or first.ranking[:1].tolist()
        self.centres = first.places[leaders]
        self._models = [
            Surrogate(each, ordered, rng, screening=screening, front=leaders) for each in evidence
        ]
        self._varying = [k for k, model in enumerate(self._models) if model.has_losses]
        self._reached = np.isfinite(losses[:, 0])

    def acquisition(self, under_way: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The acquisition function, which maps places to their worth beside those `under_way`."""
        # A failure is modelled on its own. As a bad score, it would blur every objective's model.
        success = self._models[0].success(under_way)
        if not (len(self._front) and self._varying):
            acquisition = self._models[min(self._varying, default=0)].acquisition(under_way)
            return lambda places: acquisition(places) + success(places)
        scores = np.column_stack(
            [self._evidence[k].scores_at(self._target_stage) for k in self._varying]
        )
        forecasts = [self._models[k].forecast(under_way) for k in self._varying]
        anywhere = self._rng.random((_ANYWHERE, self.centres.shape[1]))
        worst = np.array([forecast(anywhere)[0].max() for forecast in forecasts])
        points, volumes = _samples_beyond(
            scores[self._front], scores[self._reached], worst, self._rng
        )
        feasibility = self._models[0].feasibility(under_way)
        if len(under_way):  # What they are expected to dominate is no gain any more.
            means = np.column_stack([forecast(under_way)[0] for forecast in forecasts])
            volumes = np.where((means[:, None] <= points).all(axis=2).any(axis=0), 0, volumes)

        def at(places: np.ndarray) -> np.ndarray:
            rarity = np.ones((len(places), _RAYS), np.float32)  # 1 over the chance to dominate.
            for forecast, bar in zip(forecasts, points.T, strict=True):
                mean, deviation = np.array(forecast(places), np.float32)[:, :, None]
                logits = _LOGISTIC_SLOPE / deviation * (mean - bar.astype(np.float32))
                rarity *= 1 + np.exp(logits.clip(-20, 80 / len(forecasts)))  # No overflow.
            gain = np.sum(volumes / rarity, axis=1)
            return np.log(gain + 1e-300) + feasibility(places) + success(places)

        return at

    def limits(self, place: np.ndarray, under_way: np.ndarray) -> dict[int, np.ndarray]:
        """By stage, a row of losses for each trial of the front. A trial that one dominates is cut.

        It is then behind that trial in every objective, and is expected to end behind it too.
        """
        curves = self._evidence[0].curves
        if curves is None or self._target_stage != curves.length:
            return {}
        columns = []
        for evidence, model in zip(self._evidence, self._models, strict=True):
            bars = np.array([evidence.losses_at(rung)[self._front] for rung in curves.rungs])
            if model.has_losses:
                ends = evidence.scores_at(curves.length)[self._front]
                bars = np.maximum(bars, model.losses_foretelling(ends, place, under_way))
            columns.append(bars)
        return dict(zip(curves.rungs, np.stack(columns, axis=-1), strict=True))


def _samples_beyond(
    front: np.ndarray, scores: np.ndarray, worst: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points that the front does not dominate, and the weight of each in the integral.

    `scores` are those of all trials, and `worst` has the highest that each model expects anywhere.
    """
    ideal, nadir, count = front.min(axis=0), front.max(axis=0), front.shape[1]
    # A front that is still small must not hide the trade-offs that lie beside it.
    reference = np.max([nadir + _MARGIN * (nadir - ideal), scores.max(axis=0), worst], axis=0)
    extent = np.where(reference > ideal, reference - ideal, 1.0)
    rays = np.abs(rng.normal(size=(_RAYS, count))) + 1e-9
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    reaches = np.full((len(front), _RAYS), np.inf)
    for gains, shares in zip(((reference - front) / extent).T, rays.T, strict=True):
        reaches = np.minimum(reaches, gains[:, None] / shares)
    gaps = np.geomspace(*_BEYOND, _RAYS)
    lengths = reaches.max(axis=0) + gaps
    points = reference - lengths[:, None] * rays * extent
    # Where trials tie for the best, the objective has likely reached its floor.
    ties = np.sum(scores <= ideal + _BEYOND[0] * extent, axis=0)
    doubts = np.where(points < ideal, ties**2, 1).prod(axis=1)
    return points, gaps * lengths ** (count - 1) / doubts
