"""The options that follow the name of a generator or a file, as in `links.csv:header=yes,columns=2+3`."""

import codecs
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from pathlib import Path

from dpdm_mpi.errors import InputError
from dpdm_mpi.textio import FileError

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}
_CHOICES = {
    "format": ("edges", "matrix", "graphml", "gexf", "gml", "pajek", "mtx"),
    "header": ("yes", "no"),
    "labels": ("text",),
    "separator": tuple(SEPARATORS),
    "symmetrize": ("yes", "no"),
}


def parse_options(items: list[str], known: Collection[str], owner: str) -> dict[str, str]:
    """Parse `key=value` items whose keys must be `known`. Messages begin with `owner`."""
    options: dict[str, str] = {}
    for item in items:
        key, _, value = (part.strip() for part in item.partition("="))
        if key not in known or not value:
            raise InputError(f"{owner}: {item!r} is not one of {', '.join(f'{name}=...' for name in known)}")
        if key in options:
            raise InputError(f"{owner}: {key} is given twice")
        options[key] = value
    return options


@dataclass(frozen=True)
class GraphFile:
    """A graph file and the user's options for reading it. The reader detects any option that is empty."""

    path: Path
    format: str = ""
    header: str = ""
    columns: str = ""
    labels: str = ""
    separator: str = ""
    encoding: str = ""
    symmetrize: str = ""

    @classmethod
    def named(cls, source: str | os.PathLike[str]) -> "GraphFile":
        """Parse `FILE` or `FILE:options`. If a file exists under the whole text, the text has no options."""
        text = os.path.expanduser(os.fsdecode(source))
        path, _, options = text.rpartition(":")
        if path and "=" in options and not os.path.exists(text):
            return cls(Path(path)).with_defaults(options)
        return cls(Path(text))

    def with_defaults(self, options: str) -> "GraphFile":
        """Return a copy that also has these options. An option that is set already keeps its value."""
        given = parse_options(options.split(","), [field.name for field in fields(self)[1:]], str(self.path))
        for key, value in given.items():
            if key in _CHOICES and value not in _CHOICES[key]:
                raise self.fault(f"{key} is {' or '.join(_CHOICES[key])}, not {value!r}")
        if "columns" in given and not re.fullmatch(r"([1-9]\d{0,3})\+(?!\1$)[1-9]\d{0,3}", given["columns"]):
            raise self.fault("columns names two different columns, counted from 1, as in columns=2+3")
        try:
            "".encode(codecs.lookup(given.get("encoding", "utf-8")).name)
        except (LookupError, ValueError):
            raise self.fault(f"unknown encoding {given['encoding']!r}") from None
        unset = {key: value for key, value in given.items() if not getattr(self, key)}
        return replace(self, path=self.path, **unset)

    @property
    def node_columns(self) -> tuple[int, int] | None:
        left, _, right = self.columns.partition("+")
        return (int(left) - 1, int(right) - 1) if left else None

    def fault(self, cause: str, line: int = 0) -> FileError:
        return FileError(str(self.path), line, cause)

    def using(self, option: str) -> str:
        """Return what the user would type to name this file with one more option, for a message."""
        given = ((key, value) for key, value in vars(self).items() if value and key != "path")
        kept = [f"{key}={value}" for key, value in given if not option.startswith(f"{key}=")]
        return f"{self.path}:{','.join([*kept, option])}"
