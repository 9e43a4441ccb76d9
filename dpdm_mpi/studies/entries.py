"""Parses the methods that a study compares, each written as in `gt:alpha=0.01:label=slow`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any

from dpdm_mpi.errors import InputError
from dpdm_mpi.methods.base import Method, Preset
from dpdm_mpi.methods.registry import METHODS, MethodChoice, settings_of


@dataclass(frozen=True)
class Entry:
    """A method with its settings, and the label under which a study's tables show it."""

    label: str
    choice: MethodChoice


def parse_entries(words: Iterable[str | Method], preset: Preset | None) -> list[Entry]:
    """Parse and check a list of methods, separated by commas or spaces, and give each a distinct label."""
    specs: list[Any] = []
    for item in words:
        for word in _words(item) if isinstance(item, str) else [item]:
            # In `gt:a=1,b=2`, the word `b=2` is another setting of the method before it.
            if specs and isinstance(word, str) and "=" in word.partition(":")[0]:
                specs[-1] += f":{word}"
            else:
                specs += METHODS if word == "all" else [word]
    if not specs:
        raise InputError("names no method", setting="methods")
    entries = [_entry(spec, preset) for spec in specs]
    labels = distinct([entry.label for entry in entries], "#")
    return [Entry(label, entry.choice) for label, entry in zip(labels, entries, strict=True)]


def _words(text: str) -> list[str]:
    """Split at commas and spaces. A label goes on past a space, unless a method or a setting follows."""
    words: list[str] = []
    for part in text.split(","):
        for place, word in enumerate(part.split()):
            name, *rest = word.split(":")
            in_label = place > 0 and words[-1].rpartition(":")[2].startswith("label=")
            is_method = name in (*METHODS, "auto", "all") or _is_users_class([name, *rest])
            if in_label and not is_method and "=" not in name:
                words[-1] += f" {word}"
            else:
                words.append(word)
    return words


def _is_users_class(parts: list[str]) -> bool:
    """A user's own MODULE:CLASS has a colon, as a setting does, but no equals sign."""
    return len(parts) > 1 and parts[0] not in (*METHODS, "auto") and "=" not in parts[1]


def _entry(spec: str | Method, preset: Preset | None) -> Entry:
    if not isinstance(spec, str):
        choice = MethodChoice.claim({"method": spec}).completed({}, preset)
        return Entry(choice.name, choice)
    parts = spec.split(":")
    name_parts = 2 if _is_users_class(parts) else 1
    name = ":".join(parts[:name_parts])
    label = None
    given = {}
    known = settings_of(name) if name != "auto" else []
    try:
        for pair in parts[name_parts:]:
            key, _, text = pair.partition("=")
            if not text:
                raise InputError(f"write each setting as NAME=VALUE, not {pair!r}")
            if key.replace("-", "_") in known:
                given[key.replace("-", "_")] = text
            elif key == "label":
                label = text
            else:
                takes = ", ".join([*known, "label"]).replace("_", "-")
                raise InputError(f"{name} has no setting {key}; it takes {takes}")
        choice = MethodChoice(name, tuple(given.items()), preset)
        method = choice.build()
    except InputError as error:
        raise InputError(f"{spec}: {error}", setting="methods") from error
    keeps_name = name in METHODS or (name == "auto" and choice.open)
    shown = name if keeps_name else method.name
    return Entry(label or ":".join([shown, *parts[name_parts:]]), choice)


def distinct(names: Iterable[str], joint: str = "-") -> list[str]:
    """Make names unique by numbering the repeats. Case is ignored, as it is on some file systems."""
    taken: dict[str, str] = {}
    for name in names:
        candidates = (name if k == 1 else f"{name}{joint}{k}" for k in count(1))
        free = next(candidate for candidate in candidates if candidate.casefold() not in taken)
        taken[free.casefold()] = free
    return list(taken.values())


def file_name(text: str) -> str:
    """Turn any text into a file name that is safe in a shell, a URL and LaTeX."""
    return re.sub(r"[^A-Za-z0-9+.]+", "-", text)[:80].strip("-.") or "run"
