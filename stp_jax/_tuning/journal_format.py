"""A journal's header, the JSON object of each trial, and their limits. See docs/checkpoints.md."""

import dataclasses
import json
import math
import re
import reprlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stp_jax._tuning import json_lines
from stp_jax._tuning.json_lines import TextLine
from stp_jax._tuning.knob import Choice
from stp_jax._tuning.labels import is_identical, is_numbered
from stp_jax._tuning.objectives import Objectives
from stp_jax._tuning.space import KnobSpace, Setting, Trial

# A search with one objective still writes format 2, which earlier releases can read.
FORMAT_VERSION = 3
_MARK, _CHANGED = "stp_jax_journal", "space_changed"
_RANGES = "uniform", "log_uniform", "integer", "log_integer"
# A line may have this many characters more than twice the first line that the space writes.
_SPARE_CHARACTERS = 10**6
_DEEPEST = 100
# A file that is refused by this many first bytes is not read to its end.
_START = 4096
_MEND = "Mend that line, or delete it"

# The number and the setting of a trial.
Begun = tuple[int, Setting]

# In the message of a `_Fault`, this stands for the line.
_WHERE = "<where>"
_LARGEST_NUMBER = 2**53
_LISTS = re.compile(r'"(?:curve|excess)": *\[[^][{}]*+|"(?:curves|under_way)": .*+')


@dataclasses.dataclass
class Contents:
    """What a file holds, and how to add to it.

    Attributes:
        version: Its format, or None if it has no header yet.
        has_another_space: Whether its header has other ranges or options than the search.
        trials: The trials inside the search's space, in the order of their lines.
        outside: The numbers of the trials outside that space.
        begun: By their numbers, the trials that lines have told of as under way. None is outside.
        size: Its bytes up to the end of the last whole line.
        encoding: The encoding of new lines.
        line_end: What ends its first line.
        is_ended: Whether something ends its last whole line.
    """

    version: int | None = None
    has_another_space: bool = False
    trials: list[Trial] = dataclasses.field(default_factory=list)
    outside: list[int] = dataclasses.field(default_factory=list)
    begun: dict[int, Setting | None] = dataclasses.field(default_factory=dict)
    size: int = 0
    encoding: str = "utf-8"
    line_end: str = "\n"
    is_ended: bool = True


