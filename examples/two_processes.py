"""Spreads chains, and then directions, over two processes with `jax.distributed`.

Both run on this machine's loopback. On a cluster, start one on each machine with the address of
the first. Run it with `python -m examples.two_processes`.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils

import stp_jax


def work(address: str, process: int) -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    fun, x0, _ = stp_jax.problems.mgh("extended_rosenbrock", 16)
    starts, key = np.random.default_rng(0).normal(size=(8, 16)), jax.random.key(0)

    def chains(mesh: jax.sharding.Mesh | None) -> jax.Array:
        options = {"optimizer": stp_jax.stp(), "mesh": mesh, "max_steps": 64}
        return stp_jax.multistart(fun, starts, key=key, **options).value

    def directions(mesh: jax.sharding.Mesh | None) -> jax.Array:
        opt = stp_jax.adaptive(tau=16, mesh=mesh)
        return stp_jax.minimize(fun, np.asarray(x0), key=key, optimizer=opt, max_steps=8).value

    for run in (chains, directions):
        spread = multihost_utils.process_allgather(run(mesh), tiled=True)
        np.testing.assert_allclose(spread, run(None), rtol=1e-4)
        if process == 0:
            print(f"{run.__name__} on {mesh.size} devices: best {spread.min():.6g}, as on one.")
    jax.distributed.shutdown()


def main() -> list[int]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "examples.two_processes", address]
    workers = [subprocess.Popen([*command, str(process)]) for process in range(2)]
    try:
        return [worker.wait(timeout=300) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if len(sys.argv) == 3:
        work(sys.argv[1], int(sys.argv[2]))
    else:
        sys.exit(any(main()))
