"""`scipy_method`: our optimizers as a custom method of `scipy.optimize.minimize`."""

import collections
import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from stp_jax._arrays import random_bits
from stp_jax._checks import INT32_MAX, import_extra, is_real, number, positive, whole_number
from stp_jax._drivers.python.host import Host
from stp_jax._drivers.python.host_run import HostRun
from stp_jax._drivers.result import Status
from stp_jax._drivers.run import Run, read_limits
from stp_jax._drivers.supervision import Watch, supervise
from stp_jax._evaluation.terms import Terms
from stp_jax._methods.adaptive import adaptive
from stp_jax._step.method import Plan
from stp_jax._step.optimizer import stepper_of
from stp_jax._step.state import State, is_feasible
from stp_jax._transforms.devices import float64_on_the_cpu

# SciPy's codes: 0 is success, and 99 a stop by the callback.
_MESSAGES = {
    0: "Converged: the value no longer improves.",
    1: "Maximum number of function evaluations has been reached.",
    2: "Maximum number of iterations has been reached.",
    3: "No finite value found.",
    4: "Diverged: the objective seems to have no minimum.",
    5: "Infeasible: no point that meets the constraints was found.",
    99: "`callback` raised `StopIteration`.",
}
_CODES = {Status.CONVERGED: 0, Status.NO_FINITE_VALUE: 3, Status.DIVERGED: 4, Status.INFEASIBLE: 5}
# `tol` is held against the progress of this many steps a parameter: several sweeps of `adaptive`.
_WINDOW = 6
_DEFAULT_TOL = 1e-15
_FAR_OUT = 1e150


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    seed: Any = 0,
    initial_stepsize: Any = None,
    stochastic: bool = False,
    disp: bool = False,
    catol: float | None = None,
    **others: Any,
) -> Any:
    """`adaptive` as a `method` of `scipy.optimize.minimize`, in float64 on the CPU.

    JAX's own float64 setting and default device stay as they are, inside `fun` and `callback` too.
    The arguments from `maxfev` on go in SciPy's `options`.

    Args:
        fun: Called as `fun(x, *args)` with a NumPy vector.
        x0: The start.
        args: More arguments for `fun`.
        bounds: A `scipy.optimize.Bounds`, or a (min, max) pair for each entry, with None for open.
        constraints: A dict, a `LinearConstraint` or a `NonlinearConstraint`, or a list of them.
        callback: Called after each step, as `callback(x)` or `callback(intermediate_result)`.
            It may raise `StopIteration` to end the run.
        tol: Ends the run once 6(n+1) steps in a row have gained at most `tol·max(1, |f|)`, and at
            most that share of the whole gain. By default the threshold is 1e-15, or that share of
            the whole gain if this is below 1. Unless the objective has proved smooth there, a
            wider search must also have found nothing better.
        maxfev: A hard limit on the evaluations. With neither limit, min(1000(n+1), 10⁶).
        maxiter: A limit on the steps, each of which tries one direction, or one point of a model.
        seed: An integer, or a `numpy.random.Generator` to draw one from. None draws a fresh one.
        initial_stepsize: As in `adaptive`: a number, or one for each entry.
        stochastic: Says that `fun` is noisy. It gets no key. The run then returns its best
            estimate when the budget is spent, and reports no success unless no noise has shown.
        disp: Prints why the run ended.
        catol: By how much a constraint may be off at a success. By default, 1e-8.
        **others: Derivatives are ignored, and unknown options get a warning.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `success`, `status`, `message`, `nfev` and `nit`.
        Under constraints it also has `maxcv`, the greatest violation.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> minimize(rosen, [-1.2, 1.0], method=stp_jax.scipy_method).x.round(5)
        array([1., 1.])
    """
    optimize = import_extra("scipy.optimize", "scipy")
    unknown = [k for k, v in others.items() if v is not None and k not in ("jac", "hess", "hessp")]
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", optimize.OptimizeWarning, 3)
    x0 = np.atleast_1d(np.asarray(x0, np.float64))
    lower, upper = _read_bounds(bounds, len(x0))
    maxfev, maxiter = _read_limit("maxfev", maxfev, 1), _read_limit("maxiter", maxiter, 0)
    monitor = _StopTest(callback, tol, len(x0))
    constraints = _read_constraints(constraints, len(x0))
    catol = None if catol is None else positive("catol", catol)

    def terms(x: np.ndarray, *_: Any) -> Any:
        value = _unboxed(fun(x.copy(), *args))
        return _with_constraints(value, constraints, x, catol) if constraints else value

    objective = Host(_as_set_now(terms), None)

    with float64_on_the_cpu():
        stepper = stepper_of(adaptive(initial_stepsize, lower=lower, upper=upper))
        limits = read_limits(maxfev, maxiter, None, static=True)
        run = Run(objective, stepper, (), limits, bool(stochastic))
        key_data = random_bits.key_words(jax.random.key(_read_seed(seed)))
        runner = HostRun(run, x0, key_data, None)
        rounds = runner.chains[0].rounds
        watch = Watch(
            lambda _: monitor.should_stop(
                np.array(rounds.position.x[0]), rounds.position.state, rounds.cost.plan
            )
        )
        result = jax.device_get(supervise(runner, watch))
        form, more = rounds.form, {}
        if form.constraints:
            off = form.violations(form.split(result.state.memory[form.name])[2])
            more["maxcv"] = float(np.abs(off).max())

    status = monitor.status
    if status is None:
        spent = 2 if result.num_steps == maxiter else 1
        status = _CODES.get(int(result.status), spent)
    if disp:
        print(_MESSAGES[status])
    return optimize.OptimizeResult(
        x=np.array(result.params),
        fun=float(result.value),
        success=status == 0,
        status=status,
        message=_MESSAGES[status],
        nfev=int(result.num_evals),
        nit=int(result.num_steps),
        **more,
    )


