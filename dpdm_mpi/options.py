"""Declares settings once, for both the command and Python.

A group of settings is a frozen dataclass derived from `Options`, with fields such as `seed: int = option(0,
number(int, 0), "S", "the seed")`. Each field is both a flag and a keyword, and its converter checks the value
in either case. The class's docstring is the group's heading in `--help`.
"""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, TypeVar

from dpdm_mpi.errors import InputError

T = TypeVar("T", bound="Options")
# A converter turns a flag's text or a keyword's value into the setting. It refuses a value with a ValueError
# whose text completes "must be ...", such as "a whole number".
Converter = Callable[[Any], Any]

_SECONDS_PER_UNIT = {"": 1, "s": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60, "h": 3600}
_BYTES_PER_SECOND_PER_UNIT = {"": 1.0} | {
    prefix + unit: factor / per
    for prefix, factor in {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}.items()
    for unit, per in (("B/s", 1), ("B", 1), ("bit/s", 8), ("bit", 8), ("bps", 8))
}


def option(default: Any, convert: Converter | None, metavar: str, help: str) -> Any:
    """Declare a setting. `metavar` stands for its value in `--help`, and ends in "..." if it is a list."""
    return dataclasses.field(default=default, metadata={"convert": convert, "metavar": metavar, "help": help})


def one_of(default: Any, choices: Collection[Any], help: str) -> Any:
    """Declare a setting whose value is one of `choices`."""

    def convert(value: Any) -> Any:
        value = number(int)(value) if all(isinstance(item, int) for item in choices) else value
        return _look_up(
            value, {str(item): item for item in choices}, f"one of {', '.join(map(repr, choices))}"
        )

    return option(default, convert, "|".join(map(str, choices)), help)


def switch(help: str) -> Any:
    """Declare a setting that is off by default, and whose flag takes no value."""
    return option(False, truth, "", help)


@dataclasses.dataclass(frozen=True)
class Options:
    """A group of settings, whose values are converted and checked when the group is made."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            convert = field.metadata.get("convert")
            if convert and value is not field.default:
                object.__setattr__(self, field.name, converted(field.name, value, convert))

    @classmethod
    def fields(cls, without: Collection[str] = ()) -> list[dataclasses.Field[Any]]:
        """Return the fields that users can set, except those named in `without`."""
        return [field for field in dataclasses.fields(cls) if field.metadata and field.name not in without]

    @classmethod
    def take(cls: type[T], given: dict[str, Any], without: Collection[str] = (), **fixed: Any) -> T:
        """Remove this group's settings from `given`, and build the group. A value of None means not given."""
        own = {field.name: given.pop(field.name, None) for field in cls.fields(without)}
        return cls(**fixed | {name: value for name, value in own.items() if value is not None})


def converted(name: str, value: Any, convert: Converter) -> Any:
    """Apply a converter, and turn its refusal into an InputError that names the setting."""
    try:
        return convert(value)
    except InputError:  # The setting names a file, and the error about that file is complete as it is.
        raise
    except ValueError as error:
        shown = value if isinstance(value, Real) else repr(value)
        raise InputError(f"must be {error}, not {shown}", setting=name) from None


def _look_up(value: Any, table: dict[str, Any], expected: str) -> Any:
    if str(value) not in table:
        raise ValueError(expected)
    return table[str(value)]


def truth(value: Any) -> bool:
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    return bool(_look_up(str(value).lower(), words, "true or false"))


def number(
    kind: type,
    at_least: float | None = None,
    above: float | None = None,
    below: float | None = None,
    parse: bool = True,
) -> Converter:
    """Return a converter to a finite int or float within the limits. It accepts text only if `parse`."""

    def convert(value: Any) -> Any:
        with suppress(ValueError):
            value = kind(value) if parse and isinstance(value, str) else value
        if not isinstance(value, Integral if kind is int else Real) or not math.isfinite(value):
            raise ValueError("a whole number" if kind is int else "a finite number")
        value = kind(value)
        if at_least is not None and value < at_least:
            raise ValueError(f"at least {at_least:g}")
        if above is not None and value <= above:
            raise ValueError(f"above {above:g}")
        if below is not None and value >= below:
            raise ValueError(f"below {below:g}")
        return value

    return convert


def text(value: Any) -> str:
    """Convert a name or a path to a string. A number stands for its digits, as in `label=3`."""
    if not isinstance(value, str | os.PathLike | Real):
        raise ValueError("a string")
    return os.fsdecode(value) if isinstance(value, os.PathLike) else str(value)


def texts(value: Any) -> tuple[str, ...]:
    """Convert one name, or a collection of names, to a tuple of strings."""
    many = isinstance(value, Collection) and not isinstance(value, str)
    return tuple(map(text, value if many else [value]))


def split_names(words: Iterable[str]) -> list[str]:
    """Return the names in a list whose items may hold several, separated by commas or spaces."""
    return " ".join(words).replace(",", " ").split()


def _quantity(value: Any, units: dict[str, float], example: str) -> float:
    match = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?) ?(\S*)", str(value))
    if not match:
        raise ValueError(example)
    return float(match[1]) * _look_up(match[2], units, example)


def duration(value: Any) -> float:
    """Convert a time such as "20ms" to seconds."""
    return _quantity(value, _SECONDS_PER_UNIT, "a time such as 0.02, 20ms, 50us or 10min")


def rate(value: Any) -> float:
    """Convert a bandwidth such as "100Mbit" to bytes per second."""
    example = "a bandwidth such as 100Mbit, 12.5MB/s or 1e6 (bytes a second)"
    return number(float, above=0)(_quantity(value, _BYTES_PER_SECOND_PER_UNIT, example))
