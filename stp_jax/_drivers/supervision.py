"""What Python does between a run's steps: the bar, the callback, the clock and the rescue."""

import abc
import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from stp_jax._checks import is_traced, number
from stp_jax._drivers.pace import SECONDS_PER_CHUNK
from stp_jax._drivers.progress import Bar
from stp_jax._drivers.result import Status
from stp_jax._drivers.run import Limits

ResultT = TypeVar("ResultT")


class Runner(abc.ABC, Generic[ResultT]):
    """A run that Python moves on, a little at a time.

    Attributes:
        limits: The run's limits, with the default budget filled in.
        deadline: The `time.time()` after which nothing is to begin.
        how_to_go_on: The advice that an exception's note gives on resuming the run.
    """

    limits: Limits
    deadline = np.inf
    how_to_go_on = (
        "To go on, give its params as the start and its state as state=, with the same key."
    )

    @abc.abstractmethod
    def running(self) -> np.ndarray:
        """For each chain, whether it has steps left."""

    @abc.abstractmethod
    def advance(self, seconds: float) -> None:
        """Takes at least one step, and no more than fit in about `seconds`."""

    @abc.abstractmethod
    def result(self) -> ResultT:
        """The result, if the budget were spent now."""

    @abc.abstractmethod
    def counts_and_values(self) -> tuple[Any, Any, Any]:
        """The steps, evaluations and value of each chain, at less cost than a `result`."""

    def begin(self) -> None:
        """Does what comes before the first step and counts as running time."""

    def compile(self) -> None:
        """Compiles what `begin` has shown to be needed. That is no running time."""

    def finish(self) -> None:
        """Lets what is under way come to its end, once there is no time to begin more."""

    def halt(self) -> None:
        """Brings to an end what an exception has left under way."""

    def result_so_far(self) -> ResultT:
        """The result, with the chains that have steps left marked as stopped."""
        result: Any = self.result()
        code = np.where(self.running(), np.int32(Status.STOPPED), result.status.code)
        return result._replace(status=Status(jax.device_put(code)))


@dataclasses.dataclass(frozen=True)
class Watch:
    """What the caller wants of a run while it goes on. The bar shows `sign` times the value."""

    should_stop: Callable[[Runner], Any] | None = None
    max_seconds: float | None = None
    progress: bool = False
    sign: float = 1.0


def read_watch(callback: Any, max_seconds: Any, progress: bool) -> Watch:
    """Checks the arguments of these names."""
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback must be a function of the result so far, but got {type(callback).__name__}."
        )
    if max_seconds is not None:
        max_seconds = number("max_seconds", max_seconds, finite=False)
        if not is_traced(max_seconds) and max_seconds < 0:
            raise ValueError(f"max_seconds must be 0 or more, but got {max_seconds}.")
    should_stop = None if callback is None else lambda runner: callback(runner.result_so_far())
    return Watch(should_stop, max_seconds, progress)


def supervise(runner: Runner[ResultT], watch: Watch) -> ResultT:
    """Runs to the end, or until the caller's callback or time limit ends the run."""
    deadline = time.perf_counter() + (np.inf if watch.max_seconds is None else watch.max_seconds)
    limits = runner.limits
    bar = Bar(limits.max_evals, limits.max_steps, watch.sign) if watch.progress else None

    def report() -> None:
        if bar is not None:
            steps, num_evals, values = map(np.asarray, runner.counts_and_values())
            best = np.fmin.reduce(values.ravel(), initial=np.inf)
            bar.show(int(steps.max()), int(num_evals.max()), float(best))

    try:
        runner.begin()
        report()
        began = time.perf_counter()
        runner.compile()
        deadline += time.perf_counter() - began
        runner.deadline = time.time() + deadline - time.perf_counter()
        while runner.running().any() and (left := deadline - time.perf_counter()) > 0:
            runner.advance(min(left, SECONDS_PER_CHUNK))
            report()
            if watch.should_stop is not None and watch.should_stop(runner):
                return runner.result_so_far()
        runner.finish()
        return runner.result()
    except BaseException as error:
        rescue(runner, error)
        raise
    finally:
        if bar is not None:
            bar.close()


def rescue(runner: Runner, error: BaseException) -> None:
    """Hands the result so far to the exception that ends the run."""
    # Whatever else goes wrong here, a second Ctrl-C included, the first exception is the news.
    with contextlib.suppress(Exception, KeyboardInterrupt):
        runner.halt()
    with contextlib.suppress(Exception):
        attach(error, runner.result_so_far(), runner.how_to_go_on)


def attach(error: BaseException, result: Any, advice: str) -> None:
    """Makes a result the exception's `stp_result`, with a note that says so."""
    with contextlib.suppress(Exception):
        note = (
            f"The run so far, with {np.sum(np.asarray(result.num_evals), dtype=int)} evaluations, "
            f"is in this exception's stp_result. {advice}"
        )
        # This goes through the dict, since an exception that is a frozen dataclass refuses
        # attributes.
        notes = [line for line in getattr(error, "__notes__", ()) if "stp_result" not in line]
        vars(error).update(stp_result=result, __notes__=[*notes, note])