class _StopTest:
    """Calls the callback after each step, and applies `tol`. `status` says if it ended the run."""

    def __init__(self, callback: Callable[..., Any] | None, tol: float | None, n: int) -> None:
        self._callback = None if callback is None else _as_set_now(callback)
        self._wants_result = callback is not None and _names(callback) == {"intermediate_result"}
        self._tol = None if tol is None else number("tol", tol)
        # The value, and the largest entry of x, after each of the last steps.
        self._recent: collections.deque[Any] = collections.deque(maxlen=_WINDOW * (n + 1))
        self._first = np.inf
        self.status: int | None = None

    def should_stop(self, x: np.ndarray, state: State, plan: Plan) -> bool:
        value = float(state.value)
        settled = is_feasible(state) and self._has_settled(value, np.abs(x).max())
        if settled and plan.is_at_a_minimum(state.memory):
            self.status = 0
        try:
            self._call_back(x, value, state)
        except StopIteration:
            self.status = 99
        return self.status is not None

    def _call_back(self, x: np.ndarray, value: float, state: State) -> None:
        if self._callback is None:
            return
        if not self._wants_result:
            self._callback(x)
            return
        counts = {"nit": int(state.count), "nfev": int(state.num_evals) + 1}
        result = import_extra("scipy.optimize", "scipy").OptimizeResult(x=x, fun=value, **counts)
        self._callback(intermediate_result=result)

    def _has_settled(self, value: float, size: float) -> bool:
        # Far out, the run itself tells a minimum from the end of the numbers.
        if not np.isfinite(value) or max(size, -value) > _FAR_OUT:
            return False
        self._first = self._first if self._recent else value
        self._recent.append((value, size))
        # Until something is gained, the stepsize may still be looking for the problem's scale.
        if len(self._recent) != self._recent.maxlen or value == self._first:
            return False
        (before, size_before), whole_gain = self._recent[0], self._first - value
        if self._tol is None:
            return before - value <= _DEFAULT_TOL * min(1, whole_gain)
        threshold = self._tol * min(max(1, abs(value)), whole_gain)
        return bool(before - value <= threshold and size <= 2 * max(size_before, 1))


def _names(function: Callable[..., Any]) -> set[str]:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # By default it would evaluate the annotations.
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        return set(inspect.signature(function, **options).parameters)
    except ValueError:  # Some built-in functions do not say.
        return set()


def _unboxed(value: Any) -> Any:
    return np.squeeze(value) if isinstance(value, list | tuple) else value


