"""How far a compiled loop goes before it comes back to Python."""

import time

from stp_jax._checks import INT32_MAX

# Coming back costs as much as thousands of fast steps, so it happens this seldom.
SECONDS_A_STRETCH = 0.2
# Early timings are mostly overhead, so a stretch grows by no more than this over the last.
_MOST_GROWTH = 1000


class Pace:
    """Times each stretch of steps, to choose the length of the next."""

    def __init__(self) -> None:
        self._began, self._steps, self._seconds = 0.0, 0, 0.0

    def stop(self) -> None:
        """Ends the timing of a stretch."""
        self._seconds = time.perf_counter() - self._began

    def next_stop(self, count: int, seconds: float = SECONDS_A_STRETCH) -> int:
        """Begins a stretch at step `count`, and returns the step at which it should end."""
        growth = min(seconds / max(self._seconds, 1e-9), _MOST_GROWTH)
        self._began, self._steps = time.perf_counter(), max(1, int(self._steps * growth))
        return min(count + self._steps, INT32_MAX)

    def shorten(self, steps: int) -> None:
        """Notes that the stretch at hand takes no more than `steps`."""
        self._steps = min(self._steps, steps)
