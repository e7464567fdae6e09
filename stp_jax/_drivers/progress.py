"""One tqdm bar for a run, however many chains it has."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from stp_jax._checks import INT32_MAX, import_extra
from stp_jax._drivers.pace import Pace
from stp_jax._drivers.run import Limits, total_evals
from stp_jax._evaluation.points import nan_as_worst
from stp_jax._transforms.chains import any_chain, least_of_chains, most_of_chains
from stp_jax._transforms.shard_types import while_loop


class Bar:
    """Shows steps if they are the only limit, or else evaluations, and the best value so far."""

    def __init__(self, max_evals: int | None, max_steps: int | None, sign: float = 1.0) -> None:
        import_extra("tqdm", "progress")
        self._in_steps = max_evals is None
        self._tqdm = import_extra("tqdm.auto", "progress").tqdm(
            total=max_steps if self._in_steps else max_evals,
            unit="step" if self._in_steps else "eval",
        )
        self._best, self._sign = np.inf, sign
        self.pace = Pace()

    def show(self, steps: int, num_evals: int, value: float) -> None:
        """Moves the bar on."""
        self._best = min(self._best, value)
        self._tqdm.set_postfix_str(f"best={self._sign * self._best:.6g}", refresh=False)
        self._tqdm.update((steps if self._in_steps else num_evals) - self._tqdm.n)

    def close(self) -> None:
        """Ends the bar as a full one, also after an early stop."""
        self._tqdm.total = self._tqdm.n
        self._tqdm.close()


# A compiled program may run in several threads at once, so each run carries its bar's number.
_open_bars: dict[int, Bar] = {}
_bar_numbers = itertools.count(1)


def _report(*arrays: Any) -> tuple[np.int32, np.int32]:
    """Returns the bar's number and the step at which to report next, or -1 after the end."""
    number, quiet, goes_on, (max_evals, max_steps), steps, num_evals, value = jax.tree.map(
        lambda array: array.item(), arrays
    )
    if quiet:
        return np.int32(0), np.int32(INT32_MAX if goes_on else -1)
    if number == 0:
        number = next(_bar_numbers)
        _open_bars[number] = Bar(max_evals, max_steps)
    bar = _open_bars[number]
    bar.pace.stop()
    bar.show(steps, num_evals, value)
    if not goes_on:
        _open_bars.pop(number).close()
    return np.int32(number), np.int32(bar.pace.next_stop(steps) if goes_on else -1)


def with_bar(
    run_until: Callable[[Any, Array], Any],
    running: Callable[[Any], Array],
    carry: Any,
    limits: Limits,
    quiet: Any,
) -> Any:
    """A whole run inside one program, in chunks with a report after each."""
    import_extra("tqdm", "progress")
    totals = jax.tree.map(
        lambda limit: most_of_chains(jnp.asarray(limit)), (limits.max_evals, limits.max_steps)
    )

    def chunk(loop: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        number, until, carry = loop
        carry = run_until(carry, until)
        number, until = io_callback(
            _report,
            (jax.ShapeDtypeStruct((), jnp.int32),) * 2,
            *(number, quiet, any_chain(running(carry.state)), totals),
            most_of_chains(carry.state.count),
            most_of_chains(total_evals(carry.state)),
            least_of_chains(nan_as_worst(carry.state.value)),
        )
        return number, until, carry

    return while_loop(lambda loop: loop[1] >= 0, chunk, (jnp.int32(0), jnp.int32(0), carry))[2]
