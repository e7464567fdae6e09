"""Chooses how many steps a compiled loop takes before it returns to Python."""

import time

from stp_jax._checks import INT32_MAX

# A return to Python costs as much as thousands of fast steps, so it happens this seldom.
SECONDS_PER_CHUNK = 0.2
# Early timings are mostly overhead, so a chunk grows by no more than this over the last.
_MAX_GROWTH = 1000


class Pace:
    """Times each chunk of steps, to choose the length of the next."""

    def __init__(self) -> None:
        self._began, self._steps, self._seconds = 0.0, 0, 0.0

    def stop(self) -> None:
        """Ends the timing of a chunk."""
        self._seconds = time.perf_counter() - self._began

    def next_stop(self, count: int, seconds: float = SECONDS_PER_CHUNK) -> int:
        """Begins a chunk at step `count`, and returns the step at which it should end."""
        growth = min(seconds / max(self._seconds, 1e-9), _MAX_GROWTH)
        self._began, self._steps = time.perf_counter(), max(1, int(self._steps * growth))
        return min(count + self._steps, INT32_MAX)

    def shorten(self, steps: int) -> None:
        """Notes that the chunk at hand takes no more than `steps`."""
        self._steps = min(self._steps, steps)