class JournalFormat:
    """The lines of one search's journal."""

    def __init__(self, path: Path, space: KnobSpace, objectives: Objectives) -> None:
        self._path, self._space, self._maximize = path, space, objectives.signs[0] < 0
        self._described = space.described()
        self._objectives = objectives.described() if objectives.are_several else {}
        self.header = self._header(3 if self._objectives else 2, self._maximize)

    def line_of(self, trial: Trial, others: Sequence[Begun], contents: Contents) -> str:
        """A trial's line in this file, which also tells of `others` that are under way."""
        entry = _entry_of(self._space, list(self._objectives), trial, others)
        # The header is never rewritten. A header of format 1 does not hold the direction.
        direction = {"maximize": self._maximize} if contents.version == 1 else {}
        change = {_CHANGED: True} if contents.has_another_space else {}
        return json.dumps(entry | direction | change)

    def read(self) -> Contents:
        """What the file holds, less a last line that was cut short. Anything else is refused."""
        text, encoding = json_lines.decoded(data := self._bytes())
        lines = json_lines.filled_lines(text)
        first = next(lines, None)
        if first is None and "\0" in text:
            raise self._no_journal(1)
        if first is None or (
            self._begins_a_header(first) and not text[first.end :].strip(json_lines.BLANK)
        ):
            return Contents()
        contents, last, line = self._read_header(first), first, next(lines, None)
        while line is not None:
            following = next(lines, None)
            self._check_limits(line)
            if following is not None or not line.is_torn():
                self._read_line(line, contents)
                last = line
            line = following
        contents.size = len(text[: last.end].encode(encoding))
        # New lines are ASCII. They need the byte order, which shows behind any mark, but no mark.
        contents.encoding = json.detect_encoding(data[4:8])
        contents.line_end, contents.is_ended = first.line_end or "\n", bool(last.line_end)
        return contents

    def _header(self, version: int, maximize: bool) -> str:
        aims: Any = {1: {}, 2: {"maximize": maximize}, 3: {"objectives": self._objectives}}
        return json.dumps({_MARK: version, **aims[version], "space": self._described})

    def _begins_a_header(self, line: TextLine) -> bool:
        """Whether a line is our header cut short. Any other first line could be any file's."""
        ours = (self._header(version, up) for version in (1, 2, 3) for up in (False, True))
        return any(header[:-1].startswith(line.text) for header in ours)

    def _bytes(self) -> bytes:
        if not self._path.exists():
            return b""
        with self._path.open("rb") as file:
            first = next(json_lines.filled_lines(json_lines.decoded(file.read(_START))[0]), None)
            if first is not None and not first.text.startswith("{"):
                raise self._no_journal(first.number)
        return self._path.read_bytes()

    def _check_limits(self, line: TextLine) -> None:
        longest = _SPARE_CHARACTERS + 2 * len(self.header)
        if len(line.text) > longest and _length_of_the_rest(line.text) > longest:
            fault = f"has {len(line.text):,} characters on line {line.number}"
            raise self._refusal(f"{fault}, and the limit is {longest:,}", _MEND)
        if (depth := line.depth()) > _DEEPEST:
            fault = f"has brackets {depth:,} deep on line {line.number}"
            raise self._refusal(f"{fault}, and the limit is {_DEEPEST}", _MEND)

    def _read_header(self, line: TextLine) -> Contents:
        """The contents before any trial, if the header suits this search."""
        self._check_limits(line)
        header = line.entry()
        version, theirs = header.get(_MARK), header.get("space")
        if isinstance(version, int) and version > FORMAT_VERSION:
            fault = f"has format {reprlib.repr(version)} on line {line.number}"
            raise self._refusal(
                f"{fault}, and this stp_jax reads up to {FORMAT_VERSION}", "Upgrade stp_jax"
            )
        if version not in (1, 2, 3) or not isinstance(theirs, dict):
            raise self._no_journal(line.number)
        for name in self._described | theirs:
            if not _fits(self._described.get(name), theirs.get(name)):
                there, here = (
                    json.dumps(v[name])[:200] if name in v else "absent"
                    for v in (theirs, self._described)
                )
                raise self._refusal(
                    f"is of another space: {name[:80]} is {there} there, on line {line.number}, "
                    f"and {here} here",
                    "Only ranges and lists of options with distinct names can change. Give the "
                    "space that it was written with, or a new path",
                )
        self._check_objectives(header.get("objectives", {}), line)
        self._check_direction(header, line)
        # They are compared as text, since the objective can tell the options 1 and 1.0 apart.
        ours, theirs = (json.dumps(space, sort_keys=True) for space in (self._described, theirs))
        return Contents(int(version), has_another_space=ours != theirs)

    def _check_objectives(self, theirs: Any, line: TextLine) -> None:
        if theirs != self._objectives:
            had = f"objectives={json.dumps(theirs)[:200]}" if theirs else "one objective"
            cure = "Give those" if theirs else "Leave objectives out"
            fault = f"is of a search with {had}, going by line {line.number}"
            raise self._refusal(fault, f"{cure}, or give a new path")

    def _check_direction(self, entry: dict[str, Any], line: TextLine) -> None:
        theirs = entry.get("maximize", self._maximize)
        if not isinstance(theirs, bool):
            fault = f"has a maximize on line {line.number} that is neither true nor false"
            raise self._refusal(fault, "Mend that line")
        if theirs != self._maximize:
            raise self._refusal(
                f"is of a search with maximize={theirs}, going by line {line.number}",
                f"Give maximize={theirs}, or a new path",
            )

    def _read_line(self, line: TextLine, contents: Contents) -> None:
        entry, where = line.entry(), f"on line {line.number}"
        if not {"trial", "value"} <= entry.keys() or not isinstance(entry.get("settings"), dict):
            raise self._refusal(f"has no trial {where}: {line.text[:80]}", _MEND)
        self._check_direction(entry, line)
        # Unless the space has changed, a setting outside it is damage.
        may_be_outside = contents.has_another_space or entry.get(_CHANGED) is True
        try:
            number, setting = _begun_in(self._space, entry, may_be_outside)
            trial = _trial_in(entry, list(self._objectives), number, setting or ())
            contents.begun |= _others_in(self._space, entry)
        except _Fault as fault:
            raise self._refusal(str(fault).replace(_WHERE, where), _MEND) from None
        if setting is None:
            contents.outside.append(number)
        else:
            contents.trials.append(trial)

    def _no_journal(self, line: int) -> ValueError:
        return self._refusal(f"is no journal of tune, going by line {line}", "Give a new path")

    def _refusal(self, fault: str, cure: str) -> ValueError:
        return ValueError(f"journal {self._path} {fault}. {cure}. The file was left as it is.")


def _fits(ours: Any, theirs: Any) -> bool:
    """Whether trials mean the same under two descriptions of a leaf, if they lie in both."""
    if ours is None or not isinstance(theirs, dict):
        return False
    if "fixed" in ours:
        return ours == theirs and is_identical(ours["fixed"], theirs["fixed"])
    if "choice" not in ours:
        return not theirs.keys().isdisjoint(_RANGES)
    options = theirs.get("choice")
    if not isinstance(options, list):
        return False
    # Options that are known by their number may be other ones in another list.
    return options == ours["choice"] or not any(map(is_numbered, [*options, *ours["choice"]]))


class _Fault(ValueError):
    """What is wrong with an entry."""


