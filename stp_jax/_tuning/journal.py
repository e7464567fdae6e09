"""The file that keeps a search's trials, whatever happens to it or to the process."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from stp_jax._checks import add_notes, warn
from stp_jax._tuning.journal_format import Begun, Contents, JournalFormat
from stp_jax._tuning.knob import Choice
from stp_jax._tuning.labels import is_numbered
from stp_jax._tuning.lock import Lock
from stp_jax._tuning.objectives import Objectives
from stp_jax._tuning.space import KnobSpace, Trial


class Journal:
    """A journal. It reads its file at once, but only appends, and only after `open`.

    New lines have the encoding and the line ends of the old ones.

    Attributes:
        trials: The trials that the file held inside the space, and then those written since.
        interrupted: The trials that were under way when the last search ended.
        next_number: The first trial number that no line has used.
    """

    def __init__(self, path: Path, form: JournalFormat, lock: Lock) -> None:
        self._path, self._form, self._lock = path, form, lock
        self._hold_the_lock()
        self._contents = contents = form.read()
        self.trials, self._told_of = list(contents.trials), set(contents.begun)
        ended = {trial.number for trial in self.trials}.union(contents.outside)
        tried = {trial.setting for trial in self.trials}
        self.interrupted = [
            (number, setting)
            for number, setting in sorted(contents.begun.items())
            if number not in ended and setting is not None and setting not in tried
        ]
        self.next_number = max(ended | self._told_of, default=-1) + 1
        self._is_open, self._as_left = False, None
        if contents.outside:
            warn(
                f"{len(contents.outside)} of the journal's trials lie outside this space. They "
                "stay in the file, and are left out of the search."
            )

    def check_stages(self, num_stages: int) -> None:
        """Refuses trials of another length, whose values cannot be compared."""
        for trial in self.trials:
            length, is_whole = len(trial.curve or ()), not trial.cut and math.isfinite(trial.value)
            if length > num_stages or (is_whole and 0 < length < num_stages):
                raise ValueError(
                    f"journal {self._path} has a trial of {length} stages, but num_stages is "
                    f"{num_stages}. Give the number that it was written with, or a new path. The "
                    "file was left as it is."
                )

    def open(self) -> None:
        """Makes the file, or drops what follows its last whole line."""
        self._is_open = True
        with self._named_in_errors():
            self._make_whole()

    def write(self, trial: Trial, under_way: Sequence[Begun]) -> None:
        """Adds a trial, with those under way that no line has told of, and waits for the disk."""
        self.trials.append(trial)
        with self._named_in_errors():
            if self._is_as_left():
                others = [begun for begun in under_way if begun[0] not in self._told_of]
                self._append([self._form.line_of(trial, others, self._contents)])
                self._told_of.update(number for number, _ in others)
            else:
                self._make_whole()

    def close(self) -> None:
        """Makes the file whole. A failure must not hide the search's own result or exception."""
        try:
            self._make_whole()
        except (OSError, ValueError) as error:
            warn(f"The journal may lack trials, as it could not be written: {error}")

    @contextlib.contextmanager
    def _named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cure = "Make room on its disk, or copy it to a place where it can be written."
            add_notes(error, [f"The journal {self._path} could not be written. {cure}"])
            raise

    def _make_whole(self) -> None:
        """Adds all that the file lacks, as it may if it was deleted or edited during the search."""
        if not self._is_open or self._is_as_left():
            return
        self._hold_the_lock()
        self._contents = contents = self._read_or_set_aside()
        present = {trial[:2] for trial in contents.trials}
        lacking = [trial for trial in self.trials if trial[:2] not in present]
        with self._path.open("ab") as file:
            file.truncate(contents.size)
        start = [self._form.header] if contents.version is None else [""] * (not contents.is_ended)
        self._append([*start, *(self._form.line_of(trial, [], contents) for trial in lacking)])
        if contents.version is None:
            _sync_folders(self._path)

    def _hold_the_lock(self) -> None:
        if not self._lock.acquire():
            raise ValueError(
                f"journal {self._path} is in use by another search that is still running. Wait for "
                "it to end, or give a new path. The file was left as it is."
            )

    def _read_or_set_aside(self) -> Contents:
        try:
            return self._form.read()
        except ValueError as error:
            names = (self._path.with_name(f"{self._path.name}.{n}.bak") for n in itertools.count(1))
            aside = self._path.rename(next(name for name in names if not name.exists()))
            warn(
                f"The journal was changed during the search, and could no longer be read. It is "
                f"now {aside.name}, and a new one has all trials. The fault: {error}"
            )
            return Contents()

    def _append(self, lines: list[str]) -> None:
        text = "".join(line + self._contents.line_end for line in lines)
        self._as_left = None  # So a line that a full disk or Ctrl-C cuts short is mended.
        # Opened anew each time, since an editor saves by putting another file in its place.
        with self._path.open("ab") as file:
            file.write(text.encode(self._contents.encoding))
            file.flush()
            os.fsync(file.fileno())
            self._as_left = _stamp(os.fstat(file.fileno()))

    def _is_as_left(self) -> bool:
        return self._path.exists() and _stamp(self._path.stat()) == self._as_left


def _stamp(status: os.stat_result) -> Any:
    return status.st_ino, status.st_size, status.st_mtime_ns


def _sync_folders(path: Path) -> None:
    """Waits until the disk has a new file's name, and those of the folders that may be new too."""
    for folder in path.parents:
        with contextlib.suppress(OSError):  # Some systems cannot open or sync a folder.
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def journal_at(
    path: Any, space: KnobSpace, objectives: Objectives, stack: contextlib.ExitStack
) -> Journal:
    """The journal that the user has named, locked until the stack is closed."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'journal must be a path like "trials.jsonl", but got {path!r}.')
    path = Path(path).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"journal is {path}, which is no file. Give a file's name.")
    lock = Lock(path)
    stack.callback(lock.release)
    journal = Journal(path, JournalFormat(path, space, objectives), lock)
    stack.callback(journal.close)
    if journal.trials:
        _warn_of_namesakes(space)
    return journal


def _warn_of_namesakes(space: KnobSpace) -> None:
    for name, knob, *_ in space.flat_knobs:
        if isinstance(knob, Choice) and any(map(is_numbered, knob.labels)):
            warn(
                f"{name} has options with the same name, so the journal knows them only by their "
                f"order: {knob}. If that has changed, its trials now stand for the wrong options. "
                "Keep the order, or in a new journal choose among names and look the option up."
            )
