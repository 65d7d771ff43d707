"""Checks of single arguments that are not data. Each returns the value, or raises and names it."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


def choice(name: str, value: Any, accepted: Sequence[str], other: str = "") -> str:
    if isinstance(value, str) and value in accepted:
        return value
    kind = ValueError if isinstance(value, str) else TypeError
    raise kind(f"{name} is {value!r}; it must be one of {', '.join(map(repr, accepted))}{other}")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} is {value!r}; it must be True or False")
    return value


def number(name: str, value: Any, accepted: str, *, zero: bool = False, infinite: bool = False) -> float:
    """A positive, finite number, unless ``zero`` or ``infinite`` is allowed."""
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise TypeError(f"{name} is {value!r}; it must be {accepted}")
    value = float(value)
    if not ((value > 0 or (zero and value == 0)) and (infinite or value < math.inf)):
        raise ValueError(f"{name} is {value}; it must be {accepted}")
    return value


def count(name: str, value: Any, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):
        raise TypeError(f"{name} is {value!r}; it must be a whole number")
    if not 1 <= int(value) <= most:
        raise ValueError(f"{name} is {value}; it must be {'at least 1' if most == math.inf else f'from 1 to {most}'}")
    return int(value)
