"""Writes files atomically, and converts dataclasses to and from strict JSON."""

import dataclasses
import json
import math
import os
import socket
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, get_args, get_origin

from dpdm_mpi.errors import InputError


@contextmanager
def atomically(path: Path, mode: str = "w", shared: bool = False) -> Iterator[IO[Any]]:
    """Open a file for writing, so that readers see all of the new content or none, even after a crash.

    `shared` says that other processes may be writing the same file. The last one to finish then wins.
    """
    writer = f".{socket.gethostname()}-{os.getpid()}" if shared else ""
    partial = path.with_name(f"{path.name}{writer}.partial")
    try:
        with partial.open(mode, encoding=None if "b" in mode else "utf-8") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):  # The file remains only after a failure. Removing it frees a full disk.
            partial.unlink()
    with suppress(OSError):  # Not every file system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_named_file(path: Path, data: bytes) -> None:
    """Write a file that the user has named, and make its folder. A failure is then bad input."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomically(path, "wb", shared=True) as file:
            file.write(data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_json(path: Path, value: Any) -> None:
    with atomically(path) as file:
        file.write(json.dumps(to_json(value), indent=1, allow_nan=False) + "\n")


def to_json(value: Any) -> Any:
    """Convert a value to plain JSON types, with None for NaN and infinity.

    A dataclass's field is left out if both its value and its default are None.
    """
    if dataclasses.is_dataclass(value):
        fields = [(field, getattr(value, field.name)) for field in dataclasses.fields(value)]
        value = {field.name: item for field, item in fields if not (item is None and field.default is None)}
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if hasattr(value, "tolist"):
        return to_json(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else repr(value)


def from_json(kind: Any, value: Any, where: str = "") -> Any:
    """Convert a JSON value to the type `kind`, ignoring unknown keys.

    Raises ValueError with the path of the first field that does not fit. A validation library could do this,
    but importing it would slow every rank's start-up.
    """
    origin, arguments = get_origin(kind) or kind, get_args(kind)
    if origin is types.UnionType:
        return None if value is None else from_json(arguments[0], value, where)
    if kind is Any:
        return value
    record = dataclasses.is_dataclass(kind)
    expected: Any = dict if record else int | float if kind is float else origin
    if not isinstance(value, expected):
        raise ValueError(where.lstrip("."))
    if record:
        fields = [f for f in dataclasses.fields(kind) if f.name in value or f.default is dataclasses.MISSING]
        return kind(**{f.name: from_json(f.type, value.get(f.name), f"{where}.{f.name}") for f in fields})
    if origin is dict:
        return {key: from_json(arguments[1], item, f"{where}.{key}") for key, item in value.items()}
    return [from_json(arguments[0], item, where) for item in value] if origin is list else value
