"""Runs the trials of a Python objective: one after another, or side by side in an executor."""

import contextlib
import functools
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import numpy as np

from stp_jax._drivers.python.host import Calls, Host
from stp_jax._tuning.run import ActiveTrial, Ended, ExpectedOutput, WorkerPool, read
from stp_jax._tuning.space import KnobSpace, Trial


class HostWorkers(WorkerPool):
    """Python workers. Plain trials run in rounds, and staged ones as soon as there is room."""

    def __init__(
        self,
        host: Host,
        space: KnobSpace,
        args: tuple[Any, ...],
        size: int,
        expected: ExpectedOutput,
    ) -> None:
        self._host, self._space, self._args, self._expected = host, space, args, expected
        self.size, self.dtype = size, np.dtype(float)
        self._runs: dict[int, ActiveTrial] = {}
        self._ended: Ended
        self._calls, self._has_stages = Calls(host.executor, self._note, self._blame), False

    def work(
        self, runs: Sequence[ActiveTrial], ended: Ended, meanwhile: Callable[[], None]
    ) -> None:
        self._ended = ended
        self._runs |= {run.number: run for run in runs}
        alone = self._host.executor is None or len(self._runs) == 1
        for run in runs:
            settings = self._space.for_a_trial(run.setting, alone=alone)
            call = self._host.fun, run, self._expected, settings, *self._args
            self._calls.submit(run.number, follow, *call)
        while self._calls:
            self._calls.wait_until(len(self._calls) - 1)
            if self._has_stages:
                break

    def halt(self) -> None:
        for run in self._runs.values():
            run.is_dropped = True
        # Only a thread shows its curve here, and only a thread hears that it is dropped.
        self._calls.close(awaited=lambda n: n in self._runs and self._runs[n].curve is not None)

    def _note(self, number: int, trial: Trial | None) -> None:
        self._has_stages |= trial is not None and trial.curve is not None
        if number in self._runs and not (self._runs[number].is_dropped and trial and trial.cut):
            self._ended(number, trial)
            del self._runs[number]

    def _blame(self, number: int) -> str:
        return (
            f"The trial with {self._space.shown(self._runs[number].setting)} raised, and a search "
            "that goes on may try it again. Return NaN for a setting that fails."
        )


def follow(
    fun: Callable[..., Any], run: ActiveTrial, expected: ExpectedOutput, *call: Any
) -> Trial | None:
    """Runs a trial until it ends or is cut, unless it is too late. An executor calls this."""
    if time.time() > run.deadline:
        return None
    output, reading = fun(*call), functools.partial(read, expected=expected, traced=False)
    if not isinstance(output, Iterator):
        run.last = reading("fun returned", output)
        return run.trial()
    run.curve = []
    with contextlib.closing(output) if isinstance(output, Generator) else contextlib.nullcontext():
        for each in output:
            if not run.take(reading("fun yielded", each)):
                break
    return run.trial()