def _entry_of(
    space: KnobSpace, names: list[str], trial: Trial, others: Sequence[Begun]
) -> dict[str, Any]:
    """The entry of a trial, with `others` that are under way. Several objectives have `names`."""
    views = {name: trial.in_objective(index) for index, name in enumerate(names)}
    value = {name: _stored(view.value) for name, view in views.items()} or _stored(trial.value)
    entry = {"trial": trial.number, "value": value, "settings": space.stored(trial.setting)}
    if trial.curve is not None and not names:
        entry["curve"] = list(map(_stored, trial.curve))
    extras = {
        "cut": trial.cut,
        "excess": list(map(_stored, trial.excess)),
        "aux": {name: _stored(value) for name, value in (trial.aux or {}).items()},
        "curves": trial.curve is not None
        and {name: list(map(_stored, view.curve or ())) for name, view in views.items()},
        "under_way": [{"trial": n, "settings": space.stored(setting)} for n, setting in others],
    }
    return entry | {name: extra for name, extra in extras.items() if extra}


def _length_of_the_rest(line: str) -> int:
    """The characters of a line apart from the lists that grow with the search."""
    return len(line) - sum(match.end() - match.start() for match in _LISTS.finditer(line))


def _begun_in(space: KnobSpace, entry: Any, may_be_outside: bool) -> tuple[int, Setting | None]:
    """An entry's number, and its setting unless that is outside the space."""
    number, settings = entry.get("trial"), _of_type(entry, "settings", dict)
    if type(number) not in (int, float) or not abs(number) <= _LARGEST_NUMBER or number % 1:
        fault = f"has the trial {reprlib.repr(number)} {_WHERE}"
        raise _Fault(f"{fault}, which is no whole number up to 2**53")
    codes, used = list(space.middle), list[bool]()
    for index, (name, knob, parent, option) in enumerate(space.flat_knobs):
        used.append(parent is None or (used[parent] and codes[parent] == option))
        if not used[index]:
            continue
        if name in settings and (code := knob.restored(settings[name])) is not None:
            codes[index] = code
            continue
        is_of_its_kind = isinstance(knob, Choice) or type(settings.get(name)) in (int, float)
        # What an option holds is checked by its label alone, so a range may have been a choice.
        if may_be_outside and name in settings and (is_of_its_kind or parent is not None):
            return int(number), None
        raise _Fault(f"has no {name} from {knob} {_WHERE}")
    return int(number), tuple(codes)


def _others_in(space: KnobSpace, entry: dict[str, Any]) -> dict[int, Setting | None]:
    """The trials that an entry tells of as under way."""
    others = _of_type(entry, "under_way", list)
    if not all(isinstance(other, dict) for other in others):
        raise _Fault(f"has an under_way {_WHERE} that is no list of trials")
    return dict(_begun_in(space, other, may_be_outside=True) for other in others)


def _trial_in(entry: dict[str, Any], names: list[str], number: int, setting: Setting) -> Trial:
    """The trial with this number and setting, and all else from the entry."""
    if names:
        first, *others = (_trial_in(e, [], number, setting) for e in _by_objective(entry, names))
        if len({len(trial.curve or ()) for trial in (first, *others)}) > 1:
            raise _Fault(f"has curves of different lengths {_WHERE}")
        return first._replace(others=tuple((trial.value, trial.curve) for trial in others))
    curve, excess = (
        tuple(_restored(f"in its {name}", value) for value in _of_type(entry, name, list))
        for name in ("curve", "excess")
    )
    aux = {
        name: value if isinstance(value, int) else _restored("in its aux", value)
        for name, value in _of_type(entry, "aux", dict).items()
    }
    value, cut = _restored("the value", entry["value"]), _of_type(entry, "cut", bool)
    return Trial(number, setting, value, curve if "curve" in entry else None, cut, excess, aux)


def _by_objective(entry: dict[str, Any], names: list[str]) -> list[dict[str, Any]]:
    """For each objective, the entry that a search for it alone would have written."""
    entries = [{key: v for key, v in entry.items() if key != "curve"} for _ in names]
    for key, own in {"value": "value", "curves": "curve"}.items():
        if key in entry and _of_type(entry, key, dict).keys() != set(names):
            raise _Fault(f"has a {key} entry {_WHERE} whose names are not {', '.join(names)}")
        for each, name in zip(entries, names if key in entry else (), strict=False):
            each[own] = entry[key][name]
    return entries


def _of_type(entry: dict[str, Any], name: str, kind: type) -> Any:
    if not isinstance(found := entry.get(name, kind()), kind):
        raise _Fault(f"has the {name} {reprlib.repr(found)} {_WHERE}, which is no {kind.__name__}")
    return found


def _stored(value: Any) -> Any:
    """A number as the journal stores it, since JSON has no NaN and no infinity."""
    if isinstance(value, int) or math.isfinite(value):
        return value
    return None if math.isnan(value) else str(value)


def _restored(what: str, value: Any) -> float:
    fits = type(value) is float or (type(value) is int and abs(value) <= sys.float_info.max)
    if not fits and value not in (None, "inf", "-inf"):
        fault = f"has {what} {reprlib.repr(value)} {_WHERE}"
        raise _Fault(f"{fault}, which is no number that a float can hold")
    return math.nan if value is None else float(value)
