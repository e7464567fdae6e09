"""Runs each case in a process of its own, so that one which crashes or hangs takes no other along.

Compiling takes most of the time, so several cases do that at once. A case that times something
then waits until the others are idle.
"""

import dataclasses
import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple


class Finding(NamedTuple):
    """What a case has found: sentences to print, and numbers to keep."""

    summary: str
    figures: Mapping[str, Any] = {}
    status: str = "passed"  # Or "failed", or "skipped".


# A case returns its finding, or else a timing: what is left to do while nothing else runs.
Timing = Callable[[], Finding]
Case = Callable[[], Finding | Timing]


def _work(case: Case, parent: Connection) -> None:
    try:
        found = case()
        if not isinstance(found, Finding):
            parent.send(None)
            parent.recv()
            found = found()
    except Exception as error:
        summary = f"{type(error).__name__}: {error}"[:500]
        found = Finding(summary, {"traceback": traceback.format_exc()}, "failed")
    parent.send(found)


@dataclasses.dataclass
class _Worker:
    name: str
    process: Any
    connection: Connection

    @staticmethod
    def start(name: str, case: Case) -> "_Worker":
        context = multiprocessing.get_context("spawn")  # A fork of JAX can deadlock.
        ours, theirs = context.Pipe()
        process = context.Process(target=_work, args=(case, theirs), daemon=True)
        process.start()
        theirs.close()  # So that the death of the process ends the pipe.
        return _Worker(name, process, ours)

    def answer(self, timeout: float) -> Finding | None:
        """Its finding, after which it has ended. None if it is ready to be timed."""
        found = Finding(f"It took more than {timeout:g} s. Raise --timeout.", status="failed")
        try:
            if self.connection.poll() and (found := self.connection.recv()) is None:
                return None
        except (EOFError, ConnectionError):
            self.process.join()
            found = Finding(f"Its process died with code {self.process.exitcode}.", status="failed")
        self.process.kill()
        self.process.join()
        return found


def _answers(workers: list[_Worker], timeout: float) -> Iterator[tuple[_Worker, Finding | None]]:
    """The next answer of each worker, as they come."""
    busy, deadline = {worker.connection: worker for worker in workers}, time.monotonic() + timeout
    while busy:
        for connection in wait(busy, deadline - time.monotonic()) or list(busy):
            worker = busy.pop(connection)
            yield worker, worker.answer(timeout)


def findings(
    cases: Mapping[str, Case], at_once: int, timeout: float
) -> Iterator[tuple[str, Finding]]:
    """Each case's name and finding, as they come. Its compiling and its timing get `timeout` s."""
    names = list(cases)
    for first in range(0, len(names), at_once):
        workers = [_Worker.start(name, cases[name]) for name in names[first : first + at_once]]
        ready = []
        for worker, found in _answers(workers, timeout):
            if found is None:
                ready.append(worker)
            else:
                yield worker.name, found
        for worker in ready:
            if worker.process.is_alive():
                worker.connection.send("Your turn")
            [(_, found)] = _answers([worker], timeout)
            yield worker.name, found
