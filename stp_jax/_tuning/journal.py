"""A search's trials in a JSON Lines file. docs/checkpoints.md gives the format."""

import codecs
import json
import math
import os
import re
from pathlib import Path
from typing import Any

from stp_jax._tuning.space import KnobSpace, Trial

FORMAT_VERSION = 1
_MARK = "stp_jax_journal"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_STRING = re.compile(r'"(?:[^"\\]|\\.)*(?:"|\\?$)')
# A crash of the system can leave zeros, and some editors add marks at either end.
_BLANK = " \t\r\n\0\x1a\xa0\ufeff"
# What is refused by its start is not read to its end.
_START = 4096


class Journal:
    """Reads the file at once, but changes it only from `open` on, and only at its end.

    New lines have the encoding and the line ends of the old ones.

    Attributes:
        trials: Those that the file held, in the order of their numbers.
    """

    def __init__(self, path: Any, space: KnobSpace) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f'journal must be a path like "trials.jsonl", but got {path!r}.')
        self._path, self._space = Path(path).expanduser().absolute(), space
        self._header = json.dumps({_MARK: FORMAT_VERSION, "space": space.described()})
        self._kept, self._encoding, self._line_end = "", "utf-8", "\n"
        content, encoding = self._read()
        lines = _LINE.findall(content)
        if filled := self._whole_lines(lines):
            self._check_header(filled[0][1])
            self._kept, self._encoding = "".join(lines[: filled[-1][0] + 1]), encoding
            self._line_end = lines[0][len(lines[0].rstrip("\r\n")) :] or self._line_end
        trials = [self._trial(index + 1, text) for index, text in filled[1:]]
        self.trials = sorted(trials, key=lambda trial: trial.number)

    def open(self) -> None:
        """Makes the file, or drops what follows its last whole line."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab") as file:
            file.truncate(len(self._kept.encode(self._encoding)))
        if not self._kept:
            self._append(self._header)
        elif not self._kept.endswith(("\r", "\n")):
            self._append("")

    def write(self, trial: Trial) -> None:
        """Adds a trial, and waits until the disk has it."""
        pairs = zip(self._space.knobs.items(), trial.setting, strict=True)
        settings = {name: knob.stored(code) for (name, knob), code in pairs}
        # JSON has no numbers for these.
        value = None if math.isnan(trial.value) else trial.value
        stored = str(value) if math.isinf(trial.value) else value
        self._append(json.dumps({"trial": trial.number, "value": stored, "settings": settings}))

    def _append(self, line: str) -> None:
        # Opened anew each time, since an editor saves by putting another file in its place.
        with self._path.open("ab") as file:
            file.write((line + self._line_end).encode(self._encoding))
            file.flush()
            os.fsync(file.fileno())

    def _read(self) -> tuple[str, str]:
        """The file's text and its encoding."""
        if not self._path.exists():
            return "", self._encoding
        if not self._path.is_file():
            raise ValueError(f"journal is {self._path}, which is no file. Give a file's name.")
        with self._path.open("rb") as file:
            data = file.read(_START)
            encoding = _encoding_of(data)
            if data.decode(encoding, "ignore").lstrip(_BLANK)[:1] not in ("", "{"):
                raise self._no_journal()
            data += file.read()
        try:
            # This leaves out a character that was cut in two at the end.
            return codecs.getincrementaldecoder(encoding)().decode(data), encoding
        except UnicodeDecodeError:
            return data.decode("latin-1"), "latin-1"

    def _whole_lines(self, lines: list[str]) -> list[tuple[int, str]]:
        """The lines that are not blank, with their indices, less a last one that was cut short."""
        filled = [(index, text) for index, line in enumerate(lines) if (text := line.strip(_BLANK))]
        if not filled:
            if "\0" in "".join(lines):
                raise self._no_journal()
            return []
        last = filled[-1][1]
        # A first line on its own could be any file's, so it must be the start of ours.
        torn = _is_torn(last) and (len(filled) > 1 or self._header.startswith(last))
        return filled[:-1] if torn else filled

    def _check_header(self, text: str) -> None:
        header = _parsed(text)
        version, theirs = header.get(_MARK), header.get("space")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise self._refusal(
                f"has format {version}, and this stp_jax reads up to {FORMAT_VERSION}",
                "Upgrade stp_jax",
            )
        if version != FORMAT_VERSION or not isinstance(theirs, dict):
            raise self._no_journal()
        ours = self._space.described()
        for name in ours | theirs:
            if ours.get(name) != theirs.get(name):
                there, here = (
                    json.dumps(v[name]) if name in v else "absent" for v in (theirs, ours)
                )
                raise self._refusal(
                    f"is of another space: {name} is {there} there, and {here} here",
                    "Give the space that it was written with, or a new path",
                )

    def _trial(self, line: int, text: str) -> Trial:
        entry, cure = _parsed(text), "Mend that line, or delete it"
        number, settings = entry.get("trial"), entry.get("settings")
        if type(number) is not int or not isinstance(settings, dict) or "value" not in entry:
            raise self._refusal(f"has no trial on line {line}: {text[:80]}", cure)
        value = entry["value"]
        if type(value) not in (int, float) and value not in (None, "inf", "-inf"):
            raise self._refusal(f"has the value {value!r} on line {line}, which is no number", cure)
        codes = []
        for name, knob in self._space.knobs.items():
            if name not in settings or (code := knob.restored(settings[name])) is None:
                raise self._refusal(f"has no {name} from {knob} on line {line}", cure)
            codes.append(code)
        return Trial(number, tuple(codes), math.nan if value is None else float(value))

    def _no_journal(self) -> ValueError:
        return self._refusal("is no journal of tune, going by its first line", "Give a new path")

    def _refusal(self, fault: str, cure: str) -> ValueError:
        return ValueError(f"journal {self._path} {fault}. {cure}. The file was left as it is.")


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        # Without a mark, the zeros in the first character tell.
        if start.startswith((mark, *(first.encode(encoding) for first in "{ \r\n"))):
            return encoding if start.strip(b"{\0") else "utf-8"
    return "utf-8"


def _parsed(text: str) -> dict[str, Any]:
    try:
        entry = json.loads(text)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}


def _is_torn(text: str) -> bool:
    """Whether a line is the start of an object. One that is whole and wrong is worth mending."""
    bare = _STRING.sub("", text)
    return bare.startswith("{") and bare.count("{") > bare.count("}")