def _as_set_now(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps a function to run under the current float64 setting, default device and mesh."""
    enabled = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    device, mesh = jax.config.jax_default_device, jax.sharding.get_mesh()  # type: ignore[attr-defined]

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(enabled), jax.default_device(device), jax.set_mesh(mesh):
            return function(*args, **kwargs)

    return wrapped


def _read_bounds(bounds: Any, n: int) -> tuple[Any, ...]:
    if bounds is None:
        return None, None
    try:
        if hasattr(bounds, "lb"):
            lower, upper = bounds.lb, bounds.ub
        else:
            lower = [-np.inf if low is None else low for low, _ in bounds]
            upper = [np.inf if high is None else high for _, high in bounds]
        return tuple(np.broadcast_to(np.ravel(side).astype(float), n) for side in (lower, upper))
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds, or a (min, max) pair for each of the {n} "
            f"entries of x0, but got {bounds!r}."
        ) from None


def _read_limit(name: str, limit: Any, minimum: int) -> int | None:
    if limit is None:
        return None
    is_endless = is_real(limit) and np.ndim(limit) == 0 and limit > INT32_MAX
    return INT32_MAX if is_endless else whole_number(name, limit, minimum)


def _read_seed(seed: Any) -> int:
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be an integer from 0 up, a NumPy Generator or None, but got {seed!r}."
        ) from None


class Constraint(NamedTuple):
    """lower ≤ fun(x) ≤ upper."""

    fun: Callable[[np.ndarray], Any]
    lower: Any
    upper: Any


def _read_constraints(constraints: Any, n: int) -> list[Constraint]:
    """Reads a dict, a `LinearConstraint`, a `NonlinearConstraint`, or an iterable of them."""
    if constraints is None:
        return []
    several = isinstance(constraints, Iterable) and not isinstance(constraints, dict)
    return [_read_constraint(one, n) for one in (constraints if several else [constraints])]


def _read_constraint(given: Any, n: int) -> Constraint:
    if isinstance(given, dict):
        kind, fun = str(given.get("type")).lower(), given.get("fun")
        if kind not in ("eq", "ineq") or not callable(fun):
            raise ValueError(
                f'A dict in constraints needs a "type" of "eq" or "ineq", and a function as "fun", '
                f"but got {given!r}."
            )
        return Constraint(
            lambda x: fun(x, *given.get("args", ())), 0, 0 if kind == "eq" else np.inf
        )
    if not hasattr(given, "lb") or not (hasattr(given, "A") or hasattr(given, "fun")):
        raise TypeError(
            "constraints must hold dicts, LinearConstraints or NonlinearConstraints, "
            f"but holds a {type(given).__name__}."
        )
    if np.any(np.logical_and(given.keep_feasible, np.not_equal(given.lb, given.ub))):
        raise ValueError(
            "constraints has keep_feasible=True, but scipy_method keeps only to bounds. Leave it "
            "out, and let fun return NaN where it cannot be evaluated."
        )
    if hasattr(given, "fun"):
        return Constraint(given.fun, given.lb, given.ub)
    if given.A.shape[-1] != n:
        raise ValueError(
            f"A LinearConstraint has a matrix of shape {given.A.shape}, but x0 has {n} entries. "
            "Give it a column for each."
        )
    return Constraint(lambda x: given.A @ x, given.lb, given.ub)


def _with_constraints(
    value: Any, constraints: list[Constraint], x: np.ndarray, tolerance: Any
) -> Terms:
    """The terms at `x`, where the objective has this value."""
    inequalities, equalities = [], []
    for fun, *sides in constraints:
        found = np.ravel(fun(x.copy())).astype(float)
        try:
            lower, upper = (np.broadcast_to(np.ravel(side), found.shape) for side in sides)
        except ValueError:
            raise ValueError(
                f"One of the constraints returned {found.size} numbers, but its lb and ub have "
                f"shapes {np.shape(sides[0])} and {np.shape(sides[1])}. "
                "Give one bound, or one for each."
            ) from None
        equal = lower == upper
        below, above = (lower > -np.inf) & ~equal, (upper < np.inf) & ~equal
        equalities.append(found[equal] - lower[equal])
        inequalities += [lower[below] - found[below], found[above] - upper[above]]
    return Terms(value, inequalities=inequalities, equalities=equalities, tolerance=tolerance)
