"""Names for Python objects that are the same in every process, for a journal and a plot."""

import enum
import math
import re
import zlib
from typing import Any

import jax
import numpy as np

from stp_jax._checks import is_array, is_key

Label = bool | int | float | str | None

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def label(value: Any) -> Label:
    """What JSON has a scalar for as that scalar, and anything else as a text."""
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if is_key(value):
        value = jax.random.key_data(value)
    if is_array(value) or isinstance(value, np.generic):
        array = np.asarray(value)
        if array.ndim > 0:
            return f"{array.dtype}{list(array.shape)} {zlib.crc32(array.tobytes()):08x}"
        value = array.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, Label) else _text(value)


def _text(value: Any) -> str:
    if isinstance(value, set | frozenset):  # Each process has its own order.
        return f"{{{', '.join(sorted(map(repr, map(label, value))))}}}"
    if callable(value) and isinstance(name := getattr(value, "__name__", None), str):
        return name
    return _ADDRESS.sub("", repr(value))


def numbered(name: Label, index: int) -> str:
    """The label of an option that has the same name as another."""
    return f"{name} #{index}"


def is_numbered(name: Any) -> bool:
    """Whether a label has been `numbered`."""
    return isinstance(name, str) and re.search(r" #\d+$", name) is not None


def is_identical(one: Label, other: Label) -> bool:
    """Equality, but with True, 1 and 1.0 apart."""
    return identity_of(one) == identity_of(other)


def identity_of(name: Label) -> tuple[bool, bool, Label]:
    """What is equal for labels that are identical."""
    return isinstance(name, bool), isinstance(name, float), name


def is_same(one: Label, other: Label) -> bool:
    """Equality, but with True and 1 apart."""
    return one == other and isinstance(one, bool) == isinstance(other, bool)
