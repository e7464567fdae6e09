"""Reads JSON Lines as editors and crashes leave them, in memory that goes by the file's size."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

# A crash of the system can leave zeros, and some editors add marks at either end.
BLANK = " \t\r\n\0\x1a\xa0\ufeff"
_FILLED_LINE = re.compile(f"([^{BLANK}][^\r\n]*+)(\r\n|\r|\n)?")
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+(?:"|\\?$)')
_BRACKET = re.compile(r"[][{}]")


class TextLine(NamedTuple):
    """A line that is not blank.

    Attributes:
        number: Its number in the file, from 1.
        text: What it says, without blanks at either end.
        line_end: The characters that end it, if any do.
        end: The place in the file's text after those.
    """

    number: int
    text: str
    line_end: str
    end: int

    def entry(self) -> dict[str, Any]:
        """The object on the line, or an empty one if there is none."""
        try:
            entry = json.loads(self.text)
        except ValueError:
            return {}
        return entry if isinstance(entry, dict) else {}

    def depth(self) -> int:
        """How deeply its brackets nest."""
        depth = deepest = 0
        for bracket in _BRACKET.findall(_STRING.sub("", self.text)):
            depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
            deepest = max(deepest, depth)
        return deepest

    def is_torn(self) -> bool:
        """Whether it is the start of an object. One that is whole and wrong is worth mending."""
        bare = _STRING.sub("", self.text)
        return bare.startswith("{") and bare.count("{") > bare.count("}")


def filled_lines(text: str) -> Iterator[TextLine]:
    """The lines that are not blank."""
    number, counted = 1, 0
    for match in _FILLED_LINE.finditer(text):
        span, counted = (counted, match.start()), match.start()
        number += text.count("\n", *span) + text.count("\r", *span) - text.count("\r\n", *span)
        yield TextLine(number, match[1].rstrip(BLANK), match[2] or "", match.end())


def decoded(data: bytes) -> tuple[str, str]:
    """The text, less a last character that was cut in two, and the encoding that gives it."""
    encoding = json.detect_encoding(data)
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data), encoding
    except UnicodeDecodeError:  # A journal may have been saved in an 8-bit encoding.
        return data.decode("latin-1"), "latin-1"
