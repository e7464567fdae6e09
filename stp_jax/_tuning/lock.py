"""A lock on a path, which the system drops when its holder dies."""

import contextlib
import errno
import os
import sys
from pathlib import Path

from stp_jax._checks import warn

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _opened(file: Path) -> int:
    """A descriptor to lock. NFS locks only a file that is open for writing."""
    try:
        return os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError:
        if not file.is_file():
            raise
        return os.open(file, os.O_RDONLY)  # It may be another user's.


_held: set["Lock"] = set()


class Lock:
    """Locks a file of its own beside the path, since an editor may replace the one at the path."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.with_name(f".{path.name}.lock")
        self._descriptor: int | None = None

    def acquire(self) -> bool:
        """Takes the lock, or takes it again if its file is gone. False if another holds it."""
        while not self._is_in_place():
            self._close()
            try:
                self._file.parent.mkdir(parents=True, exist_ok=True)
                self._descriptor = _opened(self._file)
            except OSError:
                if self._file == self._path or not self._path.is_file():
                    raise
                self._file = self._path  # In a folder that is read only, nobody can replace it.
                continue
            _held.add(self)
            try:
                _lock(self._descriptor)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    self._close()
                    return False
                warn(
                    f"The file system of {self._path} has no locks ({error.strerror}). "
                    "Take care that only one search at a time uses this journal."
                )
        return True

    def release(self) -> None:
        """Gives the lock up, and removes its file."""
        if self._is_in_place() and self._file != self._path:
            with contextlib.suppress(OSError):
                self._file.unlink()
        self._close()

    def _is_in_place(self) -> bool:
        try:
            descriptor = self._descriptor
            return descriptor is not None and os.path.samestat(
                os.fstat(descriptor), self._file.stat()
            )
        except OSError:
            return False

    def _close(self) -> None:
        _held.discard(self)
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)


def _leave_to_the_parent() -> None:
    """Closes the locks in a forked worker, which could keep them after its parent has died."""
    for lock in list(_held):
        lock._close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_to_the_parent)
