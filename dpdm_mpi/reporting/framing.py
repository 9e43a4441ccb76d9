"""The options that set the panels, axes and size of a report's figures."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.options import Converter, Options, number, one_of, option, split_names, switch, texts

PANELS = ("iterations", "rounds", "volume", "gradients", "seconds", "tradeoff")
_MAX_INCHES = 40


def some_of(choices: Sequence[str]) -> Converter:
    """Return a converter to a list of these choices, which may be separated by commas or spaces."""

    def convert(value: object) -> tuple[str, ...]:
        names = split_names(texts(value))
        if not names or set(names) - set(choices):
            raise ValueError(f"some of {', '.join(choices)}")
        return tuple(dict.fromkeys(names))

    return convert


def _pair(value: Any, example: str) -> tuple[float, float]:
    """Convert "1,2", "1x2" or a pair to two numbers. `example` describes a valid value, for the message."""
    try:
        first, second = map(number(float, 0), re.split("[,x]", value) if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise ValueError(example) from None
    return first, second


def _range(value: Any) -> tuple[float, float]:
    example = "two rising numbers, such as 1e-10,1"
    low, high = _pair(value, example)
    if low >= high:
        raise ValueError(example)
    return low, high


def _ranges(value: Any) -> dict[str, tuple[float, float]]:
    named = value if isinstance(value, dict) else dict(word.partition("=")[::2] for word in texts(value))
    if named.keys() - set(PANELS[:-1]):
        raise ValueError("a panel and its range, such as iterations=0,200")
    return {panel: _range(limits) for panel, limits in named.items()}


def _size(value: Any) -> tuple[float, float]:
    example = f"a width and a height from 1 to {_MAX_INCHES} inches, such as 3.5x2.5"
    size = _pair(value, example)
    if min(size) < 1 or max(size) > _MAX_INCHES:
        raise ValueError(example)
    return size


@dataclass(frozen=True)
class Framing(Options):
    panels: tuple[str, ...] = option(PANELS, some_of(PANELS), "PANEL...", "of the convergence figure")
    x_scale: str = one_of(
        "linear", ("auto", "linear", "log"), "of the costs; auto is log if they are far apart"
    )
    y_scale: str = one_of("log", ("log", "linear"), "of the error")
    x_range: Any = option(None, _ranges, "PANEL=LOW,HIGH...", "of the costs, e.g. iterations=0,200")
    y_range: Any = option(None, _range, "LOW,HIGH", "of the error")
    size: Any = option(None, _size, "WxH", "of the convergence figure, in inches")
    no_headings: bool = switch("leave headings and remarks out of figures that will have captions")

    def __post_init__(self) -> None:
        super().__post_init__()
        for axis, ranges in (("x", (self.x_range or {}).values()), ("y", filter(None, [self.y_range]))):
            if getattr(self, f"{axis}_scale") == "log" and not all(low for low, _ in ranges):
                cause = f"cannot start at 0 with {spell(f'{axis}_scale', 'log')}"
                raise InputError(cause, setting=f"{axis}_range")
