"""The lines of a journal, to and from trials. docs/checkpoints.md gives the format."""

import json
import math
import reprlib
import sys
from pathlib import Path
from typing import Any, NamedTuple

from stp_jax._tuning import json_lines
from stp_jax._tuning.json_lines import Line
from stp_jax._tuning.labels import is_identical
from stp_jax._tuning.space import KnobSpace, Trial

FORMAT_VERSION = 2
_MARK = "stp_jax_journal"
# A line may have this many characters more than twice the first line that the space writes.
_SPARE_CHARACTERS = 10**6
_DEEPEST = 100
_LARGEST_NUMBER = 2**53
# A file that is refused by this many first bytes is not read to its end.
_START = 4096
_MEND = "Mend that line, or delete it"


class Contents(NamedTuple):
    """What a file holds, and how to add to it.

    Attributes:
        trials: In the order of their lines.
        version: Its format, or None if it has no header yet.
        size: Its bytes up to the end of the last whole line.
        encoding: That of its text.
        line_end: What ends its first line.
        is_ended: Whether something ends its last whole line.
    """

    trials: list[Trial]
    version: int | None = None
    size: int = 0
    encoding: str = "utf-8"
    line_end: str = "\n"
    is_ended: bool = True


class JournalFormat:
    """The lines of one search's journal."""

    def __init__(self, path: Path, space: KnobSpace, maximize: bool) -> None:
        self._path, self._space, self._maximize = path, space, maximize
        self._described = space.described()
        self.header = self._header(FORMAT_VERSION, maximize)

    def line_of(self, trial: Trial, version: int | None) -> str:
        """A trial's line in a file of this format."""
        pairs = zip(self._space.knobs.items(), trial.setting, strict=True)
        settings = {name: knob.stored(code) for (name, knob), code in pairs}
        # JSON has no numbers for these.
        value = None if math.isnan(trial.value) else trial.value
        stored = str(value) if math.isinf(trial.value) else value
        # The header of format 1 does not hold the direction, and is never rewritten.
        direction = {"maximize": self._maximize} if version == 1 else {}
        return json.dumps(
            {"trial": trial.number, "value": stored, "settings": settings} | direction
        )

    def read(self) -> Contents:
        """What the file holds, less a last line that was cut short. Anything else is refused."""
        text, encoding = self._text()
        lines = json_lines.filled_lines(text)
        first = next(lines, None)
        if first is None and "\0" in text:
            raise self._no_journal(1)
        if first is None or (
            self._begins_a_header(first) and not text[first.end :].strip(json_lines.BLANK)
        ):
            return Contents([])
        version, trials, last, line = self._version(first), [], first, next(lines, None)
        while line is not None:
            following = next(lines, None)
            self._check_limits(line)
            if following is not None or not line.is_torn():
                trials.append(self._trial(line))
                last = line
            line = following
        size = len(text[: last.end].encode(encoding))
        return Contents(
            trials, version, size, encoding, first.line_end or "\n", bool(last.line_end)
        )

    def _header(self, version: int, maximize: bool) -> str:
        direction = {} if version == 1 else {"maximize": maximize}
        return json.dumps({_MARK: version, **direction, "space": self._described})

    def _begins_a_header(self, line: Line) -> bool:
        """Whether it is ours, cut short. A first line on its own could be any file's."""
        ours = self._header(1, False), *(self._header(FORMAT_VERSION, up) for up in (False, True))
        return any(header[:-1].startswith(line.text) for header in ours)

    def _text(self) -> tuple[str, str]:
        if not self._path.exists():
            return "", "utf-8"
        with self._path.open("rb") as file:
            start = file.read(_START)
            encoding = json_lines.encoding_of(start)
            first = next(json_lines.filled_lines(start.decode(encoding, "ignore")), None)
            if first is not None and not first.text.startswith("{"):
                raise self._no_journal(first.number)
            file.seek(0)
            return json_lines.decoded(file.read(), encoding)

    def _check_limits(self, line: Line) -> None:
        longest = _SPARE_CHARACTERS + 2 * len(self.header)
        if len(line.text) > longest:
            fault = f"has {len(line.text):,} characters on line {line.number}"
            raise self._refusal(f"{fault}, and the limit is {longest:,}", _MEND)
        if (depth := line.depth()) > _DEEPEST:
            fault = f"has brackets {depth:,} deep on line {line.number}"
            raise self._refusal(f"{fault}, and the limit is {_DEEPEST}", _MEND)

    def _version(self, line: Line) -> int:
        """The format of a header, if it is that of this search."""
        self._check_limits(line)
        header = line.entry()
        version, theirs = header.get(_MARK), header.get("space")
        if isinstance(version, int) and version > FORMAT_VERSION:
            fault = f"has format {reprlib.repr(version)} on line {line.number}"
            raise self._refusal(
                f"{fault}, and this stp_jax reads up to {FORMAT_VERSION}", "Upgrade stp_jax"
            )
        if version not in (1, FORMAT_VERSION) or not isinstance(theirs, dict):
            raise self._no_journal(line.number)
        for name in self._described | theirs:
            if not _is_the_same_leaf(self._described.get(name), theirs.get(name)):
                there, here = (
                    json.dumps(v[name])[:200] if name in v else "absent"
                    for v in (theirs, self._described)
                )
                raise self._refusal(
                    f"is of another space: {name[:80]} is {there} there, on line {line.number}, "
                    f"and {here} here",
                    "Give the space that it was written with, or a new path",
                )
        self._check_direction(header, line)
        return int(version)

    def _check_direction(self, entry: dict[str, Any], line: Line) -> None:
        theirs = entry.get("maximize", self._maximize)
        if not isinstance(theirs, bool):
            fault = f"has a maximize on line {line.number} that is neither true nor false"
            raise self._refusal(fault, "Mend that line")
        if theirs != self._maximize:
            raise self._refusal(
                f"is of a search with maximize={theirs}, going by line {line.number}",
                f"Give maximize={theirs}, or a new path",
            )

    def _trial(self, line: Line) -> Trial:
        entry, where = line.entry(), f"on line {line.number}"
        if not {"trial", "value"} <= entry.keys() or not isinstance(entry.get("settings"), dict):
            raise self._refusal(f"has no trial {where}: {line.text[:80]}", _MEND)
        number, value, settings = entry["trial"], entry["value"], entry["settings"]
        if type(number) not in (int, float) or not abs(number) <= _LARGEST_NUMBER or number % 1:
            fault = f"has the trial {reprlib.repr(number)} {where}"
            raise self._refusal(f"{fault}, which is no whole number up to 2**53", _MEND)
        fits = type(value) is float or (type(value) is int and abs(value) <= sys.float_info.max)
        if not fits and value not in (None, "inf", "-inf"):
            fault = f"has the value {reprlib.repr(value)} {where}"
            raise self._refusal(f"{fault}, which is no number that a float can hold", _MEND)
        self._check_direction(entry, line)
        codes = []
        for name, knob in self._space.knobs.items():
            if name not in settings or (code := knob.restored(settings[name])) is None:
                raise self._refusal(f"has no {name} from {knob} {where}", _MEND)
            codes.append(code)
        return Trial(int(number), tuple(codes), math.nan if value is None else float(value))

    def _no_journal(self, line: int) -> ValueError:
        return self._refusal(f"is no journal of tune, going by line {line}", "Give a new path")

    def _refusal(self, fault: str, cure: str) -> ValueError:
        return ValueError(f"journal {self._path} {fault}. {cure}. The file was left as it is.")


def _is_the_same_leaf(ours: Any, theirs: Any) -> bool:
    """1 and 1.0 are the same end of a range, but the objective can tell them apart as options."""
    if ours is None or ours != theirs:
        return False
    if "fixed" in ours:
        return is_identical(ours["fixed"], theirs["fixed"])
    return all(map(is_identical, ours.get("choice", ()), theirs.get("choice", ())))
