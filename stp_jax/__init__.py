"""Derivative-free optimization for JAX, built on the Stochastic Three Points method."""

from stp_jax import baselines, directions, knobs, problems, profiles, stepsizes, theory
from stp_jax._drivers.minimize import minimize, multistart
from stp_jax._drivers.python.ask_tell import AskTell
from stp_jax._drivers.python.host import host
from stp_jax._drivers.python.scipy_bridge import scipy_method
from stp_jax._drivers.result import History, Result, Status
from stp_jax._evaluation.terms import Terms
from stp_jax._methods.adaptive import adaptive
from stp_jax._methods.planner import planner
from stp_jax._methods.three_points import pstp, stp
from stp_jax._step.optimizer import Optimizer
from stp_jax._step.state import State
from stp_jax._tuning.optuna_bridge import optuna_sampler
from stp_jax._tuning.result import Tuning
from stp_jax._tuning.staged import staged
from stp_jax._tuning.tune import tune

__version__ = "0.3.0"

__all__ = [
    "AskTell",
    "History",
    "Optimizer",
    "Result",
    "State",
    "Status",
    "Terms",
    "Tuning",
    "adaptive",
    "baselines",
    "directions",
    "host",
    "knobs",
    "minimize",
    "multistart",
    "optuna_sampler",
    "planner",
    "problems",
    "profiles",
    "pstp",
    "scipy_method",
    "staged",
    "stepsizes",
    "stp",
    "theory",
    "tune",
]
