"""Runs the trials of a Python objective: one after another, or side by side in an executor."""

import contextlib
import functools
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import numpy as np

from stp_jax._drivers.python.host import Calls, Host
from stp_jax._tuning.active_trial import ActiveTrial, Ended, ExpectedOutput, WorkerPool, read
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
        self._active: dict[int, ActiveTrial] = {}
        self._ended: Ended
        self._calls, self._has_stages = Calls(host.executor, self._note, self._blame), False

    def work(
        self, trials: Sequence[ActiveTrial], ended: Ended, meanwhile: Callable[[], None]
    ) -> None:
        self._ended = ended
        self._active |= {active.number: active for active in trials}
        alone = self._host.executor is None or len(self._active) == 1
        for active in trials:
            settings = self._space.for_a_trial(active.setting, alone=alone)
            call = self._host.fun, active, self._expected, settings, *self._args
            self._calls.submit(active.number, follow, *call)
        while self._calls:
            self._calls.wait_until(len(self._calls) - 1)
            if self._has_stages:
                break

    def halt(self) -> None:
        for active in self._active.values():
            active.is_dropped = True
        # Only a thread shows its curve here, and only a thread hears that it is dropped.
        self._calls.close(awaited=lambda n: n in self._active and self._active[n].curve is not None)

    def _note(self, number: int, trial: Trial | None) -> None:
        self._has_stages |= trial is not None and trial.curve is not None
        if number in self._active and not (self._active[number].is_dropped and trial and trial.cut):
            self._ended(number, trial)
            del self._active[number]

    def _blame(self, number: int) -> str:
        setting = self._space.shown(self._active[number].setting)
        return (
            f"The trial with {setting} raised, and a search that goes on may try it again. "
            "Return NaN for a setting that fails."
        )


def follow(
    fun: Callable[..., Any], active: ActiveTrial, expected: ExpectedOutput, *call: Any
) -> Trial | None:
    """Runs a trial until it ends or is cut, unless it is too late. An executor calls this."""
    if time.time() > active.deadline:
        return None
    output, reading = fun(*call), functools.partial(read, expected=expected, traced=False)
    if not isinstance(output, Iterator):
        active.last = reading("fun returned", output)
        return active.trial()
    active.curve = []
    with contextlib.closing(output) if isinstance(output, Generator) else contextlib.nullcontext():
        for each in output:
            if not active.take(reading("fun yielded", each)):
                break
    return active.trial()
