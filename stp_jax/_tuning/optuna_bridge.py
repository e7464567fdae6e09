"""`optuna_sampler`, which needs Optuna only once it is called."""

from typing import Any

import numpy as np

from stp_jax._checks import import_extra, whole_number


def optuna_sampler(seed: int | None = None) -> Any:
    """The search of `tune`, as a sampler for an Optuna study with any directions. Needs optuna.

    It learns only from the study, so any number of workers can share a storage. It uses
    failed and pruned trials, keeps away from running ones, and heeds the trials' constraints.

    Args:
        seed: The same seed and the same trials so far give the same next trial. By default it is
            drawn at random.

    Examples:
        >>> import optuna
        >>> study = optuna.create_study(sampler=stp_jax.optuna_sampler(seed=0))
        >>> study.optimize(lambda trial: abs(trial.suggest_int("depth", 1, 30) - 7), n_trials=20)
        >>> study.best_params
        {'depth': 7}
    """
    entropy = np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))
    import_extra("optuna", "optuna")
    from stp_jax._tuning.optuna_study import StpSampler

    return StpSampler(entropy.generate_state(4).tolist())
